"""Moments of each row's cavity times its likelihood, by quadrature about the row's present marginal."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .evidence import Sites
from .observations import Observations

_REACH = 8.0  # Before the stretch. After it, 14.5 standard deviations.
_STRETCH = 4.0
_STEP = 0.8  # At most this, both in standard deviations and in the units of f, on which links bend
_FINEST = 0.04
_ENTRIES = 2**19


class Tilted(NamedTuple):
    """Relative to the marginal N(μ, v) and the site t, with t(μ) = 1."""

    log_mass: Tensor  # log E[p(y | f) / t(f)], summed over a row's copies
    shift: Tensor  # Of the mean, in standard deviations
    ratio: Tensor  # Of the variance to v


def copies(rows: Observations) -> Tensor | float:
    """A row of weight w > 1 has w equal sites, as repeated rows would, and only one is tilted at a time."""
    return 1.0 if rows.multipliers is None else rows.multipliers.clamp_min(1)


def _panels(deviations: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The trapezoid rule for a standard normal, stretched by sinh so that it reaches a skewed density's long tail."""
    step = max(_STEP / max(float(deviations.max()), 1), _FINEST)
    half = math.ceil(_REACH / step)
    u = torch.arange(-half, half + 1, dtype=torch.float64, device=deviations.device)[:, None] * (step / _STRETCH)
    nodes = _STRETCH * u.sinh()
    log_weights = (u.cosh().log() - nodes.square() / 2).log_softmax(0)
    size = max(_ENTRIES // len(deviations), 1)
    return zip(nodes.split(size), log_weights.split(size), strict=True)


def _terms(
    rows: Observations, sites: Sites, deviations: Tensor, base: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Standardised nodes, their values of f, and their weights under the tilted density divided by exp(`base`)."""
    for nodes, log_weights in _panels(deviations):
        with torch.no_grad():
            offset = nodes * deviations
            f = sites.centre + offset
            site = offset * torch.addcmul(sites.score, sites.weights, offset, value=-0.5)
            logs = (rows.row_log_probs(f) - site).sub_(base).div_(copies(rows)).add_(log_weights)
        yield nodes, f, logs.nan_to_num_(-700).clamp_(-700, 600).exp_()


@torch.no_grad()
def tilted_moments(rows: Observations, sites: Sites, deviations: Tensor, base: Tensor | None = None) -> Tilted:
    """`base` is the log likelihood at the sites' centres, if that is at hand."""
    base = rows.row_log_probs(sites.centre) if base is None else base
    sums = deviations.new_zeros(3, len(deviations))
    for nodes, _, weights in _terms(rows, sites, deviations, base):
        sums += torch.cat([torch.ones_like(nodes), nodes, nodes.square()], 1).T @ weights
    shift = sums[1] / sums[0]
    return Tilted(copies(rows) * sums[0].log() + base, shift, sums[2] / sums[0] - shift.square())


def total_log_mass(rows: Observations, sites: Sites, deviations: Tensor) -> Tensor:
    """Summed over the rows, with its gradient in the likelihood's parameters."""
    base = rows.row_log_probs(sites.centre)
    log_mass = tilted_moments(rows, sites, deviations, base).log_mass
    total = log_mass.sum()
    if base.requires_grad:
        scale = ((base.detach() - log_mass) / copies(rows)).exp()
        for _, f, weights in _terms(rows, sites, deviations, base):
            # Far nodes count for nothing, but the likelihood may overflow there and spoil the gradient.
            safe = f.where(weights * scale > 1e-16, sites.centre)
            expected = (weights * scale * rows.row_log_probs(safe)).sum()
            total = total + (expected - expected.detach())
    return total
