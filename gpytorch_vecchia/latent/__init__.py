"""The latent structure: a kernel read into components, and the Vecchia factors B and D of each."""

from .conditionals import Conditionals, predictive_conditionals, prior_conditionals
from .covariance import Covariance
from .factor import SparseFactor
from .metric import KernelMetric
from .sparse import SparseRows, unit_columns

__all__ = [
    "Conditionals",
    "Covariance",
    "KernelMetric",
    "SparseFactor",
    "SparseRows",
    "predictive_conditionals",
    "prior_conditionals",
    "unit_columns",
]
