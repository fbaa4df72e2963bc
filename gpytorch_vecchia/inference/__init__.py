"""Gaussian approximations of the posterior under a Vecchia prior, and their marginal likelihoods."""

from .evidence import Diagnostics, Evidence
from .laplace import laplace_evidence, laplace_posterior
from .latent_observations import LatentObservations
from .observations import Observations

__all__ = ["Diagnostics", "Evidence", "LatentObservations", "Observations", "laplace_evidence", "laplace_posterior"]
