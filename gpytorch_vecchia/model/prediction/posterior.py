"""The Gaussian posterior of the latent vector: all that predictions share."""

import threading
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._errors import NonFiniteError, require_memory
from ...numerics.inference import Approximation, Inference, LatentObservations, Start, settle_sites
from ...numerics.inference.evidence import offset_evidence
from ...numerics.inference.laplace import tracked_mode
from ...numerics.inference.mode import Mode
from ...numerics.inference.response import responding
from ...numerics.inference.sites import tangent_sites
from ...numerics.latent import Covariance, Design, Geometry
from ...numerics.latent.neighbor_matrices import jittered_root
from ...numerics.latent.screening import screenings
from ...numerics.neighbors import NeighborIndex
from ...numerics.operators.base import columns_per_batch
from ...numerics.solvers import Solver
from ...numerics.solvers.accuracy import Accuracy
from ...numerics.solvers.selection import build_system
from ...numerics.solvers.solves import checked_solve, implicit_solve, posterior_draws
from ...numerics.solvers.system import LaplaceSystem
from .options import PredictionOptions
from .randomness import Randomness
from .variances import Estimator, LowRank, low_rank_estimator, make_estimator

_Built = TypeVar("_Built")
_NEARLY_ONE = 1 - 1e-5
_MOST_INVERTED = 512  # Latent values
_MOST_NEIGHBORS, _MOST_IF_SMOOTH = 400, 80  # Of a test point, under "auto"


