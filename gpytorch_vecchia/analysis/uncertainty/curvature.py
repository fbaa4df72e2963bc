"""The loss's Hessian in the free coordinates, by differences of the gradient."""

import torch
from torch import Tensor

from ..._errors import require_memory
from ..fitting.coordinates import Coordinates
from ..fitting.information import average_information
from ..fitting.problem import Point, Problem

_STEP = 0.01
_FEW_ROWS = 1000  # So few can afford central differences.
_LENGTHS = 1.0, 0.1, 0.01, 1e-3, 1e-4  # Multiples of a step, tried in turn where the objective does not exist


def differences(problem: Problem, coordinates: Coordinates, centre: Point) -> Tensor:
    """The Hessian's rows for the free coordinates, each by one evaluation, or two. It moves the parameters."""
    start, free = coordinates.start, coordinates.free
    require_memory(24 * len(start) ** 2, f"The Hessian of {len(start):,} parameters", "Freeze some of them")
    if not free:
        return start.new_zeros(0, len(start))
    # A one-sided difference has an error of about the step's length. Along the information's own axes, from the best
    # determined to the worst, a ridge does not magnify that.
    information = average_information(problem, coordinates, centre)
    axes = torch.diag(start.new_ones(free)) if information is None else torch.linalg.eigh(information)[1].flip(1)
    steps = torch.nn.functional.pad(_STEP * axes.T, (0, len(start) - free))
    central = information is None or problem.rows <= _FEW_ROWS
    changes = torch.stack([_change(problem, coordinates, centre, step, central) for step in steps]) / _STEP
    along = changes[:, :free] @ axes
    along = (along + along.T) / 2 if central else along.triu() + along.triu(1).T
    return axes @ torch.cat([along @ axes.T, changes[:, free:]], 1)


def _change(problem: Problem, coordinates: Coordinates, centre: Point, step: Tensor, central: bool) -> Tensor:
    """The Hessian times `step`."""
    for length in _LENGTHS:
        with problem.attempt() as attempt:
            ahead = problem.evaluate(coordinates, centre.position + length * step)
            behind = problem.evaluate(coordinates, centre.position - length * step) if central else centre
            return (ahead.gradient - behind.gradient) / (length * (1 + central))
    assert attempt.error is not None
    raise attempt.error
