"""A batch of independent data sets. Each member is worked on as a model of its own, with its part of the parameters."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, TypeVar

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockLinearOperator
from torch import Tensor, nn

from .._errors import UnsupportedError
from .._inputs import as_inputs_like
from ..adapter.members import member_of
from .engine import Cache, Model, working_copy
from .engine.forward import run_forward
from .prediction.stacked import StackedLinearOperator

_Module = TypeVar("_Module", bound=nn.Module)
Index = tuple[int, ...]
_CALL = "_vecchia_call_of_batch"  # The attribute in which a batch's prior carries the arguments of `forward`
_ROWS = 8  # On which members are checked


def possible_batch(inputs: Tensor, targets: Tensor) -> torch.Size:
    """The batch that data of these shapes may have. Rows that are matrices, with several targets, can look the same."""
    fits = inputs.dim() > 2 and inputs.shape[:-1] in (targets.shape, targets.shape[:-1])
    return inputs.shape[:-2] if fits else torch.Size()


def indices(shape: torch.Size) -> Iterator[Index]:
    return product(*map(range, shape))


def batch_of(model: Model, kwargs: dict[str, Any] | None = None) -> torch.Size:
    """Empty for one data set. Where the data's shapes leave it open, `forward` decides."""
    inputs, targets, cache = model.train_inputs, model.train_targets, model._vecchia_cache
    if inputs is None or targets is None or not (shape := possible_batch(inputs[0], targets)):
        return torch.Size()
    if cache.members is None:
        with torch.no_grad():
            prior = run_forward(model, inputs, kwargs or {}, lazy=True)
        is_multitask = isinstance(prior, MultitaskMultivariateNormal)
        cache.output_dims = int(isinstance(prior.lazy_covariance_matrix, BlockLinearOperator))
        members = {} if is_multitask and targets.dim() == 2 else {index: Cache() for index in indices(shape)}
        for index in members:
            _require_alike(model, shape, index, kwargs or {})
        cache.members = members
    return shape if cache.members else torch.Size()


@torch.no_grad()
def _require_alike(model: Model, shape: torch.Size, index: Index, kwargs: dict[str, Any]) -> None:
    twin, inputs = (
        working_copy(model),
        [x[(*[slice(None)] * len(shape), slice(_ROWS))] for x in model.train_inputs or ()],
    )
    whole = twin._call_forward(*inputs, **kwargs)
    try:
        own = member_of(twin, shape, index, model._vecchia_cache.output_dims)
        prior = own._call_forward(*(x[index] for x in inputs), **kwargs)
        for name in ("mean", "covariance_matrix"):
            torch.testing.assert_close(getattr(prior, name), getattr(whole, name)[index], rtol=1e-3, atol=1e-5)
    except (AssertionError, RuntimeError, IndexError) as error:
        raise UnsupportedError(
            f"The training data are a batch of shape {tuple(shape)}, but forward does not give member {index} the same "
            "prior alone as in the batch. It must take inputs without the batch too, and keep the batch's parameters "
            "in GPyTorch's modules, with their batch_shape."
        ) from error


def _model_in(module: Any) -> Model:
    return module if isinstance(module, Model) else module.model


def members(
    module: _Module, shape: torch.Size, convert: Callable[[Tensor], Tensor] = lambda part: part
) -> Iterator[tuple[Index, _Module]]:
    """Copies of a model, or of its objective. What "auto" chooses for one holds for all that come after."""
    model = _model_in(module)
    assert model.train_inputs is not None and model.train_targets is not None and model._vecchia_cache.members
    reports = []
    for index, cache in model._vecchia_cache.members.items():
        own = _model_in(twin := member_of(module, shape, index, model._vecchia_cache.output_dims, convert))
        own.train_inputs, own.train_targets = tuple(x[index] for x in model.train_inputs), model.train_targets[index]
        own._vecchia_cache = cache
        own._become_member()
        yield index, twin
        model._choices = own._choices
        reports += [own.diagnostics] if own.diagnostics else []
    model.diagnostics = max(reports, key=lambda each: (not each.converged, each.standard_error), default=None)


def prior_of_batch(model: Model, values: tuple[Any, ...], kwargs: dict[str, Any]) -> MultivariateNormal:
    """What a call in training mode gives."""
    inputs = as_inputs_like(values, model.train_inputs or ())
    prior = run_forward(model, inputs, kwargs)
    setattr(prior, _CALL, (inputs, kwargs))
    return prior


def objectives(mll: Any, shape: torch.Size, prior: MultivariateNormal, targets: Tensor, *params: Any) -> Tensor:
    """In the batch's shape."""
    if _CALL not in vars(prior) or targets.shape != mll.model.train_targets.shape:
        raise ValueError(
            "The objective of a batch needs model(train_x) as it comes in training mode, and targets of shape "
            f"{tuple(mll.model.train_targets.shape)}."
        )
    inputs, kwargs = vars(prior)[_CALL]
    each = (own(own.model(*(x[k] for x in inputs), **kwargs), targets[k], *params) for k, own in members(mll, shape))
    return torch.stack(list(each)).view(shape)


def predictions(
    model: Model, shape: torch.Size, values: tuple[Any, ...], call: Callable[..., MultivariateNormal]
) -> MultivariateNormal:
    """The results of `call` on each member and its inputs. The inputs' batch broadcasts against the model's."""
    kinds = tuple(x[(0,) * len(shape)] for x in model.train_inputs or ())
    inputs = as_inputs_like(values, kinds)
    batch = torch.broadcast_shapes(inputs[0].shape[:-2], shape)
    if batch[-len(shape) :] != shape:
        raise ValueError(f"The input x has the batch {tuple(inputs[0].shape[:-2])}, and the model {tuple(shape)}.")
    inputs = tuple(x.expand(*batch, *x.shape[-kind.dim() :]) for x, kind in zip(inputs, kinds, strict=True))
    lead = len(batch) - len(shape)
    whole: tuple[Any, ...] = (slice(None),) * lead
    latents = [call(own, *(x[whole + k] for x in inputs)) for k, own in members(model, shape)]
    covariance = StackedLinearOperator(*(each.lazy_covariance_matrix for each in latents), shape=tuple(shape))
    return type(latents[0])(torch.stack([each.mean for each in latents], lead).unflatten(lead, shape), covariance)
