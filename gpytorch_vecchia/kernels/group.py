"""The covariance of independent group effects."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor


class GroupKernel(Kernel):
    """One where two rows agree in all of the kernel's columns, and zero elsewhere.

    ``ScaleKernel(GroupKernel(active_dims=[2]))`` is an intercept for each level of column 2. Several columns make
    nested levels. Times a `LinearKernel` it is a slope for each level, and times any other kernel a field for each.
    Levels are any numbers, and one that training never saw gets the prior.
    """

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            x1, x2 = x1.mT[..., None], x2.mT[..., None]
        same = (x1 == x2 if diag else x1[..., :, None, :] == x2[..., None, :, :]).all(-1).to(x1.dtype)
        return same * same.new_ones(*self.batch_shape, *[1] * (1 if diag else 2)) if self.batch_shape else same


class FlatKernel(GroupKernel):
    """Fixed effects of many levels. The variance that multiplies it bounds their spread, and does not shrink them."""
