"""A model with a few more rows, whose predictions update those of the model that it came from."""

from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from inspect import signature
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from .._errors import UnsupportedError
from .._inputs import as_inputs_like, as_parts, as_table, points_shape
from ..adapter.insides import replace_children
from ..likelihoods.row_data import for_new_rows
from ..numerics.inference import Observations
from .coefficients import predicted
from .composite import BlockCache, block_size_of
from .engine import Cache, Engine, Model
from .engine.forward import outputs_of
from .engine.gradients import refusing_gradients
from .engine.predicting import Predictor
from .engine.snapshot import Snapshot
from .migration.attributes import fantasy_state
from .new_rows import (
    given_noise,
    held_by,
    keywords_of,
    members_of,
    new_row_data,
    row_data_of,
    with_given_noise,
    with_row_data,
)
from .prediction.conditioning import Update, conditioned, update_from

_MOST_ROWS = 512  # With more, a new posterior costs less.
_TOGETHER = 128  # Latent values of a batch's new rows
_DATA = "train_inputs", "train_targets", "_train_weights"


@dataclass
class Fantasy:
    """The rows from `before`, with their likelihood and cache, and the new ones. Those may have a batch.

    Attributes:
        row_data: for each of `row_data_of`, and then for the weights, the new rows' in the shape `shape`.
        noise: as from `given_noise`.
    """

    before: dict[str, Any]
    likelihood: Likelihood | None  # None if it is the model's own
    inputs: tuple[Tensor, ...]
    targets: Tensor
    row_data: list[Tensor]
    noise: Tensor
    cache: Cache = field(default_factory=Cache)

    @property
    def shape(self) -> torch.Size:
        """The batch dimensions, and then the rows."""
        return self.row_data[-1].shape

    def require_single(self, action: str) -> None:
        if len(self.shape) > 1:
            raise UnsupportedError(f"A batch of fantasies can only predict. To {action}, use the model it came from.")
        if self.noise.shape[-1] > 1 and not bool(self.noise.isnan().all()):
            raise UnsupportedError(
                "With a noise in place of the learned one, a fantasy of several outputs can only predict. "
                f"To {action}, build a model in which all rows have a known noise."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": Cache()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(fantasy_state(state))

    def engine(self, model: Model) -> Engine:
        """That of the rows from before, at the model's present parameters."""
        view: Any = object.__new__(type(model))
        vars(view).update(vars(model), **self.before, _vecchia_cache=self.cache)
        replace_children(view, likelihood=model.likelihood if self.likelihood is None else self.likelihood)
        return Engine(view)

    def _flat(self, values: Tensor, row_dims: int, members: slice) -> Tensor:
        """The rows of these members of the batch, one after another."""
        row = values.shape[values.dim() - row_dims :]
        return values.expand(*self.shape, *row).reshape(-1, self.shape[-1], *row)[members].flatten(0, 1)

    def _targets_of(self, members: slice) -> Tensor:
        return self._flat(self.targets, self.targets.dim() - len(self.shape), members)

    def observations(self, model: Model, outputs: int | None, members: slice = slice(None)) -> Observations:
        *values, weights = (self._flat(each, 0, members) for each in self.row_data)
        likelihood = with_row_data(model.likelihood, values) if values else model.likelihood
        likelihood = with_given_noise(likelihood, self._flat(self.noise, 1, members))
        pairs = zip(self.inputs, self.before[_DATA[0]], strict=True)
        inputs = tuple(self._flat(x, like.dim() - 1, members) for x, like in pairs)
        own = None if bool((weights == 1).all()) else weights
        return Observations(likelihood, inputs, self._targets_of(members), "targets", outputs, own)

    def _update(self, model: Model, outputs: int | None, is_tracked: bool, mean: Tensor, covariance: Tensor) -> Update:
        """Members whose sites must settle go through the loop a few at a time."""
        batch, size, rows = self.shape[:-1], mean.shape[-1], self.observations(model, outputs)
        mean = mean.expand(*batch, -1).reshape(-1, size).contiguous()
        covariance = covariance.expand(*batch, -1, -1).reshape(-1, size, size)
        kind, step, parts = model._choices.kind(rows), len(mean) if rows.is_gaussian else -(-_TOGETHER // size), []
        for own in (slice(first, first + step) for first in range(0, len(mean), step)):
            rows = rows if step >= len(mean) else self.observations(model, outputs, own)
            parts.append(update_from(kind, rows, mean[own], covariance[own], self._targets_of(own), is_tracked))
        return Update(*(torch.cat(each).view(*batch, size, -1) for each in zip(*parts, strict=True)))

    def predict(self, model: Model, values: tuple[Any, ...], kwargs: dict[str, Any]) -> MultivariateNormal:
        engine = self.engine(model)
        outputs, rank = engine.predictor(kwargs).outputs, engine.input_kinds[0].dim()
        model._choices = engine.model._choices
        inputs = as_inputs_like(values, engine.input_kinds)
        if not self.shape[-1]:
            latent = predicted(engine, inputs, kwargs)[0]
            return latent.expand(torch.broadcast_shapes(self.shape[:-1], latent.batch_shape))
        moves = any(x.requires_grad for x in self.inputs) or gpytorch.settings.detach_test_caches.off()
        tracked = moves or any(x.requires_grad for x in (*inputs, self.targets))
        with torch.set_grad_enabled(torch.is_grad_enabled() and tracked):
            update = partial(self._update, model, outputs, moves)
            latent = conditioned(lambda x: predicted(engine, x, kwargs)[0], update, self.inputs, inputs, rank)
            if self.targets.requires_grad and not self.observations(model, outputs).is_gaussian:
                return refusing_gradients(
                    latent, [self.targets], "Gradients in a fantasy's targets need Gaussian noise."
                )
            return latent


def _joined(old: Tensor, new: Tensor, row_dims: int) -> Tensor:
    """Along the rows, which have so many dimensions of their own."""
    batch = torch.broadcast_shapes(old.shape[: -1 - row_dims], new.shape[: -1 - row_dims])
    dtype = old.dtype if old.is_floating_point() else torch.promote_types(old.dtype, new.dtype)
    return torch.cat([x.to(dtype).expand(*batch, *x.shape[-1 - row_dims :]) for x in (old, new)], -1 - row_dims)


def _forward_keywords(model: Model, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Those that are not about the new rows."""
    rest = {name: value for name, value in kwargs.items() if name not in keywords_of(model.likelihood)}
    try:
        signature(model.forward).bind(*model.train_inputs or (), **rest)
    except TypeError as error:
        raise TypeError(
            f"get_fantasy_model does not know the arguments {sorted(rest)} for this likelihood, or forward cannot be "
            f"called with them: {error}."
        ) from None
    return rest


def _copy_without_data(model: Model) -> Any:
    twin: Any = object.__new__(type(model))
    state = vars(model) | {"_vecchia_cache": None, "_fantasy": None}
    tensors = (each for each in vars(model).values() if isinstance(each, Tensor))
    shared = [*tensors, model.train_inputs, *held_by(model.likelihood)]
    vars(twin).update(deepcopy(state, {id(each): each for each in shared} | {id(model): twin}))
    return twin


def fantasy_model(model: Any, inputs: Any, targets: Any, kwargs: dict[str, Any]) -> Any:
    """As `VecchiaGP.get_fantasy_model`."""
    earlier: Fantasy | None = model._fantasy
    engine = Engine(model) if earlier is None else earlier.engine(model)
    data = engine.data
    inputs = as_inputs_like(as_parts(inputs), data.kinds)
    targets, rows = as_table(targets, "targets").to(inputs[0].device), points_shape(inputs[0], data.kinds[0])
    width, given = data.targets.shape[1:], targets.shape
    shape = given[: len(given) - len(width)]
    if given[len(shape) :] != width or shape[-1:] != rows[-1:] or not 0 <= len(shape) - len(rows) <= 1:
        raise ValueError(
            f"targets must have shape {(*rows, *width)}, or one more dimension in front for a batch of fantasies, not "
            f"{tuple(given)}."
        )
    shape = torch.broadcast_shapes(shape, rows)
    targets, twin, of_forward = (
        targets.expand(*shape, *width),
        _copy_without_data(model),
        _forward_keywords(model, kwargs),
    )
    noise = given_noise(model.likelihood, shape, inputs[0], kwargs.get("noise"))
    row_data = new_row_data(model.likelihood, shape, inputs[0], kwargs)
    old_likelihood = twin.likelihood
    if len(shape) == 1 and model.train_targets.dim() == data.targets.dim():
        n, held = len(model.train_targets), held_by(twin.likelihood)
        if held:
            joined = (_joined(old.expand(n), new, 0) for old, new in zip(held, row_data, strict=False))
            twin.likelihood = with_row_data(
                twin.likelihood, [_one_if_equal(*each) for each in zip(joined, held, strict=True)]
            )
        weights = row_data[-1]
        if noise.shape[-1] == 1 and not bool(noise.isnan().all()):  # Once it trains, these rows keep their ratio.
            weights = weights * (members_of(model.likelihood)[0].noise / noise[:, 0]).detach()
        if model._train_weights is not None or not bool((weights == 1).all()):
            old = weights.new_ones(n) if model._train_weights is None else model._train_weights
            twin._train_weights = _joined(old, weights, 0)
    parts = zip(model.train_inputs, inputs, data.kinds, strict=True)
    twin.train_inputs = tuple(_joined(old, new.to(old.device), kind.dim() - 1) for old, new, kind in parts)
    twin.train_targets = _joined(model.train_targets, targets.to(model.train_targets.device), len(width))
    batch = twin.train_targets.shape[: -1 - len(width)]
    twin.train_inputs = tuple(
        x.expand(*batch, *x.shape[-k.dim() :]) for x, k in zip(twin.train_inputs, data.kinds, strict=True)
    )
    twin._vecchia_cache = Cache() if (size := block_size_of(model)) is None else BlockCache(size=size)

    fantasy = Fantasy({name: getattr(engine.model, name) for name in _DATA}, None, inputs, targets, row_data, noise)
    with torch.no_grad():
        if shape[-1]:
            prior = engine.prior(*(x.flatten(0, len(rows) - 1) for x in inputs), **of_forward)
            if not row_data_of(model.likelihood):  # A user's likelihood may hold data for each training row.
                for_new_rows(model.likelihood, prior.mean.double(), outputs_of(prior), (), {})
            fantasy.observations(model, outputs_of(prior))
    if earlier is not None:
        parts = zip(earlier.inputs, inputs, data.kinds, strict=True)
        fantasy.inputs = tuple(_joined(old, new, kind.dim() - 1) for old, new, kind in parts)
        fantasy.targets = _joined(earlier.targets, targets, len(width))
        fantasy.row_data = [_joined(old, new, 0) for old, new in zip(earlier.row_data, row_data, strict=True)]
        fantasy.noise = noise = _joined(earlier.noise.expand(*earlier.shape, noise.shape[-1]), noise, 1)
    if size is not None or fantasy.shape[-1] > _MOST_ROWS:
        fantasy.require_single(f"add over {_MOST_ROWS} rows or work in blocks")
        return twin
    if held := held_by(engine.model.likelihood):
        fantasy.likelihood = with_row_data(old_likelihood, held)
    predictor: Predictor = engine.predictor(of_forward)
    twin._choices, twin.diagnostics = engine.model._choices, engine.model.diagnostics
    fantasy.cache, twin._fantasy = engine.cache.copy(), fantasy
    own = fantasy.engine(torch.nn.Module.train(twin, False))
    snapshot = Snapshot(own.model, *own.watched(of_forward), written=fantasy.cache.written)
    fantasy.cache.predictor = predictor._replace(snapshot=snapshot, split=[], derived={})
    return twin


def _one_if_equal(joined: Tensor, old: Tensor) -> Tensor:
    """A single number that holds for all rows goes on doing so."""
    return old if old.numel() == 1 and bool((joined == old).all()) else joined
