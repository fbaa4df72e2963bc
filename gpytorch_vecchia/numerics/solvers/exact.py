"""The exact sparse Cholesky factor of Q + H, on the host, as a preconditioner that leaves nothing to iterate on."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._errors import require_memory
from ...backends import Pattern, backend_for
from ...backends.compiled import supernodal
from ...backends.compiled.regression import residual_covariances
from ...backends.compiled.simd import LANES
from ...backends.search.dissection import Dissection, flat_places
from ..latent import Cells, DefiniteMatrix, SparseFactor, Weights
from ..latent.autograd import with_derivative
from ..latent.definite import covariances_from
from ..latent.plan import Diagonals
from ..neighbors.graph import on_host
from ..preconditioners.protocol import CoupledPreconditioner


class _Factored(NamedTuple):
    entries: Tensor
    diagonals: Diagonals
    factor: supernodal.Factor
    inverse: list[Tensor]  # At the matrix's own entries, once that is known


class _Structure:
    """All that follows from the positions of the matrix's entries: Q's pairs, H's couplings, and then the diagonal."""

    def __init__(self, dissection: Dissection, first: np.ndarray, second: np.ndarray) -> None:
        require_memory(24 * dissection.entries, "The Cholesky factor with its inverse", "Use IterativeSolver()")
        self.position, self.nodes = dissection.supernodes()
        self.order, self.work = self.position.argsort(), dissection.work
        ends = (np.append(self.position[each], self.position) for each in (first, second))
        self.places = flat_places(self.nodes, *ends)
        self.pivot_lanes = self.places[len(first) :] % LANES
        self.plans: dict[int, tuple] = {}
        self.last: _Factored | None = None

    def plan(self, downward: bool) -> supernodal.Plan:
        if (threads := torch.get_num_threads()) not in self.plans:
            self.plans[threads] = supernodal.plans_for(self.nodes, self.work)
        return self.plans[threads][downward]


class Analysis:
    """The count of a factorisation's work, up to the `most` that is of interest."""

    def __init__(self, pattern: Pattern, cells: Cells | None, most: float) -> None:
        first, second = (on_host(each) for each in (pattern.pairs.first, pattern.pairs.second))
        is_padding = np.append(pattern.host.ravel() < 0, np.zeros(len(first) - len(pattern) * pattern.width, bool))
        self._ends = first, np.where(is_padding, first, second)
        if cells is not None:
            self._ends = np.append(self._ends[0], cells.ends[0]), np.append(self._ends[1], cells.ends[1])
        graphs = dict.fromkeys(pattern.parts)
        offsets = dict(zip(graphs, np.cumsum([0, *map(len, graphs)]), strict=False))
        nodes = np.concatenate([offsets[part] + np.arange(len(part)) for part in pattern.parts])
        self._dissection, self.most = Dissection(nodes, *self._ends, most), most
        self.work = self._dissection.work
        if self.work > most:
            del self._dissection, self._ends

    @cached_property
    def structure(self) -> _Structure:
        return _Structure(self._dissection, *self._ends)


def analysis_of(precision: SparseFactor, weights: Weights, most: float = math.inf) -> Analysis:
    """It is made once, and kept for as long as the graphs are."""
    cells = weights.cells if weights.coupled else None
    known = weights.plan.analysis
    if known is None or known.most < min(known.work, most):
        known = weights.plan.analysis = Analysis(precision.pattern, cells, most)
    return known


