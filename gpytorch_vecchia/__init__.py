"""Vecchia-Laplace approximations for GPyTorch."""

from . import likelihoods, metrics, operators, preconditioners, settings
from .fitting import FitResult, fit, standard_errors
from .laplace import Diagnostics, PredictionOptions
from .model import RefreshSchedule, VecchiaGP
from .objective import LaplaceMarginalLogLikelihood
from .solvers import CholeskySolver, IterativeSolver

__all__ = [
    "CholeskySolver",
    "Diagnostics",
    "FitResult",
    "IterativeSolver",
    "LaplaceMarginalLogLikelihood",
    "PredictionOptions",
    "RefreshSchedule",
    "VecchiaGP",
    "fit",
    "likelihoods",
    "metrics",
    "operators",
    "preconditioners",
    "settings",
    "standard_errors",
]
