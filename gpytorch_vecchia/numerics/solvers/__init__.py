"""How a model solves with W + BᵀD⁻¹B and takes its determinant."""

from .cholesky import CholeskySolver
from .iterative import IterativeSolver
from .solver import Solver

__all__ = ["CholeskySolver", "IterativeSolver", "Solver"]
