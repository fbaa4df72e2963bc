"""Gaussian approximations of the posterior under a Vecchia prior, and their marginal likelihoods."""

from .approximation import Approximation
from .evidence import Diagnostics, Evidence, evidence_of
from .kinds import advised_kind, kind_for, kind_named
from .latent_observations import LatentObservations
from .loop import settle_sites
from .observations import Observations
from .sites import Inference, Sites, Start

__all__ = [
    "Approximation",
    "Diagnostics",
    "Evidence",
    "Inference",
    "LatentObservations",
    "Observations",
    "Sites",
    "Start",
    "advised_kind",
    "evidence_of",
    "kind_for",
    "kind_named",
    "settle_sites",
]
