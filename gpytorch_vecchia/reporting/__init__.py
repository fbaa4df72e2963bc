"""What follows a fit: a table of estimates, residuals, and totals over many points."""

from .residuals import quantile_residuals
from .table import Summary, summary
from .totals import Aggregate, aggregate

__all__ = ["Aggregate", "Summary", "aggregate", "quantile_residuals", "summary"]
