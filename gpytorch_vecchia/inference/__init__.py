"""Gaussian approximations of the posterior under a Vecchia prior, and their marginal likelihoods."""

from .evidence import Diagnostics, Evidence, evidence_of
from .kinds import kind_for, kind_named
from .latent_observations import LatentObservations
from .loop import settle_sites
from .observations import Observations
from .sites import Inference, Sites, Start

__all__ = [
    "Diagnostics",
    "Evidence",
    "Inference",
    "LatentObservations",
    "Observations",
    "Sites",
    "Start",
    "evidence_of",
    "kind_for",
    "kind_named",
    "settle_sites",
]
