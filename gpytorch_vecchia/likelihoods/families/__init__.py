"""The one adapter from GPyTorch's likelihoods to what inference and prediction need of them."""

from .base import Factor, Family, ShapeError
from .declared import Declarations, RowDatum, behaves_as, declared_outputs, is_built_in, needs_several_outputs
from .selection import family_of

__all__ = [
    "Declarations",
    "Factor",
    "Family",
    "RowDatum",
    "ShapeError",
    "behaves_as",
    "declared_outputs",
    "family_of",
    "is_built_in",
    "needs_several_outputs",
]
