"""A kernel on transformed coordinates."""

from abc import abstractmethod
from typing import Any

from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor


class TransformedKernel(Kernel):
    """`base_kernel` on ``transform(x)``. The search for neighbours and the starting values of `fit` look inside it.

    As a `ScaleKernel` does, it takes over its base's `active_dims`.
    """

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        name = type(self).__name__
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"{name} needs a kernel to wrap, such as MaternKernel(), not {base_kernel!r}.")
        outermost = [base_kernel]
        while isinstance(outermost[-1], ScaleKernel):
            outermost.append(outermost[-1].base_kernel)
        for part in (each for each in base_kernel.modules() if isinstance(each, Kernel)):
            if (part.ard_num_dims or 1) > 1:
                raise ValueError(f"The base of {name} must have one lengthscale for all axes. Leave out ard_num_dims.")
            if part.active_dims is not None and (part not in outermost or kwargs.get("active_dims") is not None):
                raise ValueError(
                    f"The kernels inside {name} see transformed coordinates, so they cannot choose columns. Give "
                    f"active_dims to {name} alone, and add or multiply kernels on other columns outside it."
                )
        if base_kernel.active_dims is not None:
            kwargs["active_dims"] = base_kernel.active_dims.tolist()
        super().__init__(**kwargs)
        self.base_kernel = base_kernel

    @abstractmethod
    def transform(self, x: Tensor) -> Tensor:
        """The coordinates that the base sees, from the active columns (..., n, d)."""

    def canonical(self, x: Tensor) -> Tensor:
        """The active columns, with one spelling for each place that has several."""
        return x

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.base_kernel.num_outputs_per_input(x1, x2)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Any:
        if last_dim_is_batch:
            raise ValueError(f"{type(self).__name__} reads its columns together, so they cannot be a batch.")
        first = self.transform(x1)
        second = first if x2 is x1 else self.transform(x2)
        return self.base_kernel.forward(first, second, diag=diag, **params)