class CholeskyFactor(DefiniteMatrix):
    """A = LLᵀ in a nested-dissection order.

    Attributes:
        rounding: about how much of the log-determinant is lost by forming A, where Q's entries dwarf the pivots.
    """

    def __init__(self, precision: SparseFactor, weights: Weights, may_be_stale: bool = False) -> None:
        self._precision, self.weights, self._couplings = precision, weights, weights.couplings()
        self._structure = structure = analysis_of(precision, weights).structure
        last = structure.last
        if last is None or not (may_be_stale and last.diagonals.are_near(precision.scale, weights.diagonal)):
            last = structure.last = self._factored()
        self._factor, self._inverse = last.factor, last.inverse
        self._pivots = self._factor.corners[structure.position, structure.pivot_lanes] ** 2
        self.rounding = float(np.finfo(float).eps * (last.entries[-len(precision) :].numpy() / self._pivots).sum())

    @torch.no_grad()
    def _factored(self) -> _Factored:
        precision, weights, structure = self._precision, self.weights.diagonal, self._structure
        a, scaled = precision.values, precision.scale[:, None] * precision.values
        pairs = backend_for(a).add_to_pairs(precision.pattern, scaled / 2, a, -scaled)[:-1]
        entries = torch.cat([pairs, self._couplings, precision.diagonal() + weights]).cpu()
        if (last := structure.last) is not None and torch.equal(last.entries, entries):
            return last
        structure.last = last = None  # Its memory is free before the next is filled.
        factor = supernodal.factorise(
            structure.nodes, structure.plan(downward=False), structure.places, entries.numpy()
        )
        if factor is None:
            raise NotPSDError(
                "W + BᵀD⁻¹B is too ill-conditioned to form and factor. Use IterativeSolver(), which need not."
            )
        return _Factored(entries, Diagonals.kept(precision.scale, weights), factor, [])

    def _solved(self, x: Tensor, forward: bool) -> Tensor:
        structure = self._structure
        result = supernodal.solve(structure.nodes, self._factor, on_host(x)[structure.order], forward)
        return torch.from_numpy(result[structure.position]).to(x.device)

    def solve(self, x: Tensor) -> Tensor:
        return self._solved(x, forward=True)

    def matmul(self, x: Tensor) -> Tensor:
        return self.weights.plus(self._precision, x)

    def root_matmul(self, x: Tensor) -> Tensor:
        return self.matmul(self._solved(x, forward=False))

    def logdet(self) -> Tensor:
        inputs = self._precision.values, self._precision.scale, self.weights.diagonal, self._couplings
        value = torch.as_tensor(np.log(self._pivots).sum(), device=self._couplings.device)
        return with_derivative(value.detach, self._logdet_gradient, inputs)

    def _logdet_gradient(self, grad: Tensor) -> tuple[Tensor | None, ...]:
        """In a, 1/D, H's diagonal and H's couplings, from the entries of A⁻¹ where A has its own."""
        structure, a, d = self._structure, self._precision.values, self._precision.scale
        if not self._inverse:
            inverse = supernodal.selected_inverse(structure.nodes, structure.plan(downward=True), self._factor)
            self._inverse.append(torch.from_numpy(inverse).take(torch.from_numpy(structure.places)))
        sizes = [len(structure.places) - len(self._couplings) - len(d), len(self._couplings), len(d)]
        pairs, couplings, diagonal = (self._inverse[0].to(a.device) * grad).split(sizes)
        if not (a.requires_grad or d.requires_grad):
            return None, None, diagonal, 2 * couplings
        rest = residual_covariances(self._precision.pattern, pairs, diagonal, a)  # Row i of BA⁻¹ at its neighbours
        own = diagonal - (a * (pairs[: a.numel()].view_as(a) + rest)).sum(1)
        return -2 * d[:, None] * rest, own, diagonal, 2 * couplings

    def inverse_covariances(self, columns: Tensor, values: Tensor) -> Tensor:
        if not (values.requires_grad and torch.is_grad_enabled()):
            places, nodes = self._structure.position[on_host(columns)], self._structure.nodes
            result = supernodal.inverse_quadratics(nodes, self._factor, places, on_host(values))
            return torch.from_numpy(result).to(values.device)
        solved = []
        for own, entries in zip(*(each.detach().split(256) for each in (columns.long(), values)), strict=True):
            dense = entries.new_zeros(*entries.shape[:2], len(self._pivots)).scatter_add_(2, own, entries)
            dense = self.solve(dense.flatten(0, 1).T).T.reshape(dense.shape)
            solved.append(dense.gather(2, own.flatten(1)[:, None].expand(-1, own.shape[1], -1)))
        return covariances_from(values, torch.cat(solved))


class Exact(CoupledPreconditioner):
    """If it `may_be_stale`, the last factor of a nearby matrix will do, which serves solves and nothing else."""

    name = "cholesky"
    differentiable = True
    exact = True

    def __init__(self, may_be_stale: bool = False) -> None:
        self.exact = not may_be_stale

    def build_coupled(self, precision: SparseFactor, weights: Weights) -> CholeskyFactor:
        return CholeskyFactor(precision, weights, may_be_stale=not self.exact)
