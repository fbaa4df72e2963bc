"""What a response distribution asks of its integrator."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from ..._errors import UnsupportedError


class Predictive(ABC):
    """The distribution of the response at each point. Its methods are those of `ResponseDistribution`."""

    batch_shape: torch.Size
    event_shape = torch.Size()

    @property
    @abstractmethod
    def support(self) -> Any: ...

    @property
    @abstractmethod
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""

    @abstractmethod
    def log_prob(self, value: Any) -> Tensor: ...

    @abstractmethod
    def sample(self, sample_shape: Any) -> Tensor: ...

    @abstractmethod
    def cdf(self, value: Any) -> Tensor: ...

    @abstractmethod
    def icdf(self, value: Any) -> Tensor: ...

    @property
    def normal(self) -> Normal | None:
        """The closed form, if the likelihood adds normal noise of fixed variance."""
        return None

    @property
    def probs(self) -> Tensor:
        raise AttributeError("Only a response with several classes has `probs`. For a binary one, use `mean`.")

    def require_order(self, request: str) -> None:
        """Refuse a `request` that needs each response to be a number on a scale."""
        if self.event_shape:
            raise UnsupportedError(f"{request} is not defined for a response that is a vector. Use the log score.")
