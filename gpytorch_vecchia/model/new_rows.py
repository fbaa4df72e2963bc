"""What a fantasy's new rows bring besides inputs and targets: weights, noise, and the likelihood's data by row."""

from copy import deepcopy
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood, LikelihoodList
from torch import Tensor

from .._inputs import as_tensor
from ..likelihoods.families import Declarations, behaves_as
from ..likelihoods.row_data import with_neutral_data


def members_of(likelihood: Likelihood) -> list[Likelihood]:
    return list(likelihood.likelihoods) if isinstance(likelihood, LikelihoodList) else [likelihood]


def row_data_of(likelihood: Likelihood) -> list[tuple[str, Any, str]]:
    """For each thing that it may hold by training row: its keyword, and the module and the attribute that hold it."""
    found: list[tuple[str, Any, str]] = []
    for module in likelihood.modules():
        if isinstance(module, FixedNoiseGaussianLikelihood):
            found.append(("noise", module.noise_covar, "noise"))
        found += [(name, module, name) for name in (module.row_data if isinstance(module, Declarations) else ())]
    return found


def held_by(likelihood: Likelihood) -> list[Tensor]:
    return [getattr(module, name) for _, module, name in row_data_of(likelihood)]


def with_row_data(likelihood: Likelihood, values: list[Tensor]) -> Likelihood:
    """A copy that shares the parameters."""
    twin = deepcopy(likelihood, {id(each): each for each in (*likelihood.parameters(), *held_by(likelihood))})
    for (_, module, name), value in zip(row_data_of(twin), values, strict=True):
        setattr(module, name, value)
    return twin


def _learns_noise(likelihood: Likelihood) -> bool:
    return not row_data_of(likelihood) and all(behaves_as(each, GaussianLikelihood) for each in members_of(likelihood))


def keywords_of(likelihood: Likelihood) -> set[str]:
    return {"weights", *(keyword for keyword, _, _ in row_data_of(likelihood)), *["noise"] * _learns_noise(likelihood)}


def _for_member(value: Any, k: int) -> Any:
    """A list has a tensor for each of a LikelihoodList's members, or else numbers."""
    return value[k] if isinstance(value, list) and isinstance(value[0], Tensor) else value


def _by_row(value: Tensor, name: str, shape: torch.Size, like: Tensor) -> Tensor:
    if name in ("weights", "noise") and not bool((value >= 0 if name == "weights" else value > 0).all()):
        bound = "at least 0" if name == "weights" else "positive"
        raise ValueError(f"{name} must be {bound}, but one is {float(value.detach().min()):g}.")
    try:
        return value.to(like.device).expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must be a number or suit the new rows' shape {tuple(shape)}."
        ) from None


def new_row_data(likelihood: Likelihood, shape: torch.Size, like: Tensor, kwargs: dict[str, Any]) -> list[Tensor]:
    """For each of `row_data_of`, and then for the weights, the new rows' in this `shape`."""
    values = []
    for k, (keyword, module, name) in enumerate(row_data_of(likelihood)):
        if (value := _for_member(kwargs.get(keyword), k)) is None and keyword == "noise":
            raise ValueError("The training rows have their own noise. Give these rows' too, as noise=...")
        if value is None:
            value = held_by(with_neutral_data(likelihood, kwargs))[k]
        value = as_tensor(value, keyword) if keyword == "noise" else module.row_data[name].read(value)
        values.append(_by_row(value, keyword, shape, like))
    weights = as_tensor(1.0 if kwargs.get("weights") is None else kwargs["weights"], "weights")
    return [*values, _by_row(weights.double(), "weights", shape, like)]


def given_noise(likelihood: Likelihood, shape: torch.Size, like: Tensor, noise: Any) -> Tensor:
    """(*shape, members): what the new rows have in place of a learned noise, or NaN if nothing."""
    count = len(members_of(likelihood))
    if noise is None or not _learns_noise(likelihood):
        return like.new_full((*shape, count), torch.nan, dtype=torch.float64)
    parts = (as_tensor(_for_member(noise, k), "noise").double() for k in range(count))
    return torch.stack([_by_row(each, "noise", shape, like) for each in parts], -1)


def with_given_noise(likelihood: Likelihood, noise: Tensor) -> Likelihood:
    """For rows with this (rows, members) `noise`, and with the learned one where that is NaN."""
    if bool(noise.isnan().all()):
        return likelihood
    pairs = zip(members_of(likelihood), noise.unbind(1), strict=True)
    members = [FixedNoiseGaussianLikelihood(own.where(~own.isnan(), each.noise)) for each, own in pairs]
    return LikelihoodList(*members) if isinstance(likelihood, LikelihoodList) else members[0]
