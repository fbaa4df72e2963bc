"""One incomplete factor of Q + H for coupled components, on a pattern that is chosen by the sizes of its entries."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._errors import require_memory
from ...backends import Pattern, backend_for, compiled, empty_like, is_remote
from ...backends.packed import PackedPattern
from ...backends.pattern import on_host
from ...backends.search.widening import Harm, widened
from ..latent import DefiniteMatrix, SparseFactor, SparseRows, Weights
from ..latent.autograd import with_derivative
from .protocol import CoupledPreconditioner
from .zirc import incomplete_cholesky

_WIDEST_ON_DEVICE = 64  # Its kernels take no longer rows.
_LONGEST = 250  # For a packed row, so that a byte holds its places
_ARRAYS = 4  # Of the factor's size, while its pattern is chosen
# The harm beyond which an entry is kept, as `widened` measures it, and the most that a row adds to B's on average
_RULE, _INTERLEAVED_RULE = (3e-3, 44), (5e-3, 68)
_LARGE = 40_000  # With fewer latent values, an interleaved factor can afford a lower limit, by the root of their share.


def _fineness(field: Pattern) -> np.ndarray:
    """Each row's share of the way from coarse to fine. A tile's rows stay together, so threads can share the tiles."""
    bounds, rows = field.tile_bounds, np.arange(len(field))
    return np.where(rows < bounds[1], rows, np.repeat(bounds[:-1] + np.diff(bounds) / 2, np.diff(bounds))) / len(field)


class Arrangement:
    """The order of the factor's rows, and a sign for each.

    Groups come first. Fields follow, one after another, or `interleaved` so that all go from coarse to fine together. A
    group with about as many levels as a field has locations is a nugget. It comes last, where it drops nothing.

    The signs are those of the mixture of components that the data see least, such as one field minus another. Dropped
    entries add up along that mixture, so it is the one that a relaxation must preserve. A nugget has no part in it.
    Nor have groups beside several interleaved fields. They are the first `unrelaxed` rows.
    """

    def __init__(self, precision: SparseFactor, weights: Weights, interleaved: bool) -> None:
        parts, cells, self._interleaved = precision.pattern.parts, weights.cells, interleaved
        assert cells is not None
        longest = max((len(part) for part in parts if not part.is_diagonal), default=np.inf)
        ranks = [
            np.full(len(part), 2 if 2 * len(part) > longest else -1)
            if part.is_diagonal
            else interleaved * _fineness(part)
            for part in parts
        ]
        self.order = np.concatenate(ranks).argsort(kind="stable")
        self.position = self.order.argsort()
        self.tiles = np.append(np.sort(self.position[precision.pattern.tile_bounds[:-1]]), len(self.order))
        totals = on_host(weights.totals())
        places, lengths = np.array([own[0] for own in ranks]), [len(part) for part in parts]
        is_aside = (places < 0) & (interleaved and (places == 0).sum() > 1)
        self.unrelaxed = int(is_aside @ lengths)
        signs, mixed = np.ones(len(parts)), np.flatnonzero((places < 2) & ~is_aside)
        sizes = np.sqrt(np.abs(totals.diagonal()[mixed])) + 1e-100
        signs[mixed] = np.where(np.linalg.eigh(totals[mixed][:, mixed] / sizes / sizes[:, None])[1][:, 0] < 0, -1, 1)
        self.signs = np.repeat(signs, lengths)[self.order]
        self._real = (neighbors := precision.pattern.host) >= 0
        self.prior_ends = self.position[self._real.nonzero()[0]], self.position[neighbors[self._real]]
        ends = [self.position[each] for each in cells.ends]
        self.coupling_ends = np.maximum(*ends), np.minimum(*ends)

    def pattern(self, precision: SparseFactor, weights: Weights, draws: Tensor, caution: float) -> "WidePattern":
        """B's entries and the largest others, given draws from the posterior."""
        shape, (later, earlier) = (len(precision),) * 2, self.coupling_ends
        prior = scipy.sparse.csr_array((on_host(precision.values)[self._real], self.prior_ends), shape)
        signed = on_host(weights.couplings()) * self.signs[later] * self.signs[earlier]
        couplings = scipy.sparse.csr_array((signed, (later, earlier)), shape)
        d, diagonal, own = (on_host(each)[self.order] for each in (precision.scale, weights.diagonal, draws))
        threshold, extra = _INTERLEAVED_RULE if self._interleaved else _RULE
        threshold *= min(len(own) / _LARGE, 1) ** 0.5 if self._interleaved else 1
        cap = (m := precision.values.shape[1]) + extra
        cap = min(cap, _WIDEST_ON_DEVICE) if is_remote(precision.scale) and 2 * m <= _WIDEST_ON_DEVICE else cap
        require_memory(
            8 * _ARRAYS * cap * len(precision), "The incomplete factor", "Give the model a block_size of fewer rows"
        )
        harm = Harm.of(own * self.signs[:, None], threshold, self.unrelaxed if self._interleaved else len(own), caution)
        is_packed = backend_for(precision.scale) is compiled
        rows = widened(prior, couplings, d, diagonal, harm, self.unrelaxed, cap, max(cap, _LONGEST * is_packed))
        return WidePattern(self, *rows, precision.pattern, is_packed)


