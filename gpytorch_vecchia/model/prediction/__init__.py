"""From the Gaussian posterior of the latent values to distributions at test points."""

from .distribution import predict, sources_of
from .options import PredictionOptions
from .posterior import Posterior
from .randomness import Randomness
from .source import Source, Sources

__all__ = ["Posterior", "PredictionOptions", "Randomness", "Source", "Sources", "predict", "sources_of"]
