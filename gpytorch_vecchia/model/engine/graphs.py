"""Keeping the neighbour graphs of some rows true to the kernel's present metric."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._errors import UnsupportedError
from ...backends import is_remote
from ...backends.layered import LayeredPattern
from ...numerics.latent import Geometry
from ...numerics.neighbors import Locations, NeighborGraph
from ...numerics.neighbors.on_device import LEAST_COLUMNS, MOST_ON_DEVICE, search_on_device
from .cache import Graphs
from .checksum import row_keys
from .data import TrainingData
from .neighborhood import WORTH_A_SEARCH, Searched, sketch

_LEAST_ON_DEVICE = 2048  # Fewer rows take the host no time.


def update_graphs(
    kept: Graphs,
    data: TrainingData,
    geometries: Sequence[Geometry],
    num_neighbors: int,
    tolerance: float | None,
    one_field: bool,
) -> Graphs:
    """Search again for each graph that is missing or invalid, or whose metric is distorted beyond `tolerance`.

    Args:
        one_field: whether the kernel is a single field, which a graph that was saved without a signature serves.
    """
    found: Graphs = {}
    for geometry in geometries:
        known = kept.get(geometry.signature) or (kept.get(None) if one_field else None)
        if known is not None and known.graph.rows.device != geometry.keys.device:
            known = known._replace(graph=known.graph.on(geometry.keys.device))
        if known is None or not _still_good(known, geometry, num_neighbors, tolerance):
            known = _search(data, geometry, num_neighbors, known if (tolerance or 0) >= WORTH_A_SEARCH else None)
        if isinstance(known.graph, NeighborGraph):
            known.graph.pattern.is_diagonal = not geometry.is_field
        found[geometry.signature] = known
    return found


def keys_of(data: TrainingData, geometry: Geometry) -> Tensor:
    """The columns in which rows must agree to share a location."""
    if geometry.has_levels and bool((geometry.levels.abs() >= 2**53).any()):
        raise UnsupportedError(
            "A GroupKernel's column has levels of 2⁵³ or more, where neighbouring whole numbers are one and the same "
            "in float64. Number the levels from 0, as pandas.factorize does."
        )
    if geometry.learned:  # Features that have collapsed together may part again, unless their inputs are equal too.
        return torch.cat([*map(row_keys, data.inputs), geometry.keys], 1)
    return geometry.keys


def _search(data: TrainingData, geometry: Geometry, num_neighbors: int, last: Searched | None) -> Searched:
    """In training, the order of the `last` search may serve again."""
    keys, coordinates, m = keys_of(data, geometry), geometry.search_coordinates(), geometry.num_neighbors(num_neighbors)
    ordering = data.ordering if geometry.is_field else "random"
    suits = is_remote(keys) and isinstance(ordering, str) and ordering == "tiled"
    suits = suits and _LEAST_ON_DEVICE < len(keys) <= MOST_ON_DEVICE
    if suits and (geometry.learned or coordinates.shape[1] >= LEAST_COLUMNS):
        kept = last and last.graph
        serves = isinstance(getattr(kept, "pattern", None), LayeredPattern) and kept and kept.merges_only_equal(keys)
        graph = search_on_device(keys, coordinates, m, kept if serves else None)
    else:
        graph = geometry.panel(m) or NeighborGraph.search(keys, coordinates, m, ordering, data.seed)
    return Searched(graph, sketch(geometry.metric_sample()))


def has_width(graph: Locations, geometry: Geometry, num_neighbors: int) -> bool:
    """Whether it has as many neighbours as a search would give it. A saved one may have all its locations instead."""
    if not isinstance(graph, NeighborGraph):
        return False
    width, most = graph.pattern.width, max(len(graph.rows) - 1, 1)
    return width == min(geometry.num_neighbors(num_neighbors), most) or (width == most and num_neighbors >= 20)


def _still_good(known: Searched, geometry: Geometry, num_neighbors: int, tolerance: float | None) -> bool:
    if not has_width(known.graph, geometry, num_neighbors):
        return False
    return not (tolerance is not None and known.is_stale(geometry, tolerance)) and known.graph.merges_only_equal(
        geometry.keys
    )
