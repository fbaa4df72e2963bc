"""One incomplete factor of Q + H for coupled components, on a pattern that is chosen by the sizes of its entries."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._errors import require_memory
from ...backends import Pattern, empty_like, is_remote
from ...backends.pattern import on_host
from ...backends.search.widening import widened
from ..latent import DefiniteMatrix, SparseFactor, SparseRows, Weights
from .protocol import CoupledPreconditioner
from .zirc import incomplete_cholesky

_ROWS_PER_TILE = 128
_WIDEST_ON_DEVICE = 64  # Its kernels take no longer rows.
_ARRAYS = 4  # Of the factor's size, while its pattern is chosen
# The size beyond which an entry is kept, in its two standard deviations, and the most that a row may add to B's
_RULE, _WIDER_RULE = (3e-3, 44), (1.5e-3, 68)
_EMPHASIS = 30.0  # So much smaller may be the entries of a group that has no part in the relaxation.


class Arrangement:
    """The order of the factor's rows, and a sign for each.

    Groups come first. Fields follow, one after another, or `interleaved` so that all go from coarse to fine together. A
    group with about as many levels as a field has locations is a nugget. It comes last, where it drops nothing.

    The signs are those of the mixture of components that the data see least, such as one field minus another. Dropped
    entries add up along that mixture, so it is the one that a relaxation must preserve. A nugget has no part in it.
    Nor have groups beside several interleaved fields. Any sign would be wrong for them, so they keep smaller entries.
    """

    def __init__(self, precision: SparseFactor, weights: Weights, interleaved: bool) -> None:
        parts, cells = precision.pattern.parts, weights.cells
        assert cells is not None
        longest = max((len(part) for part in parts if not part.is_diagonal), default=np.inf)
        ranks = [
            np.full(len(part), 2 if 2 * len(part) > longest else -1)
            if part.is_diagonal
            else interleaved * np.arange(len(part)) / len(part)
            for part in parts
        ]
        self.order = np.concatenate(ranks).argsort(kind="stable")
        self.position = self.order.argsort()
        starts = np.arange(0, len(self.order), _ROWS_PER_TILE) if interleaved else precision.pattern.tile_bounds[:-1]
        self.tiles = np.append(starts if interleaved else np.sort(self.position[starts]), len(self.order))
        totals = on_host(weights.totals())
        places, lengths = np.array([own[0] for own in ranks]), [len(part) for part in parts]
        is_aside = (places < 0) & (interleaved and (places == 0).sum() > 1)
        self._emphasis = np.repeat(np.where(is_aside, _EMPHASIS, 1.0), lengths)[self.order]
        signs, mixed = np.ones(len(parts)), np.flatnonzero((places < 2) & ~is_aside)
        sizes = np.sqrt(np.abs(totals.diagonal()[mixed])) + 1e-100
        signs[mixed] = np.where(np.linalg.eigh(totals[mixed][:, mixed] / sizes / sizes[:, None])[1][:, 0] < 0, -1, 1)
        self.signs = np.repeat(signs, lengths)[self.order]
        self._real = (neighbors := precision.pattern.host) >= 0
        self.prior_ends = self.position[self._real.nonzero()[0]], self.position[neighbors[self._real]]
        ends = [self.position[each] for each in cells.ends]
        self.coupling_ends = np.maximum(*ends), np.minimum(*ends)

    def pattern(self, precision: SparseFactor, weights: Weights, deviations: Tensor, wider: bool) -> "WidePattern":
        """B's entries and the largest others, given the latent values' marginal posterior standard deviations."""
        shape, (later, earlier) = (len(precision),) * 2, self.coupling_ends
        prior = scipy.sparse.csr_array((on_host(precision.values)[self._real], self.prior_ends), shape)
        signed = on_host(weights.couplings()) * self.signs[later] * self.signs[earlier]
        couplings = scipy.sparse.csr_array((signed, (later, earlier)), shape)
        d, diagonal, sizes = (on_host(each)[self.order] for each in (precision.scale, weights.diagonal, deviations))
        threshold, extra = _WIDER_RULE if wider else _RULE
        cap = (m := precision.values.shape[1]) + extra
        cap = min(cap, _WIDEST_ON_DEVICE) if is_remote(precision.scale) and 2 * m <= _WIDEST_ON_DEVICE else cap
        require_memory(
            8 * _ARRAYS * cap * len(precision), "The incomplete factor", "Give the model a block_size of fewer rows"
        )
        neighbors = widened(prior, couplings, d, diagonal, sizes * self._emphasis, threshold, cap)
        return WidePattern(self, neighbors, precision.pattern)


class WidePattern:
    """A factor's pattern under an `Arrangement`, with the places that B's entries and H's couplings have in it."""

    @torch.inference_mode(False)
    def __init__(self, arrangement: Arrangement, neighbors: np.ndarray, narrow: Pattern) -> None:
        (n, width), upload = neighbors.shape, narrow.upload
        self.pattern = Pattern(neighbors, narrow.device, tiles=arrangement.tiles)
        real = np.flatnonzero(neighbors >= 0)
        keys = real // width * n + neighbors.ravel()[real]

        def places(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            found = keys.searchsorted(wanted := rows * n + columns).clip(max=len(keys) - 1)
            return np.where(keys[found] == wanted, real[found], -1) if len(keys) else np.full(len(rows), -1)

        signs, ends = arrangement.signs, arrangement.coupling_ends
        self.order, self.position = upload(arrangement.order), upload(arrangement.position)
        self.signs = upload(signs)[:, None]
        self.sources, self.targets = upload(np.flatnonzero(narrow.host >= 0)), upload(places(*arrangement.prior_ends))
        kept = places(*ends)
        self.coupling_signs, self.ends = upload(signs[ends[0]] * signs[ends[1]]), [upload(each) for each in ends]
        self.coupling_places, self.is_dropped = upload(kept.clip(0)), upload(kept < 0)


class Rearranged(DefiniteMatrix):
    """P = ΠᵀFΠ, for a sparse `factor` F and the signed permutation Π of a `WidePattern`."""

    def __init__(self, factor: SparseFactor, wide: WidePattern) -> None:
        self._factor, self._wide = factor, wide

    def detach(self) -> "Rearranged":
        return Rearranged(self._factor.detach(), self._wide)

    def _inward(self, x: Tensor) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return x[self._wide.order] * self._wide.signs
        return torch.index_select(x, 0, self._wide.order, out=empty_like(x)).mul_(self._wide.signs)

    def _outward(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return (x * self._wide.signs)[self._wide.position]
        return torch.index_select(x.mul_(self._wide.signs), 0, self._wide.position, out=empty_like(x))

    def solve(self, x: Tensor) -> Tensor:
        return self._outward(self._factor.solve(self._inward(x)))

    def matmul(self, x: Tensor) -> Tensor:
        return self._outward(self._factor.matmul(self._inward(x)))

    def root_matmul(self, x: Tensor) -> Tensor:
        return self._outward(self._factor.root_matmul(self._inward(x)))

    def logdet(self) -> Tensor:
        return self._factor.logdet()

    def tangent(self, left: Tensor, right: Tensor) -> Tensor:
        inner = self._inward(left)
        return self._factor.tangent(inner, inner if right is left else self._inward(right))

    def inverse_covariances(self, columns: Tensor, values: Tensor) -> Tensor:
        return self._factor.inverse_covariances(*self._placed(columns, values))

    def _placed(self, columns: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        places = self._wide.position[columns.long()]
        return places.int(), values * self._wide.signs[places, 0]

    def in_own_order(self, rows: SparseRows) -> tuple[SparseFactor, SparseRows]:
        """F, and RΠᵀ for these rows R."""
        return self._factor, SparseRows(*self._placed(rows.columns, rows.values), rows.size)


@dataclass(frozen=True)
class CoupledIncompleteCholesky(CoupledPreconditioner):
    """One attempt at the factorisation. It raises `NotPSDError` if that breaks down."""

    wide: WidePattern
    relaxation: float = 0.0

    name = "zirc"
    differentiable = True
    sparse = True

    def build_coupled(self, precision: SparseFactor, weights: Weights) -> Rearranged:
        wide, shape = self.wide, self.wide.pattern.neighbors.shape
        a = precision.values.flatten().index_select(0, wide.sources)
        a = empty_like(wide.pattern.neighbors).zero_().view(-1).index_add_(0, wide.targets, a).view(shape)
        couplings, diagonal = weights.couplings() * wide.coupling_signs, weights.diagonal[wide.order]
        dropped = couplings * wide.is_dropped
        fill = empty_like(a).zero_().view(-1).index_add_(0, wide.coupling_places, couplings - dropped).view(shape)
        for end in wide.ends if self.relaxation else ():
            diagonal = diagonal.index_add(0, end, dropped, alpha=self.relaxation)
        prior = SparseFactor(wide.pattern, a, precision.scale[wide.order])
        factor = incomplete_cholesky(prior, diagonal, fill, relaxation=self.relaxation)
        if factor is None:
            raise NotPSDError("Incomplete Cholesky broke down. Use preconditioner='auto' or 'vadu'.")
        return Rearranged(factor, wide)
