"""Quadrature rules for a standard normal, on which the sites' updates evaluate the likelihood."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from ...likelihoods.predictive.points import normal_nodes

MOST_HALVINGS = 7
_STRETCH = 4.0
_STEP = 0.8  # At most this, both in standard deviations and in the units of f, on which links bend
_FINEST = 0.04  # Before any halving
_ENTRIES = 2**18  # Of the likelihood's arguments at a time
_MANY_ROWS = 4000  # Beyond so many, the product rules are coarser.
_ORDERS = {1: (32, 16), 2: (14, 7), 3: (7, 4)}  # By the number of dimensions, for few rows and for many


def line_rule(deviations: Tensor, halvings: int, reach: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Nodes and log weights, a few at a time in order, shaped to broadcast against `deviations`.

    It is the trapezoid rule out to `reach`, stretched by sinh so that it takes in a skewed density's long tail.
    """
    step = max(max(_STEP / max(float(deviations.max()), 1), _FINEST) / 2**halvings, _STEP / 2**MOST_HALVINGS)
    half = math.ceil(reach / step)
    u = torch.arange(-half, half + 1, dtype=torch.float64, device=deviations.device) * (step / _STRETCH)
    u = u.view(-1, *[1] * deviations.dim())
    nodes = _STRETCH * u.sinh()
    log_weights = (u.cosh().log() - nodes.square() / 2).log_softmax(0)
    nodes = nodes * (log_weights.exp() * nodes.square()).sum().rsqrt()  # A site divides any error here by its variance.
    size = 2 * max(_ENTRIES // deviations.numel() // 2, 1)
    return zip(nodes.split(size), log_weights.split(size), strict=True)


def joint_rule(dimensions: int, centre: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """(k, dimensions) nodes and their weights, a few at a time, for rows with these (n, c) means."""
    nodes, weights = (each.to(centre.device) for each in _joint_rule(dimensions, len(centre) > _MANY_ROWS))
    size = max(_ENTRIES // centre.numel(), 1)
    return zip(nodes.split(size), weights.split(size), strict=True)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _joint_rule(dimensions: int, coarse: bool) -> tuple[Tensor, Tensor]:
    """A product of Gauss-Hermite rules without its negligible corners, or quasi-random nodes in many dimensions."""
    if dimensions not in _ORDERS:
        nodes = normal_nodes(dimensions, max(128 if coarse else 256, 8 * dimensions))
        return nodes, nodes.new_full((len(nodes),), 1 / len(nodes))
    line, masses = hermegauss(_ORDERS[dimensions][coarse])
    grid, weights = (np.array(list(product(each, repeat=dimensions))) for each in (line, masses / masses.sum()))
    kept = weights.prod(1) > (1e-5 if coarse else 1e-8)
    grid, shares = grid[kept], weights.prod(1)[kept] / weights.prod(1)[kept].sum()
    return torch.from_numpy(grid / np.sqrt(shares @ grid**2)), torch.from_numpy(shares)
