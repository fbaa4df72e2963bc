"""A few values of the kernel's and the likelihood's parameters, which stand for their posterior.

As in INLA, the points surround the maximum in the coordinates that the fit uses, along the axes of the curvature. A
wide axis may be skewed, so the marginal likelihood is evaluated on both its sides, with the linear mean integrated out,
and each side gets a scale of its own. The wider the posterior, the more points it gets, and with enough of them
importance sampling corrects the result. For a network or blocks, the normal approximation serves. So it does for a
model whose training stopped short of the maximum, about the values at which it stopped.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...adapter.vectors import split_like
from ...likelihoods.predictive.points import normal_nodes, square_root
from ...model.coefficients import Coefficients
from ..fitting.coordinates import Coordinates
from ..fitting.problem import Problem
from .estimates import Estimates

ROUGHLY = 0.1  # Posterior standard deviations, by which sites may still move at a design point
_MOST_POINTS, _POINTS_PER_WIDTH = 64, 100  # The width is the axes' typical standard deviation in the coordinates.
_NARROW = 0.25  # Such a deviation, up to which an axis counts as normal
_PROBE = 1.75  # Standard deviations, at which each side of an axis is measured
_MOST_WEIGHED, _TRIALS_PER_AXIS, _TRIALS_PER_POINT = 5, 12, 3  # The axes and evaluations of importance sampling
_WIDENING = 1.4  # Of its proposals
_WIDEST = 2.0  # A standard deviation in the logarithm of a parameter
_SHORT_STEP = 1.0  # In such a logarithm, over which the curvature is trusted
_MOST_STRETCH, _MOST_TILT = 2.0, 1.5  # Of an axis, in standard deviations


class DesignPoint(NamedTuple):
    weight: float
    values: dict[int, Tensor]  # Raw ones, by their parameters' places among the model's


def _simplex(dimensions: int) -> Tensor:
    """The fewest points with mean zero and unit covariance. They are turned so that each axis sees many values."""
    steps = torch.arange(dimensions + 1, dtype=torch.float64, device="cpu")
    return math.sqrt(2) * (math.pi / len(steps) * (steps[:, None] + 0.5) * steps[1:]).cos()


def design_points(problem: Problem, estimates: Estimates, is_normal: bool) -> list[DesignPoint]:
    """None at all if nothing is uncertain. It moves the parameters."""
    coordinates, axes = estimates.coordinates, estimates.root
    if not (count := axes.shape[1]):
        return []
    start, bounded = coordinates.start, coordinates.bounded[: coordinates.free]
    axes = axes * (_WIDEST / (axes * bounded[:, None]).norm(dim=0)).clamp_max(1)
    axes = torch.nn.functional.pad(axes.T, (0, len(start) - coordinates.free))
    volumes = start.new_tensor(
        [[_log_volume(problem, coordinates, start + t * axis) for t in (-1, 1)] for axis in axes]
    )
    tilts = volumes.diff()[:, 0] / 2
    widths = torch.linalg.svdvals(axes)
    wanted = min(int(_POINTS_PER_WIDTH * float(widths.log().mean().exp())), _MOST_POINTS)
    if is_normal:
        numbers, weights = _simplex(count).to(start) + tilts.clamp(-_MOST_TILT, _MOST_TILT), start.new_ones(count + 1)
        numbers = torch.stack([own * _plausible_share(problem, estimates, own @ axes, own, 0.0) for own in numbers])
    else:
        normal = (_simplex(count) if wanted <= 2 * count else normal_nodes(count, 2 * (wanted // 2))).to(start)
        margins = [_skewed(problem, estimates, *arguments) for arguments in zip(axes, tilts, strict=True)]
        normal, weights = _corrected(problem, estimates, axes, margins, normal)
        numbers = _quantiles(margins, normal)[0]
        if bool((weights == 1).all()):  # Each axis was measured alone, and a step along several may go far wrong.
            with problem.engine.holding_neighbors(ROUGHLY):
                steps = zip(numbers @ axes, normal, (numbers @ tilts).tolist(), strict=True)
                numbers = (
                    numbers * start.new_tensor([_plausible_share(problem, estimates, *own) for own in steps])[:, None]
                )
    places = {p: k for k, p in enumerate(problem.model.parameters())}
    raws = (split_like(coordinates.parameters, coordinates.raw(start + own @ axes).detach()) for own in numbers)
    values = ({places[p]: value for p, value in raw.items()} for raw in raws)
    return list(map(DesignPoint, (weights / weights.sum()).tolist(), values))


def _plausible_share(problem: Problem, estimates: Estimates, step: Tensor, numbers: Tensor, tilt: float) -> float:
    """How much of a long `step` the objective allows. Its curvature says little about the far end of a weak axis.

    Args:
        numbers: the standard normal ones that the step stands for.
        tilt: what the priors' volume gains over it.
    """
    free, expected, share = estimates.coordinates.free, float(numbers.square().sum()) / 2, 1.0
    while share * float(step.abs().max()) > _SHORT_STEP:
        loss = _measured(problem, estimates, share * step)[0] - share * (float(estimates.slope @ step[:free]) + tilt)
        if loss < 2 * expected + 2:
            break
        share *= 0.6
    return share


def _log_volume(problem: Problem, coordinates: Coordinates, position: Tensor) -> float:
    """Turns the priors' density in what they are stated for into one in the coordinates. It moves the parameters."""
    coordinates.assign(position)
    volume, stated = 0.0, []
    for _, module, prior, closure, _ in problem.model.named_priors():
        if not problem.model._priors_are_penalties or getattr(closure, "is_density", False):
            stated += [x.flatten()] if isinstance(x := closure(module), Tensor) else []
        elif getattr(prior, "is_flat_below", False):  # That of a variance stands for a density flat in the deviation.
            volume += float(closure(module).detach().log().sum()) / 2
    if not stated:
        return volume
    rows = [coordinates.gradient(entry, position, retain_graph=True) for entry in torch.cat(stated)]
    sizes = torch.linalg.svdvals(torch.stack(rows)[:, : coordinates.free])
    return volume + float(sizes[sizes > 1e-12 * sizes[0]].log().sum())


