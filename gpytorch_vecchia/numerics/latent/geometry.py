"""The rows as the search for one graph's neighbours sees them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._errors import NonFiniteError, first_bad_row
from ...adapter.metric import KernelMetric, canonical
from ...adapter.terms import Leaf
from ...kernels.areal import IntrinsicKernel
from ..neighbors.graph import NeighborGraph, distinct_rows, on_host
from ..neighbors.panel import panel_graph
from .structure import Signature, Structure, is_field, is_group

Metric = Callable[[Tensor], Tensor]
_SAMPLED_ROWS = 256


class Geometry:
    """Coordinates from the kernel's present metric, or the user's. The levels of a group lie far apart on a new axis.

    Attributes:
        keys: the columns in which rows must agree to share a location.
        learned: whether the features of the model's only field carry gradients.
    """

    def __init__(self, structure: Structure, signature: Signature, metric: Metric | None) -> None:
        self.signature, self.features = signature, structure.features.detach()
        self._covariances = list({c.covariance: None for c in structure.components if c.signature == signature})
        self._groups = [column for role, column in signature if role == "group"]
        self.has_levels, self.has_areas = bool(self._groups), any(each.maps for each in self._covariances)
        self.is_field = is_field(signature)
        fields = list(filter(is_field, structure.signatures))
        self.learned = structure.features.requires_grad and fields == [signature]
        leaves = [leaf for each in self._covariances for leaf in each.leaves if not is_group(leaf)]
        aliased = [leaf._replace(columns=tuple(structure.aliases[j] for j in leaf.columns)) for leaf in leaves]
        groups = [leaf for each in self._covariances for leaf in each.leaves if is_group(leaf)]
        self.keys = canonical(self.features, aliased + groups)[:, sorted({column for _, column in signature})]
        self._aliased = aliased
        self._users = metric if self.is_field else None
        # The user's metric serves all graphs, so each sees the other graphs' columns as constants.
        others = {column for each in structure.signatures for _, column in each}
        others -= {column for role, column in signature if role != "group"}
        self._foreign = [j for j, alias in enumerate(structure.aliases) if alias in others]

    @cached_property
    def _metric(self) -> Metric:
        return KernelMetric(self.features, self._aliased) if self.is_field else _origin

    def num_neighbors(self, wanted: int) -> int:
        """Areas in time have theirs at two times."""
        return 2 * wanted + 1 if self._in_time else wanted if self.is_field else 1

    @cached_property
    def _in_time(self) -> tuple[Leaf, int] | None:
        """The leaf of the areas and the column of the time, if the kernel reads just those two and any groups."""
        maps = [leaf for each in self._covariances for leaf in each.maps]
        others = [j for leaf in self._aliased if not isinstance(leaf.kernel, IntrinsicKernel) for j in leaf.columns]
        return (maps[0], others[0]) if len(maps) == len(others) == 1 else None

    def panel(self, width: int) -> NeighborGraph | None:
        """The graph of areas that recur in time, if nearly all do."""
        if self._in_time is None or self._users is not None or self.learned:
            return None
        (leaf, time), features = self._in_time, on_host(self.features)
        columns = features[:, leaf.columns[0]].astype(int), features[:, time], features[:, self._groups]
        return panel_graph(*columns, leaf.kernel.graph.coordinates, width, self.features.device)

    @property
    def levels(self) -> Tensor:
        """The training rows' values in the columns of groups."""
        return self.features[:, self._groups]

    @cached_property
    def silent(self) -> Tensor | None:
        """A mask of the rows at which no component of this graph has any variance, or None."""
        masks = [each.silent for each in self._covariances if each.silent is not None]
        return torch.stack(masks).all(0) if len(masks) == len(self._covariances) else None

    def _by_user(self, metric: Metric, features: Tensor) -> Tensor:
        if self._foreign:
            features = features.clone()
            features[:, self._foreign] = self.features[0, self._foreign]
        result = metric(features)
        result = result[:, None] if result.dim() == 1 else result
        if result.dim() != 2 or len(result) != len(features) or not result.shape[1]:
            raise ValueError(
                f"neighbor_metric must return one row for each of {len(features)}, not {tuple(result.shape)}."
            )
        return result

    @cached_property
    def _user_decides(self) -> bool:
        """A metric that ignores all of this graph's columns was meant for another."""
        if self._users is None or not self._foreign:
            return self._users is not None
        result = self._by_user(self._users, self.features)
        return bool((result != result[0]).any())

    @torch.no_grad()
    def within_levels(self, features: Tensor) -> Tensor:
        """The coordinates without the axis of the levels."""
        result = self._by_user(self._users, features) if self._users and self._user_decides else self._metric(features)
        if (row := first_bad_row(features.isfinite().all(1) & result.isfinite().all(1))) is not None:
            raise NonFiniteError(
                f"The kernel's inputs, divided by its lengthscales, are NaN or infinite in row {row}. Check the "
                "kernel's parameters, any network that feeds it, and neighbor_metric."
            )
        return result.double()

    @cached_property
    def _levels(self) -> tuple[np.ndarray, Tensor]:
        """The training rows' distinct levels, and a distance beyond any within one."""
        keys = on_host(self.levels)
        return keys[distinct_rows(keys)[0]], 4 * _diameter(self.within_levels(self.features))

    def _level_of(self, features: Tensor) -> Tensor:
        """Each row's level as a rank. Levels that training never saw follow the others."""
        known = self._levels[0]
        merged = distinct_rows(np.concatenate([known, on_host(features[:, self._groups])]))[1]
        ranks = len(known) + np.arange(merged.max() + 1)
        ranks[merged[: len(known)]] = np.arange(len(known))
        return torch.from_numpy(ranks[merged[len(known) :]]).to(features.device)

    @torch.no_grad()
    def coordinates(self, features: Tensor) -> Tensor:
        result = self.within_levels(features)
        if not self._groups:
            return result
        axis = (self._level_of(features) * self._levels[1])[:, None]
        return torch.cat([result, axis], 1) if self.is_field else axis

    def search_coordinates(self) -> Tensor:
        """The training rows' coordinates. Rows without variance are useless, and lie far off on a new axis."""
        return self._apart(self.coordinates(self.features), slice(None))

    def metric_sample(self) -> Tensor:
        """The coordinates of a few rows, by which a change of metric is noticed."""
        rows = slice(None, None, len(self.features) // _SAMPLED_ROWS + 1)
        return self._apart(self.within_levels(self.features[rows]), rows).cpu()

    def _apart(self, coordinates: Tensor, rows: slice) -> Tensor:
        if self.silent is None:
            return coordinates
        return torch.cat([coordinates, 2 * _diameter(coordinates) * self.silent[rows, None]], 1)


def _origin(features: Tensor) -> Tensor:
    return features.new_zeros(len(features), 1)


def _diameter(coordinates: Tensor) -> Tensor:
    diameter = (coordinates.amax(0) - coordinates.amin(0)).norm()
    return diameter.where(diameter > 0, 1)
