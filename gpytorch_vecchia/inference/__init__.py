"""Gaussian approximations of the posterior under a Vecchia prior, and their marginal likelihoods."""

from .evidence import Diagnostics, Evidence, Sites, Start
from .latent_observations import LatentObservations
from .methods import Method, method_named
from .observations import Observations

__all__ = ["Diagnostics", "Evidence", "LatentObservations", "Method", "Observations", "Sites", "Start", "method_named"]
