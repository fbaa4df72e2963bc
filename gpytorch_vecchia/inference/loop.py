"""The one loop over sites, which updates all of them at once.

Newton's method comes first, and gives the sites that touch each row's likelihood at the mode. A kind of inference that
uses variances goes on from there in sweeps. A sweep estimates the cavity variances, which is the costly part, and then
updates the sites and the means a few times with those held fixed.
"""

import math
from typing import cast

import torch
from torch import Tensor

from .._errors import NonFiniteError
from .._warnings import quietly, warn_numerical
from ..latent import SparseFactor
from ..solvers import Solver
from ..solvers.system import LaplaceSystem
from .latent_observations import LatentObservations
from .marginals import cavity_variances, marginal_variances
from .mode import Mode, find_mode
from .sites import Inference, Sites, Start, tangent_sites

_MAX_SWEEPS = 60
_WARM_SWEEPS = 15
_FREE_SWEEPS = 4  # After these the preconditioner's recipe stays, since a change would move the variances' noise.
_UPDATES = 4  # In a sweep


def settle_sites(
    kind: Inference, precision: SparseFactor, data: LatentObservations, solver: Solver, seed: int, start: Start
) -> tuple[Mode, Sites]:
    """The posterior mean and the sites. Only sites at the mode carry a gradient, which holds the mode fixed."""
    if kind.uses_variances:
        return _settle(kind, precision, data, solver, seed, start)
    mode = find_mode(precision, data, solver, start.b)
    return mode, tangent_sites(data, mode.value)


@torch.no_grad()
def _settle(
    kind: Inference, precision: SparseFactor, data: LatentObservations, solver: Solver, seed: int, start: Start
) -> tuple[Mode, Sites]:
    """From the `start` if its sites settle soon, and else from the mode."""
    loop, sweeps = _Loop(kind, precision, data, solver, seed), 0
    if start.b is not None and start.sites is not None:
        system = solver.newton_system(precision, data.pooled(start.sites.weights), None)
        b, sites = loop.solve(system, start.b, start.sites.centred(data.latent(start.b)))
        if math.isfinite(data.rows.trial_log_prob(sites.centre)):
            mode, sites = loop.sweep(system, b, sites, _WARM_SWEEPS)
            if mode.converged:
                return mode, sites
            sweeps = mode.iterations
    with quietly():
        mode = find_mode(precision, data, solver, None)
    mode, sites = loop.sweep(mode.system, mode.value, tangent_sites(data, mode.value), _MAX_SWEEPS)
    if not bool((mode.value.sum() + sites.weights.sum()).isfinite()):
        raise NonFiniteError(f"The sites of {kind.title} diverged. Start with a smaller output scale, as `fit` does.")
    if not mode.converged:
        warn_numerical(
            f"The sites of {kind.title} did not settle in {mode.iterations} sweeps, so the result is unreliable. "
            "Raise the solver's max_iterations, or use inference='laplace'."
        )
    return mode._replace(iterations=mode.iterations + sweeps), sites


class _Loop:
    def __init__(
        self, kind: Inference, precision: SparseFactor, data: LatentObservations, solver: Solver, seed: int
    ) -> None:
        self._kind = kind
        self._precision, self._data, self._solver, self._seed = precision, data, solver, seed
        self._prior, n = data.design.prior_variances()[:, 0, 0], len(data.mean)
        # The root mean square change, in posterior standard deviations, at which the sites count as settled. Small
        # problems can afford more digits.
        self._tolerance = max(min(1e-8 * n**1.5, 1e-3, solver.accuracy.tolerance_or(1e-3)), 1e-7)
        self._solved = True

    def solve(self, system: LaplaceSystem, b: Tensor, sites: Sites) -> tuple[Tensor, Sites]:
        """The posterior mean under `sites`, which are centred at b, and the same sites centred there."""
        residual = self._data.by_location(sites.score)[:, None] - self._precision.matmul(b[:, None])
        result = system.reweighted(self._data.pooled(sites.weights)).solve(
            residual, 0.01, self._solver.accuracy.iterations
        )
        self._solved, b = result.converged, b + result.solution[:, 0]
        return b, sites.centred(self._data.latent(b))

    def _update(self, system: LaplaceSystem, b: Tensor, sites: Sites, damping: float) -> tuple[Tensor, Sites, float]:
        """Update every site and the mean, and say how far that was from leaving them alone."""
        updated, mismatch = self._kind.update(self._data.rows, sites, damping)
        b, updated = self.solve(system, b, updated)
        moved = (updated.centre - sites.centre) / sites.deviations / damping
        return b, updated, float((mismatch + moved.square()).mean().sqrt())

    def sweep(self, system: LaplaceSystem, b: Tensor, sites: Sites, most: int) -> tuple[Mode, Sites]:
        damping, before, choices = 1.0, math.inf, (self._solver.choice, self._solver.accuracy, self._seed)
        last_step: Tensor | None = None
        for sweep in range(1, most + 1):
            hint = system.preconditioner if sweep > _FREE_SWEEPS else None
            variances, system, converged = marginal_variances(
                self._precision, self._data, sites.weights, *choices, hint
            )
            cavity = cavity_variances(variances, sites.weights, self._prior)
            old = sites if sites.cavity is not None else sites._replace(cavity=cavity)
            old_spread = old.deviations.log()
            sites = sites._replace(cavity=cast(Tensor, old.cavity).lerp(cavity, damping))
            b, sites, change = self._update(system, b, sites, damping)
            if change < self._tolerance * damping or not math.isfinite(change):
                return Mode(b, system, sweep, converged and self._solved and math.isfinite(change)), sites
            # Damping helps against steps that undo each other, and only slows a steady drift.
            step = torch.cat([(sites.centre - old.centre) / sites.deviations, sites.deviations.log() - old_spread])
            swings = last_step is not None and bool(step @ last_step < 0) and change > 0.6 * before
            damping = max(0.6 * damping, 0.1) if swings or change > 2 * before else min(1.3 * damping, 1.0)
            before, last_step = change, step
            b, sites = self._refine(system, b, sites, damping, change)
        return Mode(b, system, most, False), sites

    def _refine(
        self, system: LaplaceSystem, b: Tensor, sites: Sites, damping: float, change: float
    ) -> tuple[Tensor, Sites]:
        """Go on updating under the same cavity variances, for as long as that pays."""
        enough = max(0.15 * change, 3 * self._tolerance)
        for _ in range(_UPDATES - 1):
            if change < enough:
                break
            *trial, after = self._update(system, b, sites, damping)
            if not after < change:
                break
            (b, sites), change = trial, after  # type: ignore[assignment]
        return b, sites
