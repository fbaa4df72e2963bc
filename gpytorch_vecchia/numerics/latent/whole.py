"""The prior's precision and the data's curvature on the whole latent vector: its sparse part, then its dense one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...likelihoods.row_weights import diagonal_of, on_contrasts, weighted
from .factor import SparseFactor
from .ties import Ties
from .weights import Weights

if TYPE_CHECKING:
    from .design import Design


@dataclass(frozen=True, eq=False)
class Precision:
    """Q beside a diagonal. Batches of vectors are (N + k, columns).

    Attributes:
        sparse: Q, or None if the whole model is dense.
        dense: (k,), the diagonal.
        slack: (N + k,), the part of the diagonal that only the determinant and the variances feel, or None. A flat
            prior has no finite integral along a direction that runs to infinity, as for a level without a catch. So
            the spread about the best value is bounded, while that value itself is free. Only `matmul` takes it off.
        borders: any last elimination of the dense part under this precision, from which the next starts.
        ties: of low rank. As with the slack, only `matmul` has them.
    """

    sparse: SparseFactor | None
    dense: Tensor
    slack: Tensor | None = None
    borders: list[Any] = field(default_factory=list)
    ties: Ties | None = None

    def __len__(self) -> int:
        return len(self.dense) + (0 if self.sparse is None else len(self.sparse))

    @property
    def is_plain(self) -> bool:
        """Whether it is just Q."""
        return self.slack is None and self.ties is None and not len(self.dense)

    def detach(self) -> "Precision":
        ties = self.ties and Ties(*(each.detach() for each in self.ties))
        return replace(self, sparse=None if self.sparse is None else self.sparse.detach(), ties=ties)

    @property
    def untied(self) -> "Precision":
        return replace(self, ties=None)

    def _by_part(self, method: str, power: float, x: Tensor, **options: bool) -> Tensor:
        if not len(self.dense):
            return getattr(self.sparse, method)(x, **options)
        tail = self.dense[:, None] ** power * x[-len(self.dense) :]
        if self.sparse is None:
            return tail
        return torch.cat([getattr(self.sparse, method)(x[: len(self.sparse)], **options), tail])

    def matmul(self, x: Tensor) -> Tensor:
        product = self._by_part("matmul", 1, x)
        if self.ties is not None:
            product = torch.addmm(product, self.ties.columns, self.ties.columns.T @ x)
        return product if self.slack is None else product - self.slack[:, None] * x

    def solve(self, x: Tensor) -> Tensor:
        return self._by_part("solve", -1, x)

    def inverse_root_matmul(self, x: Tensor, transposed: bool = False) -> Tensor:
        """As `SparseFactor`'s."""
        return self._by_part("inverse_root_matmul", -0.5, x, transposed=transposed)


class Curvature:
    """[Z U]ᵀW[Z U], given the rows' W in any of the forms of `row_weights` that has outputs."""

    def __init__(self, design: "Design", rows: Tensor) -> None:
        self.design, self.rows = design, rows
        self._is_tracked = torch.is_grad_enabled()

    def on(self, design: "Design") -> "Curvature":
        return Curvature(design, self.rows)

    @cached_property
    def sparse(self) -> Weights:
        """ZᵀWZ, if the design has a sparse part."""
        with torch.set_grad_enabled(self._is_tracked):
            return self.design.weights(self.rows)

    @property
    def values(self) -> Tensor:
        """What shows how far it has moved from another."""
        return self.rows if self.design.has_dense_part or on_contrasts(self.rows) else self.sparse.values

    @property
    def trace(self) -> Tensor:
        return (diagonal_of(self.rows) if self.design.has_dense_part else self.sparse.diagonal).sum()

    def plus(self, precision: Precision, x: Tensor) -> Tensor:
        """The posterior's precision times x."""
        if precision.sparse is not None and precision.is_plain:
            return self.sparse.plus(precision.sparse, x)
        return precision.matmul(x) + self.design.t_matmul(weighted(self.rows, self.design.matmul(x)))
