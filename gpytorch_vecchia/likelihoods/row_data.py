"""Keeping what a likelihood holds for each training row, such as trials, from being applied to other rows."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from gpytorch import likelihoods as stock
from gpytorch.models import GP
from torch import Tensor, nn
from torch.distributions import Distribution

from ..adapter.copies import shadow
from ..adapter.insides import GaussianLikelihoodBase, attribute_tables
from .families import Declarations, family_of

_TRAINING_ROWS = "_vecchia_of_training_rows"
_WEIGHTS = "_vecchia_weights"


def of_training_rows(item: Any, weights: Tensor | None = None) -> Any:
    """Mark a model's likelihood, or a latent distribution of its training rows in their order.

    Args:
        weights: the rows' own, if the responses to be predicted are the very ones that were observed.
    """
    setattr(item, _TRAINING_ROWS, True)
    if weights is not None:
        setattr(item, _WEIGHTS, weights)
    return item


def with_own_weights(latent: Distribution, kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `family_of`, with any weights that the latent distribution was marked with as the default."""
    return ({"sample_weight": getattr(latent, _WEIGHTS)} if hasattr(latent, _WEIGHTS) else {}) | kwargs


def times_counted(likelihood: stock.Likelihood, latent: Distribution, weights: Tensor) -> Tensor:
    """How often each training row's score counts: its weight, or once if that divides a noise or dispersion."""
    f = latent.mean.double()
    family = family_of(likelihood, f.shape[1] if f.dim() > 1 else None, f)
    counts = family.weighted(own := weights.to(f))[1].view(len(f), -1)
    return (own if bool((counts == own[:, None]).all()) else own > 0).to(weights)


def are_other_rows(likelihood: stock.Likelihood, latent: Distribution) -> bool:
    """Whether the likelihood's data may not be those of `latent`'s rows. One that no model holds was built for them."""
    in_a_model = any(getattr(each, _TRAINING_ROWS, False) for each in likelihood.modules())
    return in_a_model and not getattr(latent, _TRAINING_ROWS, False)


def for_new_rows(
    likelihood: stock.Likelihood,
    f: Tensor,
    outputs: int | None,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    mean_only: bool = False,
) -> stock.Likelihood:
    """The likelihood for other rows than the training rows, or an error if the arguments lack what those need.

    Args:
        f: (..., q) or (..., q, outputs), the rows' latent values.
        mean_only: whether only the response's mean is wanted, to which Gaussian noise makes no difference.
    """
    likelihood, q = with_neutral_data(likelihood, kwargs), (1, *f.shape[: f.dim() - (outputs is not None)])[-1]
    held: dict[str, torch.Size] = {}
    for module in _modules(
        likelihood, GaussianLikelihoodBase if mean_only else stock.DirichletClassificationLikelihood
    ):
        if isinstance(module, stock.FixedNoiseGaussianLikelihood) and kwargs.get("noise") is None:
            rows = module.noise_covar.noise.shape[-1]  # For any other number, GPyTorch keeps only the learned noise.
            if rows == q > 1 or (rows != q and module.second_noise_covar is None):
                raise _refusal("noise")
        if not type(module).__module__.startswith(("gpytorch.", f"{__package__}.")):
            tensors = (item for table in attribute_tables(module) for item in table.items())
            held |= {name: each.shape for name, each in tensors if isinstance(each, Tensor) and each.numel() > 1}
    if held:
        rows = _responses_to_one_row(likelihood, f, outputs, q, args, kwargs) or q
        if rows > 1 and (names := [name for name, shape in held.items() if rows in (shape[0], shape[-1])]):
            raise ValueError(
                f"{type(likelihood).__name__} holds data for each training row ({', '.join(names)}), which "
                "do not apply to these rows. Let its `forward` take them as a keyword, and give these rows' own."
            )
    return likelihood


def with_neutral_data(
    likelihood: stock.Likelihood, kwargs: dict[str, Any], latent: Distribution | None = None
) -> stock.Likelihood:
    """The likelihood, or a copy with neutral values for the declared `row_data` that the keywords do not replace.

    A model's likelihood keeps its own for a `latent` distribution of the training rows.
    """
    if getattr(latent, _TRAINING_ROWS, False) and getattr(likelihood, _TRAINING_ROWS, False):
        return likelihood
    result = likelihood
    for path, module in likelihood.named_modules():
        for name, datum in module.row_data.items() if isinstance(module, Declarations) else ():
            own = getattr(module, name)
            if kwargs.get(name) is not None or (own.numel() == 1 and (datum.one_for_all or own == datum.neutral)):
                continue
            if datum.neutral is None:
                raise _refusal(name)
            result = shadow(likelihood, lambda tensor: tensor) if result is likelihood else result
            setattr(result.get_submodule(path), name, own.new_tensor(datum.neutral))
    return result


def _refusal(name: str) -> ValueError:
    return ValueError(f"The training rows have their own {name}. Give these rows' too, as {name}=...")


def _modules(module: nn.Module, skipped: type) -> Iterator[Any]:
    """The module and those inside it, except the `skipped` and any model of the noise, which has rows of its own."""
    if not isinstance(module, (GP, skipped)):
        yield module
        for child in module.children():
            yield from _modules(child, skipped)


@torch.no_grad()
def _responses_to_one_row(
    likelihood: stock.Likelihood, f: Tensor, outputs: int | None, q: int, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> int:
    """More than one shows that a user's tensor runs along the rows. Zero means that the likelihood failed."""

    def first(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return value[:1] if len(value) == q else [first(each) for each in value]
        return value[:1] if getattr(value, "shape", ())[:1] == (q,) else value

    row = f.new_zeros((1,) if outputs is None else (1, outputs), dtype=torch.float64)
    try:
        own = {name: first(value) for name, value in kwargs.items()}
        given = family_of(likelihood, outputs, row, (), *map(first, args), **own).distribution(row)
        shape = given.batch_shape
        with suppress(NotImplementedError):  # A user's distribution may take its batch shape from f alone.
            shape = given.mean.shape
        return (*shape, 1)[0]
    except (RuntimeError, IndexError, ValueError, AssertionError):
        return 0
