"""Maximising the objective: starting, descending and judging."""

from . import botorch_hook  # noqa: F401  It registers itself with the model.
from .fit import FitResult, fit

__all__ = ["FitResult", "fit"]
