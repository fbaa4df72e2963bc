"""Keeping the neighbour graphs of some rows true to the kernel's present metric."""

from collections.abc import Sequence

import torch

from ..._errors import UnsupportedError
from ...numerics.latent import Geometry, Signature
from ...numerics.neighbors import NeighborGraph
from .cache import Cache
from .checksum import checksum, row_keys
from .data import TrainingData
from .neighborhood import Searched, sketch


def update_graphs(
    cache: Cache,
    data: TrainingData,
    geometries: Sequence[Geometry],
    num_neighbors: int,
    tolerance: float | None,
    one_field: bool,
) -> dict[Signature | None, Searched]:
    """Search again for each graph that is missing or invalid, or whose metric is distorted beyond `tolerance`.

    Args:
        one_field: whether the kernel is a single field, which a graph that was saved without a signature serves.
    """
    rows = checksum(data.inputs)
    kept = cache.graphs if (same_rows := rows == cache.checksum) else {}
    found: dict[Signature | None, Searched] = {}
    for geometry in geometries:
        known = kept.get(geometry.signature) or (kept.get(None) if one_field else None)
        if known is not None and known.graph.pattern.device != geometry.keys.device:
            known = known._replace(graph=known.graph.on(geometry.keys.device))
        if known is None or not _still_good(known, geometry, num_neighbors, tolerance):
            known = _search(data, geometry, num_neighbors)
        found[geometry.signature] = known
    if found.keys() != kept.keys() or any(found[signature] is not kept[signature] for signature in found):
        cache.predictor, cache.warm_start = None, cache.warm_start if same_rows else None
        cache.graphs, cache.layout, cache.checksum = found, None, rows
    return found


def _search(data: TrainingData, geometry: Geometry, num_neighbors: int) -> Searched:
    keys = geometry.keys
    if geometry.has_levels and bool((geometry.levels.abs() >= 2**53).any()):
        raise UnsupportedError(
            "A GroupKernel's column has levels of 2⁵³ or more, where neighbouring whole numbers are one and the same "
            "in float64. Number the levels from 0, as pandas.factorize does."
        )
    if geometry.learned:  # Features that have collapsed together may part again, unless their inputs are equal too.
        keys = torch.cat([*map(row_keys, data.inputs), keys], 1)
    choices = geometry.num_neighbors(num_neighbors), data.ordering if geometry.is_field else "random", data.seed
    graph = NeighborGraph.search(keys, geometry.search_coordinates(), *choices)
    return Searched(graph, sketch(geometry.metric_sample()))


def _still_good(known: Searched, geometry: Geometry, num_neighbors: int, tolerance: float | None) -> bool:
    size = len(known.graph.rows)
    widths = {max(min(geometry.num_neighbors(num_neighbors, each), size - 1), 1) for each in (size, 0)}  # Saved graphs
    if known.graph.pattern.host.shape[1] not in widths or (
        tolerance is not None and known.is_stale(geometry, tolerance)
    ):
        return False
    return known.graph.merges_only_equal(geometry.keys)
