"""Rearranging a max-min order so that sweeps fall into a few steps of independent tiles.

The order is cut into bands that double in size. The points of a band are all at one scale, so their order hardly
matters to the approximation. Each band is cut into tiles, which are coloured like a chessboard and taken colour by
colour. Tiles of one colour then lie too far apart to share a neighbour.
"""

from itertools import pairwise
from math import prod

import numpy as np
from numpy import ndarray

from ...backends.search.graph import inverse
from ...backends.search.tree import Tree
from ...backends.threads import map_on_threads

_POINTS_PER_TILE = 128
_MOST_IN_HEAD = 1024  # The first band stays whole.
_LEAST_TO_TILE = 2048
_PROBES = 64  # Points of each band whose neighbours are looked up beforehand
_MARGIN = 1.25  # A slab is at least this many times as thick as a typical neighbourhood.


def _most_slabs(band: ndarray, neighborhoods: ndarray) -> ndarray:
    """For each axis, into how many slabs the band can be cut before (probes, m, d) `neighborhoods` reach across one."""
    sample = np.sort(band[:: len(band) // 2048 + 1].T)
    sides = zip(sample, neighborhoods.min(1).T, neighborhoods.max(1).T, strict=True)
    covered = [np.searchsorted(axis, high, "right") - np.searchsorted(axis, low) for axis, low, high in sides]
    return sample.shape[1] / (_MARGIN * np.quantile(covered, 0.8, axis=1).clip(0.01))


def _slabs(most: ndarray, wanted: float) -> list[tuple[int, int]]:
    """The axes to cut, each with its number of slabs. A third axis doubles the steps, so it must pay its way.

    The numbers are multiples of four, so that two threads divide both colours of every band along the same line.
    """

    def on(axes: ndarray) -> list[tuple[int, int]]:
        result: list[tuple[int, int]] = []
        left = wanted
        for done, axis in enumerate(axes[::-1]):  # What a short axis cannot take goes to the longer ones.
            count = 4 * int(min(max(round(left ** (1 / (len(axes) - done)) / 4), 1), most[axis] // 4))
            result.insert(0, (int(axis), count))
            left /= count
        return result

    usable = np.argsort(-most, kind="stable")[: (most >= 4).sum()]
    two, three = on(usable[:2]), on(usable[:3])
    enough = prod(count for _, count in two) >= min(wanted, prod(count for _, count in three)) / 4
    return sorted(two if enough else three)  # If all bands start with the same axis, a thread keeps to one region.


def _arrange(band: ndarray, slabs: list[tuple[int, int]], backwards: bool) -> tuple[ndarray, ndarray]:
    """The band's new order, and the sizes of its tiles. Each cut shares the points of the last cut's slabs evenly."""
    tiles = [(0, np.arange(len(band)))]
    for axis, count in slabs:
        column, cut = np.ascontiguousarray(band[:, axis]), []
        for colour, rows in tiles:
            rows, bounds = rows[column[rows].argsort()], (len(rows) * np.arange(count + 1) // count).tolist()
            cut += [(2 * colour + k % 2, rows[a:b]) for k, (a, b) in enumerate(pairwise(bounds)) if b > a]
        tiles = cut
    tiles.sort(key=lambda tile: tile[0], reverse=backwards)
    sizes = np.array([len(rows) for _, rows in tiles])
    keys = np.concatenate([rows for _, rows in tiles]) + np.repeat(len(band) * np.arange(len(sizes)), sizes)
    return np.sort(keys) % len(band), sizes  # Within a tile, the order stays max-min.


def tiled(tree: Tree, points: ndarray, order: ndarray, m: int) -> tuple[ndarray, ndarray | None]:
    """The rearranged `order` and the bounds of its tiles. There are none if neighbourhoods span every axis."""
    cuts = [len(order)]
    while cuts[-1] > _MOST_IN_HEAD and len(order) > _LEAST_TO_TILE:
        cuts.append(cuts[-1] // 2)
    bands = [order[start:stop] for stop, start in pairwise(cuts)]  # From the last to the first
    if not bands or m > cuts[-1]:
        return order, None
    probes = np.concatenate([band[np.arange(_PROBES) * len(band) // _PROBES] for band in bands])
    found = order[tree.nearest(points[probes], m, inverse(order), np.repeat(cuts[1:], _PROBES))]
    neighborhoods = np.split(points[np.column_stack([probes, found])], len(bands))

    def arrange(k: int) -> tuple[ndarray, ndarray]:
        band = points.take(bands[k], 0)
        slabs = _slabs(_most_slabs(band, neighborhoods[k]), len(band) / _POINTS_PER_TILE)
        # A band starts with the colour that ended the last. Else its edge tiles would run early, on the wrong thread.
        moved, sizes = _arrange(band, slabs, backwards=k % 2 == 1)
        return bands[k][moved], sizes

    orders, sizes = zip(*map_on_threads(arrange, range(len(bands)))[::-1], strict=True)
    if len(sizes[-1]) == 1:
        return order, None
    return np.concatenate([order[: cuts[-1]], *orders]), np.concatenate([[0, cuts[-1]], *sizes]).cumsum()
