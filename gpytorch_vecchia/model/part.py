"""Some of the training rows as a data set of their own: a block, a block with its halo, or a mini-batch."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import gpytorch
import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..adapter.copies import shadow
from ..inference import Diagnostics, Sites
from ..neighbors import Ordering
from .neighborhood import Neighborhood

if TYPE_CHECKING:
    from .engine import Predictor


def _taken(tensor: Tensor, rows: Tensor) -> Tensor:
    return tensor[rows.to(tensor.device)]


class Part:
    """The rows' data and caches, under the names that a `VecchiaGP` has for its own, so that `Engine` serves both.

    `forward` still runs on the model itself, where ``self.train_inputs`` is all the rows.
    """

    _cache_lock = nullcontext()

    def __init__(
        self, data: "TrainingData", rows: Tensor, inputs: tuple[Tensor, ...], ordering: Ordering, seed: int
    ) -> None:
        self.rows, self.seed, self._all = rows, seed, data.size
        self.ordering = ordering if isinstance(ordering, str) else _restricted(ordering, rows)
        self.train_inputs, self.train_targets = inputs, _taken(data.targets, rows).to(inputs[0].device)
        self._train_weights = None if data.weights is None else _taken(data.weights, rows).to(inputs[0].device)
        self._neighborhood = Neighborhood(held=True)
        self._last_mode: tuple[Tensor, Sites | None] | None = None
        self._predictor: Predictor | None = None
        self.diagnostics: Diagnostics | None = None

    def narrowed(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood for these rows: any tensor of its with an entry for each training row keeps theirs."""
        twin = shadow(likelihood, lambda tensor: tensor)
        pending: list[Any] = [twin]
        for module in pending:
            for table in (module._parameters, module._buffers, vars(module)):
                table.update({name: self._narrowed(each) for name, each in table.items() if isinstance(each, Tensor)})
            # A model of the noise has training rows of its own.
            pending += [child for child in module.children() if not isinstance(child, gpytorch.models.GP)]
        return twin

    def _narrowed(self, tensor: Tensor) -> Tensor:
        if tensor.shape[:1] == (self._all,):
            return _taken(tensor, self.rows)
        return tensor[..., self.rows.to(tensor.device)] if tensor.shape[-1:] == (self._all,) else tensor


def _restricted(ordering: Tensor, rows: Tensor) -> Tensor:
    """The order in which a permutation of all the rows lists these."""
    ranks = torch.empty_like(ordering)
    ranks[ordering] = torch.arange(len(ordering), dtype=ordering.dtype, device=ordering.device)
    return _taken(ranks, rows).argsort()


class TrainingData(NamedTuple):
    """All the training rows, wherever they are kept.

    Attributes:
        kinds: tensors with the dtype and device in which `forward` gets each input.
    """

    inputs: tuple[Tensor, ...]
    targets: Tensor
    weights: Tensor | None
    kinds: tuple[Tensor, ...]

    @property
    def size(self) -> int:
        return len(self.targets)

    def inputs_at(self, rows: Tensor) -> tuple[Tensor, ...]:
        return tuple(_taken(x, rows).to(kind) for x, kind in zip(self.inputs, self.kinds, strict=True))

    def part(self, rows: Tensor, ordering: Ordering, seed: int, inputs: tuple[Tensor, ...] | None = None) -> Part:
        """A mini-batch brings `inputs` of its own, which may be augmented."""
        return Part(self, rows, inputs or self.inputs_at(rows), ordering, seed)
