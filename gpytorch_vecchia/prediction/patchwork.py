"""Test points that draw on several posteriors, each of which serves one block of space."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._warnings import warn_numerical
from ..latent import Geometry
from ..operators.base import columns_per_batch
from .joint import Joint, dense_by_columns
from .posterior import Posterior
from .randomness import Randomness


class Patches(Protocol):
    """Posteriors for single blocks, and for a few blocks together."""

    def groups(self, labels: Tensor) -> list[tuple[Tensor, tuple[int, ...]]]:
        """For points in these blocks: the places of each group that one posterior can serve, with its blocks."""

    def posterior(self, blocks: tuple[int, ...], split: bool) -> tuple[Posterior, Sequence[Geometry]]: ...


def places_by_block(labels: Tensor) -> list[tuple[Tensor, tuple[int, ...]]]:
    """Groups as `Patches.groups` gives them, each of one block."""
    blocks, counts = labels.unique(return_counts=True)
    return list(zip(labels.argsort(stable=True).split(counts.tolist()), zip(blocks.tolist()), strict=True))


def project(patches: Patches, blocks: tuple[int, ...], features: Tensor, split: bool) -> Joint:
    posterior, geometries = patches.posterior(blocks, split)
    return Joint(posterior, features, [geometry.coordinates(features) for geometry in geometries])


class _Independent(NamedTuple):
    """Groups of points without any covariance between them. One group's posterior is in memory at a time."""

    source: "PatchworkSource"
    features: Tensor
    groups: list[tuple[Tensor, tuple[int, ...]]]
    width: int = 1  # Each group splits the columns as it needs to.

    def _joints(self) -> Iterator[tuple[Tensor, Joint]]:
        for places, blocks in self.groups:
            yield places, self.source.joint(blocks, self.features[places])

    def dense(self) -> Tensor:
        return dense_by_columns(self, len(self.features) * self.source.outputs, self.features.device)

    def covariance_matmul(self, x: Tensor, roughly: bool = False) -> Tensor:
        x = x.reshape(len(self.features), self.source.outputs, -1)
        result = torch.zeros_like(x)
        for places, joint in self._joints():
            own = x[places].flatten(0, 1)
            needed = own.any(0) | (x.requires_grad and torch.is_grad_enabled())
            for columns in filter(len, needed.nonzero()[:, 0].split(columns_per_batch(joint.width))):
                product = joint.covariance_matmul(own[:, columns], roughly).view(len(places), -1, len(columns))
                result[places[:, None], :, columns] = product.mT
        return result.flatten(0, 1)

    def sample(self, count: int, random: Randomness) -> Tensor:
        result = self.features.new_empty(len(self.features), self.source.outputs, count)
        for places, joint in self._joints():
            result[places] = joint.sample(count, random).view(len(places), -1, count)
        return result.flatten(0, 1)


class PatchworkSource:
    """A `Source` whose means, and usually variances, are computed already. All else is asked of the posteriors.

    Args:
        features: (..., q, d). The packed points are these, followed by each point's number.
        labels: each point's block.
        moments: (points, c, 1 + c), the mean and then the covariance of each point's outputs, or (points, c, 1).
    """

    points_per_group = 512
    responses: Tensor | None = None

    def __init__(
        self, patches: Patches, features: Tensor, labels: Tensor, moments: Tensor, summand: int | None
    ) -> None:
        self.patches, self._labels, self._moments, self.summand = patches, labels, moments, summand
        numbers = torch.arange(len(labels), dtype=features.dtype, device=features.device)
        self.points = torch.cat([features, numbers.view(*features.shape[:-1], 1)], -1)
        self.outputs = moments.shape[1]

    def mean(self) -> Tensor:
        return self._moments[:, :, 0]

    def covariances(self, points: Tensor) -> Tensor:
        if self._moments.shape[2] == 1:
            with torch.set_grad_enabled(self._moments.requires_grad):
                self._moments = torch.cat([self._moments, self._covariances()], 2)
        return self._moments[points[..., -1].flatten().long(), :, 1:]

    def _covariances(self) -> Tensor:
        features = self.points.flatten(0, -2)[:, :-1]
        result = features.new_zeros(len(features), self.outputs, self.outputs)
        for places, blocks in places_by_block(self._labels):
            result[places] = self.joint(blocks, features[places]).covariances()
        return result

    def joint(self, blocks: tuple[int, ...], features: Tensor) -> Joint:
        return project(self.patches, blocks, features, self.summand is not None).only(self.summand)

    def projection(self, points: Tensor) -> _Independent:
        points = points.flatten(0, -2)
        groups = self.patches.groups(self._labels[points[:, -1].long()])
        if len(groups) > 1:
            warn_numerical(
                f"These points lie in {len(groups)} blocks, which joint samples and covariances treat as independent, "
                "so a sampled map has seams. Means and variances have none. Ask for points in up to four blocks at a "
                "time, or raise block_size."
            )
        return _Independent(self, points[:, :-1], groups)
