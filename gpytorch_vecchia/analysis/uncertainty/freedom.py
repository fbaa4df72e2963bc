"""Measuring the `Freedom` of a fitted model's estimates."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...adapter.vectors import restoring
from ...likelihoods.row_weights import weighted
from ...model.coefficients import Coefficients
from ...model.engine import Engine
from ...numerics.inference import Observations
from ...numerics.latent import Design
from ..fitting.information import information_and_pull
from ..fitting.problem import Problem
from .degrees import Freedom
from .estimates import Estimates

_STEP, _STEP_IN_BLOCKS = 1e-3, 0.05  # The second is long, since each block may find new neighbours there.
_FLAT = 0.02  # The information on a logarithm, below which its parameter counts as at a bound
_LEAST_PULL = 1e-9  # Below this, rounding hides what the data say about a variance.
_VARIANCES = "outputscale", "variance", "constant"


def _at_bounds(
    problem: Problem, parameters: list[Any], information: Tensor, pull: Tensor, gradient: Tensor
) -> tuple[Tensor, ...]:
    """`Freedom`'s last three. At zero, a variance's average information falls short of Fisher's as its pull does."""
    kinds = [(problem.names.get(p, ""), problem.constraints[p]) for p in parameters for _ in range(p.numel())][
        : len(pull)
    ]
    is_flat = (information.diagonal() < _FLAT) & pull.new_tensor([own is not None for _, own in kinds]).bool()
    is_variance = pull.new_tensor([name.endswith(_VARIANCES) for name, _ in kinds]).bool()
    at_zero = is_flat & is_variance & (pull > _LEAST_PULL) & (information.diagonal() > 0)
    shortfall = (pull / (pull + gradient.clamp_min(0))).where(at_zero, 1).sqrt()

    def inverse(kept: Tensor) -> Tensor:
        units = information.diagonal().abs().clamp_min(1e-100).rsqrt() * kept
        eigenvalues, vectors = torch.linalg.eigh(information * units * units[:, None])
        root = (units * shortfall)[:, None] * vectors * eigenvalues.where(eigenvalues > 1e-6, torch.inf).rsqrt()
        return root @ root.T

    covariance = inverse(~is_flat | at_zero)
    return covariance, inverse(~is_flat), -covariance @ (gradient.clamp_min(0) * at_zero)


def _in_blocks(problem: Problem, estimates: Estimates) -> Freedom | None:
    """For the coefficients' numbers, from their covariance at a step along each axis of the other parameters."""
    coordinates, centre = estimates.coordinates, estimates.coefficients
    if centre is None or centre.linear is None or not estimates.root.shape[1]:
        return None
    to_numbers = torch.linalg.pinv(here := centre.of_mean(centre.root), rtol=0)
    sizes = (_STEP_IN_BLOCKS / estimates.root.abs().amax(0)).clamp_max(1)  # In standard deviations
    tangents = []
    with torch.no_grad(), restoring(coordinates.parameters):
        for axis, size in zip(estimates.root.T, sizes, strict=True):
            coordinates.assign(coordinates.start + size * pad(axis, (0, len(coordinates.start) - len(axis))))
            there = centre.of_mean(Coefficients(centre.linear, problem.engine).root)
            tangents.append(to_numbers @ (there @ there.T - here @ here.T) @ to_numbers.T / size)
    identity = torch.ones_like(sizes).diag()
    return Freedom(torch.stack(tangents), identity, identity, 0 * sizes)


def freedom_of(
    problem: Problem, estimates: Estimates, functionals: Callable[[Engine, Design], Tensor]
) -> Freedom | None:
    """For the numbers behind some `functionals` of unit variance, and then the coefficients'. None if nothing varies.

    Their covariance is stationary in the latent vectors that solve for it, so its derivatives take no further solve.
    """
    coordinates, engine, coefficients = estimates.coordinates, problem.engine, estimates.coefficients
    if not (free := coordinates.free):
        return None
    if estimates.evidence is None:
        return _in_blocks(problem, estimates)
    posterior, sites = estimates.evidence.approximation, estimates.evidence.sites
    if (found := information_and_pull(problem, coordinates, estimates.centre, _STEP)) is None:
        return None
    with torch.no_grad(), restoring(coordinates.parameters):
        solved = functionals(engine, posterior.design)
        solved = posterior.system.solve(solved, 1e-6, 1000).solution if solved.numel() else solved
        latent, rows = solved, solved.new_zeros(())
        if coefficients is not None and coefficients.linear is not None:
            latent = torch.cat([solved, coefficients.response(engine, posterior)], 1)
            rows = pad(coefficients.linear.by_row(engine, coefficients.steps), (solved.shape[1], 0))
        if not latent.shape[1]:
            return None

        def parts(position: Tensor) -> tuple[Tensor, Observations, Design]:
            coordinates.assign(position)
            return engine.whole_prior().mean.double(), problem.observations(), engine.design(engine.structure())

        mean, observations, design = parts(coordinates.start)
        unexplained = sites.weights - observations.derivatives(sites.centre)[2]
        of_likelihood = set(problem.mll.likelihood.parameters())
        in_kernel = [p not in of_likelihood for p in coordinates.parameters for _ in range(p.numel())]
        known, left = design.precision()[0].matmul(latent), rows + design.matmul(latent)

        def covariance(position: Tensor, moves_prior: bool) -> Tensor:
            """To first order in what is `left` at the rows, whose change can be far larger than itself."""
            moved, observations, design = parts(position)
            weights = unexplained + observations.derivatives(sites.centre + moved - mean)[2]
            f, pulled = rows + design.matmul(latent), design.precision()[0].matmul(latent) if moves_prior else known
            cross = pad(latent.T @ functionals(engine, design), (0, latent.shape[1] - solved.shape[1]))
            cross = cross - (f - left / 2).flatten(0, 1).T @ weighted(weights, left).flatten(0, 1)
            return cross + cross.T - latent.T @ pulled

        centre, axes = covariance(coordinates.start, False), torch.ones_like(coordinates.start).diag()[:free]
        ahead = [covariance(coordinates.start + _STEP * axis, own) for axis, own in zip(axes, in_kernel, strict=False)]
    bounds = _at_bounds(problem, coordinates.parameters, *found, estimates.centre.gradient[:free])
    return Freedom((torch.stack(ahead) - centre) / _STEP, *bounds)