class _Margin(NamedTuple):
    """A distribution along one axis."""

    grid: Tensor
    log_density: Tensor


def _skewed(problem: Problem, estimates: Estimates, axis: Tensor, tilt: Tensor) -> _Margin:
    """Half a normal distribution on each side. The `tilt` adds to the slope of its log density."""
    sides = [(_PROBE**2 / 2, 0.0)] * 2
    if float(axis.norm()) > _NARROW:
        sides = [_measured(problem, estimates, t * axis) for t in (-_PROBE, _PROBE)]
    losses, spreads = axis.new_tensor(sides).T
    scales = (_PROBE / (2 * losses).clamp_min(1e-9).sqrt()).clamp(0.2, _MOST_STRETCH)
    grid = torch.cat([-scales[0] * (line := torch.linspace(0, 7, 141).to(axis)).flip(0), scales[1] * line[1:]])
    slope = (tilt + spreads.diff()[0] / (2 * _PROBE)).clamp(-_MOST_TILT / scales[0], _MOST_TILT / scales[1])
    return _Margin(grid, slope * grid - (grid / scales[(grid > 0).long()]).square() / 2)


def _quantiles(margins: list[_Margin], normal: Tensor) -> tuple[Tensor, Tensor]:
    """The places on the axes that go with rows of standard `normal` numbers, and each row's log density there."""
    found = []
    for (grid, log_density), own in zip(margins, normal.T, strict=True):
        mass = torch.cat([grid[:1] * 0, torch.cumulative_trapezoid(log_density.exp(), grid)])
        shares = torch.special.ndtr(own) * mass[-1]
        above = torch.searchsorted(mass, shares).clamp(1, len(grid) - 1)
        between, both = (shares - mass[above - 1]) / (mass[above] - mass[above - 1]), torch.stack([grid, log_density])
        found.append(both[:, above - 1].lerp(both[:, above], between))
    places, log_densities = torch.stack(found, 2)
    return places, log_densities.sum(1)


def _corrected(
    problem: Problem, estimates: Estimates, axes: Tensor, margins: list[_Margin], normal: Tensor
) -> tuple[Tensor, Tensor]:
    """The `normal` numbers with the posterior's mean and covariance, and their weights, where that is affordable."""
    coordinates, least = estimates.coordinates, _TRIALS_PER_AXIS * len(axes)

    def weights_of(z: Tensor, white: Tensor) -> Tensor:
        """For numbers that are an affine function of `white` ones."""
        places, assumed = _quantiles(margins, z)
        steps = places @ axes
        losses, spreads = axes.new_tensor([_measured(problem, estimates, step) for step in steps]).T
        volumes = axes.new_tensor([_log_volume(problem, coordinates, coordinates.start + step) for step in steps])
        logs = spreads + volumes - losses - assumed + (white.square() - z.square()).sum(1) / 2
        weights = logs.nan_to_num(-math.inf, -math.inf).softmax(0)
        return weights.clamp_max(len(z) ** -0.5)  # Ionides' truncation keeps one point from taking all.

    trials = min(2 * least, _TRIALS_PER_POINT * len(normal))
    if len(axes) <= _MOST_WEIGHED and trials >= least:
        white = normal_nodes(len(axes), 2 * (trials // 2)).to(axes)
        weights = weights_of(z := _WIDENING * white, white)
        centre, covariance = weights @ z / weights.sum(), z.T.cov(correction=0, aweights=weights)
        root = square_root(covariance.view(len(axes), -1)).T
        if len(normal) >= least:
            return (z := centre + _WIDENING * normal @ root), weights_of(z, normal)
        normal = centre + normal @ root
    return normal, torch.ones_like(normal[:, 0])


@torch.no_grad()
def _measured(problem: Problem, estimates: Estimates, step: Tensor) -> tuple[float, float]:
    """The objective's loss over a `step` once the linear mean has followed, and the log volume of that's posterior.

    The loss is infinite if the evaluation fails. The volume leaves out weak directions, where a flat prior has no
    finite integral.
    """
    centre, settled, found = estimates.coefficients, problem.engine.cache.warm_start, (math.inf, 0.0)
    estimates.coordinates.assign(estimates.coordinates.start + step)
    with problem.attempt():
        total = problem.total()
        loss, volume = -float(total.value) - estimates.centre.loss, 0.0
        if centre is not None and problem.integration is None and total.evidence is not None:
            own = Coefficients(centre.linear, problem.engine, total.evidence, near=centre)
            weak = centre.weak
            information = own.information if weak is None else weak.others.T @ own.information @ weak.others
            loss -= float(own.shift @ own.shift) / 2
            volume = -float(torch.logdet(information)) / 2
        found = loss, volume
    problem.engine.cache.warm_start = settled
    return found
