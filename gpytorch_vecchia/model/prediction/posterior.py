"""The Gaussian posterior of the latent vector: all that predictions share."""

import threading
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics.inference import Approximation, Inference, LatentObservations, Start, settle_sites
from ...numerics.inference.evidence import offset_evidence
from ...numerics.inference.laplace import tracked_mode
from ...numerics.inference.mode import Mode
from ...numerics.inference.response import responding
from ...numerics.inference.sites import tangent_sites
from ...numerics.latent import Geometry, Signature
from ...numerics.latent.screening import screenings
from ...numerics.neighbors import NeighborIndex
from ...numerics.operators.base import columns_per_batch
from ...numerics.solvers import Solver
from ...numerics.solvers.accuracy import Accuracy
from ...numerics.solvers.solves import checked_solve, implicit_solve
from ...numerics.solvers.whole import System
from .options import PredictionOptions
from .randomness import Randomness
from .variances import Estimator, LowRank, low_rank_estimator, make_estimator

_Built = TypeVar("_Built")
_MOST_INVERTED = 512  # Latent values
_MOST_NEIGHBORS, _MOST_IF_SMOOTH = 400, 80  # Of a test point, under "auto"


@dataclass(frozen=True)
class NeighborLookup:
    """What finding neighbours in one graph needs."""

    index: NeighborIndex
    num_neighbors: int
    is_field: bool
    is_exact: bool = False  # Whether the model is small, and takes all locations


def _lookup(geometry: Geometry, rows: Tensor, num_neighbors: int, is_exact: bool) -> NeighborLookup:
    silent = None if geometry.silent is None else geometry.silent[rows]
    index = NeighborIndex(
        geometry.keys[rows], geometry.coordinates(geometry.features[rows]), silent, geometry.has_areas
    )
    return NeighborLookup(index, geometry.num_neighbors(num_neighbors), geometry.is_field, is_exact)


def _inverse(system: System) -> Tensor:
    return system.solve(system.precision.dense.new_ones(len(system)).diag(), 1e-10, 1000).solution


def _dense_roots(system: System, error: float) -> tuple[Tensor | None, Tensor | None]:
    return system.border(error).roots()


def _tied_root(system: System) -> Tensor | None:
    return None if system.tied is None else system.tied.root


class Posterior:
    """N(mode, A⁻¹) with A = Q + ZᵀWZ, detached from the model's parameters.

    Args:
        data: the observations, with a design that is detached from the parameters.
        geometries: the geometry of each of the design's graphs.
        num_neighbors: the model's, from which the default for test points follows, or theirs in each graph.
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
        num_neighbors: int | dict[Signature, int],
        seed: int,
        start: Start,
    ) -> None:
        self.design, self.options, self._seed = data.design, options, seed
        self.precision, jitters = data.design.precision()
        self.fields = data.design.fields(jitters)
        mode, self.sites = settle_sites(kind, self.precision, data, solver, seed, start)
        self.mode, self._weights = mode.value, data.pooled(self.sites.weights)
        graphs = {c.signature: each for c, each in zip(data.design.components, data.design.layout.graphs, strict=True)}
        wanted = num_neighbors if isinstance(num_neighbors, dict) else self._widths(geometries, num_neighbors)
        self.lookups = {
            each.signature: _lookup(
                each, graphs[each.signature].rows, wanted[each.signature], self.precision.sparse is None
            )
            for each in geometries
        }
        self._choice, self._accuracy = solver.choice, solver.accuracy
        self._lock = threading.RLock()
        self._built: dict[tuple[Callable[..., Any], bool], Any] = {}

    def _widths(self, geometries: Sequence[Geometry], of_model: int) -> dict[Signature, int]:
        options = self.options
        wanted = {each.signature: options.least_neighbors(of_model) for each in geometries}
        most = max(_MOST_IF_SMOOTH if options.smooth else _MOST_NEIGHBORS, of_model)
        for field in screenings(self.design, self._weights, geometries) if options.num_neighbors == "auto" else ():
            key = field.geometry.signature
            wanted[key] = field.for_prediction(min(wanted[key], most), most)
        return wanted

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
        twin.fields, twin._weights = data.design.fields(jitters), data.pooled(weights)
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
    def system(self) -> System:
        return self._once(System.build, self.precision, self._weights, self._choice, None, "variances")

    @property
    def approximation(self) -> Approximation:
        return Approximation(self.design, self.mode, self.sites, self.system)

    @property
    def _low_rank(self) -> LowRank:
        return self._once(low_rank_estimator, self.system.sparse, self._for_draws, self.options, self._seed)

    def estimator(self, for_parts: bool) -> Estimator:
        """Of the sparse part's variances given the dense one: those of f, or its summands', which take more draws."""
        if self.options.variance != "auto":
            return self._low_rank
        for_parts = for_parts and len(self.design.components) > 1
        choices = self._for_draws, self.options, self._seed, for_parts
        return self._once(make_estimator, self.system.sparse, self.design, *choices, variant=for_parts)

    @property
    def dense_roots(self) -> tuple[Tensor | None, Tensor | None]:
        """As `Border.roots`."""
        return self._once(_dense_roots, self.system, self._accuracy.border_error(len(self.mode)) / 100)

    @property
    def tied_root(self) -> Tensor | None:
        """As `Tied.root`."""
        return self._once(_tied_root, self.system)

    def _dense_matmul(self, x: Tensor) -> Tensor:
        root, apart = self.dense_roots
        assert root is not None and apart is None
        return root @ (root.T @ x)

    @property
    def _for_draws(self) -> Accuracy:
        return replace(self._accuracy, tolerance=self._accuracy.probe_tolerance(len(self.mode)))

    def covariance_matmul(self, x: Tensor, roughly: bool = False) -> Tensor:
        """A⁻¹x, or a low-rank estimator's stand-in for it. Differentiable in x, and if it `is_tracked` in A."""
        if (sparse := self.precision.sparse) is None and self.design.by_output is None and not self.is_tracked:
            return self._dense_matmul(x)
        if self.options.variance != "auto" and sparse is not None and not self.is_tracked:
            own = pad(self._low_rank.matmul(x[: len(sparse)]), (0, 0, 0, len(x) - len(sparse)))
            own = own if (root := self.tied_root) is None else own - root @ (root.T @ x)
            return own + self._dense_matmul(x) if len(x) > len(sparse) else own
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
        return self.system.draws(self._rough, lambda rows: random.normal(rows, count))

    @property
    def _rough(self) -> Accuracy:
        return replace(self._accuracy, tolerance=self._accuracy.tolerance_or(1e-4))
