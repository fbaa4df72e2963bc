"""From the Gaussian posterior of the latent values to distributions at test points."""

from .distribution import Source, Sources, predict, sources_of
from .options import PredictionOptions
from .posterior import Posterior

__all__ = ["Posterior", "PredictionOptions", "Source", "Sources", "predict", "sources_of"]
