"""Descents on growing samples of a model's blocks, which leave only the last few iterations for all of them.

A sample may lack what holds a parameter in place, and one that has run to a bound feels no gradient to bring it back.
So the samples together may move a parameter only about as far as a single step could.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .coordinates import Coordinates
from .descent import Descent
from .lbfgs import LONGEST_STEP
from .problem import Problem

_MOST_ITERATIONS = 40  # On each sample


class WarmUp(NamedTuple):
    """The outcome, scaled to all the rows.

    Attributes:
        learned: the last descent's `state`, from which the next can begin.
        gain: an estimate of how far the loss has fallen.
    """

    learned: dict[str, Any] | None = None
    gain: float = 0.0


def warm_up(problem: Problem, max_iterations: int, bar: Any) -> WarmUp:
    """Move the parameters if the samples show that they are far from the optimum."""
    result, evaluations = WarmUp(), problem.evaluations
    if not max_iterations or not (shares := problem.engine.sample_shares()):
        return result
    origin = problem.coordinates()
    try:
        for problem.share in shares:
            bar.set_postfix_str(f"starting on {problem.share:.0%} of the rows")
            result = _on_sample(problem, origin, result, min(max_iterations, _MOST_ITERATIONS))
    finally:
        problem.share, problem.evaluations = 1.0, evaluations
    return result


def _on_sample(problem: Problem, origin: Coordinates, before: WarmUp, iterations: int) -> WarmUp:
    descent, start = Descent(problem), problem.coordinates()
    with problem.attempt() as attempt:
        descent.begin(before.learned)
        first = descent.point.loss
        for _ in range(iterations):
            if not descent.advance():
                break
    if attempt.error:  # The objective on all the rows will say so if the fault is not the sample's.
        start.assign(start.start)
        return before
    descent.coordinates.assign(descent.point.position)
    # From the optimum of all the rows, chance alone gains a half for each coordinate.
    if (gain := first - descent.point.loss) < 2 + len(start.start):
        start.assign(start.start)
        return WarmUp(descent.state(), before.gain)
    origin.assign(_held_back(origin, origin.read()))
    return WarmUp(descent.state(), before.gain + gain / problem.share)


def _held_back(origin: Coordinates, position: Tensor) -> Tensor:
    """`position`, brought within one longest step of the origin's start."""
    move = position - origin.start
    free, linear = move[: origin.free].clamp(-LONGEST_STEP, LONGEST_STEP), move[origin.free :]
    if origin.linear is not None:  # All by one factor, since the coefficients of similar columns cancel.
        furthest = float((origin.linear.basis @ linear * origin.linear.peaks).abs().max())
        linear = linear * LONGEST_STEP / max(furthest, LONGEST_STEP)
    return origin.start + torch.cat([free, linear])
