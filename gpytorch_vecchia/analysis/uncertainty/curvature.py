"""The loss's Hessian in the free coordinates, by central differences of the gradient.

One-sided differences would halve the work, but sites that have not quite settled then spoil the errors.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._errors import require_memory
from ..._progress import bar_if_slow
from ..fitting.coordinates import Coordinates
from ..fitting.problem import Point, Problem

# Tried in turn, where the objective does not exist or is far from quadratic, as it is in the period of many cycles
_STEPS = 0.02, 2e-3, 2e-4, 2e-5, 2e-6
_MISFIT = 0.01  # The share of the loss's rise that a parabola may miss


def differences(problem: Problem, coordinates: Coordinates, centre: Point) -> tuple[Tensor, Tensor]:
    """The Hessian's rows for the free coordinates, and how an integrated mean follows each. It moves the parameters."""
    start, free, cache = coordinates.start, coordinates.free, problem.engine.cache
    require_memory(24 * len(start) ** 2, f"The Hessian of {len(start):,} parameters", "Freeze some of them")
    settled = cache.start_for_difference()

    def evaluate(step: Tensor, goes_back: bool) -> Point:
        """Sites that had followed another step would leave a trace of it. Those of the opposite one are mirrored."""
        cache.warm_start = settled.opposite(cache.warm_start) if goes_back else settled
        return problem.evaluate(coordinates, centre.position + step)._replace(evidence=None)

    axes = bar_if_slow(problem.engine.is_first_rank, iterable=torch.ones_like(start).diag()[:free], desc="Errors")
    changes = [_change(problem, evaluate, centre, axis) for axis in axes]
    rows = torch.stack(changes) if changes else _outcome(centre).expand(0, -1)
    own, others = rows[:, :free], rows[:, free : len(start)]
    return torch.cat([(own + own.T) / 2, others], 1), rows[:, len(start) :]


def _outcome(point: Point) -> Tensor:
    return point.gradient if point.mean is None else torch.cat([point.gradient, point.mean])


def _change(problem: Problem, evaluate: Callable[[Tensor, bool], Point], centre: Point, axis: Tensor) -> Tensor:
    result, noise = None, 0.1 + centre.diagnostics.standard_error
    for step in _STEPS:
        with problem.attempt() as attempt:
            ahead, behind = evaluate(step * axis, False), evaluate(-step * axis, True)
            result, rise = (_outcome(ahead) - _outcome(behind)) / (2 * step), ahead.loss + behind.loss - 2 * centre.loss
            if abs(rise - step**2 * float(result[: len(axis)] @ axis)) <= _MISFIT * abs(rise) + noise:
                break
    if result is None:
        assert attempt.error is not None
        raise attempt.error
    return result
