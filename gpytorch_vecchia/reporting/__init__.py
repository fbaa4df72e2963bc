"""What follows a fit: a table of estimates, checks, residuals, and totals over many points."""

from .block_rows import block_rows
from .leave_one_out import leave_one_out
from .neighbor_check import NeighborCheck, check_neighbors
from .residuals import quantile_residuals
from .table import Summary, summary
from .totals import Aggregate, aggregate

__all__ = [
    "Aggregate",
    "NeighborCheck",
    "Summary",
    "aggregate",
    "block_rows",
    "check_neighbors",
    "leave_one_out",
    "quantile_residuals",
    "summary",
]
