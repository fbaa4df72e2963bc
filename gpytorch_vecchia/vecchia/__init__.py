"""The Vecchia approximation: ordering, neighbours, and the factors B and D of any kernel."""

from .conditionals import Conditionals, predictive_conditionals, prior_conditionals
from .covariance import Covariance
from .factor import SparseFactor
from .graph import NeighborGraph, Ordering, check_ordering
from .index import NeighborIndex
from .metric import KernelMetric
from .sparse import SparseRows, unit_columns

__all__ = [
    "Conditionals",
    "Covariance",
    "KernelMetric",
    "NeighborGraph",
    "NeighborIndex",
    "Ordering",
    "SparseFactor",
    "SparseRows",
    "check_ordering",
    "predictive_conditionals",
    "prior_conditionals",
    "unit_columns",
]
