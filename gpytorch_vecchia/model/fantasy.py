"""A model with a few more rows, whose predictions update those of the model that it came from."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from torch import Tensor

from .._errors import UnsupportedError
from .._inputs import as_inputs_like, as_parts, as_table, as_tensor, points_shape
from ..adapter.insides import replace_children
from ..likelihoods.families import Declarations
from ..likelihoods.row_data import for_new_rows, with_neutral_data
from ..numerics.inference import Observations
from .coefficients import predicted
from .composite import BlockCache, block_size_of
from .engine import Cache, Engine, Model
from .engine.forward import outputs_of
from .engine.gradients import refusing_gradients
from .engine.predicting import Predictor
from .engine.snapshot import Snapshot
from .prediction.conditioning import Update, conditioned, update_from

_MOST_ROWS = 512  # With more, a new posterior costs less.
_DATA = "train_inputs", "train_targets", "_train_weights"


def _row_data(likelihood: Likelihood) -> list[tuple[str, Any, str]]:
    """For each thing that it may hold by training row: its keyword, and the module and the attribute that hold it."""
    found: list[tuple[str, Any, str]] = []
    for module in likelihood.modules():
        if isinstance(module, FixedNoiseGaussianLikelihood):
            found.append(("noise", module.noise_covar, "noise"))
        found += [(name, module, name) for name in (module.row_data if isinstance(module, Declarations) else ())]
    return found


def _with_row_data(likelihood: Likelihood, values: list[Tensor]) -> Likelihood:
    """A copy that shares the parameters."""
    held = [getattr(module, name) for _, module, name in _row_data(likelihood)]
    twin = deepcopy(likelihood, {id(each): each for each in (*likelihood.parameters(), *held)})
    for (_, module, name), value in zip(_row_data(twin), values, strict=True):
        setattr(module, name, value)
    return twin


@dataclass
class Fantasy:
    """The rows from `before`, with their likelihood and cache, and the new ones. Those may have a batch.

    Attributes:
        row_data: for each of `_row_data`, and then for the weights, the new rows' in the shape `shape`.
    """

    before: dict[str, Any]
    likelihood: Likelihood | None  # None if it is the model's own
    inputs: tuple[Tensor, ...]
    targets: Tensor
    row_data: list[Tensor]
    cache: Cache = field(default_factory=Cache)

    @property
    def shape(self) -> torch.Size:
        """The batch dimensions, and then the rows."""
        return self.row_data[-1].shape

    def require_single(self, action: str) -> None:
        if len(self.shape) > 1:
            raise UnsupportedError(f"A batch of fantasies can only predict. To {action}, use the model it came from.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": Cache()}

    def engine(self, model: Model) -> Engine:
        """That of the rows from before, at the model's present parameters."""
        view: Any = object.__new__(type(model))
        vars(view).update(vars(model), **self.before, _vecchia_cache=self.cache)
        replace_children(view, likelihood=model.likelihood if self.likelihood is None else self.likelihood)
        return Engine(view)

    def observations(self, model: Model, outputs: int | None) -> Observations:
        *values, weights = (each.flatten() for each in self.row_data)
        likelihood = _with_row_data(model.likelihood, values) if values else model.likelihood
        rows = (
            x.expand(*self.shape, *like.shape[1:]) for x, like in zip(self.inputs, self.before[_DATA[0]], strict=True)
        )
        inputs = tuple(x.flatten(0, len(self.shape) - 1) for x in rows)
        targets = self.targets.flatten(0, len(self.shape) - 1)
        return Observations(
            likelihood, inputs, targets, "targets", outputs, None if bool((weights == 1).all()) else weights
        )

    def predict(self, model: Model, values: tuple[Any, ...], kwargs: dict[str, Any]) -> MultivariateNormal:
        engine = self.engine(model)
        unknown: list[Tensor] = []  # Tensors whose gradient is not known
        outputs = engine.predictor(kwargs).outputs
        model._choices = engine.model._choices

        def update(mean: Tensor, covariance: Tensor) -> Update:
            rows = self.observations(model, outputs)
            kind, mean = model._choices.kind(rows), mean.expand(*self.shape[:-1], -1)
            if self.targets.requires_grad and not rows.is_gaussian:
                unknown.append(self.targets)
            return update_from(kind, rows, mean, covariance, self.targets, moves)

        inputs = as_inputs_like(values, engine.input_kinds)
        moves = any(x.requires_grad for x in self.inputs) or gpytorch.settings.detach_test_caches.off()
        tracked = moves or any(x.requires_grad for x in (*inputs, self.targets))
        with torch.set_grad_enabled(torch.is_grad_enabled() and tracked):
            latent = conditioned(
                lambda x: predicted(engine, x, kwargs)[0], update, self.inputs, inputs, engine.input_kinds[0].dim()
            )
            message = "Gradients in a fantasy's targets need Gaussian noise."
            return refusing_gradients(latent, unknown, message) if unknown else latent


def _joined(old: Tensor, new: Tensor, row_dims: int) -> Tensor:
    """Along the rows, which have so many dimensions of their own."""
    batch = torch.broadcast_shapes(old.shape[: -1 - row_dims], new.shape[: -1 - row_dims])
    dtype = old.dtype if old.is_floating_point() else torch.promote_types(old.dtype, new.dtype)
    return torch.cat([x.to(dtype).expand(*batch, *x.shape[-1 - row_dims :]) for x in (old, new)], -1 - row_dims)


