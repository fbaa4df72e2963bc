"""Test points as a linear function of the training locations plus a residual: f = mean + Rb + ε, Cov ε = Ξ."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.nn.functional import pad

from .._errors import require_memory
from .._progress import progress_bar
from ..backends import Pattern
from ..backends.pattern import require_tables
from ..krylov.cg import Closure
from ..latent import SparseFactor, SparseRows, predictive_conditionals
from ..operators.base import entries
from ..solvers.cholesky import CholeskyFactor
from .posterior import Posterior

_PAIRS_PER_CHUNK = 2**24
_MOST_KEPT = 200_000  # With more test points, R is computed anew for each use, so memory stays bounded.


class Projection(ABC):
    """Blocks of vectors are float64, with the test points in the order given. All is differentiable in `features`."""

    def __init__(self, posterior: Posterior, features: Tensor, coordinates: Tensor) -> None:
        self.posterior, self.features, self._coordinates = posterior, features, coordinates
        self._num_neighbors = posterior.num_neighbors

    @abstractmethod
    def matmul(self, x: Tensor) -> Tensor:
        """Rx."""

    @abstractmethod
    def t_matmul(self, x: Tensor) -> Tensor:
        """Rᵀx."""

    @abstractmethod
    def residual_matmul(self, x: Tensor) -> Tensor:
        """Ξx."""

    @abstractmethod
    def residual_root_matmul(self, x: Tensor) -> Tensor:
        """A root of Ξ times x."""

    @abstractmethod
    def variances(self) -> Tensor:
        """The diagonal of Ξ + R A⁻¹ Rᵀ."""

    def covariance_matmul(self, x: Tensor) -> Tensor:
        return self.residual_matmul(x) + self.matmul(self.posterior.covariance_matmul(self.t_matmul(x)))

    def _conditionals(self, pattern: Pattern, rows: Tensor) -> tuple[Tensor, Tensor]:
        points = torch.cat([self.posterior.points, self.features[rows]])
        return predictive_conditionals(self.posterior.covariance, points, pattern, self.posterior.jitter)


def _safe_root(variances: Tensor) -> Tensor:
    return variances.clamp_min(1e-200).sqrt()[:, None]


class _Chunk(NamedTuple):
    points: Tensor
    rows: SparseRows
    residual: Tensor

    def matmul(self, x: Tensor) -> Tensor:
        return self.rows.matmul(x)

    def quadratics(self, factor: SparseFactor | CholeskyFactor) -> Tensor:
        return factor.inverse_quadratics(self.rows)


class _OnObserved(Projection):
    """Each test point conditions on training locations alone, so R is sparse and Ξ diagonal."""

    def __init__(self, posterior: Posterior, features: Tensor, coordinates: Tensor) -> None:
        super().__init__(posterior, features, coordinates)
        m = min(self._num_neighbors, len(posterior.index))
        self._chunk_size = max(2 * _PAIRS_PER_CHUNK // (m * (m + 1)), 1)
        require_tables(min(self._chunk_size, len(features)), m)
        # Chunks of nearby points share most of their kernel values and ancestors.
        self._order = torch.from_numpy(posterior.index.nearest(coordinates, 1)[:, 0].argsort()).to(features.device)
        self._position = self._order.argsort()
        self._kept = list(self._compute()) if len(features) <= _MOST_KEPT else None

    def _compute(self) -> Iterator[_Chunk]:
        shown = self.posterior.options.progress and len(self.features) > _MOST_KEPT
        with progress_bar(shown, total=len(self.features), desc="Predicting", unit=" points", leave=False) as bar:
            for points in self._order.split(self._chunk_size):
                pattern = self.posterior.index.among_fixed(self._coordinates[points], self._num_neighbors)
                coefficients, residual = self._conditionals(pattern, points)
                yield _Chunk(points, SparseRows(pattern.neighbors, coefficients, pattern.offset), residual)
                bar.update(len(points))

    def _chunks(self) -> Iterator[_Chunk]:
        return self._compute() if self._kept is None else iter(self._kept)

    def _joined(self, parts: Iterator[Tensor]) -> Tensor:
        return torch.cat(list(parts))[self._position]

    @cached_property
    def _residual(self) -> Tensor:
        return self._joined(chunk.residual for chunk in self._chunks())

    def matmul(self, x: Tensor) -> Tensor:
        return self._joined(chunk.matmul(x) for chunk in self._chunks())

    def t_matmul(self, x: Tensor) -> Tensor:
        parts = (chunk.rows.matmul(x[chunk.points], transposed=True) for chunk in self._chunks())
        return sum(parts, next(parts))

    def residual_matmul(self, x: Tensor) -> Tensor:
        return self._residual[:, None] * x

    def residual_root_matmul(self, x: Tensor) -> Tensor:
        return _safe_root(self._residual) * x

    def variances(self) -> Tensor:
        estimator = self.posterior.estimator
        return self._joined(chunk.residual + estimator.variances(chunk) for chunk in self._chunks())


class _OnEveryObserved(_OnObserved):
    """With every training location a neighbour there is no approximation, and joint results use the exact, dense Ξ."""

    @cached_property
    def _dense_residual(self) -> Tensor:
        request = f"The exact joint covariance of {len(self.features):,} test points"
        require_memory(32 * len(self.features) ** 2, request, "Use PredictionOptions(condition_on='all')")
        kernel = self.posterior.covariance.dense
        residual = kernel(self.features, self.features) - self.matmul(kernel(self.posterior.points, self.features))
        return ((residual + residual.T) / 2).diagonal_scatter(self._residual)

    def residual_matmul(self, x: Tensor) -> Tensor:
        return self._dense_residual @ x

    def residual_root_matmul(self, x: Tensor) -> Tensor:
        variances = self.posterior.covariance.variances(self.features).detach()
        silent = variances == 0
        jitter = (max(1e-10, 10 * self.posterior.jitter) * variances).masked_fill(silent, 1)
        return psd_safe_cholesky(self._dense_residual + torch.diag(jitter)) @ x.masked_fill(silent[:, None], 0)


class _OnAll(Projection):
    """Test points also condition on earlier test points. They extend B by rows [B_po, B_p], and R = −B_p⁻¹B_po."""

    def __init__(self, posterior: Posterior, features: Tensor, coordinates: Tensor) -> None:
        super().__init__(posterior, features, coordinates)
        self._own, order = posterior.index.among_all(coordinates, self._num_neighbors)
        self._coefficients, self._residual = self._conditionals(self._own, order)
        self._order, self._position, self._n = order, order.argsort(), self._own.offset
        unlinked = Pattern(np.full((self._n, 1), -1, np.int32), features.device)
        self._link = self._extend(SparseFactor(unlinked, features.new_zeros(self._n, 1), features.new_ones(self._n)))

    def _extend(self, factor: SparseFactor) -> SparseFactor:
        """`factor` followed by the test points' rows, which get no variance of their own."""
        width = max(factor.values.shape[1], self._coefficients.shape[1])
        graphs = (
            np.pad(p.host, [(0, 0), (0, width - p.host.shape[1])], constant_values=-1)
            for p in (factor.pattern, self._own)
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
        return self._down(pad(self._residual, (self._n, 0))[:, None] * self._up(x))

    def residual_root_matmul(self, x: Tensor) -> Tensor:
        return self._down(pad(_safe_root(self._residual) * x, (0, 0, self._n, 0)))

    def quadratics(self, factor: SparseFactor | CholeskyFactor) -> Tensor:
        if isinstance(factor, SparseFactor):
            return self._inverse_diagonal(self._extend(factor))
        return self._by_columns(lambda x: self.matmul(factor.solve(self.t_matmul(x))))

    def _by_columns(self, matmul: Closure) -> Tensor:
        points = torch.arange(len(self._order), device=self._order.device)
        return entries(matmul, len(points), points, points)

    def variances(self) -> Tensor:
        if self._coefficients.requires_grad:  # Solves over ancestors have no gradient in the factor.
            return self._by_columns(self.covariance_matmul)
        residual = self._inverse_diagonal(self._link.with_scale(1 / pad(self._residual, (self._n, 0))))
        return residual + self.posterior.estimator.variances(self)


def project(posterior: Posterior, features: Tensor, coordinates: Tensor) -> Projection:
    """The projection that the posterior's options ask for."""
    if posterior.options.condition_on == "all":
        return _OnAll(posterior, features, coordinates)
    exact = posterior.num_neighbors >= len(posterior.index)
    return (_OnEveryObserved if exact else _OnObserved)(posterior, features, coordinates)
