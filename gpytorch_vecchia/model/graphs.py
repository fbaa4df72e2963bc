"""Keeping the neighbour graphs of some rows true to the kernel's present metric."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..latent import Geometry, Signature
from ..neighbors import NeighborGraph
from .checksum import checksum, row_keys
from .neighborhood import Searched
from .part import Part

if TYPE_CHECKING:
    from .gp import VecchiaGP


def update_graphs(
    state: "VecchiaGP | Part",
    geometries: Sequence[Geometry],
    inputs: tuple[Tensor, ...],
    num_neighbors: int,
    tolerance: float | None,
    one_field: bool,
) -> dict[Signature | None, Searched]:
    """Search again for each graph that is missing or invalid, or whose metric is distorted beyond `tolerance`.

    Args:
        one_field: whether the kernel is a single field, which a graph that was saved without a signature serves.
    """
    neighborhood, rows = state._neighborhood, checksum(inputs)
    kept = neighborhood.graphs if (same_rows := rows == neighborhood.checksum) else {}
    found: dict[Signature | None, Searched] = {}
    for geometry in geometries:
        known = kept.get(geometry.signature) or (kept.get(None) if one_field else None)
        if known is not None and known.graph.pattern.device != geometry.keys.device:
            known = known._replace(graph=known.graph.on(geometry.keys.device))
        if known is None or not _still_good(known, geometry, num_neighbors, tolerance):
            known = _search(state, geometry, inputs, num_neighbors)
        found[geometry.signature] = known
    if found.keys() != kept.keys() or any(found[signature] is not kept[signature] for signature in found):
        state._predictor, state._last_mode = None, state._last_mode if same_rows else None
        neighborhood.graphs, neighborhood.layout, neighborhood.checksum = found, None, rows
    return found


def _search(state: "VecchiaGP | Part", geometry: Geometry, inputs: tuple[Tensor, ...], num_neighbors: int) -> Searched:
    keys = geometry.keys
    if geometry.learned:  # Features that have collapsed together may part again, unless their inputs are equal too.
        keys = torch.cat([*map(row_keys, inputs), keys], 1)
    choices = geometry.num_neighbors(num_neighbors), state.ordering if geometry.is_field else "random", state.seed
    return Searched(NeighborGraph.search(keys, geometry.search_coordinates(), *choices), geometry.witnesses())


def _still_good(known: Searched, geometry: Geometry, num_neighbors: int, tolerance: float | None) -> bool:
    m = max(min(geometry.num_neighbors(num_neighbors), len(known.graph.rows) - 1), 1)
    if known.graph.pattern.host.shape[1] != m or (tolerance is not None and known.is_stale(geometry, tolerance)):
        return False
    return known.graph.merges_only_equal(geometry.keys)