@dataclass
class Field:
    """What projecting one covariance to test points needs."""

    covariance: Covariance
    points: Tensor  # Its features at the graph's locations
    jitter: float
    _root: tuple[Tensor, Tensor] | None = None

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """The kernel's matrix. GPyTorch's distances lose the digits of nearly equal points, so those go by pairs."""
        matrix = self.covariance.dense(first, second)
        if not bool(matrix.detach().sum().isfinite()):
            raise NonFiniteError("The kernel returned NaN or infinity at a test point. Check its parameters.")
        rows, columns = (matrix > _NEARLY_ONE * matrix.detach().max()).nonzero().T
        if not 0 < len(rows) <= 4 * sum(matrix.shape):  # Any more are those of a smooth kernel, or of a constant.
            return matrix
        exact = self.covariance.pairs(torch.cat([first, second]), rows, len(first) + columns)
        return matrix.index_put((rows, columns), exact[:-1])

    def root(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the kernel on all the locations, and its jitter. One without variance gets one."""
        if self._root is None:
            request = f"Conditioning on all of {len(self.points):,} locations"
            require_memory(48 * len(self.points) ** 2, request, "Lower the prediction's num_neighbors")
            with torch.inference_mode(False), torch.enable_grad():
                variances = self.covariance.variances(self.points)
                matrix = self.between(self.points, self.points).diagonal_scatter(variances + (variances == 0))
                self._root = jittered_root(matrix, self.jitter)
        return self._root


@dataclass(frozen=True)
class NeighborLookup:
    """What finding neighbours in one graph needs."""

    index: NeighborIndex
    num_neighbors: int
    is_field: bool


def _lookup(geometry: Geometry, rows: Tensor, num_neighbors: int) -> NeighborLookup:
    silent = None if geometry.silent is None else geometry.silent[rows]
    index = NeighborIndex(geometry.keys[rows], geometry.coordinates(geometry.features[rows]), silent)
    return NeighborLookup(index, geometry.num_neighbors(num_neighbors, len(rows)), geometry.is_field)


def _inverse(system: LaplaceSystem) -> Tensor:
    return system.approximation.solve(torch.ones_like(system.precision.scale).diag_embed())


def _fields(design: Design, jitters: list[float]) -> dict[Covariance, Field]:
    parts = zip((component.covariance for component in design.components), design.layout.graphs, jitters, strict=True)
    return {
        covariance: Field(covariance, covariance.features[graph.rows], jitter) for covariance, graph, jitter in parts
    }


class Posterior:
    """N(mode, A⁻¹) with A = Q + ZᵀWZ, detached from the model's parameters.

    Args:
        data: the observations, with a design that is detached from the parameters.
        geometries: the geometry of each of the design's graphs.
        num_neighbors: the model's, from which the default for test points follows.
    """

    is_tracked = False  # Whether it carries gradients in the parameters

    @torch.no_grad()
    def __init__(
        self,
        data: LatentObservations,
        geometries: Sequence[Geometry],
        kind: Inference,
        solver: Solver,
        options: PredictionOptions,
        num_neighbors: int,
        seed: int,
        start: Start,
    ) -> None:
        self.design, self.options, self._seed = data.design, options, seed
        self.precision, jitters = data.design.precision()
        self.fields = _fields(data.design, jitters)
        mode, self.sites = settle_sites(kind, self.precision, data, solver, seed, start)
        self.mode, self._weights = mode.value, data.pooled(self.sites.weights)
        graphs = {c.signature: each for c, each in zip(data.design.components, data.design.layout.graphs, strict=True)}
        wanted = dict.fromkeys(graphs, options.least_neighbors(num_neighbors))
        most = max(_MOST_IF_SMOOTH if options.smooth else _MOST_NEIGHBORS, num_neighbors)
        for field in screenings(data.design, self._weights, geometries) if options.num_neighbors == "auto" else ():
            key = field.geometry.signature
            wanted[key] = field.for_prediction(min(wanted[key], most), most)
        self.lookups = {
            each.signature: _lookup(each, graphs[each.signature].rows, wanted[each.signature]) for each in geometries
        }
        self._choice, self._accuracy = solver.choice, solver.accuracy
        self._lock = threading.RLock()
        self._built: dict[tuple[Callable[..., Any], bool], Any] = {}

    def tracking(
        self, read: Callable[[], LatentObservations], kind: Inference, solver: Solver, parameters: Sequence[Tensor]
    ) -> "Posterior":
        """The same posterior as a function of the `parameters`. Each call of `read` gives the data in a new graph."""
        data, twin, mode = read(), copy(self), Mode(self.mode, self.system.on_precision(), 0, True)
        twin._lock, twin._built, twin.design, twin.is_tracked = self._lock, self._built, data.design, True
        twin.precision, jitters = data.design.precision()
        pull = twin.precision.matmul(self.mode[:, None])[:, 0]
        if kind.uses_variances:
            evidence = partial(offset_evidence, read(), mode, self.sites, solver, self._seed)
            sites = responding(kind, self.sites, evidence, parameters, parameters).centred(data.latent(self.mode))
            residual = (data.by_location(sites.score) - pull)[:, None]
            twin.mode = implicit_solve(mode.system, self._accuracy, residual, self.mode[:, None])[:, 0]
            weights = sites.weights
        else:
            twin.mode = tracked_mode(data, mode, tangent_sites(data, self.mode), pull, solver)
            weights = data.derivatives(twin.mode)[2]
        twin.fields, twin._weights = _fields(data.design, jitters), data.pooled(weights)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_built": {}}  # The factors are large, so they are built again.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def _once(self, build: Callable[..., _Built], *arguments: Any, variant: bool = False) -> _Built:
        """The result of the first call of `build` in this `variant`, which all threads share."""
        with self._lock, torch.inference_mode(False), torch.no_grad():
            if (build, variant) not in self._built:
                self._built[build, variant] = build(*arguments)
            return self._built[build, variant]

    @property
    def system(self) -> LaplaceSystem:
        return self._once(build_system, self.precision, self._weights, self._choice, None, "variances")

    @property
    def approximation(self) -> Approximation:
        return Approximation(self.design, self.mode, self.sites, self.system)

    @property
    def _low_rank(self) -> LowRank:
        return self._once(low_rank_estimator, self.system, self._for_draws, self.options, self._seed)

    def estimator(self, for_parts: bool) -> Estimator:
        """Of the variances of f, or of its summands', which take more draws."""
        if self.options.variance != "auto":
            return self._low_rank
        for_parts = for_parts and len(self.design.components) > 1
        choices = self._for_draws, self.options, self._seed, for_parts
        return self._once(make_estimator, self.system, self.design, *choices, variant=for_parts)

    @property
    def _for_draws(self) -> Accuracy:
        return replace(self._accuracy, tolerance=self._accuracy.probe_tolerance(len(self.mode)))

    def covariance_matmul(self, x: Tensor, roughly: bool = False) -> Tensor:
        """A⁻¹x, or a low-rank estimator's stand-in for it. Differentiable in x, and if it `is_tracked` in A."""
        if self.options.variance != "auto" and not self.is_tracked:
            return self._low_rank.matmul(x)
        if len(x) <= _MOST_INVERTED and self.system.preconditioner.exact and not self.is_tracked:
            return self._once(_inverse, self.system) @ x
        accuracy = self._rough if roughly else self._accuracy

        def solve(batch: Tensor) -> Tensor:
            if not self.is_tracked:
                return implicit_solve(self.system, accuracy, batch)
            known = checked_solve(self.system, accuracy, batch.detach())
            return implicit_solve(self.system, accuracy, batch - self._weights.plus(self.precision, known), known)

        return torch.cat([solve(batch) for batch in x.split(columns_per_batch(len(x)), 1)], 1)

    def sample(self, count: int, random: Randomness) -> Tensor:
        """(N, count) joint draws of the latent vector about its mode. `Projection.sample` takes them to new points."""
        return posterior_draws(self.system, self._rough, lambda rows: random.normal(rows, count))

    @property
    def _rough(self) -> Accuracy:
        return replace(self._accuracy, tolerance=self._accuracy.tolerance_or(1e-4))
