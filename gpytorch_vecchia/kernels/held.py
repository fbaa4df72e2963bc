"""A constraint that holds some entries of a parameter, such as one of several lengthscales."""

import torch
from gpytorch.constraints import Interval
from torch import Tensor


class PartlyHeld(Interval):
    """As the `free` constraint, except at the entries where `values` is not NaN."""

    def __init__(self, free: Interval, values: Tensor) -> None:
        super().__init__(0.0, 1.0)
        self.free, self.lower_bound, self.upper_bound = free, free.lower_bound, free.upper_bound
        self.register_buffer("values", values)

    @classmethod
    def of(cls, constraint: Interval, parameter: Tensor, entry: int) -> "PartlyHeld":
        """With this flattened `entry` held too, at its present value."""
        if not isinstance(constraint, cls):
            constraint = cls(constraint, torch.full_like(parameter.detach(), torch.nan))
        constraint.values.view(-1)[entry] = constraint.free.transform(parameter.detach()).view(-1)[entry]
        return constraint

    @property
    def num_held(self) -> int:
        return int((~self.values.isnan()).sum())

    def transform(self, tensor: Tensor) -> Tensor:
        return self.free.transform(tensor).where(self.values.isnan(), self.values)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return self.free.inverse_transform(transformed_tensor)
