"""One component at test points: Rb + ε, linear in its values at the training locations, with Cov ε = Ξ."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import require_neighbor_work
from ..._progress import progress_bar
from ...backends import Pattern, backend_for, compiled, is_remote
from ...backends.pattern import require_tables
from ...numerics.latent import Field, SparseFactor, SparseRows, predictive_conditionals
from ...numerics.latent.neighbor_matrices import jittered_root
from .draws import PointFunction
from .options import PredictionOptions
from .posterior import NeighborLookup

_PAIRS_PER_CHUNK = 2**24
_ALL_IF_SMOOTH = 512  # Training locations
MOST_KEPT = 400_000  # With more test points, R is computed anew for each use, so memory stays bounded.
_NEGLIGIBLE = 1e-12  # An ancestor's share of a variance. Six digits of that remain in the worst row.
_ROWS_IN_CACHE = 8192


class Search:
    """The neighbours of some test points in one graph. All covariances on that graph share them, and their pairs."""

    def __init__(self, lookup: NeighborLookup, coordinates: Tensor, options: PredictionOptions) -> None:
        self.lookup, self._coordinates, self.options = lookup, coordinates, options
        self.keeps = len(coordinates) <= MOST_KEPT
        self._patterns: dict[int, Pattern] = {}

    @property
    def takes_all(self) -> bool:
        """Whether every training location is a neighbour."""
        if self.lookup.is_exact:
            return True
        most = max(self.lookup.num_neighbors, _ALL_IF_SMOOTH * bool(self.options.smooth))
        return self.lookup.is_field and len(self.lookup.index) <= most and len(self.lookup.index.points) <= 4 * most

    def nearest(self, points: Tensor, m: int) -> Tensor:
        return torch.from_numpy(self.lookup.index.nearest(self._coordinates[points], m)).long().to(points.device)

    @cached_property
    def order(self) -> Tensor:
        """Nearby points, which share most of their kernel values and ancestors, are consecutive in this order."""
        if self.takes_all or len(self._coordinates) == 1:
            return torch.arange(len(self._coordinates), device=self._coordinates.device)
        return torch.from_numpy(self.lookup.index.places(self._coordinates).argsort()).to(self._coordinates.device)

    def among_fixed(self) -> Iterator[tuple[Tensor, Pattern]]:
        """Chunks of points, with their neighbours among the training locations."""
        m = min(self.lookup.num_neighbors, len(self.lookup.index))
        size = max(2 * _PAIRS_PER_CHUNK // (m * (m + 1)), 1)
        require_tables(min(size, len(self.order)), m)
        require_neighbor_work(len(self.order), m)
        for i, points in enumerate(self.order.split(size)):
            pattern = self._patterns.get(i) or self.lookup.index.among_fixed(self._coordinates[points], m)
            self._patterns.update({i: pattern} if self.keeps else {})
            yield points, pattern

    @cached_property
    def among_all(self) -> tuple[Pattern, Tensor]:
        return self.lookup.index.among_all(self._coordinates, self.lookup.num_neighbors)

    def release(self) -> None:
        """Drop the tables, once every covariance has had them."""
        self._patterns.clear()


class Projection(ABC):
    """Vectors are float64, with the test points in the order given. All is differentiable in `features`."""

    def __init__(self, field: Field, features: Tensor, search: Search) -> None:
        self.field, self.features, self.search = field, features, search
        self.is_tracked = torch.is_grad_enabled()  # What is kept must carry gradients, even if first needed without.

    @abstractmethod
    def matmul(self, x: Tensor) -> Tensor:
        """Rx."""

    @abstractmethod
    def t_matmul(self, x: Tensor) -> Tensor:
        """Rᵀx."""

    @abstractmethod
    def own_noise(self, x: Tensor) -> Tensor:
        """A root of Ξ times x, with no correlation but that of points which condition on each other."""

    @abstractmethod
    def residual_variances(self) -> Tensor:
        """The diagonal of Ξ."""

    @abstractmethod
    def quadratics(self, factor: SparseFactor) -> Tensor:
        """The diagonal of R factor⁻¹ Rᵀ."""

    @abstractmethod
    def sparse(self) -> SparseRows | None:
        """R, if it is sparse. If not, `residual_variances` and `quadratics` have no gradient."""

    def by_point(self, function: PointFunction) -> Tensor:
        """For a `function` that is given the product with any of R's rows, and has a result for each of those."""
        return function(self.matmul)

    def dense(self) -> Tensor:
        """R."""
        return self.t_matmul(self.features.new_ones(len(self.features)).diag_embed()).T

    def _conditionals(self, pattern: Pattern, rows: Tensor) -> tuple[Tensor, Tensor]:
        points = torch.cat([self.field.points, self.features[rows]])
        return predictive_conditionals(self.field.covariance, points, pattern, self.field.jitter)


