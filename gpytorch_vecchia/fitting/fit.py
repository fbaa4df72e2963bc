"""Fitting a model in one call."""

import math
import warnings
from dataclasses import dataclass

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from tqdm.auto import tqdm

from .._errors import require_count
from ..model.neighborhood import WORTH_A_SEARCH
from ..objective import LaplaceMarginalLogLikelihood
from .coordinates import assign, flatten
from .lbfgs import Memory, line_search
from .problem import Point, Problem, steady_training
from .start import start_from_data

_UNUSABLE = (NanError, NotPSDError, ValueError, torch.linalg.LinAlgError)


@dataclass(frozen=True)
class FitResult:
    """The outcome of :func:`fit`.

    Attributes:
        converged: whether the gain still in prospect is negligible beside the objective's Monte Carlo error.
        iterations: of L-BFGS.
        evaluations: of the objective.
        loss: minus the objective at the final parameters.
        history: the loss at the start, and after each iteration.
    """

    converged: bool
    iterations: int
    evaluations: int
    loss: float
    history: list[float]


def fit(mll: LaplaceMarginalLogLikelihood, *, max_iterations: int = 200, progress: bool = True) -> FitResult:
    """Maximise the objective by L-BFGS over the parameters that require gradients. The model is left in training mode.

    Parameters still at GPyTorch's defaults start from values read off the data, so inputs need no scaling. Others
    start where they are. If the fit is interrupted or fails, the best parameters so far remain.

    Args:
        max_iterations: a `NumericalWarning` says so if these do not suffice.
        progress: whether to show a progress bar.
    """
    require_count(max_iterations, "max_iterations", least=0)
    with steady_training(mll), tqdm(desc="Fitting", unit=" iterations", disable=not progress) as bar:
        problem = Problem(mll)
        n = len(problem.targets)
        if not problem.parameters:
            evidence = problem.total()
            loss = -evidence.value.item() / n
            return FitResult(evidence.diagnostics.converged, 0, 1, loss, [loss])
        descent = _Descent(problem)
        try:
            history = [descent.begin() / n]
            while len(history) <= max_iterations and descent.advance():
                history.append(descent.point.loss / n)
                bar.set_postfix(loss=f"{history[-1]:.6f}", refresh=False)
                bar.update()
            descent.settle()
        finally:
            assign(problem.parameters, descent.best)
    mll.model.diagnostics = diagnostics = descent.point.diagnostics
    history[-1] = descent.point.loss / n
    if not (converged := descent.converged and diagnostics.converged):
        if not diagnostics.converged:
            remedy = (
                "The solver did not converge at the last point: raise its max_iterations or use preconditioner='auto'."
            )
        elif len(history) > max_iterations:
            remedy = "Raise max_iterations, or call fit again to go on."
        else:
            remedy = (
                "No step lowers the loss: check that forward is deterministic, and bound parameters that run away. "
                "Under a likelihood that is not log-concave, the loss jumps where the mode does."
            )
        warnings.warn(
            f"fit did not converge in {len(history) - 1} iterations. {remedy}", NumericalWarning, stacklevel=2
        )
    return FitResult(converged, len(history) - 1, problem.evaluations, history[-1], history)


class _Descent:
    """The state of one fit. `best` holds the parameters to leave behind at any moment."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, problem.model
        self.best, self.converged = flatten(problem.parameters), False
        self._last_gain, self._search_below = 0.0, math.inf

    def begin(self) -> float:
        problem = self._problem
        start_from_data(problem)
        moved = not torch.equal(self.best, flatten(problem.parameters))
        self._search_if_stale()
        try:
            self._restart()
        except _UNUSABLE:  # A prior may exclude the suggested values.
            if not moved:
                raise
            assign(problem.parameters, self.best)
            self._restart()
        return self.point.loss

    def _restart(self) -> None:
        self._coordinates = self._problem.coordinates()
        self._memory = Memory(self._coordinates.free)
        self._scaled_at: Tensor | None = None
        self._accept(self._problem.evaluate(self._coordinates, self._coordinates.start))

    def _accept(self, point: Point) -> None:
        self._coordinates.assign(point.position)
        self.point, self.best, self._least = point, flatten(self._problem.parameters), point.loss
        free = point.position[: self._coordinates.free]
        moved = self._scaled_at is None or bool(((free - self._scaled_at).abs() > 0.7).any())
        if moved and (covariance := self._problem.mean_covariance()) is not None:
            self._memory.mean_covariance, self._scaled_at = covariance, free

    def _try(self, position: Tensor) -> Point | None:
        try:
            point = self._problem.evaluate(self._coordinates, position)
        except _UNUSABLE:
            return None
        if self.point.diagnostics.converged and not point.diagnostics.converged:
            return None
        if point.loss < self._least:
            self.best, self._least = flatten(self._problem.parameters), point.loss
        return point

    def _search_if_stale(self) -> bool:
        model = self._model
        if model.refresh_schedule is None or model._neighborhood.graph is None:
            return False
        geometry = model._geometry()
        if stale := model._neighborhood.is_stale(geometry, WORTH_A_SEARCH):
            model._search(geometry)
        return stale

    def _follow_metric(self) -> bool:
        """Between line searches, find new neighbours if they are due. They change the loss, so evaluate it again."""
        self._accept(self.point)
        before = self.point.loss
        if before > self._search_below or not self._search_if_stale():
            return False
        self._accept(self._problem.evaluate(self._coordinates, self.point.position))
        # Until the steps have gained as much as this search moved the loss, another would only chase its noise.
        self._search_below = self.point.loss - abs(self.point.loss - before)
        return True

    def advance(self) -> bool:
        """Take one step, or return False if there is none worth taking."""
        if self._model._neighborhood.step(self._model.refresh_schedule):
            self._follow_metric()
        while (new := self._step()) is None:
            if not self._follow_metric():
                return False
        self._memory.update(self.point, new)
        self._last_gain = -float((self.point.gradient + new.gradient) @ (new.position - self.point.position)) / 2
        self._accept(new)
        self.converged = False
        return True

    def _step(self) -> Point | None:
        point, memory = self.point, self._memory
        noise = point.diagnostics.standard_error
        # A gain of 0.005 is a tenth of a standard error in the parameters. Small, exact problems go further.
        negligible = min(max(1e-6, 1e-7 * len(self._problem.targets), 0.02 * noise), 0.005)
        while True:
            direction = memory.direction(point.gradient)
            prospect = -float(point.gradient @ direction) / 2
            self.converged = prospect < negligible and abs(self._last_gain) < 30 * negligible or prospect < 1e-12
            if self.converged:
                return None
            if (new := line_search(self._try, point, direction, memory.longest(direction), negligible)) is not None:
                return new
            self.converged = prospect < max(noise, 100 * negligible, 1e-3)
            if self.converged or not len(memory):
                return None
            memory.clear()

    def settle(self) -> None:
        """End on the last accepted point, which rejected trials may have undercut by noise alone."""
        self._accept(self.point)
