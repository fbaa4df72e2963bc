"""Expectation propagation, with all sites updated at once.

A site stands in for a row's likelihood as exp(g (f − μ) − ½ τ (f − μ)²), where μ is the row's posterior mean. The
posterior then has Laplace's form, with τ for W. A sweep estimates the cavity variances, which is the costly part, and
then matches moments a few times with those held fixed, which is Newton's method for the means.
"""

import math
from typing import cast

import torch
from torch import Tensor

from .._errors import NonFiniteError, UnsupportedError
from .._warnings import quietly, warn_numerical
from ..latent import SparseFactor
from ..solvers import Solver
from ..solvers.system import LaplaceSystem
from .evidence import Evidence, Sites, Start, gaussian_evidence
from .laplace import laplace_evidence, laplace_posterior
from .latent_observations import LatentObservations
from .marginals import cavity_variances, marginal_variances
from .mode import Mode
from .observations import Observations
from .tilted import copies, tilted_moments, total_log_mass

_MAX_SWEEPS = 60
_WARM_SWEEPS = 15
_FREE_SWEEPS = 4  # After these the preconditioner's recipe stays, since a change would move the variances' noise.
_MATCHES = 4  # In a sweep
_LONGEST = 4.0  # A site moves its row's mean by at most this many standard deviations at once.


def check_for_propagation(rows: Observations) -> None:
    name = type(rows.family.likelihood).__name__
    if rows.is_gaussian:
        return
    if rows.outputs is not None:
        raise UnsupportedError(
            f"inference='ep' serves several outputs only with Gaussian noise, not with {name}. Use inference='laplace'."
        )
    if not rows.log_concave:
        raise UnsupportedError(
            f"inference='ep' needs a log-concave likelihood, and {name} is not. Use inference='laplace'."
        )


def _deviations(sites: Sites) -> Tensor:
    assert sites.cavity is not None
    return (sites.cavity / (1 + sites.cavity * sites.weights)).sqrt()


