"""Test points that draw on several posteriors, each of which serves one block of space."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...numerics.operators.base import columns_per_batch
from .joint import Joint
from .randomness import Randomness
from .sampler import Region, Sampler, Setting

Group = tuple[Tensor, tuple[int, ...]]  # The places of some points, and the blocks whose posterior serves them


class Patches(Protocol):
    """Posteriors for single blocks, and for several together. `Regions` documents the methods."""

    def singles(self, labels: Tensor) -> list[Group]: ...

    def groups(self, labels: Tensor) -> list[Group]: ...

    def joined(self, labels: Tensor) -> tuple[int, ...]: ...

    def region(self, places: Tensor, blocks: tuple[int, ...], split: bool) -> Region: ...

    def surroundings(self, features: Tensor, labels: Tensor) -> Tensor: ...


def project(patches: Patches, group: Group, features: Tensor, split: bool) -> Joint:
    """The posterior at the group's points among all the `features`."""
    region = patches.region(*group, split)
    return Joint(region.posterior, region.geometries, features[region.places])


class _Across(NamedTuple):
    """Points in any blocks. Samples take one region's posterior at a time, and covariances one of all their blocks.

    Attributes:
        labels: (members, points), each point's block. There is no covariance between the members of a batch.
    """

    source: "PatchworkSource"
    features: Tensor
    labels: Tensor
    width: int = 1  # Each group splits the columns as it needs to.

    def _joints(self) -> Iterator[tuple[Tensor, Joint]]:
        patches, numbers = self.source.patches, torch.arange(len(self.features), device=self.labels.device)
        groups = patches.groups(self.labels.flatten())
        if len(groups) > 1:
            members: dict[tuple[int, ...], list[Tensor]] = {}
            for own, places in zip(self.labels, numbers.view_as(self.labels), strict=True):
                members.setdefault(patches.joined(own), []).append(places)
            groups = [(torch.cat(places), blocks) for blocks, places in members.items()]
        for group in groups:
            yield group[0], self.source.joint(group, self.features)

    def dense(self) -> Tensor:
        c, parts, order = self.source.outputs, [], []
        for places, joint in self._joints():
            parts.append(joint.dense())
            order.append((c * places[:, None] + torch.arange(c, device=places.device)).flatten())
        position = torch.cat(order).argsort()
        return parts[0] if len(parts) == 1 else torch.block_diag(*parts)[position][:, position]

    def covariance_matmul(self, x: Tensor, roughly: bool = False) -> Tensor:
        """For points without a batch."""
        ((_, joint),) = self._joints()
        return torch.cat(
            [joint.covariance_matmul(each, roughly) for each in x.split(columns_per_batch(joint.width), 1)], 1
        )

    def sample(self, count: int, random: Randomness) -> Tensor:
        (source, features), labels, summand = self[:2], self.labels.flatten(), self.source.summand
        if len(groups := source.patches.groups(labels)) == 1:
            return source.joint(groups[0], features).sample(count, random)
        sampler = Sampler(random, torch.zeros_like(labels), False, None if summand is None else [summand])
        candidates = torch.cat([features, source.patches.surroundings(features.detach(), labels)])
        setting = Setting(sampler, features, candidates, [range(count)])
        result = features.new_zeros(len(features), source.outputs, count)
        for group in groups:
            for _, rows, samples, values in setting.draws(source.patches.region(*group, summand is not None)):
                result[rows, :, samples] = values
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
        for group in self.patches.singles(self._labels):
            result[group[0]] = self.joint(group, features).covariances()
        return result

    def joint(self, group: Group, features: Tensor) -> Joint:
        return project(self.patches, group, features, self.summand is not None).only(self.summand)

    def projection(self, points: Tensor) -> _Across:
        labels = self._labels[points[..., -1].long()]
        return _Across(self, points.flatten(0, -2)[:, :-1], labels.reshape(-1, points.shape[-2]))
