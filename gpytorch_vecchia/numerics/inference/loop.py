"""The one loop over sites, which updates all of them at once.

Newton's method comes first, and gives the sites that touch each row's likelihood at the mode. A kind of inference that
uses variances goes on from there in sweeps. A sweep estimates the cavity variances, which is the costly part, and then
updates the sites and the means a few times with those held fixed.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._errors import NonFiniteError
from ..._warnings import quietly, warn_numerical
from ...likelihoods.row_weights import are_matrices, entries_of
from ...likelihoods.semidefinite import positive_part
from ..latent import Precision
from ..preconditioners import Preconditioner
from ..solvers import Solver
from ..solvers.whole import System
from .latent_observations import LatentObservations
from .marginals import Marginals, cavity_variances, marginal_variances, with_pinned_part
from .mode import Mode, find_mode
from .sites import LONGEST, Inference, Sites, Start, tangent_sites

_MAX_SWEEPS = 60
_WARM_SWEEPS = 15
_FREE_SWEEPS = 4  # After these the preconditioner's recipe stays, since a change would move the variances' noise.
_RETREATS = 4  # Times that negative weights are halved before A counts as indefinite
_STALLED = 3  # Sweeps without progress, after which a small change is put down to rounding
_UPDATES = 4  # In a sweep
_SWIFTEST = 0.1  # No sweep is trusted to leave less than this share of its change.
# The share of the way from a warm start that may be left, since a gradient's error need only be small beside its change
_LEFT_IN_A_FIT, _LEFT_IN_A_DIFFERENCE = 0.1, 0.01
_LONGEST_WAY = 0.1  # A longer one allows no more, since the value's error grows with the square of what is left.


def settle_sites(
    kind: Inference, precision: Precision, data: LatentObservations, solver: Solver, seed: int, start: Start
) -> tuple[Mode, Sites]:
    """The posterior mean and the sites. Only sites at the mode carry a gradient, which holds the mode fixed."""
    if kind.uses_variances:
        return _settle(kind, precision, data, solver, seed, start)
    mode = find_mode(precision, data, solver, start.b)
    sites = tangent_sites(data, mode.value)
    with torch.no_grad():
        return replace(mode, system=mode.system.up_to_date(data.pooled(sites.weights))), sites


@torch.no_grad()
def _settle(
    kind: Inference, precision: Precision, data: LatentObservations, solver: Solver, seed: int, start: Start
) -> tuple[Mode, Sites]:
    """From the `start` if its sites settle soon, and else from the mode."""
    loop, sweeps = Loop(kind, precision, data, solver, seed, start), 0
    if start.b is not None and start.sites is not None and start.sites.centre.shape == data.mean.shape:
        last = start.sites._replace(halvings=max(start.sites.halvings - 1, 0))
        with suppress(NotPSDError):
            mode, sites = loop.sweep(start.b, last.centred(data.latent(start.b)), _WARM_SWEEPS, last)
            if mode.converged:
                return mode, sites
            sweeps = mode.iterations
    with quietly():
        mode = find_mode(precision, data, solver, None, roughly=data.rows.log_concave and data.rows.is_compact)
    mode, sites = loop.sweep(mode.value, tangent_sites(data, mode.value), _MAX_SWEEPS)
    if not bool((mode.value.sum() + sites.weights.sum()).isfinite()):
        raise NonFiniteError(f"The sites of {kind.title} diverged. Start with a smaller output scale, as `fit` does.")
    if not mode.converged:
        warn_numerical(
            f"The sites of {kind.title} did not settle in {mode.iterations} sweeps, so the result is unreliable. "
            "Raise the solver's max_iterations, or bound the output scale."
        )
    return replace(mode, iterations=mode.iterations + sweeps), sites


def _less_negative(sites: Sites) -> Sites:
    """With half of the weights' negative part."""
    positive = positive_part(sites.weights) if are_matrices(sites.weights) else sites.weights.clamp_min(0)
    return sites._replace(weights=(sites.weights + positive) / 2)


