"""Running the user's `forward`, and checking the prior that it gives."""

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from ..._digits import require_single_precision
from ..._errors import NonFiniteError, UnsupportedError, first_bad_row
from ..._inputs import require_device
from ...adapter.copies import narrow_tensors, original, with_lazy_kernels
from ...adapter.insides import is_interleaved
from ...adapter.promotion import is_dtype_clash, promoted
from .module import Model


def run_forward(model: Model, inputs: tuple[Tensor, ...], kwargs: dict[str, Any], lazy: bool = False) -> Any:
    """Run `forward`. If it fails because float64 meets a narrower type, the model becomes float64."""

    def run(arguments: tuple[Tensor, ...]) -> Any:
        return (with_lazy_kernels(model) if lazy else model)._call_forward(*arguments, **kwargs)

    try:
        return run(inputs)
    except RuntimeError as error:
        if not is_dtype_clash(error):
            raise
    with model._vecchia_cache.lock, promoted(narrow_tensors(model)):
        result = run(widened(inputs))
        with torch.inference_mode(False):
            for each in {model, original(model)}:
                each._promote_inputs(_widen)
        return result


def checked_prior(model: Model, inputs: tuple[Tensor, ...], kwargs: dict[str, Any]) -> MultivariateNormal:
    for name, parameter in model.named_parameters():
        require_device(parameter, f"The parameter {name}", inputs[0])
    prior = run_forward(model, inputs, kwargs, lazy=True)
    if not isinstance(prior, MultivariateNormal):
        raise TypeError(f"forward must return a MultivariateNormal, not {type(prior).__name__}.")
    multitask = isinstance(prior, MultitaskMultivariateNormal)
    if prior.mean.shape[: -1 if multitask else None] != inputs[0].shape[:1]:
        raise UnsupportedError(
            f"forward must give one mean for each of {len(inputs[0])} rows, not {tuple(prior.mean.shape)}. The "
            "training data have no batch. For several outputs, return a MultitaskMultivariateNormal, as "
            "`MultitaskMultivariateNormal.from_batch_mvn` makes from a batch."
        )
    by_output = isinstance(prior.lazy_covariance_matrix, BlockDiagLinearOperator)
    if multitask and is_interleaved(prior) == by_output:
        raise UnsupportedError("forward's `interleaved` does not match its covariance. Leave it at its default.")
    return prior


def outputs_of(prior: MultivariateNormal) -> int | None:
    """How many outputs the prior has, or None if its values are scalars."""
    return prior.num_tasks if isinstance(prior, MultitaskMultivariateNormal) else None


def _widen(x: Tensor) -> Tensor:
    return x.double() if x.is_floating_point() else x


def widened(inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(map(_widen, inputs))


def finite_mean(prior: MultivariateNormal) -> Tensor:
    require_single_precision(prior.loc, "The mean")
    if (row := first_bad_row(prior.mean.isfinite())) is not None:
        raise NonFiniteError(
            f"The mean is NaN or infinite in row {row}. Check its parameters, and offsets such as log(exposure)."
        )
    return prior.mean.double()
