"""The coefficients of a linear prior mean: finding them in `forward`, and their posterior."""

from .integrating import Integration
from .linear_mean import LinearMean
from .posterior import Coefficients, coefficients_of, predicted

__all__ = ["Coefficients", "Integration", "LinearMean", "coefficients_of", "predicted"]