class Loop:
    """The steps of a sweep.

    If the `start` has a tolerance or is for a difference, the sweeps end as soon as what they leave is small enough.
    Otherwise one more is made to see that it is.
    """

    def __init__(
        self,
        kind: Inference,
        precision: Precision,
        data: LatentObservations,
        solver: Solver,
        seed: int,
        start: Start | None = None,
    ) -> None:
        self._kind, start = kind, start or Start()
        enough, for_difference = start.tolerance, start.for_difference
        self._precision, self._data, self._solver, self._seed = precision, data, solver, seed
        self._prior, n = data.design.released.prior_variances().reshape(data.mean.shape), len(data.mean)
        if data.rows.family.ignores_shift:
            self._prior, n = 2 * self._prior.amax(1, keepdim=True), data.mean.numel()
        # The root mean square change, in posterior standard deviations, at which the sites count as settled. Small
        # problems can afford more digits.
        least, most = kind.tolerances
        self._tolerance = max(min(most * min(1e-5 * n**1.5, 1), solver.accuracy.tolerance_or(most)), least, enough)
        self._solved, self._accuracy, self._left = True, solver.accuracy, min(enough, most)
        self._share = _LEFT_IN_A_DIFFERENCE if for_difference else _LEFT_IN_A_FIT * (enough > 0)
        if for_difference:
            self._tolerance = self._left = max(min(self._tolerance, _LEFT_IN_A_DIFFERENCE * most), least)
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
        choices = self._solver.choice, self._accuracy, self._seed, hint
        for retreat in range(_RETREATS + 1):
            with suppress(*([NotPSDError] if retreat < _RETREATS else [])):
                marginals = marginal_variances(self._precision, self._data, sites.weights, *choices)
                if marginals.converged or self._data.rows.log_concave or retreat == _RETREATS:
                    break
            sites = _less_negative(sites)
        marginals = with_pinned_part(marginals, self._accuracy)
        if are_matrices(sites.weights):
            old = marginals.variances if sites.covariances is None else sites.covariances
            return sites._replace(covariances=old.lerp(marginals.variances, damping)), marginals
        lever = sites.lever
        cavity = cavity_variances(entries_of(marginals.variances) / lever**2, sites.own_weights * lever, self._prior)
        return sites._replace(cavity=cavity if sites.cavity is None else sites.cavity.lerp(cavity, damping)), marginals

    def update(self, system: System, b: Tensor, sites: Sites, damping: float) -> tuple[Tensor, Sites, float]:
        """Update every site and the mean, and say how far that was from leaving them alone."""
        updated, mismatch = self._kind.update(self._data.rows, sites, damping)
        new, updated = self.solve(system, b, updated)
        moved = sites.standardised(updated.centre - sites.centre)
        if self._data.rows.family.ignores_shift:
            longest = float((moved * sites.deviations.clamp_max(1)).abs().max())
            new, updated = self._uphill(b, sites, new, updated, longest)
        return new, updated, float((mismatch + (moved / damping).square()).mean().sqrt())

    def _uphill(self, b: Tensor, sites: Sites, new: Tensor, updated: Sites, longest: float) -> tuple[Tensor, Sites]:
        """Halve a long move of the means while that raises the bound. A softmax is all but flat on either side."""

        def at(share: float) -> tuple[Tensor, Sites]:
            centre, score = sites.centre.lerp(updated.centre, share), sites.score.lerp(updated.score, share)
            return b.lerp(new, share), updated._replace(centre=centre, score=score)

        @cache
        def bound(share: float) -> float:
            mean, own = at(share)
            return float(self._kind.log_ratio(self._data.rows, own) - mean @ self._precision.matmul(mean[:, None]) / 2)

        share = 1.0
        while share * longest > LONGEST / 2 and bound(share / 2) > bound(share):
            share /= 2
        return (new, updated) if share == 1 else at(share)

    def sweep(
        self, b: Tensor, sites: Sites, most: int = _MAX_SWEEPS, origin: Sites | None = None
    ) -> tuple[Mode, Sites]:
        """Until the sites have settled. With an `origin`, they and b have come from other parameters."""
        damping, ceiling, before, least, stalled = 1.0, 1.0, math.inf, math.inf, 0
        last_step: Tensor | None = None
        hint: Preconditioner | None = None
        is_by_output = self._data.design.by_output is not None
        for sweep in range(1, most + 1):
            old, (sites, (_, system, converged)) = sites, self.measure(sites, hint, damping)
            hint = system.preconditioner if sweep >= _FREE_SWEEPS else None
            if origin is not None and sweep == 1:
                b, sites = self.solve(system, b, sites)
                old = old._replace(centre=sites.centre)
                if not math.isfinite(self._data.rows.trial_log_prob(sites.centre)):
                    return Mode(b, system, 0, False), sites
            old = sites if old.cavity is None and old.covariances is None else old
            measured, (b, sites, change) = sites.weights, self.update(system, b, sites, damping)
            if sweep > 1:
                sites = sites._replace(
                    contraction=min(max(change / (before or 1), _SWIFTEST), 1) if damping == 1 else 1.0
                )
            least, stalled = (change, 0) if change < 0.9 * least else (least, stalled + 1)
            at_rounding = stalled >= _STALLED and change < self._kind.tolerances[1] * damping
            may_hold = is_by_output or bool(self._left and system.preconditioner.exact)  # To share the last factors
            if change < self._tolerance * damping or at_rounding or not math.isfinite(change):
                mode = Mode(b, system, sweep, converged and self._solved and math.isfinite(change))
                return mode, sites.held_at(measured) if may_hold else sites
            # Damping helps against steps that undo each other, and only slows a steady drift.
            step, was_whole = sites.move_from(old), damping == 1
            swings = last_step is not None and bool((step * last_step).sum() < 0) and change > 0.6 * before
            if swings or change > 2 * before:  # Late in the day, a damping that has failed is not tried again.
                damping, ceiling = max(0.6 * damping, 0.1), max(0.8 * damping, 0.2) if sweep > _WARM_SWEEPS else 1.0
            else:
                damping = min(1.3 * damping, ceiling)
            before, last_step = change, step
            b, sites, last = self._refine(system, b, sites, damping, change)
            if self._left and was_whole and damping == 1:
                way = 0.0 if origin is None else min(_size(sites.move_from(origin)), _LONGEST_WAY)
                drift = _size((sites.own_weights - entries_of(measured)) * sites.deviations.square() / 2)
                left = max(drift, _SWIFTEST * last) if may_hold else change * sites.contraction
                if left < max(self._left, self._share * way):
                    mode = Mode(b, system, sweep, converged and self._solved, is_rough=left >= self._left)
                    return mode, sites.held_at(measured) if may_hold else sites
        return Mode(b, system, most, False), sites

    def _refine(
        self, system: System, b: Tensor, sites: Sites, damping: float, change: float
    ) -> tuple[Tensor, Sites, float]:
        """Go on updating under the same cavity variances, for as long as that pays. The last change comes third."""
        enough = max(0.15 * change, 3 * self._tolerance)
        for _ in range(_UPDATES - 1):
            if change < enough:
                break
            *trial, after = self.update(system, b, sites, damping)
            if not after < change:
                break
            (b, sites), change = trial, after  # type: ignore[assignment]
        return b, sites, change


def _size(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
