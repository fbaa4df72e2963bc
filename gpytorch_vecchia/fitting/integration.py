"""A few weighted values of the kernel's and the likelihood's parameters, which stand for their posterior.

As in INLA, the points surround the maximum in the coordinates that the fit uses, at distances that the curvature sets.
With few rows the posterior may be skewed, so each point is weighted by its marginal likelihood, with the linear mean
integrated out. With many, that would cost more than all else and be noisy, and the points have equal weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._warnings import quietly, warn_numerical
from ..adapter.vectors import restoring, split_like
from ..coefficients import Coefficients
from ..engine import Engine
from ..engine.cache import WarmStart
from ..likelihoods.predictive.points import normal_nodes
from ..objective import objective_of
from .coordinates import Coordinates
from .problem import Problem, on_copy
from .uncertainty import Estimates, bulky_parameters

FEW_ROWS = 2000
_FEWEST_POINTS, _MOST_POINTS, _ROWS_AT_ALL_POINTS = 16, 64, 8000  # Small models get more points.
_WIDER = 1.15  # Than the normal approximation, so that weights can follow a long tail
_WIDEST = 2.0  # A standard deviation in the logarithm of a parameter
_MOST_GAIN = 5.0  # In log likelihood, from one Newton step


class DesignPoint(NamedTuple):
    values: dict[int, Tensor]  # By the place among the model's parameters
    weight: float
    start: WarmStart | None = None  # Its settled sites


def design_points(engine: Engine) -> list[DesignPoint]:
    """None at all if nothing is uncertain, or with a warning if the parameters are not near a maximum."""

    def work(problem: Problem) -> list[DesignPoint] | Exception:
        problem.engine.start_from(engine)
        bulky = bulky_parameters(problem)
        problem.constraints = {p: each for p, each in problem.constraints.items() if p not in bulky}
        if not problem.constraints.keys() - set(problem.linear.parameters if problem.linear else ()):
            return []
        with problem.attempt() as attempt, restoring(problem.constraints):
            return _points(problem)
        assert attempt.error is not None
        return attempt.error

    found = engine.remembered("design points", lambda: on_copy(objective_of(engine.model), work, training=False))
    if isinstance(found, Exception):
        warn_numerical(f"The kernel's and the likelihood's parameters count as known: {str(found).rstrip('.')}.")
        return []
    return found


def _simplex(dimensions: int) -> Tensor:
    """The fewest points with mean zero and unit covariance. They are turned so that each axis sees many values."""
    size = dimensions + 1
    steps = torch.arange(size, dtype=torch.float64, device="cpu")
    return math.sqrt(2) * (math.pi / size * (steps[:, None] + 0.5) * steps[1:]).cos()


def _log_volume(problem: Problem, coordinates: Coordinates, position: Tensor) -> float:
    """Turns the priors' density in what they are stated for into one in the coordinates. It moves the parameters."""
    coordinates.assign(position)
    stated = [closure(module) for _, module, _, closure, _ in problem.model.named_priors()]
    if problem.model._priors_are_penalties or not (stated := [x.flatten() for x in stated if isinstance(x, Tensor)]):
        return 0.0
    rows = [coordinates.gradient(entry, position, retain_graph=True) for entry in torch.cat(stated)]
    sizes = torch.linalg.svdvals(torch.stack(rows)[:, : coordinates.free])
    return float(sizes[sizes > 1e-12 * sizes[0]].log().sum())


def _points(problem: Problem) -> list[DesignPoint]:
    weighs = problem.rows <= FEW_ROWS and not problem.engine.is_divided()
    estimates = Estimates(problem, rough=not weighs)
    if estimates.gain > _MOST_GAIN:
        raise ValueError("the objective is not at a maximum, as far as its curvature shows. Call fit first")
    coordinates, root = estimates.coordinates, estimates.root
    if not (count := root.shape[1]):
        return []
    start, bounded = coordinates.start, coordinates.bounded[: coordinates.free]
    root = root * (_WIDEST / (root * bounded[:, None]).norm(dim=0)).clamp_max(1)
    root = torch.nn.functional.pad(root, (0, 0, 0, len(start) - coordinates.free))
    volumes = [_log_volume(problem, coordinates, start + step) for step in (*(0.01 * root.T), 0 * start)]
    centre = start + root @ ((start.new_tensor(volumes[:-1]) - volumes[-1]) / 0.01).clamp(-1.5, 1.5)
    places = {p: k for k, p in enumerate(problem.model.parameters())}

    def values_at(position: Tensor) -> dict[int, Tensor]:
        values = split_like(coordinates.parameters, coordinates.raw(position).detach())
        return {places[p]: value for p, value in values.items()}

    if not weighs:
        return [DesignPoint(values_at(centre + root @ z), 1 / (count + 1)) for z in _simplex(count).to(start)]
    wanted = min(max(_ROWS_AT_ALL_POINTS // problem.rows, _FEWEST_POINTS), _MOST_POINTS)
    found, settled = [], problem.engine.cache.warm_start
    for z in normal_nodes(count, 2 * max(wanted // 2, count + 1)).to(start):
        position, problem.engine.cache.warm_start = centre + _WIDER * root @ z, settled
        with problem.attempt():
            log_weight = _log_volume(problem, coordinates, position) + _log_evidence(problem, estimates.coefficients)
            found.append((values_at(position), log_weight + float(z @ z) / 2, problem.engine.cache.warm_start))
    weights = start.new_tensor([each[1] for each in found]).nan_to_num(-torch.inf, -torch.inf).softmax(0)
    if not (len(found) and bool(weights.isfinite().all())):
        raise ValueError("the objective cannot be evaluated around their estimates")
    return [
        DesignPoint(values, float(weight), sites) for (values, _, sites), weight in zip(found, weights, strict=True)
    ]


@torch.no_grad()
def _log_evidence(problem: Problem, centre: Coefficients | None) -> float:
    """With the linear mean integrated out, except along weak directions, where a flat prior has no finite integral."""
    total = problem.total()
    if not total.diagnostics.converged:
        return -math.inf
    if centre is None:
        return float(total.value)
    with quietly():
        own = Coefficients(centre.linear, problem.engine, total.evidence, near=centre)
    weak = own.root[:, :0] if centre.weak is None else centre.weak.directions
    others = torch.linalg.qr(weak, mode="complete").Q[:, weak.shape[1] :]
    return float(total.value + (own.shift @ own.shift - torch.logdet(others.T @ own.information @ others)) / 2)
