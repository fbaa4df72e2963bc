"""Maximising the objective, and the uncertainty of the result."""

from .fit import FitResult, fit
from .uncertainty import standard_errors

__all__ = ["FitResult", "fit", "standard_errors"]
