"""The Matérn correlation of any smoothness as a `piecewise` table, with no Bessel function.

At squared distance s it is E exp(−s / 2U), with U ~ Gamma(ν, rate ν). The trapezoid rule in log U converges
geometrically, and only its weights depend on ν. With a whole number of nodes to an octave, all octaves of s share the
same few exponentials, so the table is one product of matrices.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from .piecewise import INTERVALS, OCTAVES, TERMS

_NEGLIGIBLE = 42.0  # Nodes whose log weight is this far below the largest are left out.
_LOWEST = (OCTAVES.start - 12) * math.log(2)  # With a lower log U, the exponential is zero in all of the table.
_TAYLOR = 13
_SMOOTHEST = 1e16  # Beyond this, nothing changes in float64.


@lru_cache(maxsize=1)
def _economy() -> np.ndarray:
    """Takes a Taylor series on [−1, 1] to a shorter polynomial, by dropping its last Chebyshev terms."""
    rows = [chebyshev.cheb2poly(chebyshev.poly2cheb(power)[:TERMS]) for power in np.eye(_TAYLOR)]
    return np.stack([np.pad(row, (0, TERMS - len(row))) for row in rows])


@lru_cache(maxsize=4)
def _exponentials(density: int, first: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the nodes U = 2^(j / density) with `first` ≤ j < `stop`.

    Returns:
        Which exponential each octave and node has; each one's polynomials on [−1, 1] for the intervals of an octave;
        and one minus their constant terms, without cancellation.
    """
    powers = density * np.array(OCTAVES)[:, None] - np.arange(first, stop)
    distinct, which = np.unique(powers.clip(-80 * density, 10 * density), return_inverse=True)
    rates = 0.5 * np.exp2(distinct / density)[:, None]
    middles = rates * (1 + (np.arange(INTERVALS) + 0.5) / INTERVALS)
    series = np.cumprod(-rates / (2 * INTERVALS) / np.arange(1, _TAYLOR), 1) @ _economy()[1:]
    decay = np.exp(-middles) * (middles < 200)
    polynomials = decay[:, :, None] * (series + _economy()[0])[:, None]
    return which.reshape(powers.shape), polynomials, -np.expm1(-middles) - decay * series[:, :1]


def matern_table(nu: Tensor) -> Tensor:
    """(rows, terms), differentiable in the float64 scalar `nu`. It is NaN unless that is positive."""
    nu = nu.clamp_max(_SMOOTHEST)
    if not (value := nu.item()) > 1e-100:
        return nu * nu.new_full((len(OCTAVES) * INTERVALS, TERMS), math.nan)
    density = math.ceil(3.5 + 1.2 * math.sqrt(value))
    step, reach = math.log(2) / density, _NEGLIGIBLE / value + math.sqrt(2 * _NEGLIGIBLE / value)
    first, stop = 16 * math.floor(max(-reach, _LOWEST) / step / 16), 16 * math.ceil(math.log1p(reach) / step / 16) + 1
    which, polynomials, deficits = (
        torch.as_tensor(part, device=nu.device) for part in _exponentials(density, first, stop)
    )
    logs = step * torch.arange(first, stop, dtype=nu.dtype, device=nu.device)
    weights = (nu * (logs - logs.expm1())).clamp_min(-200).exp()
    below = weights[0] / (nu * step).clamp_max(200).expm1()  # The lower nodes' weights are a geometric series.
    total = weights.sum() + below
    mixture = nu.new_zeros(len(which), len(polynomials)).scatter_add(1, which, (weights / total).expand(which.shape))
    table = (mixture @ polynomials.flatten(1)).view(len(which), INTERVALS, TERMS)
    deficit = mixture @ deficits + below / total
    table = torch.cat([(1 - deficit).where(deficit < 0.5, table[..., 0])[..., None], table[..., 1:]], -1)
    per_half_width = np.ldexp(2.0 * INTERVALS, -np.array(OCTAVES))[:, None, None] ** np.arange(TERMS)
    table = (table * torch.as_tensor(per_half_width, device=nu.device)).flatten(0, 1)
    one = torch.eye(1, TERMS, dtype=nu.dtype, device=nu.device)
    return torch.cat([one, table[1:-1], 0 * one])


@lru_cache(maxsize=32)
def fixed_matern_table(nu: float) -> np.ndarray:
    """As an array, since a cached tensor would remember the autograd mode in which it was made."""
    return matern_table(torch.tensor(nu, dtype=torch.float64, device="cpu")).numpy()