def _safe_root(variances: Tensor) -> Tensor:
    return variances.clamp_min(1e-200).sqrt()[:, None]


class _Chunk(NamedTuple):
    points: Tensor
    rows: SparseRows
    residual: Tensor


class _OnObserved(Projection):
    """Each test point conditions on training locations alone, so R is sparse and a point's moments are its own."""

    def __init__(self, field: Field, features: Tensor, search: Search) -> None:
        super().__init__(field, features, search)
        self._position = search.order.argsort()
        self._kept = list(self._compute()) if search.keeps else None

    def _compute(self) -> Iterator[_Chunk]:
        shown = self.search.options.progress and not self.search.keeps
        with progress_bar(shown, total=len(self.features), desc="Predicting", unit=" points", leave=False) as bar:
            for points, pattern in self.search.among_fixed():
                coefficients, residual = self._conditionals(pattern, points)
                yield _Chunk(points, SparseRows(pattern.neighbors, coefficients, pattern.offset), residual)
                bar.update(len(points))

    def _chunks(self) -> Iterator[_Chunk]:
        return self._compute() if self._kept is None else iter(self._kept)

    def _joined(self, parts: Iterator[Tensor]) -> Tensor:
        return next(parts) if len(self._position) == 1 else torch.cat(list(parts))[self._position]

    @cached_property
    def _residual(self) -> Tensor:
        with torch.set_grad_enabled(self.is_tracked):
            return self._joined(chunk.residual for chunk in self._chunks())

    def matmul(self, x: Tensor) -> Tensor:
        return self._joined(chunk.rows.matmul(x) for chunk in self._chunks())

    def t_matmul(self, x: Tensor) -> Tensor:
        parts = (chunk.rows.matmul(x[chunk.points], transposed=True) for chunk in self._chunks())
        return sum(parts, next(parts))

    def own_noise(self, x: Tensor) -> Tensor:
        return _safe_root(self._residual) * x

    def residual_variances(self) -> Tensor:
        return self._residual

    def quadratics(self, factor: SparseFactor) -> Tensor:
        def of(rows: SparseRows) -> Tensor:
            takes_all = rows.values.requires_grad or backend_for(rows.values) is not compiled
            return (
                factor.inverse_quadratics(rows)
                if takes_all
                else factor.pruned_quadratics(rows, _NEGLIGIBLE, in_order=True)
            )

        return self._joined(of(chunk.rows) for chunk in self._chunks())

    def by_point(self, function: PointFunction) -> Tensor:
        def parts(rows: SparseRows) -> Iterator[SparseRows]:
            return (rows.select(slice(start, start + size)) for start in range(0, len(rows.values), size))

        size = len(self.features) if is_remote(self.features) else _ROWS_IN_CACHE
        return self._joined(function(part.matmul) for chunk in self._chunks() for part in parts(chunk.rows))

    def sparse(self) -> SparseRows:
        return self._rows

    @cached_property
    def _rows(self) -> SparseRows:
        with torch.set_grad_enabled(self.is_tracked):
            self._kept = self._kept or list(self._compute())  # They take no more room than the result.
            columns, values, sizes, _, fulls = zip(*(chunk.rows for chunk in self._kept), strict=True)
            return SparseRows(self._joined(iter(columns)), self._joined(iter(values)), sizes[0], is_full=fulls[0])

    def dense(self) -> Tensor:
        columns, values, size, *_ = self.sparse()
        return values.new_zeros(len(values), size).scatter_add(1, columns.long(), values)


