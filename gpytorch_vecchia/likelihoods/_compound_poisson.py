"""The two series of a Poisson sum of gamma variables: its density's, and its distribution function's."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.autograd.function import once_differentiable

_ROWS = 4096  # At a time
_REACH = 8.5  # In standard deviations of the terms' bell


def _sum_terms(z: Tensor, shape: Tensor) -> Tensor:
    """(3, n): log Σⱼ exp(jz) / (j! Γ(j shape)) over j ≥ 1, and its derivatives in z and in the shape.

    The terms form a smooth bell in j. Where it is wide, every few terms give the same sum to rounding, as in the
    trapezoid rule, so no row needs more than a hundred.
    """
    peak = ((z - shape * shape.log()) / (1 + shape)).exp()
    width = (peak / (1 + shape)).sqrt()
    stride = (width / 2).floor().clamp_min(1)
    reach = math.ceil(_REACH * float((width / stride).nan_to_num(4).max())) + 1
    first = (peak.round() - reach * stride).clamp_min(1)
    j = first[:, None] + stride[:, None] * torch.arange(2 * reach + 14, device=z.device)

    def factors(j: Tensor) -> tuple[Tensor, Tensor]:
        return (j + 1).lgamma() + (j * shape).lgamma(), j * (j * shape).digamma()

    if (last := float(j[:, -1].max())) < j.numel():  # The rows share their values of j.
        index = j.long() - 1
        divisor, slope = (table[index] for table in factors(torch.arange(1, last + 1, device=z.device).to(z)))
    else:
        divisor, slope = factors(j)
    logs = j * z[:, None] - divisor
    top = logs.amax(1)
    terms = (logs - top[:, None]).clamp_min(-100).exp()
    total = terms.sum(1)
    return torch.stack([top + (total * stride).log(), (terms * j).sum(1) / total, -(terms * slope).sum(1) / total])


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, shape: Tensor, sums: Tensor) -> Tensor:
        ctx.sums, ctx.size = sums, shape.shape
        return sums[0].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        return grad * ctx.sums[1], (grad * ctx.sums[2]).sum().view(ctx.size), None


class DensitySeries:
    """Dunn and Smyth's series, for a vector z. It does not depend on f, so the last result is kept for reuse."""

    _last: tuple[Tensor, float, Tensor] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __call__(self, z: Tensor, shape: Tensor) -> Tensor:
        if not len(z):
            return z
        last, key, number = self._last, z.detach(), float(shape.detach())
        if last is None or last[1] != number or last[0].device != z.device or not torch.equal(last[0], key):
            sums = torch.cat([_sum_terms(part, shape.detach()) for part in key.split(_ROWS)], 1)
            last = self._last = key, number, sums
        return _WithSlopes.apply(z, shape, last[2])


def compound_cdf(rate: np.ndarray, shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """P(S ≤ x), where S sums a Poisson number, with mean `rate`, of gamma variables with this shape and unit scale."""
    rate, shape, x = np.broadcast_arrays(rate, shape, x)
    size, (rate, shape, x) = x.shape, (each.ravel() for each in (rate, shape, x))
    with np.errstate(all="ignore"):
        peak = np.exp((np.log(rate) + shape * np.log(x / shape)) / (1 + shape))
        settled = ~(rate + x - (1 + shape) * peak < 40)  # By Chernoff's bound, the nearer tail is below exp(−40).
        result = np.where(x > 0, settled & (x > rate * shape), np.exp(-rate))
    rows = np.flatnonzero(~settled & (x > 0))
    rate, shape, x = rate[rows], shape[rows], x[rows]
    stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 2), 1)
    j = np.maximum(np.floor(rate - _REACH * np.sqrt(rate)), 0)
    while len(rows):
        mass = stride * np.exp(special.xlogy(j, rate) - rate - special.gammaln(j + 1))
        below = special.gammainc(j * shape, x)
        result[rows] += mass * below
        onward = (np.where(j > rate, mass, 1) * below > 1e-17) & (j < rate + 2 * _REACH * (np.sqrt(rate) + 1))
        rows, rate, shape, x, stride, j = (each[onward] for each in (rows, rate, shape, x, stride, j + stride))
    return result.clip(0, 1).reshape(size)
