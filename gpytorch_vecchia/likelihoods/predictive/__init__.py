"""Integrals of a likelihood against each point's latent distribution, in float64."""

from .base import Predictive
from .selection import predictive

__all__ = ["Predictive", "predictive"]
