"""The one loop over sites, which updates all of them at once.

Newton's method comes first, and gives the sites that touch each row's likelihood at the mode. A kind of inference that
uses variances goes on from there in sweeps. A sweep estimates the cavity variances, which is the costly part, and then
updates the sites and the means a few times with those held fixed.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._errors import NonFiniteError
from ..._warnings import quietly, warn_numerical
from ...likelihoods.semidefinite import positive_part
from ..latent import Precision
from ..preconditioners import Preconditioner
from ..solvers import Solver
from ..solvers.whole import System
from .latent_observations import LatentObservations
from .marginals import Marginals, cavity_variances, marginal_variances, with_pinned_part
from .mode import Mode, find_mode
from .sites import Inference, Sites, Start, diagonal_of, tangent_sites

_MAX_SWEEPS = 60
_WARM_SWEEPS = 15
_FREE_SWEEPS = 4  # After these the preconditioner's recipe stays, since a change would move the variances' noise.
_RETREATS = 4  # Times that negative weights are halved before A counts as indefinite
_STALLED = 3  # Sweeps without progress, after which a small change is put down to rounding
_UPDATES = 4  # In a sweep


def settle_sites(
    kind: Inference, precision: Precision, data: LatentObservations, solver: Solver, seed: int, start: Start
) -> tuple[Mode, Sites]:
    """The posterior mean and the sites. Only sites at the mode carry a gradient, which holds the mode fixed."""
    if kind.uses_variances:
        return _settle(kind, precision, data, solver, seed, start)
    mode = find_mode(precision, data, solver, start.b)
    sites = tangent_sites(data, mode.value)
    with torch.no_grad():
        return mode._replace(system=mode.system.up_to_date(data.pooled(sites.weights))), sites


@torch.no_grad()
def _settle(
    kind: Inference, precision: Precision, data: LatentObservations, solver: Solver, seed: int, start: Start
) -> tuple[Mode, Sites]:
    """From the `start` if its sites settle soon, and else from the mode."""
    loop, sweeps = Loop(kind, precision, data, solver, seed, start.tolerance), 0
    if start.b is not None and start.sites is not None and start.sites.centre.shape == data.mean.shape:
        last = start.sites._replace(halvings=max(start.sites.halvings - 1, 0))
        with suppress(NotPSDError):
            mode, sites = loop.sweep(start.b, last.centred(data.latent(start.b)), _WARM_SWEEPS, is_stale=True)
            if mode.converged:
                return mode, sites
            sweeps = mode.iterations
    with quietly():
        mode = find_mode(precision, data, solver, None, roughly=data.rows.log_concave and data.rows.family.factorises)
    mode, sites = loop.sweep(mode.value, tangent_sites(data, mode.value), _MAX_SWEEPS)
    if not bool((mode.value.sum() + sites.weights.sum()).isfinite()):
        raise NonFiniteError(f"The sites of {kind.title} diverged. Start with a smaller output scale, as `fit` does.")
    if not mode.converged:
        warn_numerical(
            f"The sites of {kind.title} did not settle in {mode.iterations} sweeps, so the result is unreliable. "
            "Raise the solver's max_iterations, or bound the output scale."
        )
    return mode._replace(iterations=mode.iterations + sweeps), sites


def _less_negative(sites: Sites) -> Sites:
    """With half of the weights' negative part."""
    positive = sites.weights.clamp_min(0) if sites.weights.dim() == 1 else positive_part(sites.weights)
    return sites._replace(weights=(sites.weights + positive) / 2)


