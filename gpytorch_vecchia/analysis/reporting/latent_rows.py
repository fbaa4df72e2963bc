"""The uncertainty of a table's rows that depend on the latent vector."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...adapter.vectors import restoring
from ...model.engine import Engine
from ...numerics.inference import Approximation
from ...numerics.latent import Component, Design
from ..fitting.problem import Problem
from ..uncertainty.estimates import Dependent, Estimates

_STEP = 0.05  # In the logarithm of a parameter


class LatentRows(NamedTuple):
    """Further rows of a table, too many to be quantities: `scale` times a flat component's values, plus an `origin`.

    Attributes:
        entries: the values' places in the latent vector.
        rows: a training row for each, in which it adds to this `output`.
    """

    keys: list[str]
    entries: Tensor
    rows: Tensor
    output: int
    component: Component
    scale: float
    origin: Tensor


def _flat_variances(engine: Engine, each: LatentRows) -> Tensor:
    """Given the mean's coefficients, and without the bound on their spread."""
    parts = engine.predict(engine.data.inputs_at(each.rows), {}, split=True)
    variances = parts[each.component.terms[0].summand].variance.reshape(len(each.rows), -1)[:, each.output]
    return 1 / (1 / variances - 1 / each.component.scale_or_one).clamp_min(1e-8)


def _moves(problem: Problem, estimates: Estimates, read: Callable[[Engine, Approximation], Tensor]) -> Tensor:
    """How what is `read` off the posterior changes along each of the parameters' steps. It moves the parameters."""
    coordinates, steps = estimates.coordinates, estimates.steps

    def at(step: Tensor) -> Tensor:
        coordinates.assign(coordinates.start + step)
        assert (evidence := problem.total().evidence) is not None
        return read(problem.engine, evidence.approximation)

    lengths = (_STEP / steps[: coordinates.free].abs().amax(0)).clamp_max(1)
    with restoring(coordinates.parameters):
        centre, *others = map(at, pad(steps * lengths, (1, 0)).T)
    return (torch.stack(others, 1) - centre[:, None]) / lengths


@torch.no_grad()
def latent_spread(
    problem: Problem,
    estimates: Estimates,
    functionals: Callable[[Engine, Design], Tensor],
    further: list[LatentRows],
    follows: bool,
) -> tuple[Dependent, Tensor]:
    """For the functionals and then the `further` values, with what that leaves of each of those's deviation.

    Args:
        follows: whether to measure how the functionals move with the other parameters, as the values always are.
    """
    coefficients = estimates.coefficients

    def work(engine: Engine, posterior: Approximation) -> tuple[Tensor, Tensor]:
        own = functionals(engine, posterior.design.released)
        response = own[:, :0] if coefficients is None else coefficients.response(engine, posterior)
        solved = posterior.system.solve(own[: len(posterior.mode)], 1e-6, 1000).solution
        moves = response, pad(solved, (0, 0, 0, len(own) - len(solved)))
        first, second = (torch.cat([own.T @ x, *(x[each.entries] for each in further)]) for x in moves)
        return first, second

    def means(engine: Engine, posterior: Approximation) -> Tensor:
        mode = posterior.mode
        return torch.cat([mode @ functionals(engine, posterior.design), *(mode[each.entries] for each in further)])

    response, covariances = problem.engine.fold_posteriors(
        "reading levels and trends", work, evidence=estimates.evidence
    )
    count = covariances.shape[1]
    eigenvalues, vectors = torch.linalg.eigh(covariances[:count])
    kept = eigenvalues > 1e-12 * eigenvalues[-1]
    root = covariances @ (whitening := vectors[:, kept] * eigenvalues[kept].rsqrt())
    variances = torch.cat([root.new_zeros(0), *(_flat_variances(problem.engine, each) for each in further)])
    follows = (follows or bool(further)) and estimates.evidence is not None
    moves = _moves(problem, estimates, means) if follows and estimates.root.shape[1] else None
    return Dependent(response, root, moves, whitening), (variances - root[count:].square().sum(1)).clamp_min(0).sqrt()
