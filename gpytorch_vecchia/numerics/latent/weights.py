"""H = ZᵀWZ, what the data add to the prior's precision."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._linalg import batched_eigh
from ...backends import backend_for
from ...backends.pattern import on_host
from .factor import SparseFactor
from .plan import Plan
from .sparse import SparseRows

Links = tuple[tuple[bool, ...], ...]


def weight_roots(weights: Tensor) -> Tensor:
    """√W as a column, with gradient zero rather than infinity where W is zero."""
    positive = weights > 0
    return (weights.where(positive, 1).sqrt() * positive)[:, None]


def summed(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Rows with the same `index`, added up."""
    flat = values.reshape(len(values), -1)
    if flat.shape[1] == 1:
        total = values.new_zeros(size).index_add(0, index, flat[:, 0])
    else:  # On the CPU, `index_add` makes a call for each row of a matrix.
        total = values.new_zeros(size, flat.shape[1]).scatter_add(0, index[:, None].expand_as(flat), flat)
    return total.view(size, *values.shape[1:])


class Cells:
    """The distinct combinations of one location from each of K components that occur in the data.

    Args:
        locations: (cells, K) int32, as rows of the stacked latent vector.
        spans: each component's rows.
        aligned: for each component, whether its locations are the cells themselves, in the same order.
        links: for each two components, whether the data can couple them.

    Attributes:
        stride: the greatest g for which only components a multiple of g apart are linked, as g uncoupled outputs' are.
        partners: (K, K / g), the components that are such a multiple from each.
    """

    @torch.inference_mode(False)
    def __init__(self, locations: Tensor, spans: list[slice], aligned: list[bool], links: Links) -> None:
        self.locations, self.spans, self.links, self.aligned = locations, spans, links, aligned
        self.local = [(column - span.start).contiguous() for column, span in zip(locations.T, spans, strict=True)]
        self._ones = torch.ones(len(locations), 1, dtype=torch.float64, device=locations.device)
        gaps = np.subtract(*np.array(links).nonzero())
        self.coupled, self.stride = bool(gaps.any()), int(np.gcd.reduce(np.append(gaps, len(spans))))
        own = torch.arange(len(spans), device=locations.device)
        self.partners = own[:, None] % self.stride + own[:: self.stride]

    @cached_property
    @torch.inference_mode(False)
    def sides(self) -> list[list[tuple[Tensor, Tensor] | None]]:
        """For each component, the linked ones before it and after it: places among its partners, and locations."""
        result = []
        for component, row in enumerate(self.links):
            sides = [[k for k in side if row[k]] for side in (range(component), range(component + 1, len(row)))]
            found = [torch.tensor(side, device=self.locations.device) if side else None for side in sides]
            result.append([None if own is None else (own // self.stride, self.locations[:, own]) for own in found])
        return result

    def weights(self, values: Tensor, plan: Plan | None) -> "Weights":
        return Weights(values, self, plan)

    def on(self, device: torch.device) -> "Cells":
        if device == self.locations.device:
            return self
        return Cells(self.locations.to(device), self.spans, self.aligned, self.links)

    @cached_property
    def all_linked(self) -> "Cells":
        links = ((True,) * len(self.spans),) * len(self.spans)
        return self if links == self.links else Cells(self.locations, self.spans, self.aligned, links)

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """On the host, the row and the column of each of `Weights.couplings`. A place may occur several times."""
        rows, columns = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
        for own, (before, _) in zip(on_host(self.locations).T, self.sides, strict=True):
            if before is not None:
                rows.append(own.repeat(len(before[0])))
                columns.append(on_host(before[1]).ravel())
        return np.concatenate(rows), np.concatenate(columns)

    def spread(self, component: int, x: Tensor) -> Tensor:
        """From a row for each of the component's locations to a row for each cell."""
        return x if self.aligned[component] else x.index_select(0, self.local[component])

    def collect(self, component: int, x: Tensor) -> Tensor:
        """The transpose of :meth:`spread`, for (cells, k)."""
        if self.aligned[component]:
            return x
        span = self.spans[component]
        return SparseRows(self.local[component][:, None], self._ones, span.stop - span.start).matmul(x, transposed=True)


class _Strip(NamedTuple):
    """A component's rows of H, on one side of the diagonal."""

    cells: Cells
    component: int
    matrix: SparseRows

    def matmul(self, x: Tensor) -> Tensor:
        return self.cells.collect(self.component, self.matrix.matmul(x))

    def add_to(self, out: Tensor, x: Tensor, sign: int = 1) -> Tensor:
        """Add the product to the component's contiguous rows, in place and without a gradient."""
        places = None if self.cells.aligned[self.component] else self.cells.local[self.component]
        backend_for(x).add_gathered(out, places, self.matrix.columns, self.matrix.values.detach(), x, sign)
        return out

    def tangent(self, left: Tensor, right: Tensor) -> Tensor:
        own = self.cells.spread(self.component, left[self.cells.spans[self.component]])
        return (self.matrix.values * backend_for(left).edge_products(self.matrix.columns, own, right)).sum()


class Weights:
    """H = L + diag(`diagonal`) + Lᵀ. A data row touches one location of each component, so L lies between them.

    Args:
        values: each cell's symmetric share of H, with each component's entries at its `partners`. Without `cells`
            there is one component, and this is the diagonal.
        plan: what solvers have chosen for other weights of the same pattern.
    """

    def __init__(self, values: Tensor, cells: Cells | None = None, plan: Plan | None = None) -> None:
        self.values, self.cells, self.diagonal, self.plan = values, cells, values, plan or Plan()
        if cells is not None:
            own = self._blocks.diagonal(0, 2, 3).mT.flatten()
            self.diagonal = own.new_zeros(cells.spans[-1].stop).index_add(0, cells.locations.flatten(), own)

    @property
    def _blocks(self) -> Tensor:
        """(cells, g, K / g, K / g), for the cells' stride g."""
        return self.values.unflatten(1, (self.values.shape[2], -1)).transpose(1, 2)

    @property
    def matrices(self) -> Tensor:
        """(cells, K, K)."""
        if self.cells is None or self.cells.stride == 1:
            return self.values
        whole = self.values.new_zeros(*self.values.shape[:2], self.values.shape[1])
        return whole.scatter(2, self.cells.partners.expand_as(self.values), self.values)

    @property
    def entries(self) -> Tensor:
        """Each component's, at its `partners`."""
        return self.values

    def totals(self) -> Tensor:
        """(K, K): the sum of H's entries between each two components."""
        assert self.cells is not None
        count = len(self.cells.spans)
        return self.entries.new_zeros(count, count).scatter(1, self.cells.partners, self.entries.sum(0))

    def _strips(self, side: int) -> list[_Strip | None]:
        if (cells := self.cells) is None:
            return []
        size = cells.spans[-1].stop
        with torch.inference_mode(False), torch.set_grad_enabled(self.values.requires_grad):
            found = ((k, each[side], self.entries[:, k]) for k, each in enumerate(cells.sides))
            return [
                own and _Strip(cells, k, SparseRows(own[1], row.index_select(1, own[0]), size)) for k, own, row in found
            ]

    @cached_property
    def lower(self) -> list[_Strip | None]:
        """Each component's rows of L, or None where they are empty."""
        return self._strips(0)

    @cached_property
    def upper(self) -> list[_Strip | None]:
        return self._strips(1)

    @property
    def coupled(self) -> bool:
        return self.cells is not None and self.cells.coupled

    @cached_property
    def has_negative_diagonal(self) -> bool:
        return bool((self.diagonal < 0).any())

    @cached_property
    def has_root(self) -> bool:
        """Whether H is positive semi-definite, to rounding. Variational sites need not be."""
        if self.has_negative_diagonal or not self.coupled:
            return not self.has_negative_diagonal
        values = self._blocks.detach().flatten(0, 1)
        slack = 1e-6 * values.diagonal(0, 1, 2).abs().sum(1, keepdim=True).expand(values.shape[:2]) + 1e-100
        return not bool(torch.linalg.cholesky_ex(values + torch.diag_embed(slack)).info.any())

    def detach(self) -> "Weights":
        return type(self)(self.values.detach(), self.cells, self.plan) if self.values.requires_grad else self

    def couplings(self) -> Tensor:
        """The entries of L, at `Cells.ends`."""
        return torch.cat([self.diagonal[:0], *(strip.matrix.values.flatten() for strip in filter(None, self.lower))])

    def uncoupled(self) -> "Weights":
        """With no rows of L or Lᵀ."""
        result = copy(self)
        result.lower = result.upper = [None] * len(self.lower)
        return result

    def add_sides(self, total: Tensor, x: Tensor, lower: bool = True, upper: bool = True) -> Tensor:
        """Add Lx, Lᵀx or both to `total`, in place."""
        for strip in filter(None, (*(self.lower if lower else ()), *(self.upper if upper else ()))):
            if torch.is_grad_enabled() or not total.is_contiguous():
                total[strip.cells.spans[strip.component]] += strip.matmul(x)
            else:
                strip.add_to(total[strip.cells.spans[strip.component]], x)
        return total

    def plus(self, precision: SparseFactor, x: Tensor) -> Tensor:
        """(Q + H)x."""
        product = precision.matmul(x, self.diagonal)
        return self.add_sides(product.clone() if self.coupled and product.requires_grad else product, x)

    def tangent(self, precision: SparseFactor, left: Tensor, right: Tensor) -> Tensor:
        """A scalar with the gradient of ``(left * ((Q + H) @ right)).sum()`` in Q and H."""
        between = self.lower_tangent(left, right) + self.lower_tangent(right, left)
        return precision.tangent(left, right, self.diagonal) + between

    def lower_tangent(self, left: Tensor, right: Tensor) -> Tensor | float:
        """A scalar with the gradient of ``(left * (L @ right)).sum()`` in L."""
        return sum((strip.tangent(left, right) for strip in filter(None, self.lower)), 0.0)

    @property
    def root_width(self) -> int:
        return self.values.shape[:2].numel() if self.coupled else len(self.diagonal)

    def root_matmul(self, noise: Tensor) -> Tensor:
        """Gives (`root_width`, k) white noise the covariance H."""
        if self.cells is None or not self.coupled:
            return weight_roots(self.diagonal) * noise
        noise = noise.reshape(len(self.values), -1, self.cells.stride, noise.shape[1]).transpose(1, 2)
        parts = (self._root.view(self._blocks.shape) @ noise).transpose(1, 2).flatten(1, 2).unbind(1)
        return torch.cat([self.cells.collect(component, part) for component, part in enumerate(parts)])

    @cached_property
    def _root(self) -> Tensor:
        values = self._blocks.detach().flatten(0, 1)
        sizes = values.diagonal(0, 1, 2).clamp_min(0).sqrt()
        inverse = 1 / sizes.where(sizes > 1e-100, torch.inf)
        unit = values * inverse[:, :, None] * inverse[:, None, :]
        root, failed = torch.linalg.cholesky_ex(unit + torch.diag_embed(torch.full_like(sizes, 1e-9)))
        if bool(failed.any()):  # Rounding has left some cell's matrix indefinite.
            eigenvalues, vectors = batched_eigh(values[failed > 0])
            root[failed > 0], sizes[failed > 0] = vectors * eigenvalues.clamp_min(0).sqrt()[:, None], 1
        return sizes[:, :, None] * root
