"""The Laplace posterior N(b*, A⁻¹) at the training locations: all that predictions share."""

import threading
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..inference import LatentObservations
from ..inference.mode import find_mode
from ..latent import Covariance, SparseFactor, prior_conditionals
from ..neighbors import NeighborGraph, NeighborIndex
from ..operators.base import columns_per_block
from ..solvers import Solver
from ..solvers.selection import build_system
from ..solvers.solves import checked_solve, implicit_solve
from ..solvers.system import LaplaceSystem
from .options import PredictionOptions
from .variances import Estimator, make_estimator


class Posterior:
    """Detached from the model's parameters, and found from a zero mode so that it ignores what ran before.

    Args:
        covariance: frozen, on the training rows.
        index: over the graph's locations.
        num_neighbors: the model's own.
    """

    @torch.no_grad()
    def __init__(
        self,
        covariance: Covariance,
        graph: NeighborGraph,
        index: NeighborIndex,
        data: LatentObservations,
        solver: Solver,
        options: PredictionOptions,
        num_neighbors: int,
        seed: int,
    ) -> None:
        self.covariance, self.index, self.options, self._seed = covariance, index, options, seed
        self.num_neighbors = options.num_neighbors or 2 * num_neighbors
        self.points = covariance.features[graph.rows]
        coefficients, variances, self.jitter = prior_conditionals(covariance, graph.pattern, graph.rows)
        self._precision = SparseFactor(graph.pattern, coefficients, 1 / variances)
        self.mode = find_mode(self._precision, data, solver, None).value
        self._weights = data.derivatives(self.mode)[2]
        self._choice, self._accuracy = solver.choice, solver.accuracy
        self._lock = threading.RLock()
        self._system: LaplaceSystem | None = None
        self._estimator: Estimator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def system(self) -> LaplaceSystem:
        with self._lock, torch.inference_mode(False), torch.no_grad():
            if self._system is None:
                self._system = build_system(self._precision, self._weights, self._choice)
            return self._system

    @property
    def estimator(self) -> Estimator:
        with self._lock, torch.inference_mode(False), torch.no_grad():
            if self._estimator is None:
                self._estimator = make_estimator(self.system, self._accuracy, self.options, self._seed)
            return self._estimator

    def covariance_matmul(self, x: Tensor) -> Tensor:
        """A⁻¹x, or the estimator's stand-in for it. Differentiable in x."""
        if self.options.variance != "auto":
            return self.estimator.matmul(x)  # type: ignore[attr-defined]
        blocks = x.split(columns_per_block(len(x)), 1)
        return torch.cat([implicit_solve(self.system, self._accuracy, block) for block in blocks], 1)

    def sample(self, count: int) -> Tensor:
        """(n, count) draws with covariance A⁻¹, from torch's generator."""
        noise = torch.randn(2 * len(self.mode), count, dtype=torch.float64, device=self.mode.device)
        accuracy = replace(self._accuracy, tolerance=self._accuracy.tolerance_or(1e-4))
        return checked_solve(self.system, accuracy, self.system.root_matmul(noise))
