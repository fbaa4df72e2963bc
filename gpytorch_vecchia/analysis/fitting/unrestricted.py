"""From the restricted optimum to that of the likelihood itself, in the mean's coefficients or in everything."""

import torch

from ...model.engine import Total
from .descent import Descent
from .problem import Problem, descending

_MOST_ITERATIONS = 200
NO_MAXIMUM = "The refit by maximum likelihood did not converge, so there is no AIC. Fit with reml=False to see why."


def _descended(problem: Problem, searches: bool = True) -> Descent:
    descent = Descent(problem, searches)
    descent.begin()
    for _ in range(_MOST_ITERATIONS):
        if not descent.advance():
            break
    descent.settle()
    return descent


def finish_restricted(problem: Problem) -> list[Descent]:
    """Under a link, a mode or a mean of the coefficients is off, so they go to their maximum given the others.

    A local integral has waited for that of all the parameters, and has its own descent first. The
    coefficients keep the neighbours that the others were fitted with.
    """
    assert problem.linear is not None and problem.integration is not None
    first = [_descended(problem)] if problem.integration.is_local else []
    return [*first, _descended(problem.unrestricted(problem.linear.parameters), searches=False)]


def maximum_likelihood(problem: Problem, again: bool) -> Total:
    """It moves all the parameters there, or gives NaN if it cannot. Unless `again`, a fit that is there stays."""
    engine, free, converged = problem.engine, problem.unrestricted(problem.parameters), True
    restore_neighbors = engine.bookmark()
    for _ in problem.model._holding_levels():
        if free.constraints and (again or problem.integration or problem.model._num_levels()):
            with descending(problem.mll):
                converged = _descended(free).converged
        with torch.no_grad():
            total = engine.total(engine.whole_prior(), problem.mll.likelihood, engine.data.targets)
    restore_neighbors()
    return total._replace(value=total.value if converged else total.value * torch.nan, evidence=None)
