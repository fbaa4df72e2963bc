"""Training rows: all of a model's, or those of a block or a mini-batch as a data set of their own."""

from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ...adapter.copies import shadow
from ...adapter.insides import attribute_tables
from ...numerics.neighbors import Ordering

SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


class TrainingData(NamedTuple):
    """The rows, wherever they are kept, and what decides their order and their random probes.

    Attributes:
        kinds: tensors with the dtype and device in which `forward` gets each input.
        places: for a part of the model's rows, the place of each among those.
        whole_size: for a part, the number of the model's rows.
    """

    inputs: tuple[Tensor, ...]
    targets: Tensor
    weights: Tensor | None
    kinds: tuple[Tensor, ...]
    ordering: Ordering = "given"
    seed: int = 0
    places: Tensor | None = None
    whole_size: int = 0

    @property
    def size(self) -> int:
        return len(self.targets)

    def inputs_at(self, rows: Tensor) -> tuple[Tensor, ...]:
        return tuple(_taken(x, rows).to(kind) for x, kind in zip(self.inputs, self.kinds, strict=True))

    def has_inputs(self, inputs: tuple[Tensor, ...]) -> bool:
        """Whether these are all the rows' inputs, in their order."""
        return all(a.shape == b.shape and torch.equal(a, b.to(a)) for a, b in zip(inputs, self.inputs, strict=True))

    def part(self, rows: Tensor, number: int = 0, inputs: tuple[Tensor, ...] | None = None) -> "TrainingData":
        """Parts with different numbers get different probes. A mini-batch brings `inputs`, which may be augmented."""
        inputs = inputs or self.inputs_at(rows)
        targets, device = _taken(self.targets, rows), inputs[0].device
        weights = None if self.weights is None else _taken(self.weights, rows).to(device)
        order = self.ordering if isinstance(self.ordering, str) else _restricted(self.ordering, rows)
        return TrainingData(inputs, targets.to(device), weights, self.kinds, order, self.seed + number, rows, self.size)

    def narrowed(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood for these rows: any tensor of its with an entry for each of the model's rows keeps theirs."""
        if (rows := self.places) is None:
            return likelihood

        def own(tensor: Tensor) -> Tensor:
            if tensor.shape[:1] == (self.whole_size,):
                return _taken(tensor, rows)
            return tensor[..., rows.to(tensor.device)] if tensor.shape[-1:] == (self.whole_size,) else tensor

        pending: list[Any] = [shadow(likelihood, lambda tensor: tensor)]
        for module in pending:
            for table in attribute_tables(module):
                table.update({name: own(each) for name, each in table.items() if isinstance(each, Tensor)})
            # A model of the noise has training rows of its own.
            pending += [child for child in module.children() if not isinstance(child, gpytorch.models.GP)]
        return pending[0]


def sampled_rows(size: int, count: int) -> Tensor:
    """At most `count` of so many rows, in order. They are the same on every rank."""
    chosen = np.random.default_rng(0).choice(size, min(size, count), replace=False, shuffle=False)
    return torch.from_numpy(np.sort(chosen))


def _taken(tensor: Tensor, rows: Tensor) -> Tensor:
    if tensor.dtype in SIGNED:  # Before 2.7, torch cannot index these.
        return _taken(tensor.view(SIGNED[tensor.dtype]), rows).view(tensor.dtype)
    return tensor[rows.to(tensor.device)]


def _restricted(ordering: Tensor, rows: Tensor) -> Tensor:
    """The order in which a permutation of all the rows lists these."""
    ranks = torch.empty_like(ordering)
    ranks[ordering] = torch.arange(len(ordering), dtype=ordering.dtype, device=ordering.device)
    return _taken(ranks, rows).argsort()
