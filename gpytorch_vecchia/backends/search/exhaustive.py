"""Nearest earlier neighbours from all the distances, which in many dimensions matrix products give soonest."""

import numpy as np
import torch
from torch import Tensor

_WIDE, _AXES = 32, 16  # Columns beyond which the points' spread is looked at, and the axes that a tree can cope with
_SHARE = 0.9  # Of the variance
_SAMPLE = 1024
_DISTANCES = {"cpu": 2**22, "cuda": 2**26}  # At a time


def leading_axes(points: np.ndarray) -> np.ndarray | None:
    """The points on their first few principal axes, if they vary along many more. Otherwise None."""
    if points.shape[1] <= _WIDE or len(points) <= _AXES:
        return None
    sample = torch.from_numpy(np.ascontiguousarray(points[:: len(points) // _SAMPLE + 1]))
    _, singular, axes = torch.linalg.svd(sample - sample.mean(0), full_matrices=False)
    if not singular[:_AXES].square().sum() < _SHARE * singular.square().sum():
        return None
    return ((torch.from_numpy(np.ascontiguousarray(points)) - sample.mean(0)) @ axes[:_AXES].T).numpy()


def nearest_of_all(m: int, points: Tensor, queries: Tensor, ranks: Tensor, limits: Tensor) -> Tensor:
    """As `Tree.nearest`."""
    (ranks, order), centre = ranks.sort(), points.mean(0)
    points, counts = points[order] - centre, torch.searchsorted(ranks, limits.to(ranks))
    squares, places = points.square().sum(1), torch.arange(len(points), device=points.device)
    result = torch.full((len(queries), m), -1, dtype=torch.int32, device=points.device)
    if not len(queries):
        return result
    chunks = counts.argsort().split(max(_DISTANCES.get(points.device.type, 2**22) // len(points), 1))
    for rows, size in zip(chunks, counts[torch.stack([rows[-1] for rows in chunks])].tolist(), strict=True):
        distances = torch.addmm(squares[:size], queries[rows] - centre, points[:size].T, alpha=-2)
        least, found = distances.masked_fill_(places[:size] >= counts[rows, None], torch.inf).topk(
            min(m, size), 1, False
        )
        result[rows, : min(m, size)] = ranks[found].masked_fill_(least.isinf(), -1).int()
    return result
