"""Vecchia-Laplace approximations for GPyTorch."""

from . import kernels, likelihoods, metrics, operators, preconditioners, settings
from .analysis.fitting import FitResult, fit
from .analysis.reporting import (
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
from .analysis.uncertainty import standard_errors
from .chunks import in_chunks
from .model.engine import RefreshSchedule
from .model.gp import VecchiaGP
from .model.migration.names import register_old_names as _register_old_names
from .model.objective import EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood, VariationalMarginalLogLikelihood
from .model.prediction import PredictionOptions
from .numerics.inference import Diagnostics
from .numerics.solvers import CholeskySolver, IterativeSolver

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
