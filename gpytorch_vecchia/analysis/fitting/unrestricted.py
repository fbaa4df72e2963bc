"""From the restricted optimum to that of the likelihood itself, in the mean's coefficients or in everything."""

from collections.abc import Callable
from typing import TypeVar

from ...numerics.inference import Evidence
from .descent import Descent
from .problem import Point, Problem

_T = TypeVar("_T")
_MOST_ITERATIONS = 100


def _descended(problem: Problem) -> Point:
    descent = Descent(problem)
    descent.begin()
    for _ in range(_MOST_ITERATIONS):
        if not descent.advance():
            break
    descent.settle()
    return descent.point


def finish_restricted(problem: Problem) -> Evidence | None:
    """Under a link, a mode or a mean of the coefficients is off, so they go to their maximum given the others.

    A local integral has waited for that of all the parameters, and has its own descent first.
    """
    assert problem.linear is not None and problem.integration is not None
    if problem.integration.is_local:
        _descended(problem)
    return _descended(problem.unrestricted(problem.linear.parameters)).evidence


def maximise_likelihood(problem: Problem, at_end: Callable[[], _T]) -> _T:
    """Move all the parameters there, and give the result of `at_end`, for which any sparse levels are still held."""
    free, results = problem.unrestricted(problem.parameters), []
    for _ in problem.model._holding_levels():
        if free.constraints:
            _descended(free)
        results.append(at_end())
    return results[-1]
