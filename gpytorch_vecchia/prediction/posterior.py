"""The Gaussian posterior of the latent vector: all that predictions share."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..inference import Inference, LatentObservations, Start, settle_sites
from ..latent import Covariance, Geometry
from ..neighbors import NeighborIndex
from ..operators.base import columns_per_batch
from ..solvers import Solver
from ..solvers.accuracy import Accuracy
from ..solvers.selection import build_system
from ..solvers.solves import checked_solve, implicit_solve, posterior_draws
from ..solvers.system import LaplaceSystem
from .options import PredictionOptions
from .randomness import Randomness
from .variances import Estimator, LowRank, low_rank_estimator, make_estimator

_Built = TypeVar("_Built")


class Field(NamedTuple):
    """What projecting one covariance to test points needs."""

    covariance: Covariance
    points: Tensor  # Its features at the graph's locations
    jitter: float


@dataclass(frozen=True)
class NeighborLookup:
    """What finding neighbours in one graph needs."""

    index: NeighborIndex
    num_neighbors: int
    is_field: bool


def _lookup(geometry: Geometry, rows: Tensor, num_neighbors: int) -> NeighborLookup:
    silent = None if geometry.silent is None else geometry.silent[rows]
    index = NeighborIndex(geometry.keys[rows], geometry.coordinates(geometry.features[rows]), silent)
    return NeighborLookup(index, geometry.num_neighbors(num_neighbors), geometry.is_field)


class Posterior:
    """N(mode, A⁻¹) with A = Q + ZᵀWZ, detached from the model's parameters.

    Args:
        data: the observations, with a design that is detached from the parameters.
        geometries: the geometry of each of the design's graphs.
        num_neighbors: the model's, from which the default for test points follows.
    """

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
    ) -> None:
        self.design, self.options, self._seed = data.design, options, seed
        self.precision, jitters = data.design.precision()
        self.fields: dict[Covariance, Field] = {}
        graphs = {}
        for component, graph, jitter in zip(data.design.components, data.design.layout.graphs, jitters, strict=True):
            covariance, graphs[component.signature] = component.covariance, graph
            if covariance not in self.fields:
                self.fields[covariance] = Field(covariance, covariance.features[graph.rows], jitter)
        wanted = options.num_neighbors or 2 * num_neighbors
        self.lookups = {each.signature: _lookup(each, graphs[each.signature].rows, wanted) for each in geometries}
        mode, self.sites = settle_sites(kind, self.precision, data, solver, seed, Start())
        self.mode, self._weights = mode.value, data.pooled(self.sites.weights)
        self._choice, self._accuracy = solver.choice, solver.accuracy
        self._lock = threading.RLock()
        self._built: dict[tuple[Callable[..., Any], bool], Any] = {}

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

    def covariance_matmul(self, x: Tensor) -> Tensor:
        """A⁻¹x, or a low-rank estimator's stand-in for it. Differentiable in x."""
        if self.options.variance != "auto":
            return self._low_rank.matmul(x)
        batches = x.split(columns_per_batch(len(x)), 1)
        return torch.cat([implicit_solve(self.system, self._accuracy, batch) for batch in batches], 1)

    def rough_solve(self, x: Tensor, accuracy: Accuracy | None = None) -> Tensor:
        """A⁻¹x, accurately enough for random draws. `accuracy` replaces the one that the posterior was built with."""
        return checked_solve(self.system, self._rough(accuracy), x)

    def sample(self, count: int, random: Randomness, accuracy: Accuracy | None = None) -> Tensor:
        """(N, count) joint draws of the latent vector about its mode. `Projection.sample` takes them to new points."""
        return posterior_draws(self.system, self._rough(accuracy), lambda rows: random.normal(rows, count))

    def _rough(self, accuracy: Accuracy | None) -> Accuracy:
        accuracy = accuracy or self._accuracy
        return replace(accuracy, tolerance=accuracy.tolerance_or(1e-4))