class _OnEveryObserved(_OnObserved):
    """With every training location a neighbour there is no approximation, and one factorisation serves all points."""

    def _compute(self) -> Iterator[_Chunk]:
        field, n = self.field, len(self.field.points)
        root, jitter = field.root()
        columns = torch.arange(n, dtype=torch.int32, device=root.device)
        for points in self.search.order.split(max(_PAIRS_PER_CHUNK // n, 1)):
            half = torch.linalg.solve_triangular(root, field.between(field.points, self.features[points]), upper=False)
            values = torch.linalg.solve_triangular(root.T, half, upper=True).T.contiguous()
            residual = field.covariance.variances(self.features[points]) * (1 + jitter) - half.square().sum(0)
            rows = SparseRows(columns.repeat(len(points), 1), values, n, is_full=True)
            yield _Chunk(points, rows, residual.clamp_min(0))

    def dense(self) -> Tensor:
        return self.sparse().values


class _Blended(_OnObserved):
    """Continuous in the test points. Beyond the m most correlated neighbours, the next m / 2 fade out.

    That averages the predictors from the first k, with weights that vanish where the k-th and the next change places.
    """

    def _compute(self) -> Iterator[_Chunk]:
        field, n, m = self.field, len(self.field.points), self.search.lookup.num_neighbors
        most = min(m + m // 2 + 2, len(self.search.lookup.index))
        variances = field.covariance.variances(field.points)
        variances = variances.masked_fill(variances == 0, 1)
        for points in self.search.order.split(max(_PAIRS_PER_CHUNK // 8 // most**2, 1)):
            columns, own = self.search.nearest(points, most), self.features[points]
            tests = n + torch.arange(len(own), device=own.device).repeat_interleave(most)
            across = field.covariance.pairs(torch.cat([field.points, own]), tests, columns.flatten())[:-1].view(
                -1, most
            )
            nearness, order = (across.abs() / variances[columns].sqrt()).sort(descending=True, stable=True)
            columns, across, beyond = columns.gather(1, order), across.gather(1, order), nearness - nearness[:, -1:]
            fading = ((beyond + 1e-100) / (beyond[:, m - 1 : m] + 1e-100)).clamp_max(1)[:, :, None]
            matrices = field.covariance.among(field.points, columns)
            root, jitter = jittered_root(matrices + variances[columns].diag_embed(), max(field.jitter, 1e-10))
            half = torch.linalg.solve_triangular(root, across[:, :, None], upper=False)
            values = torch.linalg.solve_triangular(root.mT, fading * half, upper=True)[:, :, 0].contiguous()
            explained = (fading * (2 - fading) * half.square()).sum((1, 2))
            residual = field.covariance.variances(own) * (1 + jitter) - explained
            yield _Chunk(points, SparseRows(columns.int(), values, n), residual.clamp_min(0))


class OnAll(Projection):
    """Test points also condition on earlier test points. They extend B by rows [B_po, B_p], and R = −B_p⁻¹B_po."""

    def __init__(self, field: Field, features: Tensor, search: Search) -> None:
        super().__init__(field, features, search)
        self._own, order = search.among_all
        self._coefficients, self._residual = self._conditionals(self._own, order)
        self._order, self._position, self._n = order, order.argsort(), self._own.offset
        unlinked = Pattern(np.full((self._n, 1), -1, np.int32), features.device)
        self._link = self._extend(SparseFactor(unlinked, features.new_zeros(self._n, 1), features.new_ones(self._n)))

    def _extend(self, factor: SparseFactor) -> SparseFactor:
        """`factor` followed by the test points' rows, which get no variance of their own."""
        width = max(factor.values.shape[1], self._coefficients.shape[1])
        graphs = (
            np.pad(p.host, [(0, 0), (0, width - p.width)], constant_values=-1) for p in (factor.pattern, self._own)
        )
        values = torch.cat([pad(part, (0, width - part.shape[1])) for part in (factor.values, self._coefficients)])
        scale = pad(factor.scale, (0, len(self._order)), value=torch.inf)
        return SparseFactor(Pattern(np.concatenate(list(graphs)), values.device), values, scale)

    def _down(self, x: Tensor) -> Tensor:
        return self._link.triangular_solve(x)[self._n :][self._position]

    def _up(self, x: Tensor) -> Tensor:
        return self._link.triangular_solve(pad(x[self._order], (0, 0, self._n, 0)), transposed=True)

    def _inverse_diagonal(self, extended: SparseFactor) -> Tensor:
        rows = (self._n + self._position).int()[:, None]
        return extended.inverse_quadratics(SparseRows(rows, self.features.new_ones(rows.shape), len(extended)))

    def matmul(self, x: Tensor) -> Tensor:
        return self._down(pad(x, (0, 0, 0, len(self._order))))

    def t_matmul(self, x: Tensor) -> Tensor:
        return self._up(x)[: self._n]

    def residual_matmul(self, x: Tensor) -> Tensor:
        """Ξx."""
        return self._down(pad(self._residual, (self._n, 0))[:, None] * self._up(x))

    def own_noise(self, x: Tensor) -> Tensor:
        return self._down(pad(_safe_root(self._residual) * x, (0, 0, self._n, 0)))

    def quadratics(self, factor: SparseFactor) -> Tensor:
        return self._inverse_diagonal(self._extend(factor))

    def residual_variances(self) -> Tensor:
        return self._inverse_diagonal(self._link.with_scale(1 / pad(self._residual, (self._n, 0))))

    def sparse(self) -> None:
        return None


def project(field: Field, features: Tensor, search: Search) -> Projection:
    """The projection that the options ask for. Levels of a group are independent, so for them all are the same."""
    lookup = search.lookup
    if lookup.is_field and search.options.condition_on == "all" and not lookup.is_exact:
        return OnAll(field, features, search)
    if search.takes_all:
        return _OnEveryObserved(field, features, search)
    return (_Blended if lookup.is_field and search.options.smooth else _OnObserved)(field, features, search)
