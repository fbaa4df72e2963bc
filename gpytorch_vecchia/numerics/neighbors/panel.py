"""Neighbours for a panel: the same sites at each of several times.

A site is conditioned on its own last value, and on its neighbouring sites now and then. Under a product of a kernel in
space and an autoregression in time, that is as accurate as the neighbours in space are for one time.
"""

import numpy as np
import torch

from ...backends import Pattern
from ...backends.pattern import require_tables
from ...backends.search.graph import ascending
from .graph import MAX_LANDMARKS, NeighborGraph, distinct_rows

_LEAST_SHARE = 0.9  # Of the panel's cells that must have data


def panel_graph(
    sites: np.ndarray, times: np.ndarray, levels: np.ndarray, places: np.ndarray, width: int, device: torch.device
) -> NeighborGraph | None:
    """None if the rows are no panel, or if `width` neighbours would take in all the locations.

    Args:
        sites, times, levels: each row's. The last has any number of columns, whose values make independent panels.
        places: the coordinates of each site's number.
    """
    (present, sites), (firsts, waves) = (
        np.unique(sites, return_inverse=True),
        distinct_rows(np.column_stack([times, levels])),
    )
    size, rows = len(present), distinct_rows(np.column_stack([sites, waves]))[0]
    if len(rows) < _LEAST_SHARE * size * len(firsts) or len(rows) <= width + 1:
        return None
    require_tables(len(rows), width)
    points = torch.from_numpy(places[present])
    space = NeighborGraph.search(points, points, width // 2, "maxmin", 0)
    cells = waves * size + space.locations.numpy()[sites]
    taken, rows, locations = np.unique(cells, return_index=True, return_inverse=True)
    table = np.full((len(firsts) + 1, size + 1), -1, np.int32)  # Its last row and column stand for none.
    table[np.divmod(taken, size)] = np.arange(len(taken))
    goes_on = np.append(False, (levels[firsts][1:] == levels[firsts][:-1]).all(1))
    wave, site = (each[:, None] for each in np.divmod(taken, size))
    near, last = space.pattern.host[site[:, 0]], np.where(goes_on[wave], wave - 1, -1)
    neighbors = np.hstack([table[wave, near], table[last, near], table[last, site]])
    neighbors = np.pad(neighbors, [(0, 0), (0, width - neighbors.shape[1])], constant_values=-1)
    pattern = Pattern(ascending(neighbors), device, landmarks=np.arange(min(len(taken), MAX_LANDMARKS)))
    return NeighborGraph(pattern.upload(rows), pattern.upload(locations), pattern)
