"""How far a kernel's components reach: across the borders of blocks, and into a halo."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ...numerics.latent import Component, Covariance, Signature, Structure, loadings_of
from ...numerics.latent.structure import is_field
from ...numerics.neighbors.graph import distinct_rows, on_host

_SLIGHT = 0.02  # Of the prior variance
_ANCHORS = 64
_COLUMNS = 4096
_LEAST_MASS = 8.0  # With less, a few chance pairs would decide.
_MOST_CUT = 0.4
_STRONG = 0.4  # A correlation. Matérn kernels fall to it in about one lengthscale.
_FAINT = 0.05  # A covariance, as a share of the prior variance, that a halo may leave out


class _VarianceShare(NamedTuple):
    component: Component
    share: float  # Of the prior variance, in the output where that share is largest


def _variance_shares(structure: Structure, features: Tensor) -> list[_VarianceShare]:
    """One component for each covariance that has any variance."""
    components, features = structure.components, features[:: len(features) // 1024 + 1]
    loadings = loadings_of(components, features)
    variances = torch.stack(
        [
            c.covariance.variances(c.covariance.select(features)) * (1 if c.scale is None else c.scale)
            for c in components
        ],
        1,
    )
    by_output = loadings.matmul(torch.diag_embed(variances.sqrt())).square().mean(0)
    shares = (by_output / by_output.sum(1, keepdim=True)).nan_to_num(0).amax(0).tolist()
    ranked = sorted(map(_VarianceShare, components, shares), key=lambda each: each.share)
    return list({each.component.covariance: each for each in ranked if each.share > 0}.values())


def _correlations(covariance: Covariance, features: Tensor, anchors: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Between the rows in `anchors` and each chunk of all the rows."""
    points = covariance.select(features)
    deviations = covariance.variances(points).sqrt()
    for start in range(0, len(points), _COLUMNS):
        own = slice(start, start + _COLUMNS)
        scaled = covariance.dense(points[anchors], points[own]) / deviations[anchors, None] / deviations[own]
        yield own, scaled.nan_to_num(0, 0, 0)


def _anchors(component: Component, features: Tensor) -> Tensor:
    """A few rows, from all over. A row that is alone in its level would show nothing."""
    levels = distinct_rows(on_host(features[:, [j for role, j in component.signature if role == "group"]]))[1]
    rows = np.flatnonzero(np.bincount(levels)[levels] > 1)
    return torch.from_numpy(np.random.default_rng(0).permutation(rows)[:_ANCHORS]).to(features.device)


def _share_cut(weighty: _VarianceShare, features: Tensor, labels: Tensor, rows: float) -> float:
    """The share of the squared correlations between rows that borders cut, over the share of all pairs that they cut.

    Squared correlations are what weak data learn about a kernel from. The result is 0 for a component that lives within
    blocks, and 1 for one that pays them no heed. It is also 0 for one too slight to matter. That depends on how many of
    all the `rows` share its value, since their mean keeps its variance and loses that of their noise.
    """
    component, share = weighty
    if not len(anchors := _anchors(component, features)):
        return 0.0
    mass = cut = 0.0
    for own, correlations in _correlations(component.covariance, features, anchors):
        places, squares = torch.arange(len(labels), device=labels.device)[own], correlations.square_()
        mass += float(squares.masked_fill_(anchors[:, None] == places, 0).sum())
        cut += float(squares.masked_fill_(labels[anchors, None] == labels[own], 0).sum())
    if share <= _SLIGHT and share * mass / len(anchors) * rows / len(labels) <= 1:
        return 0.0
    by_chance = 1 - float((labels.bincount().double() / len(labels)).square().sum())
    return cut / mass / by_chance if mass > _LEAST_MASS and by_chance > 0 else 0.0


class Crossing(NamedTuple):
    """A component whose correlation the borders cut.

    Attributes:
        is_marked: whether they cut much of it.
        is_local: whether it falls with the distance in which blocks are compact, so that a halo may take in enough.
        has_levels: whether it is no field, so that its parameters do not change how much is cut.
    """

    cause: str
    remedy: str
    is_marked: bool
    is_local: bool
    has_levels: bool


def _worded(signature: Signature, cut_by: Signature) -> tuple[str, str, bool]:
    """What crosses the borders, the remedy, and whether it is local."""
    columns, cut_along = sorted({j for _, j in signature}), {j for role, j in cut_by if role != "group"}
    shared = "in the mean, which all blocks share"
    if not is_field(signature):
        cause = f"The levels of the group in the kernel's columns {columns} span the blocks"
        return cause, f"Make a few levels effects {shared}", False
    if any(role == "circle" for role, _ in set(signature) - set(cut_by)):
        cause = f"The periodic term on the kernel's columns {columns} spans the blocks"
        return cause, f"Describe it with sines and cosines {shared}", False
    if cut_along <= set(columns):
        cause = f"The range of the field on the kernel's columns {columns} is too long for the blocks"
        return cause, "Raise block_size, describe the long-range trend in the mean", True
    cause = f"The field on the kernel's columns {columns} spans the blocks, which are compact in columns "
    return f"{cause}{sorted(cut_along)}", f"Describe it {shared}", False


@torch.no_grad()
def crossings(
    structure: Structure, features: Tensor, labels: Tensor, rows: float, cut_by: Signature
) -> Iterator[Crossing]:
    """The components that the blocks may serve badly, given a sample of the `rows` and the block of each.

    Args:
        cut_by: the signature of the component in whose coordinates the blocks are compact.
    """
    for weighty in _variance_shares(structure, features):
        cause, remedy, is_local = _worded(signature := weighty.component.signature, cut_by)
        if (share := _share_cut(weighty, features, labels, rows)) > (_MOST_CUT if is_local else _SLIGHT):
            extent = f"(the borders cut {min(share, 1):.0%} as much of its correlation as random blocks would)"
            yield Crossing(f"{cause} {extent}", remedy, share > _MOST_CUT, is_local, not is_field(signature))


class Reach(NamedTuple):
    """The distances out to which rows are correlated. Each is infinite if the rows show no such distance."""

    strong: float
    faint: float


@torch.no_grad()
def reach(structure: Structure, features: Tensor, coordinates: np.ndarray) -> Reach:
    longest, extent = np.zeros(2), 0.0
    for component, share in _variance_shares(structure, features):
        if share <= _SLIGHT:
            continue
        anchors = _anchors(component, features)[: _ANCHORS // 4]
        origins, levels = coordinates[on_host(anchors)], (max(_STRONG, _FAINT / share), _FAINT / share)
        for own, correlations in _correlations(component.covariance, features, anchors) if len(anchors) else ():
            distances, sizes = cdist(origins, coordinates[own]), on_host(correlations.abs())
            longest = np.maximum(longest, [distances[sizes > level].max(initial=0) for level in levels])
            extent = max(extent, distances.max())
    return Reach(*(np.inf if each > 0.9 * extent > 0 else float(each) for each in longest))
