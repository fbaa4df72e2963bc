"""ZᵀWZ under a softmax of many classes, as the weights that the classes have apart, less a term of rank one a row."""

from functools import cached_property

import torch
from torch import Tensor

from .factor import SparseFactor
from .plan import Plan
from .sparse import SparseRows
from .weights import Cells, Weights, summed


class ContrastCells(Cells):
    """All components are linked. The cells `within` link only those that share an output.

    Args:
        cell_of_row: (n,), for each data row.
        plan: what solvers have chosen for the cells `within`.
    """

    @torch.inference_mode(False)
    def __init__(self, within: Cells, cell_of_row: Tensor, plan: Plan) -> None:
        super().__init__(within.locations, within.spans, within.aligned, within.all_linked.links)
        self.within, self.cell_of_row, self.plan = within, cell_of_row, plan
        self.by_row = within.locations[cell_of_row]

    def on(self, device: torch.device) -> "ContrastCells":
        if device == self.locations.device:
            return self
        return ContrastCells(self.within.on(device), self.cell_of_row.to(device), Plan())

    def weights(self, values: Tensor, plan: Plan | None) -> "ContrastWeights":
        return ContrastWeights(values, self, plan)


class ContrastWeights(Weights):
    """H = Zᵀ diag(d) Z − VᵀV. Its entries between outputs are formed only for a factor that needs them.

    Args:
        values: those of the first term and then V's, flattened.

    Attributes:
        near: H without its entries between outputs, from which a preconditioner is built.
    """

    has_root = False

    def __init__(self, values: Tensor, cells: ContrastCells, plan: Plan | None = None) -> None:
        self.values, self.cells, self.plan, self._cell_of_row = values, cells, plan or Plan(), cells.cell_of_row
        within, count = cells.within, cells.by_row.numel()
        whole, outer = values[:-count].view(*within.locations.shape, -1), values[-count:].view(cells.by_row.shape)
        self._whole, self._outer = Weights(whole, within), SparseRows(cells.by_row, outer, cells.spans[-1].stop)
        near = whole - summed(outer[:, :, None] * outer[:, within.partners], cells.cell_of_row, len(whole))
        self.near = Weights(near, within, cells.plan)
        self.diagonal = self.near.diagonal

    @cached_property
    def matrices(self) -> Tensor:
        outer = self._outer.values
        with torch.set_grad_enabled(self.values.requires_grad):
            whole = self._whole.matrices
            return whole - summed(outer[:, :, None] * outer[:, None], self._cell_of_row, len(whole))

    @property
    def entries(self) -> Tensor:
        return self.matrices

    def plus(self, precision: SparseFactor, x: Tensor) -> Tensor:
        return self._whole.plus(precision, x) - self._outer.matmul(self._outer.matmul(x), transposed=True)

    def tangent(self, precision: SparseFactor, left: Tensor, right: Tensor) -> Tensor:
        between = (self._outer.matmul(left) * self._outer.matmul(right)).sum()
        return self._whole.tangent(precision, left, right) - between
