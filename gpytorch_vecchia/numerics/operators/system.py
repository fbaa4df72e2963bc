"""The posterior precision Q + ZᵀWZ of any model."""

from linear_operator.operators import LinearOperator
from torch import Tensor

from ..latent import SparseFactor, Weights
from ..solvers import Solver
from ..solvers.accuracy import warn_unconverged
from ..solvers.system import LaplaceSystem, LogdetEstimate
from ._weighted import HookedOperator, Inverse, Unhooked
from .base import DefiniteOperator, Frame
from .vecchia import VecchiaPrecisionLinearOperator


class SystemLinearOperator(Unhooked, HookedOperator, DefiniteOperator):
    """A = Q + ZᵀWZ, with preconditioned solves and a stochastic log-determinant."""

    _takes_negative_weights = True  # Single sites may be negative while A stays positive definite.

    @staticmethod
    def in_layout(precision: SparseFactor, weights: Weights, solver: Solver, seed: int) -> "SystemLinearOperator":
        """A model's operator, whose rows are in the factor's own order."""
        prior = VecchiaPrecisionLinearOperator(precision.values, precision.scale, Frame(precision.pattern))
        options = {"seed": seed, "cells": weights.cells, "plan": weights.plan, **vars(solver.accuracy)}
        return SystemLinearOperator(prior, weights.values, solver.choice, **options)

    def _hooked(self, system: LaplaceSystem) -> LaplaceSystem:
        return system.on_precision()

    def _diagonal(self) -> Tensor:
        return self.precision._diagonal() + self.frame.outward(self._parts[1].diagonal)

    def logdet_system(self) -> LaplaceSystem:
        """With the preconditioner that suits the log-determinant."""
        return self._new_system("logdet")

    def estimate_logdet(self, system: LaplaceSystem | None = None) -> LogdetEstimate:
        """The log-determinant, with its Monte Carlo error and how its solve went."""
        estimate = (system or self.logdet_system()).logdet(self._accuracy, self._seed)
        if not estimate.converged:
            warn_unconverged("the log-determinant", estimate.preconditioner)
        return estimate

    def _logdet(self) -> Tensor:
        return self.estimate_logdet().value

    def inverse(self) -> LinearOperator:
        """A⁻¹, whose products are solves."""
        inverse = self._sibling(Inverse)
        inverse._system = self._system  # One preconditioner serves every solve.
        return inverse
