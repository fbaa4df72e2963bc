"""The covariance of areas that border on each other."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from .adjacency import numbered_adjacency
from .area_graph import AreaGraph
from .group import GroupKernel

# The intrinsic covariance is singular, so it takes over this much of the independent part. The sum is unchanged.
BORROWED = 1e-4


class Share(Interval):
    """A constraint whose ends are sound values, so that a fit may end on them without remark."""


class IntrinsicKernel(Kernel):
    """The covariance of an `AreaGraph`, plus `BORROWED` on its diagonal."""

    def __init__(self, graph: AreaGraph) -> None:
        super().__init__()
        self.graph = graph

    def areas(self, x: Tensor) -> Tensor:
        if x.shape[-1] != 1:
            raise ValueError(f"ArealKernel reads one column, but got {x.shape[-1]}. Choose it with its active_dims.")
        if bool((wrong := (x != x.round()) | (x < 0) | (x >= self.graph.size)).any()):
            raise ValueError(
                f"ArealKernel got the area {x[wrong][0].item():g}, and its adjacency has the whole numbers from 0 to "
                f"{self.graph.size - 1}."
            )
        return x[..., 0].long()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = self.areas(x1), self.areas(x2)
        first, second = torch.broadcast_tensors(
            *((first, second) if diag else (first[..., None], second[..., None, :]))
        )
        entries = self.graph.entries(first.flatten().cpu().numpy(), second.flatten().cpu().numpy())
        return torch.from_numpy(entries).to(x1).view(first.shape) + BORROWED * (first == second).to(x1)


class ArealKernel(Kernel):
    """BYM2 on a column of area numbers: a share `mixing` of an intrinsic autoregression, and the rest independent.

    Its variance is about one, so put it in a `ScaleKernel`. Each connected part of the map is scaled and sums to zero
    by itself, and an island is independent of all other areas. Areas without data are predicted from their neighbours.

    Args:
        adjacency: a symmetric matrix or data frame, or each area's neighbours as a mapping or a list of lists.
        kwargs: those of any kernel, such as `active_dims`, but no `batch_shape`.
    """

    def __init__(self, adjacency: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if self.batch_shape:
            raise ValueError("ArealKernel takes no batch_shape. Give each output a kernel of its own.")
        graph = adjacency if isinstance(adjacency, AreaGraph) else AreaGraph(numbered_adjacency(adjacency))
        self.structured, self.independent = IntrinsicKernel(graph), GroupKernel()
        self.register_parameter("raw_mixing", torch.nn.Parameter(torch.zeros(1)))
        self.register_constraint("raw_mixing", Share(0, 1 - 2 * BORROWED))

    @property
    def mixing(self) -> Tensor:
        """The share of the variance that follows the borders. It can be set."""
        return self.raw_mixing_constraint.transform(self.raw_mixing)

    @mixing.setter
    def mixing(self, value: Tensor | float) -> None:
        value = torch.as_tensor(value, dtype=self.raw_mixing.dtype, device=self.raw_mixing.device)
        self.initialize(raw_mixing=self.raw_mixing_constraint.inverse_transform(value))

    def parts(self) -> list[tuple[Tensor, Kernel]]:
        """The two summands, with their variances."""
        return [(self.mixing[0], self.structured), (1 - (1 + BORROWED) * self.mixing[0], self.independent)]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = (share * kernel.forward(x1, x2, diag=diag) for share, kernel in self.parts())
        return first + second
