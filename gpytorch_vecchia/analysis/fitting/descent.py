"""One run of L-BFGS from one start, with the neighbours following the kernel's metric."""

import math
from typing import Any

from torch import Tensor

from ...adapter.vectors import flatten
from ...model.engine.neighborhood import WORTH_A_SEARCH
from ...numerics.inference import Evidence
from .information import average_information
from .lbfgs import Memory, line_search
from .problem import Point, Problem
from .tails import BoundJumps

_FAR = 0.7  # A move in one coordinate, after which the information is out of date
_ON_THE_WAY = 0.25  # The distortion of the metric that is borne until the descent ends
_PARAMETERS_PER_STEP = 6  # The information on so many costs about as much as a step.


class Descent:
    """`point` is the last accepted evaluation. `best` holds the parameters to keep if the run is cut short.

    Args:
        searches: whether it may find new neighbours.
    """

    def __init__(self, problem: Problem, searches: bool = True) -> None:
        self._problem, self._engine, self._searches, self._search_gained = problem, problem.engine, searches, False
        self.best, self.converged = flatten(problem.parameters), False
        self._last_gain, self._search_below, self.best_loss = 0.0, math.inf, math.inf

    def begin(self, earlier: dict[str, Any] | None = None) -> None:
        """Evaluate at the present parameters, and take over what an `earlier` descent had learned there."""
        self._search(WORTH_A_SEARCH)
        self.coordinates = self._problem.coordinates()
        self._memory = Memory(self.coordinates.free)
        self._scaled_at: Tensor | None = None
        self._informed_at: Tensor | None = None
        self._steps_since_informed = 0
        self._jumps = BoundJumps(self.coordinates.bounded)
        if earlier is not None and _alike(earlier["basis"], self._basis()):
            self._memory.restore(earlier["memory"], self._problem.share, self.coordinates.start)
            self._last_gain = earlier["last_gain"]
            if earlier["informed"] is not None:
                information, at, self._steps_since_informed = earlier["informed"]
                self._memory.information, self._informed_at = (each.to(self.best.device) for each in (information, at))
        self._accept(self._evaluate(self.coordinates.start))

    def state(self) -> dict[str, Any]:
        """What it has learned of the curvature, for a later `begin`, in tensors and plain values."""
        known, at = self._memory.information, self._informed_at
        return {
            "memory": self._memory.saved(self._problem.share),
            "basis": self._basis(),
            "last_gain": self._last_gain,
            "informed": None if known is None or at is None else [known.cpu(), at.cpu(), self._steps_since_informed],
        }

    def _basis(self) -> Tensor:
        linear = self.coordinates.linear
        return (self.best.new_empty(0) if linear is None else linear.basis).cpu()

    def _has_moved(self, position: Tensor) -> bool:
        """Whether the covariance of the linear mean is due to be measured again."""
        free = position[: self.coordinates.free]
        return self._scaled_at is None or bool(((free - self._scaled_at).abs() > _FAR).any())

    def _evaluate(self, position: Tensor) -> Point:
        return self._problem.evaluate(self.coordinates, position, self._has_moved(position))

    def _accept(self, point: Point) -> None:
        self._problem.move_to(self.coordinates, point)
        self.point, self.best, self.best_loss = point, flatten(self._problem.parameters), point.loss
        if self._has_moved(point.position) and (covariance := self._problem.mean_covariance(point)) is not None:
            self._memory.mean_covariance, self._scaled_at = covariance, point.position[: self.coordinates.free]

    def _evaluate_again(self) -> None:
        self._accept(self._evaluate(self.point.position))

    def _inform(self) -> None:
        """Measure the information again if the parameters have moved, and the steps since have cost as much."""
        free = self.point.position[: self.coordinates.free]
        self._steps_since_informed += 1
        if self._informed_at is None or (
            bool(((free - self._informed_at).abs() > _FAR).any())
            and _PARAMETERS_PER_STEP * self._steps_since_informed >= len(free)
        ):
            self._informed_at, self._steps_since_informed = free, 0
            if (information := average_information(self._problem, self.coordinates, self.point)) is not None:
                self._memory.inform(information)

    def _try(self, position: Tensor) -> Point | None:
        with self._problem.attempt() as attempt:
            point = self._evaluate(position)
        if attempt.error or (self.point.diagnostics.converged and not point.diagnostics.converged):
            return None
        if point.loss < self.best_loss:
            self.best, self.best_loss = flatten(self._problem.parameters), point.loss
        return point

    def _search(self, tolerance: float) -> bool:
        return self._searches and tolerance < math.inf and self._engine.search_if_stale(tolerance)

    def _follow_metric(self, tolerance: float) -> bool:
        """Between line searches, find new neighbours if they are due. They change the loss, so evaluate it again."""
        self._accept(self.point)
        before = self.point.loss
        # Until the steps have gained as much as the last search moved the loss, another would only chase its noise.
        # But a search that lowered the loss shows that a distorted graph does harm, so much distortion is never borne.
        if before > self._search_below:
            tolerance = _ON_THE_WAY if self._search_gained else math.inf
        if not self._search(tolerance):
            return False
        self._evaluate_again()
        self._search_below = self.point.loss - abs(self.point.loss - before)
        self._search_gained = self.point.loss < before
        return True

    def go_on(self) -> None:
        """Evaluate again, after a change of the model that has moved the loss."""
        self._evaluate_again()
        self.converged, self._search_below = False, math.inf

    def _sharpen(self) -> bool:
        """Evaluate a rough point again, since its error may be all that hides the next step."""
        if (evidence := self.point.evidence) is None or not evidence.mode.is_rough:
            return False
        self._evaluate_again()
        return True

    def _undo_jumps(self) -> bool:
        """Take back any jump to a bound that the other parameters' later moves have made wrong."""
        way_back = self._jumps.way_back(self.point, self._negligible)
        if way_back is None:
            return False
        before, back = self.point, self._try(self.point.position + way_back)
        self._memory.clear()
        self._accept(back or before)
        return back is not None

    def advance(self) -> bool:
        """Take one step, or return False if there is none worth taking."""
        if self._engine.step():
            self._follow_metric(_ON_THE_WAY)
        self._inform()
        while (new := self._step()) is None:
            if not (self._sharpen() or self._follow_metric(WORTH_A_SEARCH) or self._undo_jumps()):
                return False
        self._memory.update(self.point, new)
        self._last_gain = -float((self.point.gradient + new.gradient) @ (new.position - self.point.position)) / 2
        jump = self._jumps.propose(self.point, new, self._negligible)
        self._accept(new)
        if jump is not None:
            far = self._try(new.position + jump)
            self._accept(far if far is not None and self._jumps.confirms(new, far) else new)
        self.converged = False
        return True

    @property
    def _negligible(self) -> float:
        """A gain of 0.005 is a tenth of a standard error in the parameters. Small, exact problems go further."""
        rows, noise = self._problem.rows, self.point.diagnostics.standard_error
        return min(max(1e-6, 1e-7 * rows, (rows / 5e4) ** 2, 0.02 * noise), 0.005)

    def _step(self) -> Point | None:
        point, memory = self.point, self._memory
        noise, negligible = point.diagnostics.standard_error, self._negligible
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

    def settle(self) -> Evidence:
        """End on the last accepted point, which rejected trials may have undercut by noise alone."""
        self._accept(self.point)
        return self._problem.evidence(self.point)


def _alike(old: Tensor, new: Tensor) -> bool:
    return old.shape == new.shape and bool((old - new).norm() <= 1e-3 * new.norm())
