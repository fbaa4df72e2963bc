"""The loss's Hessian in the free coordinates, by central differences of the gradient."""

import torch
from torch import Tensor

from ..._errors import require_memory
from ..fitting.coordinates import Coordinates
from ..fitting.problem import Point, Problem

_STEP = 0.01
_LENGTHS = 1.0, 0.1, 0.01, 1e-3, 1e-4  # Multiples of a step, tried in turn where the objective does not exist


def differences(problem: Problem, coordinates: Coordinates, centre: Point) -> tuple[Tensor, Tensor]:
    """The Hessian's rows for the free coordinates, and how an integrated mean follows each. It moves the parameters."""
    start, free = coordinates.start, coordinates.free
    require_memory(24 * len(start) ** 2, f"The Hessian of {len(start):,} parameters", "Freeze some of them")
    changes = [_change(problem, coordinates, centre, step) for step in torch.ones_like(start).diag()[:free]]
    rows = torch.stack(changes) if changes else _outcome(centre).expand(0, -1)
    own, others = rows[:, :free], rows[:, free : len(start)]
    return torch.cat([(own + own.T) / 2, others], 1), rows[:, len(start) :]


def _outcome(point: Point) -> Tensor:
    return point.gradient if point.mean is None else torch.cat([point.gradient, point.mean])


def _change(problem: Problem, coordinates: Coordinates, centre: Point, axis: Tensor) -> Tensor:
    for length in _LENGTHS:
        with problem.attempt() as attempt:
            ends = (problem.evaluate(coordinates, centre.position + t * length * axis) for t in (_STEP, -_STEP))
            ahead, behind = map(_outcome, ends)
            return (ahead - behind) / (2 * _STEP * length)
    assert attempt.error is not None
    raise attempt.error
