"""An areal field sums to zero, but no sparse factor can say so: its level would drift.

So the prior is conditioned on it. Its precision gains CCᵀ, with a column for each connected part of the map, in each
level or time. Where some areas have no data, the others' mean is only tied as tightly as its exact variance says.
"""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import require_memory
from ...backends import Pattern
from ..neighbors.graph import distinct_rows, on_host
from .covariance import Covariance
from .factor import SparseFactor
from .structure import Component

_SLACK = 1e-3  # The variance that is left to a mean, beside that of as many independent values
_KNOWN: WeakKeyDictionary[Pattern, tuple[Tensor, Tensor]] = WeakKeyDictionary()


class Ties(NamedTuple):
    columns: Tensor  # C
    logdet: Tensor  # What they add to that of the prior's precision


@torch.inference_mode(False)
@torch.no_grad()
def _means(covariance: Covariance, rows: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The (locations, k) weights of the means, and their variances. A part within a row's `width` is exact already."""
    leaf, points = covariance.maps[0], on_host(covariance.features[rows])
    graph, column = leaf.kernel.graph, covariance.columns.index(leaf.columns[0])
    areas = points[:, column].astype(int)
    sets = distinct_rows(np.column_stack([np.delete(points, column, 1), graph.parts[areas]]))[1]
    counts = np.bincount(sets)
    least = width + 1 if len(covariance.columns) == 1 else 1
    chosen = np.flatnonzero(counts > least)
    require_memory(
        64 * len(rows) * len(chosen),
        f"Making {len(chosen)} maps sum to zero",
        "Give the model a block_size of fewer rows",
    )
    weights = (sets[:, None] == chosen) / counts[chosen]
    variances = [graph.variance_of(np.bincount(areas, each, graph.size)) + _SLACK * each.max() for each in weights.T]
    return covariance.features.new_tensor(weights), covariance.features.new_tensor(variances)


def ties_of(
    components: Sequence[Component], rows: Sequence[Tensor], factor: SparseFactor, num_dense: int
) -> Ties | None:
    """Given each component's training row at each of its locations, and the factor of them all."""
    if not any(each.covariance.maps for each in components):
        return None
    parts, logdet, start = [], factor.scale.new_zeros(()), 0
    for component, own_rows, own in zip(components, rows, factor.components(), strict=True):
        start += len(own)
        if not (component.covariance.maps and component.covariance.is_product):
            continue
        if own.pattern not in _KNOWN:
            _KNOWN[own.pattern] = _means(component.covariance, own_rows, own.pattern.width)
        weights, exact = _KNOWN[own.pattern]
        if len(exact):
            half = own.inverse_root_matmul(weights.contiguous(), transposed=True)
            drift = half.T @ half
            stiffness = (drift.diagonal() / (exact * component.scale_or_one) - 1).clamp_min(1e-12).sqrt()
            root = torch.linalg.cholesky(drift + 1e-8 * drift.diagonal().diag())
            whitening = torch.linalg.solve_triangular(root, stiffness.diag(), upper=False)
            logdet = logdet + torch.logdet(whitening @ drift @ whitening.T + torch.ones_like(exact).diag())
            parts.append(pad(weights @ whitening.T, (0, 0, start - len(own), len(factor) - start + num_dense)))
    return Ties(torch.cat(parts, 1), logdet) if parts else None
