"""Vecchia-Laplace approximations for GPyTorch."""

from . import kernels, likelihoods, metrics, operators, preconditioners, settings
from .chunks import in_chunks
from .engine import RefreshSchedule
from .fitting import FitResult, fit, standard_errors
from .inference import Diagnostics
from .migration.names import register_old_names as _register_old_names
from .model import VecchiaGP
from .objective import EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood, VariationalMarginalLogLikelihood
from .prediction import PredictionOptions
from .reporting import (
    Aggregate,
    NeighborCheck,
    Summary,
    aggregate,
    block_rows,
    check_neighbors,
    compare,
    leave_one_out,
    plot_residuals,
    quantile_residuals,
    summary,
)
from .solvers import CholeskySolver, IterativeSolver

_register_old_names()

__all__ = [
    "Aggregate",
    "CholeskySolver",
    "Diagnostics",
    "EPMarginalLogLikelihood",
    "FitResult",
    "IterativeSolver",
    "LaplaceMarginalLogLikelihood",
    "NeighborCheck",
    "PredictionOptions",
    "RefreshSchedule",
    "Summary",
    "VariationalMarginalLogLikelihood",
    "VecchiaGP",
    "aggregate",
    "block_rows",
    "check_neighbors",
    "compare",
    "fit",
    "in_chunks",
    "kernels",
    "leave_one_out",
    "likelihoods",
    "metrics",
    "operators",
    "plot_residuals",
    "preconditioners",
    "quantile_residuals",
    "settings",
    "standard_errors",
    "summary",
]
