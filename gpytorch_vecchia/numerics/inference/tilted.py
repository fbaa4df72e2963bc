"""Moments of each cavity times its factor of the likelihood, by quadrature about the present marginal."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .observations import Observations
from .rules import MOST_HALVINGS, line_rule
from .sites import Sites

_REACH = 8.0  # After the rule's stretch, 14.5 standard deviations
_ERROR = 3e-4  # The estimated error of a mass, as a root mean square, above which the rule's step is halved
_VALUE_ERROR = 1e-5  # The same for the objective, in which the errors of similar rows add up


class Tilted(NamedTuple):
    """Relative to the marginal N(μ, v) and the site t, with t(μ) = 1."""

    log_mass: Tensor  # log E[p(y | f) / t(f)], summed over a row's copies
    shift: Tensor  # Of the mean, in standard deviations
    ratio: Tensor  # Of the variance to v
    halvings: int  # That the rule needed


def copies(rows: Observations) -> Tensor | float:
    """A row that counts w > 1 times has w equal sites, as repeated rows would, and only one is tilted at a time."""
    return 1.0 if rows.multipliers is None else rows.multipliers.clamp_min(1)


def _terms(rows: Observations, sites: Sites, base: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Standardised nodes, their values of f, and their log weights under the tilted density, less `base`."""
    deviations, weights = sites.deviations, sites.own_weights
    for nodes, log_weights in line_rule(deviations, sites.halvings, _REACH):
        with torch.no_grad():
            offset = nodes * deviations
            f = sites.centre + offset
            site = offset * torch.addcmul(sites.score, weights, offset, value=-0.5)
            logs = (rows.factor_log_probs(f) - site).sub_(base).div_(copies(rows)).add_(log_weights)
        yield nodes, f, logs.nan_to_num_(-700).clamp_(-700, 600)


@torch.no_grad()
def tilted_moments(rows: Observations, sites: Sites, base: Tensor | None = None, error: float = _ERROR) -> Tilted:
    """The rule's step is halved until it follows the likelihood. `base` is that at the centres, if it is at hand.

    Where the log weights have a second difference of −d, the trapezoid rule misses a share near exp(−2π² / d).
    """
    base = rows.factor_log_probs(sites.centre) if base is None else base
    sums, missed, last = base.new_zeros(3, base.numel()), torch.zeros_like(base), base.new_empty(0, *base.shape)
    for nodes, _, logs in _terms(rows, sites, base):
        sums += torch.stack([torch.ones_like(nodes), nodes, nodes.square()]).flatten(1) @ logs.exp().flatten(1)
        logs = torch.cat([last, logs])
        bends, last = logs.diff(2, 0).abs_().clamp_min_(0.1), logs[-2:]
        missed += (logs[1:-1] - 2 * math.pi**2 / bends).clamp_min_(-600).exp_().sum(0)
    mass, first, second = sums.view(3, *base.shape)
    if sites.halvings < MOST_HALVINGS and bool((missed / mass).square().mean().sqrt() > error):
        return tilted_moments(rows, sites._replace(halvings=sites.halvings + 1), base, error)
    return Tilted(copies(rows) * mass.log() + base, first / mass, second / mass - (first / mass) ** 2, sites.halvings)


def total_log_mass(rows: Observations, sites: Sites) -> Tensor:
    """Summed over the rows, with its gradient in the likelihood's parameters."""
    base = rows.factor_log_probs(sites.centre)
    log_mass, _, _, halvings = tilted_moments(rows, sites, base, _VALUE_ERROR)
    total = log_mass.sum()
    if base.requires_grad:
        scale = ((base.detach() - log_mass) / copies(rows)).exp()
        for _, f, logs in _terms(rows, sites._replace(halvings=halvings), base):
            total = total + parameter_tangent(rows, f, logs.exp_().mul_(scale), sites.centre)
    return total


def parameter_tangent(rows: Observations, f: Tensor, weights: Tensor, centre: Tensor) -> Tensor:
    """Zero, with the gradient of Σ weights log p(y | f) in the likelihood's parameters."""
    # Far nodes count for nothing, but the likelihood may overflow there and spoil the gradient.
    expected = (weights * rows.factor_log_probs(f.where(weights > 1e-16, centre))).sum()
    return expected - expected.detach()