def _new_row_data(likelihood: Likelihood, shape: torch.Size, like: Tensor, kwargs: dict[str, Any]) -> list[Tensor]:
    found = _row_data(likelihood)
    if unknown := sorted(set(kwargs) - {keyword for keyword, _, _ in found} - {"weights"}):
        raise TypeError(f"get_fantasy_model does not know the arguments {unknown} for this likelihood.")
    values = []
    for k, (keyword, module, name) in enumerate(found):
        if (value := kwargs.get(keyword)) is None and keyword == "noise":
            raise ValueError("The training rows have their own noise. Give these rows' too, as noise=...")
        if value is None:
            value = getattr(_row_data(with_neutral_data(likelihood, kwargs))[k][1], name)
        elif isinstance(value, list):  # One for each of a LikelihoodList's members, or a list of numbers
            value = value[k] if isinstance(value[0], Tensor) else value
        values.append(as_tensor(value, keyword) if keyword == "noise" else module.row_data[name].read(value))
    values.append(as_tensor(1.0 if kwargs.get("weights") is None else kwargs["weights"], "weights").double())
    try:
        return [value.to(like.device).expand(shape) for value in values]
    except RuntimeError:
        raise ValueError(
            f"{sorted(kwargs)} must each be a number or suit the new rows' shape {tuple(shape)}."
        ) from None


def _copy_without_data(model: Model) -> Any:
    twin: Any = object.__new__(type(model))
    state = vars(model) | {"_vecchia_cache": None, "_fantasy": None}
    tensors = (each for each in vars(model).values() if isinstance(each, Tensor))
    shared = [*tensors, model.train_inputs, *(getattr(module, name) for _, module, name in _row_data(model.likelihood))]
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
    targets, twin = targets.expand(*shape, *width), _copy_without_data(model)
    row_data = _new_row_data(model.likelihood, shape, inputs[0], kwargs)
    old_likelihood = twin.likelihood
    if len(shape) == 1 and model.train_targets.dim() == data.targets.dim():
        n, held = len(model.train_targets), [getattr(module, name) for _, module, name in _row_data(twin.likelihood)]
        if held:
            joined = (_joined(old.expand(n), new, 0) for old, new in zip(held, row_data, strict=False))
            twin.likelihood = _with_row_data(
                twin.likelihood, [_one_if_equal(*each) for each in zip(joined, held, strict=True)]
            )
        if model._train_weights is not None or "weights" in kwargs:
            old = row_data[-1].new_ones(n) if model._train_weights is None else model._train_weights
            twin._train_weights = _joined(old, row_data[-1], 0)
    parts = zip(model.train_inputs, inputs, data.kinds, strict=True)
    twin.train_inputs = tuple(_joined(old, new.to(old.device), kind.dim() - 1) for old, new, kind in parts)
    twin.train_targets = _joined(model.train_targets, targets.to(model.train_targets.device), len(width))
    batch = twin.train_targets.shape[: -1 - len(width)]
    twin.train_inputs = tuple(
        x.expand(*batch, *x.shape[-k.dim() :]) for x, k in zip(twin.train_inputs, data.kinds, strict=True)
    )
    twin._vecchia_cache = Cache() if (size := block_size_of(model)) is None else BlockCache(size=size)

    fantasy = Fantasy({name: getattr(engine.model, name) for name in _DATA}, None, inputs, targets, row_data)
    with torch.no_grad():
        prior = engine.prior(*(x.flatten(0, len(rows) - 1) for x in inputs))
        if shape[-1]:
            if not _row_data(model.likelihood):  # A user's likelihood may hold data for each training row.
                for_new_rows(model.likelihood, prior.mean.double(), outputs_of(prior), (), {})
            fantasy.observations(model, outputs_of(prior))
    if earlier is not None:
        parts = zip(earlier.inputs, inputs, data.kinds, strict=True)
        fantasy.inputs = tuple(_joined(old, new, kind.dim() - 1) for old, new, kind in parts)
        fantasy.targets = _joined(earlier.targets, targets, len(width))
        fantasy.row_data = [_joined(old, new, 0) for old, new in zip(earlier.row_data, row_data, strict=True)]
    if size is not None or not 0 < fantasy.shape[-1] <= _MOST_ROWS:
        if batch:
            raise UnsupportedError(f"A batch of fantasies needs 1 to {_MOST_ROWS} new rows, and no block_size.")
        return twin
    if held := [getattr(module, name) for _, module, name in _row_data(engine.model.likelihood)]:
        fantasy.likelihood = _with_row_data(old_likelihood, held)
    predictor: Predictor = engine.predictor({})
    twin._choices, twin.diagnostics = engine.model._choices, engine.model.diagnostics
    fantasy.cache, twin._fantasy = engine.cache.copy(), fantasy
    own = fantasy.engine(torch.nn.Module.train(twin, False))
    fantasy.cache.predictor = predictor._replace(snapshot=Snapshot(own.model, *own.watched({})), split=[], derived={})
    return twin


def _one_if_equal(joined: Tensor, old: Tensor) -> Tensor:
    """A single number that holds for all rows goes on doing so."""
    return old if old.numel() == 1 and bool((joined == old).all()) else joined
