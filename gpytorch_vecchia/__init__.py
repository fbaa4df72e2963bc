"""Vecchia-Laplace approximations for GPyTorch."""

from . import likelihoods, metrics, operators, preconditioners, settings
from ._moved import register_old_names as _register_old_names
from .fitting import FitResult, fit, standard_errors
from .inference import Diagnostics
from .model import RefreshSchedule, VecchiaGP
from .objective import LaplaceMarginalLogLikelihood
from .prediction import PredictionOptions
from .solvers import CholeskySolver, IterativeSolver

_register_old_names()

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
