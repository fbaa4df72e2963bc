"""What the integrators of a response share."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from ..._errors import UnsupportedError
from ..._inputs import as_tensor
from .._censoring import Censored
from ..families import Family
from ..support import ends, has_atom, is_discrete
from .points import Points
from .quantiles import invert_cdf


class Predictive(ABC):
    """The distribution of the response at each point. Its methods are those of `ResponseDistribution`.

    Attributes:
        central: the distribution of the response at the mean of f.
        normal: the closed form, if the likelihood adds normal noise of fixed variance.
    """

    normal: Normal | None = None

    def __init__(self, family: Family, latent: Normal | Points) -> None:
        self._family, self._latent = family, latent
        self.central = family.distribution(latent.loc)
        self.batch_shape, self.event_shape = self.central.batch_shape, self.central.event_shape
        if family.outputs is None or family.adds_normal_noise:
            self.batch_shape, self.event_shape = latent.loc.shape, torch.Size()
        if family.adds_normal_noise:
            self.normal = Normal(latent.loc, (latent.variance + self.central.variance).sqrt(), validate_args=False)

    @abstractmethod
    def _integrate_moments(self) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _integrate_cdf(self, y: Tensor) -> Tensor:
        """P(Y ≤ y), for y within the support."""

    @abstractmethod
    def log_prob(self, value: Any) -> Tensor: ...

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""
        return self._integrate_moments() if self.normal is None else (self.normal.mean, self.normal.variance)

    @property
    def probs(self) -> Tensor:
        raise AttributeError("Only a response with several classes has `probs`. For a binary one, use `mean`.")

    def sample(self, sample_shape: Any) -> Tensor:
        """Independent draws at each point."""
        return self.responses_to(self._latent.sample(sample_shape))

    def responses_to(self, f: Tensor) -> Tensor:
        return self._family.distribution(f.double()).sample()

    def cdf(self, value: Any) -> Tensor:
        self.require_order("The distribution function")
        return self._cdf(self._as_responses(as_tensor(value, "value")))

    def _cdf(self, y: Tensor) -> Tensor:
        if self.normal is not None:
            return self.normal.cdf(y)
        least, most = ends(self.central, y)
        if is_discrete(self.central):
            inside = y.floor().clamp(least, most)
        else:
            inside = y.clamp(least if has_atom(self.central) else least + 1e-300, most - 1e-16)
        return self._integrate_cdf(inside).clamp(0, 1).where(y >= least, 0).where(y < most, 1)

    def icdf(self, value: Any) -> Tensor:
        self.require_order("A quantile")
        p = self._broadcast(as_tensor(value, "value"))
        if not bool(((p > 0) & (p < 1)).all()):
            raise ValueError("Probabilities must lie strictly between 0 and 1.")
        if self.normal is not None:
            return self.normal.icdf(p)
        quantiles = invert_cdf(self._cdf, p, self.moments, self.central)
        if not has_atom(self.central):
            return quantiles
        least = ends(self.central, p)[0]
        return quantiles.where(p > self._cdf(least.expand(self.batch_shape)), least)

    def require_order(self, request: str) -> None:
        """Refuse a `request` that needs each response to be a number on a scale."""
        if self.event_shape:
            raise UnsupportedError(f"{request} is not defined for a response that is a vector. Use the log score.")

    def as_recorded(self, values: Tensor) -> Tensor:
        """The values, with those beyond a limit of censoring moved to it."""
        if not isinstance(self.central, Censored):
            return values
        if bool(self.central.sides.any()):
            raise UnsupportedError("The CRPS is not defined for rows marked as `censored`. Use the log score.")
        return self.central.limited(values)

    def _as_responses(self, y: Tensor) -> Tensor:
        """Values of the response, which may come as a column, expanded to all points."""
        shape = self.batch_shape + self.event_shape
        return self._broadcast(y[..., 0] if y.shape == (*shape, 1) and shape[-1:] != (1,) else y)

    def _broadcast(self, values: Tensor) -> Tensor:
        shape = self.batch_shape + self.event_shape
        try:
            both = torch.broadcast_shapes(values.shape, shape)
        except RuntimeError:
            raise ValueError(
                f"value has shape {tuple(values.shape)}, but the response has shape {tuple(shape)}."
            ) from None
        return values.to(self._latent.loc).expand(both)
