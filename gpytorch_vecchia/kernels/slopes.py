"""The covariance of correlated slopes."""

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor


class CorrelatedSlopesKernel(Kernel):
    """xᵀΣz, with Σ = L diag(`variance`) Lᵀ and L unit lower triangular. It serves as a factor of a `GroupKernel`."""

    def __init__(self, num_dims: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.register_parameter("raw_variance", torch.nn.Parameter(torch.zeros(num_dims)))
        self.register_constraint("raw_variance", Positive())
        self.register_parameter("regressions", torch.nn.Parameter(torch.zeros(num_dims * (num_dims - 1) // 2)))

    @property
    def variance(self) -> Tensor:
        """Of each slope, given those before it."""
        return self.raw_variance_constraint.transform(self.raw_variance)

    @property
    def lower(self) -> Tensor:
        ones = torch.ones_like(self.raw_variance)
        places = torch.tril_indices(len(ones), len(ones), -1, device=ones.device)
        return ones.diag_embed().index_put(tuple(places), self.regressions)

    @property
    def covariance(self) -> Tensor:
        return self.lower * self.variance @ self.lower.T

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return (x1 @ self.covariance * x2).sum(-1) if diag else x1 @ self.covariance @ x2.mT
