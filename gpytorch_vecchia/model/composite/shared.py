"""The dense part of a model in blocks, which they all share.

A pass over the blocks holds its values c fixed, and adds up their evidence, its slope in c and their shares of S.
Newton's method then moves c, until a further step would gain nothing. The total is the sum, less ½ cᵀc and ½ log det S.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._warnings import warn_numerical
from ...numerics.latent import Integrated, Pinned
from ...numerics.solvers.border import definite_factor
from ..engine import Total

_MOST_PASSES = 40


class Pass(NamedTuple):
    """The blocks' `total`, its `slope` in c, and the sum of their shares of S."""

    total: Total
    slope: Tensor
    information: Tensor


def _correction(columns: Tensor, information: Tensor, c: Tensor, slope: Tensor, change: Tensor) -> Tensor:
    """Zero, with the gradient that a pass lacks for ending with this `slope` in c, and this `change` of S⁻¹ to come.

    The parameters mostly mix a term's columns, U → UM, or move the mean along them, and c would undo that. At a fixed c
    they move f itself instead, which magnifies any slope that is left by the whole signal. M is found by ridge
    regression on a sample of the rows.
    """
    own, known, moves = slice(columns.shape[1] - 1), columns[:, :-1].detach(), columns - columns.detach()
    weighted = known * (information.diagonal()[own].sum() / known.square().sum().clamp_min(1e-100)).abs()
    mixing = torch.linalg.solve(weighted.T @ known + torch.ones_like(c[own]).diag(), weighted.T @ moves)
    return -(mixing[:, :-1] * (slope.outer(c) + information @ change)[own, own]).sum() - mixing[:, -1] @ slope[own]


def integrated_over(
    run: Callable[[Pinned], Pass],
    start: Pinned,
    columns: Tensor,
    flat: Integrated | None,
    tolerance: float,
    precisely: bool,
) -> tuple[Total, Pinned]:
    """The total, and where the passes ended.

    Args:
        columns: the dense terms' and then the mean, on a sample of the rows and with gradients. The other entries of c
            are `flat`.
        precisely: whether to take a pass more, since a difference of two gradients magnifies their errors.
    """
    terms = columns.shape[1] - 1
    prior, slack = torch.ones_like(start.values), torch.zeros_like(start.values)
    if flat is not None:
        prior[terms:], slack[terms:] = flat.precision, flat.slack
    c, covariance, step, best, before = start.values, start.covariance, slack * 0, -math.inf, math.inf
    for count in range(1, _MOST_PASSES + 1):
        total, slope, information = run(Pinned(c, covariance, is_measured=True))
        pull, value = (prior - slack) * c, float(total.value.detach())
        if not (value := value - float(c @ pull) / 2) > best - 1 - total.diagnostics.standard_error:
            c, step = c - step / 2, step / 2
            continue
        factor = definite_factor(information + prior.diag())[0]
        stale = torch.linalg.matrix_norm(factor.T @ covariance @ factor - torch.ones_like(c).diag(), 2)
        unbounded = definite_factor(information + (prior - slack).diag())[0]
        step = torch.cholesky_solve((slope - pull)[:, None], unbounded)[:, 0]
        gain, used, covariance = float(step @ (slope - pull)) / 2, covariance, torch.cholesky_inverse(factor)
        added = gain - float(c @ pull) / 2 - factor.diagonal().log().sum()
        if terms and columns.requires_grad:
            added = added + _correction(columns, information, c, slope - pull, covariance - used)
        # A term's columns move with the parameters, so a gradient at the last c would be that of another function.
        is_near = gain < 1e-10 or (max(gain, before if precisely else 0) < 5 * tolerance and (count > 1 or not terms))
        c, best = c + step, value
        if (is_near or before / 2 < gain < 0.5) and float(stale) < tolerance**0.5:
            return total._replace(value=total.value + added, integrated=c[terms:]), Pinned(c, covariance)
        before = gain
    warn_numerical(f"The effects that all blocks share did not settle in {count} passes, so the result is unreliable.")
    total = total._replace(value=total.value + added, integrated=c[terms:])
    return total._replace(diagnostics=replace(total.diagnostics, converged=False)), Pinned(c, covariance)
