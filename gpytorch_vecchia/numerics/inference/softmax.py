"""Variational inference for a softmax, with one weight for each class in each row.

For any a, log Σ exp(fₖ) ≤ a − 1 + Σ ψ(fₖ − a), where ψ(u) is exp(u) up to zero and 1 + u beyond. The two sides are
equal at a = log Σ exp(fₖ). So a is taken to be dᵀf / Σd plus the best constant, for the sites' weights d. The bound's
expectation then needs only the variance of each contrast, and has a closed form. As the variances shrink, it agrees
with the softmax to second order. As they grow, ψ keeps it from growing faster than the softmax does.

The row's own class takes exp for ψ throughout. That costs little, and keeps a near that class where all the other
weights vanish, which would otherwise leave a to their ratios.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .observations import Observations
from .sites import LONGEST, WIDEST, Sites, newton_step

_STEPS, _ERROR = 60, 1e-9  # In finding the constant


class _Expected(NamedTuple):
    """Of normal contrasts u with these `means`: E[exp(u)] where ψ is that, and the chance and density of its kink."""

    means: Tensor
    below: Tensor
    above: Tensor
    density: Tensor

    @classmethod
    def at(cls, means: Tensor, deviations: Tensor, labels: Tensor) -> "_Expected":
        z = (means / deviations).masked_fill_(labels, -torch.inf)
        reach, height = (z + deviations) * math.sqrt(0.5), (z.square() / -2).exp_()
        tail = height * torch.special.erfcx(reach.abs()) / 2
        below = tail.where(reach > 0, (means + deviations.square() / 2).exp_() - tail)
        return cls(means, below, torch.erfc(z * -math.sqrt(0.5)) / 2, height / math.sqrt(2 * math.pi))


def _balanced(rows: Observations, sites: Sites) -> tuple[Tensor, Tensor, _Expected]:
    """The labels as a mask, how often each row counts, and the contrasts at which the slopes of ψ add up to one."""
    means, deviations = sites.centre.detach(), sites.deviations
    labels = torch.zeros_like(means, dtype=torch.bool).scatter_(1, rows.targets.long()[:, None], True)
    raised = means + deviations.square() / 2
    low, high = means.topk(2).values[:, 1:], raised.logsumexp(1, keepdim=True)
    level = raised.where(labels, means).logsumexp(1, keepdim=True)
    for _ in range(_STEPS):  # Of Newton's method, within a bracket
        expected = _Expected.at(means - level, deviations, labels)
        total = (slope := expected.below.sum(1, keepdim=True)) + expected.above.sum(1, keepdim=True)
        if bool((is_done := ~((total - 1).abs() > _ERROR)).all()):
            break
        low, high = level.where(total > 1, low), high.where(total > 1, level)
        step = level + total.log() * total / slope
        level = level.where(is_done, step.minimum(high).where(step > low, (low + high) / 2))
    return labels.to(means), means.new_ones(()) if rows.multipliers is None else rows.multipliers, expected


def expected_scores(rows: Observations, sites: Sites) -> Tensor:
    labels, counts, expected = _balanced(rows, sites)
    return counts * (labels - expected.below - expected.above)


def update(rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
    """One Newton step in each contrast's mean and standard deviation. The scores keep their sum of zero."""
    (labels, counts, (means, below, above, density)), deviations = _balanced(rows, sites), sites.deviations
    scale, bend = counts * deviations.square(), deviations * below - density
    slope, fourth = counts * deviations * (labels - below - above), deviations * bend + means / deviations * density
    shift, stretch = newton_step(sites, slope, -scale * below, -scale * bend, -scale * fourth)
    shift, growth = shift.clamp(-LONGEST, LONGEST), (-2 * stretch).expm1()
    old, variances, is_own = sites.own_weights, deviations.square(), labels > 0
    # The own class's target follows its variance only as far as the constant does not make up for that.
    free = 1 - below / below.sum(1, keepdim=True).clamp_min(1e-150)
    gain = counts * below * free * variances * (variances / 2 + 1 / old.sum(1, keepdim=True).clamp_min(1e-150))
    change = ((counts * below - old) / (1 + gain)).where(is_own, growth / variances)
    pull = (slope / deviations - sites.score).where(is_own, shift * (1 + growth) / deviations)
    weights = (old + damping * change).maximum(old.minimum(counts * below).where(~is_own, old) / WIDEST) * (counts > 0)
    score = sites.score + damping * pull
    score = score - weights * score.sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp_min(1e-150)
    mismatch = shift.square() + 2 * stretch.square()
    return sites._replace(score=score * (counts > 0), weights=weights[:, :, None]), mismatch


def log_ratio(rows: Observations, sites: Sites) -> Tensor:
    labels, counts, (means, below, above, density) = _balanced(rows, sites)
    bound = below + (1 + means) * above + sites.deviations * density
    return (counts * (labels * (1 + means) - bound) + sites.own_weights * sites.deviations.square() / 2).sum()