class Loop:
    """The steps of a sweep. `enough` is as the tolerance in `Start`."""

    def __init__(
        self,
        kind: Inference,
        precision: Precision,
        data: LatentObservations,
        solver: Solver,
        seed: int,
        enough: float = 0.0,
    ) -> None:
        self._kind = kind
        self._precision, self._data, self._solver, self._seed = precision, data, solver, seed
        self._prior, n = diagonal_of(data.design.released.prior_variances()).reshape(data.mean.shape), len(data.mean)
        # The root mean square change, in posterior standard deviations, at which the sites count as settled. Small
        # problems can afford more digits.
        least, most = kind.tolerances
        self._tolerance = max(min(most * min(1e-5 * n**1.5, 1), solver.accuracy.tolerance_or(most)), least, enough)
        self._solved, self._accuracy = True, solver.accuracy
        if enough > most:  # Rough sites need only rough variances.
            probes, tolerance = -(-solver.accuracy.probes // 2), max(solver.accuracy.tolerance_or(0), enough / 5)
            self._accuracy = replace(solver.accuracy, num_probes=probes, tolerance=tolerance)

    def solve(self, system: System, b: Tensor, sites: Sites) -> tuple[Tensor, Sites]:
        """The posterior mean under `sites`, which are centred at b, and the same sites centred there."""
        residual = self._data.by_location(sites.score)[:, None] - self._precision.matmul(b[:, None])
        for _ in range(_RETREATS):
            weighted = system.reweighted(self._data.pooled(sites.weights))
            if not (result := weighted.solve(residual, 0.01, self._solver.accuracy.iterations)).indefinite:
                break
            sites = _less_negative(sites)
        self._solved, b = result.converged, b + result.solution[:, 0]
        return b, sites.centred(self._data.latent(b))

    def measure(self, sites: Sites, hint: Preconditioner | None, damping: float) -> tuple[Sites, Marginals]:
        """The sites with their variances moved towards new estimates. Sites that leave A indefinite are raised."""
        choices = self._solver.choice, self._accuracy, self._seed, hint, not self._data.rows.family.factorises
        for retreat in range(_RETREATS + 1):
            with suppress(*([NotPSDError] if retreat < _RETREATS else [])):
                marginals = marginal_variances(self._precision, self._data, sites.weights, *choices)
                if marginals.converged or self._data.rows.log_concave or retreat == _RETREATS:
                    break
            sites = _less_negative(sites)
        marginals = with_pinned_part(marginals, self._accuracy)
        if not self._data.rows.family.factorises:
            old = marginals.variances if sites.covariances is None else sites.covariances
            return sites._replace(covariances=old.lerp(marginals.variances, damping)), marginals
        cavity = cavity_variances(diagonal_of(marginals.variances), sites.own_weights, self._prior)
        return sites._replace(cavity=cavity if sites.cavity is None else sites.cavity.lerp(cavity, damping)), marginals

    def update(self, system: System, b: Tensor, sites: Sites, damping: float) -> tuple[Tensor, Sites, float]:
        """Update every site and the mean, and say how far that was from leaving them alone."""
        updated, mismatch = self._kind.update(self._data.rows, sites, damping)
        b, updated = self.solve(system, b, updated)
        moved = (updated.centre - sites.centre) / sites.deviations / damping
        return b, updated, float((mismatch + moved.square()).mean().sqrt())

    def sweep(self, b: Tensor, sites: Sites, most: int = _MAX_SWEEPS, is_stale: bool = False) -> tuple[Mode, Sites]:
        """Until the sites have settled. If b `is_stale`, it is their posterior mean under other parameters."""
        damping, before, least, stalled = 1.0, math.inf, math.inf, 0
        last_step: Tensor | None = None
        hint: Preconditioner | None = None
        for sweep in range(1, most + 1):
            old, (sites, (_, system, converged)) = sites, self.measure(sites, hint, damping)
            hint = system.preconditioner if sweep >= _FREE_SWEEPS else None
            if is_stale and sweep == 1:
                b, sites = self.solve(system, b, sites)
                old = old._replace(centre=sites.centre)
                if not math.isfinite(self._data.rows.trial_log_prob(sites.centre)):
                    return Mode(b, system, 0, False), sites
            old = sites if old.cavity is None and old.covariances is None else old
            b, sites, change = self.update(system, b, sites, damping)
            least, stalled = (change, 0) if change < 0.9 * least else (least, stalled + 1)
            at_rounding = stalled >= _STALLED and change < self._kind.tolerances[1] * damping
            if change < self._tolerance * damping or at_rounding or not math.isfinite(change):
                return Mode(b, system, sweep, converged and self._solved and math.isfinite(change)), sites
            # Damping helps against steps that undo each other, and only slows a steady drift.
            step = torch.cat(
                [(sites.centre - old.centre) / sites.deviations, (sites.deviations / old.deviations).log()]
            )
            swings = last_step is not None and bool((step * last_step).sum() < 0) and change > 0.6 * before
            damping = max(0.6 * damping, 0.1) if swings or change > 2 * before else min(1.3 * damping, 1.0)
            before, last_step = change, step
            b, sites = self._refine(system, b, sites, damping, change)
        return Mode(b, system, most, False), sites

    def _refine(self, system: System, b: Tensor, sites: Sites, damping: float, change: float) -> tuple[Tensor, Sites]:
        """Go on updating under the same cavity variances, for as long as that pays."""
        enough = max(0.15 * change, 3 * self._tolerance)
        for _ in range(_UPDATES - 1):
            if change < enough:
                break
            *trial, after = self.update(system, b, sites, damping)
            if not after < change:
                break
            (b, sites), change = trial, after  # type: ignore[assignment]
        return b, sites