class WidePattern:
    """A factor's pattern under an `Arrangement`, with the places that B's entries and H's couplings have in it.

    Attributes:
        inward, outward: the signed permutation Π that takes a vector to the factor's rows, and its inverse.
    """

    @torch.inference_mode(False)
    def __init__(
        self, arrangement: Arrangement, columns: np.ndarray, counts: np.ndarray, narrow: Pattern, is_packed: bool
    ) -> None:
        n, upload = len(counts), narrow.upload
        if is_packed:
            self.pattern: Pattern = PackedPattern(columns, counts, arrangement.tiles)
            real = PackedPattern.slots(counts)
        else:
            neighbors = np.full((n, max(counts.max(), 1)), -1, np.int32)
            real = np.flatnonzero(np.arange(neighbors.shape[1]) < counts[:, None])
            neighbors.flat[real] = columns
            self.pattern = Pattern(neighbors, narrow.device, tiles=arrangement.tiles)
        self.pattern.unrelaxed = arrangement.unrelaxed
        keys = np.repeat(n * np.arange(n), counts) + columns

        def places(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
            found = keys.searchsorted(wanted := later * n + earlier).clip(max=len(keys) - 1)
            return np.where(keys[found] == wanted, real[found], -1) if len(keys) else np.full(len(later), -1)

        signs, ends = arrangement.signs, arrangement.coupling_ends
        self.order = upload(arrangement.order)
        self.inward, self.outward = (
            SparseRows(upload(rows.astype(np.int32))[:, None], upload(own)[:, None], n)
            for rows, own in ((arrangement.order, signs), (arrangement.position, signs[arrangement.position]))
        )
        self.sources, self.targets = upload(np.flatnonzero(narrow.host >= 0)), upload(places(*arrangement.prior_ends))
        kept = places(*ends)
        self.coupling_signs, self.ends = upload(signs[ends[0]] * signs[ends[1]]), [upload(each) for each in ends]
        self.coupling_places, self.is_dropped = upload(kept.clip(0)), upload(kept < 0)
        self.is_moved = upload((kept < 0) & (ends[1] >= arrangement.unrelaxed))

    def placed(self, values: Tensor, places: Tensor) -> Tensor:
        """The values on the pattern that are the sums of these at their flat `places`."""

        def summed() -> Tensor:
            result = empty_like(self.pattern.neighbors).zero_()
            result.view(-1).index_add_(0, places, values)
            return result

        return with_derivative(summed, lambda grad: [grad.take(places)], [values])


class Rearranged(DefiniteMatrix):
    """P = ΠᵀFΠ, for a sparse `factor` F and the signed permutation Π of a `WidePattern`."""

    def __init__(self, factor: SparseFactor, wide: WidePattern) -> None:
        self._factor, self._wide = factor, wide
        self._inward, self._outward = wide.inward.matmul, wide.outward.matmul

    def detach(self) -> "Rearranged":
        return Rearranged(self._factor.detach(), self._wide)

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
        outward, places = self._wide.outward, columns.long()
        return outward.columns[places, 0], values * outward.values[places, 0]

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
        wide = self.wide
        a = wide.placed(precision.values.flatten().index_select(0, wide.sources), wide.targets)
        couplings, diagonal = weights.couplings() * wide.coupling_signs, weights.diagonal[wide.order]
        fill = wide.placed(couplings.masked_fill(wide.is_dropped, 0), wide.coupling_places)
        for end in wide.ends if self.relaxation else ():
            diagonal = diagonal.index_add(0, end, couplings * wide.is_moved, alpha=self.relaxation)
        prior = SparseFactor(wide.pattern, a, precision.scale[wide.order])
        factor = incomplete_cholesky(prior, diagonal, fill, relaxation=self.relaxation)
        if factor is None:
            raise NotPSDError("Incomplete Cholesky broke down. Use preconditioner='auto' or 'vadu'.")
        return Rearranged(factor, wide)
