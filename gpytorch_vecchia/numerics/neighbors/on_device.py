"""A graph whose neighbours are found on the device, from all the distances, under an order that the host has made."""

import numpy as np
import torch
from torch import Tensor

from ..._errors import require_neighbor_work
from ...backends.layered import LayeredPattern, layer_bounds
from ...backends.search.exhaustive import nearest_of_all
from ...backends.search.maxmin import depth_for, maxmin_by_parts
from ...backends.search.tree import Tree
from .graph import Locations, NeighborGraph, distinct_rows, on_host

MOST_ON_DEVICE, LEAST_COLUMNS = 2**17, 4  # Beyond so many points, or with fewer columns, the host's tree is as quick.
_CROWDED, _MOST_CROWDED = 0.5, 0.05


def _ordered(keys: Tensor, coordinates: Tensor) -> Locations:
    rows, groups = distinct_rows(on_host(keys))
    order = maxmin_by_parts(Tree(on_host(coordinates).take(rows, 0), depth_for(len(rows))))
    return Locations(*(torch.from_numpy(each).to(keys.device) for each in (rows[order], order.argsort()[groups])))


def _graph(order: Locations, coordinates: Tensor, num_neighbors: int) -> tuple[NeighborGraph, Tensor]:
    """With each point's distance from the nearest earlier one."""
    points, n = coordinates[order.rows], len(order.rows)
    m = max(min(num_neighbors, n - 1), 1)
    require_neighbor_work(n, m)
    cuts = layer_bounds(n, m)
    limits = torch.from_numpy(np.repeat(cuts[:-1], np.diff(cuts))).to(points.device)
    found = nearest_of_all(m, points, points, torch.arange(n, device=points.device), limits)
    gaps, found = (points - points[found[:, 0].long()]).norm(dim=1)[1:], found.where(found >= 0, n).sort(1).values
    pattern = LayeredPattern(found.where(found < n, -1), cuts, np.arange(len(cuts) - 1))
    return NeighborGraph(order.rows, order.locations, pattern), gaps


@torch.inference_mode(False)
def search_on_device(keys: Tensor, coordinates: Tensor, num_neighbors: int, kept: Locations | None) -> NeighborGraph:
    """A `kept` order serves while it still goes from coarse to fine, with few gaps far too small for their rank."""
    if kept is not None:
        graph, gaps = _graph(kept, coordinates, num_neighbors)
        if bool((gaps < _CROWDED * gaps.sort(descending=True).values).sum() <= _MOST_CROWDED * len(gaps)):
            return graph
    return _graph(_ordered(keys, coordinates), coordinates, num_neighbors)[0]
