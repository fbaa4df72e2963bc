"""The training rows divided into blocks that are compact in the kernel's coordinates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._errors import renumbered
from ...numerics.latent import Signature
from ...numerics.latent.structure import is_field
from ...numerics.neighbors.graph import distinct_rows, on_host
from ...numerics.neighbors.partition import Partition, box_count
from .fixed import FixedModel
from .ranks import Ranks

_LEAST_SAMPLE = 2**16
_SAMPLE_PER_BLOCK = 512  # Blocks then differ in size by about 5%.
_PLACES_PER_BLOCK = 8
_ROWS_PER_PASS = 2**20


def _columns(signature: Signature, *roles: str) -> set[int]:
    return {column for role, column in signature if role in roles}


class Axes(NamedTuple):
    """The coordinates in which blocks are cut: those of one component, and of groups whose levels share nothing.

    Such levels lie so far apart that they are parted first, which loses nothing.
    """

    signature: Signature
    levels: list[int]
    scales: np.ndarray

    @classmethod
    def choose(cls, fixed: FixedModel, features: Tensor, blocks: int) -> "Axes":
        """A plane with enough places, and of those the one that most fields read. Then the field with most places.

        A smooth of one covariate, or a periodic term, has as many places as any field but seldom a short range. The
        lengthscales cannot decide, since they may be far from their estimates.
        """
        signatures, keys = fixed.structure.signatures, on_host(features)
        candidates = list(filter(is_field, signatures)) or signatures
        places = {each: len(distinct_rows(keys[:, sorted({j for _, j in each})])[0]) for each in candidates}

        def merit(signature: Signature) -> tuple[int, bool, int, int]:
            own = _columns(signature, "plain")
            usable = len(own) > 1 and places[signature] >= _PLACES_PER_BLOCK * blocks
            readers = sum(own <= _columns(other, "plain", "circle") for other in candidates) if usable else 0
            is_periodic = bool(_columns(signature, "circle"))
            return readers, not is_periodic, places[signature], -len(signature)

        chosen = max(candidates, key=merit)
        shared = [_columns(each, "group") for each in (signatures if is_field(chosen) else [chosen])]
        levels = sorted(set.intersection(*shared))
        extent = np.ptp(on_host(fixed.geometries[chosen].within_levels(features)), axis=0).sum() or 1.0
        gaps = [np.diff(np.unique(keys[:, j])).min(initial=np.inf) for j in levels]
        return cls(chosen, levels, 4 * extent / np.where(np.isinf(gaps), 1, gaps))

    def coordinates(self, fixed: FixedModel, features: Tensor) -> np.ndarray:
        within = on_host(fixed.geometries[self.signature].within_levels(features))
        return np.concatenate([within, on_host(features[:, self.levels]) * self.scales], 1)


class Division:
    """Every rank must build it at once. The cuts come from a random `sample`, and then each row finds its block."""

    def __init__(self, fixed: FixedModel, ranks: Ranks) -> None:
        n, self.size, self.metric_sample = (
            fixed.data.size,
            fixed.size,
            fixed.metric_sample,
        )
        count = min(n, max(_LEAST_SAMPLE, _SAMPLE_PER_BLOCK * (blocks := box_count(n, self.size))))
        # A shuffled choice would list all n rows first.
        self.sample = torch.from_numpy(np.sort(np.random.default_rng(0).choice(n, count, replace=False, shuffle=False)))

        def cut() -> tuple[Axes, Partition]:
            with renumbered(self.sample):
                axes = Axes.choose(fixed, features := fixed.features(self.sample), blocks)
                return axes, Partition.of(axes.coordinates(fixed, features), self.size * count / n)

        self.axes, self.partition = ranks.from_first("cutting blocks", cut)
        labels = torch.zeros(n, dtype=torch.int32, device="cpu")

        def locate() -> None:
            for start in ranks.own(range(0, n if len(self) > 1 else 0, self.size)):
                rows = torch.arange(start, min(start + self.size, n), device="cpu")
                labels[start : start + self.size] = torch.from_numpy(self.partition.locate(self.at(fixed, rows)))

        ranks.gather("placing rows in blocks", locate)
        labels = ranks.add_up(labels)
        self.sample_labels = labels[self.sample].long()
        self._order, self._starts = _by_label(labels.numpy(), len(self))

    def merge(self) -> None:
        """Put all the rows in one block."""
        self.partition = Partition.of(np.zeros((1, self.partition.lower.shape[1])), 1)
        self.sample_labels = torch.zeros_like(self.sample_labels)
        self._order.sort()
        self._starts = self._starts[[0, -1]]

    def __len__(self) -> int:
        return self.partition.boxes

    @property
    def blocks(self) -> list[int]:
        """Those with rows. Only a `forward` that is random can leave one without."""
        return np.flatnonzero(np.diff(self._starts)).tolist()

    def some_blocks(self, share: float) -> list[int]:
        """At random. A larger share has all those of a smaller."""
        blocks = np.random.default_rng(0).permutation(self.blocks)
        return sorted(blocks[: max(round(share * len(blocks)), 1)].tolist())

    def size_of(self, blocks: list[int]) -> int:
        return int(np.diff(self._starts)[blocks].sum())

    def rows(self, block: int) -> Tensor:
        """In ascending order."""
        return torch.from_numpy(self._order[self._starts[block] : self._starts[block + 1]].astype(np.int64))

    def at(self, fixed: FixedModel, rows: Tensor) -> np.ndarray:
        """The coordinates of some training rows."""
        with renumbered(rows):
            return self.axes.coordinates(fixed, fixed.features(rows))

    def locate(self, fixed: FixedModel, features: Tensor) -> Tensor:
        """The block of each point."""
        return torch.from_numpy(self.partition.locate(self.axes.coordinates(fixed, features))).to(features.device)

    def serves(self, fixed: FixedModel) -> bool:
        """Whether this model would give these blocks: it has the same size and the same coordinates."""
        if fixed.size != self.size or fixed.data.size != len(self._order):
            return False
        old, new = self.metric_sample, fixed.metric_sample
        same_shapes = {key: each.shape for key, each in old.items()} == {key: each.shape for key, each in new.items()}
        return same_shapes and all(torch.allclose(old[key], new[key], rtol=1e-12, atol=0) for key in old)


def _by_label(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of their labels, and where each label starts. Only the result is as long as the labels."""
    passes = range(0, len(labels), _ROWS_PER_PASS)
    sizes = sum(np.bincount(labels[start : start + _ROWS_PER_PASS], minlength=count) for start in passes)
    starts = np.append(0, np.cumsum(sizes))
    order, filled = np.empty(len(labels), np.min_scalar_type(len(labels))), starts[:-1].copy()
    for start in passes:
        own = labels[start : start + _ROWS_PER_PASS].astype(np.min_scalar_type(count))
        rows, counts = np.argsort(own, kind="stable"), np.bincount(own, minlength=count)
        order[np.repeat(filled - (counts.cumsum() - counts), counts) + np.arange(len(own))] = start + rows
        filled += counts
    return order, starts
