"""A few values of the kernel's and the likelihood's parameters, which stand for their posterior with equal weights.

As in INLA, the points surround the maximum in the coordinates that the fit uses, along the axes of the curvature. With
few rows the posterior may be skewed, so the marginal likelihood is evaluated on both sides of each axis, with the
linear mean integrated out, and each side gets a scale of its own. With many, the normal approximation serves.
"""

import math

import torch
from torch import Tensor

from .._warnings import warn_numerical
from ..adapter.vectors import restoring, split_like
from ..coefficients import Coefficients
from ..engine import Engine
from ..likelihoods.predictive.points import normal_nodes
from ..objective import objective_of
from .coordinates import Coordinates
from .problem import Problem, on_copy
from .uncertainty import Estimates, bulky_parameters

DesignPoint = dict[int, Tensor]  # Raw values, by their parameters' places among the model's

FEW_ROWS = 2000
_FEWEST_POINTS, _MOST_POINTS, _ROWS_TIMES_POINTS = 16, 64, 8000  # With few rows
_PROBE = 1.75  # Standard deviations, at which each side of an axis is measured
_WIDEST = 2.0  # A standard deviation in the logarithm of a parameter
_MOST_STRETCH, _MOST_TILT = 2.0, 1.5  # Of an axis, in standard deviations
_MOST_GAIN = 5.0  # In log likelihood, from one Newton step


def design_points(engine: Engine) -> list[DesignPoint]:
    """None at all if nothing is uncertain, or with a warning if the parameters are not near a maximum."""

    def work(problem: Problem) -> list[DesignPoint] | str:
        problem.engine.start_from(engine)
        bulky = bulky_parameters(problem)
        problem.constraints = {p: each for p, each in problem.constraints.items() if p not in bulky}
        if not problem.constraints.keys() - set(problem.linear.parameters if problem.linear else ()):
            return []
        with problem.attempt() as attempt, restoring(problem.constraints):
            return _points(problem)
        return str(attempt.error).rstrip(".")

    found = engine.remembered("design points", lambda: on_copy(objective_of(engine.model), work, training=False))
    if isinstance(found, str):
        warn_numerical(f"The kernel's and the likelihood's parameters count as known: {found}.")
        return []
    return found


def _simplex(dimensions: int) -> Tensor:
    """The fewest points with mean zero and unit covariance. They are turned so that each axis sees many values."""
    steps = torch.arange(dimensions + 1, dtype=torch.float64, device="cpu")
    return math.sqrt(2) * (math.pi / len(steps) * (steps[:, None] + 0.5) * steps[1:]).cos()


def _points(problem: Problem) -> list[DesignPoint]:
    estimates = Estimates(problem, rough=True)
    if estimates.gain > _MOST_GAIN:
        raise ValueError("the objective is not at a maximum, as far as its curvature shows. Call fit first")
    coordinates, axes = estimates.coordinates, estimates.root
    if not (count := axes.shape[1]):
        return []
    start, bounded = coordinates.start, coordinates.bounded[: coordinates.free]
    axes = axes * (_WIDEST / (axes * bounded[:, None]).norm(dim=0)).clamp_max(1)
    axes = torch.nn.functional.pad(axes, (0, 0, 0, len(start) - coordinates.free)).T
    volumes = start.new_tensor(
        [[_log_volume(problem, coordinates, start + t * axis) for t in (-1, 1)] for axis in axes]
    )
    tilts = volumes.diff()[:, 0] / 2
    if problem.rows > FEW_ROWS or problem.engine.is_divided():
        numbers = _simplex(count).to(start) + tilts.clamp(-_MOST_TILT, _MOST_TILT)
    else:
        wanted = min(max(_ROWS_TIMES_POINTS // problem.rows, _FEWEST_POINTS), _MOST_POINTS)
        normal = normal_nodes(count, 2 * max(wanted // 2, count + 1)).to(start)
        each = zip(axes, tilts, normal.T, strict=True)
        numbers = torch.stack([_skewed(problem, estimates, *arguments) for arguments in each], 1)
    places = {p: k for k, p in enumerate(problem.model.parameters())}
    raws = (split_like(coordinates.parameters, coordinates.raw(start + own @ axes).detach()) for own in numbers)
    return [{places[p]: value for p, value in raw.items()} for raw in raws]


def _log_volume(problem: Problem, coordinates: Coordinates, position: Tensor) -> float:
    """Turns the priors' density in what they are stated for into one in the coordinates. It moves the parameters."""
    coordinates.assign(position)
    stated = [closure(module) for _, module, _, closure, _ in problem.model.named_priors()]
    if problem.model._priors_are_penalties or not (stated := [x.flatten() for x in stated if isinstance(x, Tensor)]):
        return 0.0
    rows = [coordinates.gradient(entry, position, retain_graph=True) for entry in torch.cat(stated)]
    sizes = torch.linalg.svdvals(torch.stack(rows)[:, : coordinates.free])
    return float(sizes[sizes > 1e-12 * sizes[0]].log().sum())


def _skewed(problem: Problem, estimates: Estimates, axis: Tensor, tilt: Tensor, normal: Tensor) -> Tensor:
    """The quantiles along one axis that go with these standard `normal` numbers. The `tilt` adds to the log density."""
    coordinates, settled = estimates.coordinates, problem.engine.cache.warm_start
    losses, spreads = axis.new_full([2], torch.inf), axis.new_zeros(2)
    for k, t in enumerate((-_PROBE, _PROBE)):
        coordinates.assign(coordinates.start + t * axis)
        with problem.attempt():
            losses[k], spreads[k] = _measured(problem, estimates)
        problem.engine.cache.warm_start = settled
    scales = (_PROBE / (2 * losses).clamp_min(1e-9).sqrt()).clamp(0.2, _MOST_STRETCH)
    grid = torch.cat([-scales[0] * (line := torch.linspace(0, 7, 141).to(axis)).flip(0), scales[1] * line[1:]])
    slope = (tilt + spreads.diff()[0] / (2 * _PROBE)).clamp(-_MOST_TILT / scales[0], _MOST_TILT / scales[1])
    density = (slope * grid - (grid / scales[(grid > 0).long()]).square() / 2).exp()
    mass = torch.cat([grid[:1] * 0, torch.cumulative_trapezoid(density, grid)])
    shares = torch.special.ndtr(normal) * mass[-1]
    above = torch.searchsorted(mass, shares).clamp(1, len(grid) - 1)
    return grid[above - 1].lerp(grid[above], (shares - mass[above - 1]) / (mass[above] - mass[above - 1]))


@torch.no_grad()
def _measured(problem: Problem, estimates: Estimates) -> tuple[float, float]:
    """The objective's loss from the centre once the linear mean has followed, and the log volume of that's posterior.

    The volume leaves out weak directions, where a flat prior has no finite integral.
    """
    total, centre = problem.total(), estimates.coefficients
    loss = -float(total.value) - estimates.centre.loss
    if centre is None:
        return loss, 0.0
    own = Coefficients(centre.linear, problem.engine, total.evidence, near=centre)
    weak = own.root[:, :0] if centre.weak is None else centre.weak.directions
    others = torch.linalg.qr(weak, mode="complete").Q[:, weak.shape[1] :]
    return loss - float(own.shift @ own.shift) / 2, -float(torch.logdet(others.T @ own.information @ others)) / 2
