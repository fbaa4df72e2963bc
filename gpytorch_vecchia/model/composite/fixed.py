"""A model at fixed parameters, as a map from training rows to the kernel's features and coordinates.

Blocks and their neighbours follow from the data and such a copy alone. So none of them need be kept, sent or saved:
any rank can find them again, at any later time, and gets the same.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._errors import renumbered
from ...adapter.terms import Reading, features_of
from ...numerics.latent import Structure
from ...numerics.latent.dense import term_columns
from ..engine import Engine, Model, working_copy
from ..engine.data import TrainingData
from ..engine.forward import outputs_of

Frozen = dict[str, Tensor]
_FEW = 256
_BYTES_PER_VALUE = 4096  # That a posterior takes while it is built and used
_LAYERS = 16  # The multiple of its inputs' size that `forward` may take


def named_tensors(model: Model) -> Iterator[tuple[str, Tensor]]:
    """Those that can change. A likelihood's buffers are data, and may be as long."""
    data = set(model.likelihood.buffers())
    yield from model.named_parameters()
    yield from ((name, each) for name, each in model.named_buffers() if each.is_floating_point() and each not in data)


def freeze(model: Model) -> Frozen:
    return {name: tensor.detach().clone() for name, tensor in named_tensors(model)}


def suits(frozen: Frozen, model: Model) -> bool:
    """Whether the model still has tensors of these names and shapes."""
    shapes = {name: tensor.shape for name, tensor in named_tensors(model)}
    return shapes == {name: tensor.shape for name, tensor in frozen.items()}


def _values(frozen: Frozen, model: Model) -> dict[Tensor, Tensor]:
    """A layer may have made or reshaped a buffer since, as it ran. That one is taken as it is."""
    known = ((tensor, frozen.get(name)) for name, tensor in named_tensors(model))
    return {tensor: value.to(tensor) for tensor, value in known if value is not None and value.shape == tensor.shape}


def has_moved(frozen: Frozen, model: Model) -> bool:
    return not all(torch.equal(value, tensor) for tensor, value in _values(frozen, model).items())


def copy_at(model: Model, frozen: Frozen | None) -> Model:
    """A copy in evaluation mode, with these values or with the model's own tensors. It shares the data."""
    values = {} if frozen is None else _values(frozen, model)
    return working_copy(model, lambda tensor: values.get(tensor, tensor))


def few_rows(data: TrainingData) -> Tensor:
    return torch.arange(0, data.size, data.size // _FEW + 1, device="cpu")


def forward_bytes(data: TrainingData, rows: int) -> int:
    """About the most that `forward` takes on so many rows, without gradients."""
    pairs = zip(data.inputs, data.kinds, strict=True)
    return _LAYERS * rows * sum(x.shape[1:].numel() * kind.element_size() for x, kind in pairs)


class FixedModel:
    """A model at fixed parameters, with its kernel read on a few rows. Their coordinates show a change of metric.

    Args:
        model: a copy from `copy_at`.
        size: the most rows that `forward` gets at once.
    """

    @torch.no_grad()
    def __init__(self, model: Model, data: TrainingData, size: int, kwargs: dict[str, Any]) -> None:
        self.engine, self.kwargs, self.size = Engine(model), kwargs, size
        with renumbered(rows := few_rows(data)):
            prior = self.engine.prior(*data.inputs_at(rows), **kwargs)
            self.data = data._replace(kinds=self.engine.input_kinds)  # The model may just have been promoted.
            self.outputs = outputs_of(prior)
            self.structure = Structure(Reading(prior.lazy_covariance_matrix, frozen=True))
            self.geometries = {each.signature: each for each in self.engine.geometries(self.structure)}
            features = self.structure.features
            self.metric_sample = {key: each.within_levels(features).cpu() for key, each in self.geometries.items()}

    @property
    @torch.no_grad()
    def dense_size(self) -> int:
        return term_columns(self.structure, self.structure.features[:1]).shape[2] if self.structure.dense_terms else 0

    def posterior_bytes(self, rows: int) -> int:
        """About the most that a posterior of so many rows takes."""
        return max(_BYTES_PER_VALUE * rows * (self.outputs or 1), forward_bytes(self.data, rows))

    @torch.no_grad()
    def features(self, rows: Tensor) -> Tensor:
        priors = (self.engine.prior(*self.data.inputs_at(chunk), **self.kwargs) for chunk in rows.split(self.size))
        return torch.cat([features_of(prior.lazy_covariance_matrix) for prior in priors])
