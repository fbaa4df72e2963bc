"""What follows a fit: a table of estimates, checks, residuals, comparisons, totals over many points, and pictures."""

from .block_rows import block_rows
from .comparison import compare
from .estimates import summary
from .leave_one_out import leave_one_out
from .neighbor_check import NeighborCheck, check_neighbors
from .residuals import plot_residuals, quantile_residuals
from .table import Summary
from .totals import Aggregate, aggregate

__all__ = [
    "Aggregate",
    "NeighborCheck",
    "Summary",
    "aggregate",
    "block_rows",
    "check_neighbors",
    "compare",
    "leave_one_out",
    "plot_residuals",
    "quantile_residuals",
    "summary",
]