class _Propagation:
    def __init__(self, precision: SparseFactor, data: LatentObservations, solver: Solver, seed: int) -> None:
        self._precision, self._data, self._solver, self._seed = precision, data, solver, seed
        self._prior, n = data.design.prior_variances()[:, 0, 0], len(data.mean)
        # The root mean square change, in posterior standard deviations, at which the sites count as settled. Small
        # problems can afford more digits.
        self._tolerance = max(min(1e-8 * n**1.5, 1e-3, solver.accuracy.tolerance_or(1e-3)), 1e-7)
        self._solved = True

    def _solve(self, system: LaplaceSystem, b: Tensor, sites: Sites, tolerance: float) -> tuple[Tensor, Sites]:
        """The posterior mean under `sites`, which are centred at b, and the same sites centred there."""
        residual = self._data.by_location(sites.score)[:, None] - self._precision.matmul(b[:, None])
        result = system.reweighted(self._data.pooled(sites.weights)).solve(
            residual, tolerance, self._solver.accuracy.iterations
        )
        self._solved, b = result.converged, b + result.solution[:, 0]
        return b, sites.centred(self._data.latent(b))

    def _match(self, system: LaplaceSystem, b: Tensor, sites: Sites, damping: float) -> tuple[Tensor, Sites, float]:
        """Update every site, and say how far that was from leaving them alone."""
        deviations = _deviations(sites)
        _, shift, ratio = tilted_moments(self._data.rows, sites, deviations)
        if self._data.rows.multipliers is not None:  # All of a row's copies move together.
            count, own = copies(self._data.rows), ratio.clamp_min(1e-12)
            ratio = 1 / (1 + count * (1 / own - 1)).clamp(1 / 16, 16)
            shift = count * shift * ratio / own.clamp(1 / 16, 16)
        shift, ratio = shift.clamp(-_LONGEST, _LONGEST), ratio.clamp(1 / 16, 16)
        weights = (sites.weights + damping * (1 / ratio - 1) / deviations.square()).clamp_min(0)
        updated = sites._replace(score=sites.score + damping * shift / ratio / deviations, weights=weights)
        b, updated = self._solve(system, b, updated, 0.01)
        moved = (updated.centre - sites.centre) / deviations / damping
        return b, updated, float((shift.square() + (ratio - 1).square() / 2 + moved.square()).mean().sqrt())

    def _sweeps(self, system: LaplaceSystem, b: Tensor, sites: Sites, most: int) -> tuple[Mode, Sites]:
        damping, before, choices = 1.0, math.inf, (self._solver.choice, self._solver.accuracy, self._seed)
        last_step: Tensor | None = None
        for sweep in range(1, most + 1):
            hint = system.preconditioner if sweep > _FREE_SWEEPS else None
            variances, system, converged = marginal_variances(
                self._precision, self._data, sites.weights, *choices, hint
            )
            cavity = cavity_variances(variances, sites.weights, self._prior)
            old = sites if sites.cavity is not None else sites._replace(cavity=cavity)
            old_spread = _deviations(old).log()
            sites = sites._replace(cavity=cast(Tensor, old.cavity).lerp(cavity, damping))
            b, sites, change = self._match(system, b, sites, damping)
            if change < self._tolerance * damping or not math.isfinite(change):
                return Mode(b, system, sweep, converged and self._solved and math.isfinite(change)), sites
            # Damping helps against steps that undo each other, and only slows a steady drift.
            step = torch.cat([(sites.centre - old.centre) / _deviations(sites), _deviations(sites).log() - old_spread])
            swings = last_step is not None and bool(step @ last_step < 0) and change > 0.6 * before
            damping = max(0.6 * damping, 0.1) if swings or change > 2 * before else min(1.3 * damping, 1.0)
            before, last_step = change, step
            b, sites = self._refine(system, b, sites, damping, change)
        return Mode(b, system, most, False), sites

    def _refine(
        self, system: LaplaceSystem, b: Tensor, sites: Sites, damping: float, change: float
    ) -> tuple[Tensor, Sites]:
        """Go on matching under the same cavity variances, for as long as that pays."""
        enough = max(0.15 * change, 3 * self._tolerance)
        for _ in range(_MATCHES - 1):
            if change < enough:
                break
            *trial, after = self._match(system, b, sites, damping)
            if not after < change:
                break
            (b, sites), change = trial, after  # type: ignore[assignment]
        return b, sites

    @torch.no_grad()
    def run(self, start: Start) -> tuple[Mode, Sites]:
        """From the last sites if they settle soon, and else from Laplace's approximation."""
        data, sweeps = self._data, 0
        if start.b is not None and start.sites is not None and start.sites.cavity is not None:
            system = self._solver.newton_system(self._precision, data.pooled(start.sites.weights), None)
            b, sites = self._solve(system, start.b, start.sites.centred(data.latent(start.b)), 0.01)
            if math.isfinite(data.rows.trial_log_prob(sites.centre)):
                mode, sites = self._sweeps(system, b, sites, _WARM_SWEEPS)
                if mode.converged:
                    return mode, sites
                sweeps = mode.iterations
        with quietly():
            mode, sites = laplace_posterior(self._precision, data, self._solver, self._seed)
        mode, sites = self._sweeps(mode.system, mode.value, sites, _MAX_SWEEPS)
        if not bool((mode.value.sum() + sites.weights.sum()).isfinite()):
            raise NonFiniteError("Expectation propagation diverged. Start with a smaller output scale, as `fit` does.")
        if not mode.converged:
            warn_numerical(
                f"The sites of expectation propagation did not settle in {mode.iterations} sweeps, so the result is "
                "unreliable. Raise the solver's max_iterations, or use inference='laplace'."
            )
        return mode._replace(iterations=mode.iterations + sweeps), sites


def propagation_posterior(
    precision: SparseFactor, data: LatentObservations, solver: Solver, seed: int
) -> tuple[Mode, Sites]:
    """From a cold start, so that it ignores what ran before."""
    check_for_propagation(data.rows)
    if data.rows.is_gaussian:  # The likelihood is its own site.
        return laplace_posterior(precision, data, solver, seed)
    return _Propagation(precision, data, solver, seed).run(Start(None, None))


def propagation_evidence(data: LatentObservations, solver: Solver, seed: int, start: Start) -> Evidence:
    """Σ log E[p(y | f) / site] − ½ bᵀQb − ½ log det A + ½ log det Q, with each expectation over the row's marginal.

    It is stationary in the settled sites, so the gradient holds them fixed.
    """
    check_for_propagation(data.rows)
    if data.rows.is_gaussian:
        return laplace_evidence(data, solver, seed, start)
    precision, jitters = data.design.precision()
    mode, sites = _Propagation(precision.detach(), data, solver, seed).run(start)
    b, f = mode.value, data.latent(mode.value)
    fit = total_log_mass(data.rows, sites, _deviations(sites)) + sites.score @ (f - f.detach())
    fit = fit - 0.5 * (b @ precision.matmul(b[:, None])[:, 0])
    return gaussian_evidence(fit, precision, sites.weights, data, mode, sites, solver, seed, max(jitters))
