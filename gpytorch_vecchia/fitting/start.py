"""Starting values from the data, for parameters that are still at GPyTorch's defaults.

A raw value of zero marks a default. `LinearMean` starts at random values, which carry no mark: its weights are
replaced only if they have more than four digits and fit worse than zeros do. `scales` starts the lengthscales.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from gpytorch import kernels, means
from torch import Tensor, nn
from torch.distributions import Gamma, Normal, StudentT

from ..inference import Observations
from ..inference.mode import step_length
from ..latent import Covariance
from .linear_mean import LinearMean, whitening, without_null_part
from .problem import Problem
from .scales import ScaleTrials
from .vectors import assign, set_within


def _suggest(module: nn.Module, name: str, value: Tensor) -> None:
    """Set ``module.<name>`` if it is trainable and at its default."""
    raw, constraint = getattr(module, f"raw_{name}", None), getattr(module, f"raw_{name}_constraint", None)
    if raw is not None and constraint is not None and raw.requires_grad and not bool(raw.any()):
        set_within(raw, constraint, value)


def _on_latent_scale(observations: Observations) -> Tensor | None:
    """The targets as noisy values of f, for the families where they are."""
    given = observations.conditional.distribution(torch.ones_like(observations.targets))
    if isinstance(given, Normal | StudentT) and bool((given.loc == 1).all()):
        return observations.targets
    return (
        observations.targets.log()
        if isinstance(given, Gamma) and bool((given.mean.log() - 1).abs().max() < 1e-9)
        else None
    )


def _regress(observations: Observations, offset: Tensor, design: Tensor) -> Tensor:
    """The coefficients of a model with no Gaussian process. A slight ridge keeps them finite on separable data."""
    basis = whitening(design)[0]
    design = design @ basis
    if (direct := _on_latent_scale(observations)) is not None:
        return basis @ (design.T @ (direct - offset)) / len(design)
    ridge = 1e-3

    def objective(start: Tensor, step: Tensor, length: float) -> float:
        moved = start + length * step
        return observations.trial_log_prob(offset + design @ moved) - ridge / 2 * float(moved @ moved)

    coefficients = design.new_zeros(design.shape[1])
    value = objective(coefficients, coefficients, 0)
    for _ in range(30):
        score, _, weights = observations.derivatives(offset + design @ coefficients)
        gradient = design.T @ score - ridge * coefficients
        hessian = design.T @ (weights[:, None] * design) + torch.diag(torch.full_like(gradient, ridge))
        step = torch.linalg.solve_ex(hessian, gradient).result
        if not (slope := float(step @ gradient)) > 0.1:
            break
        length, value = step_length(partial(objective, coefficients, step), value, slope)
        coefficients = coefficients + length * step
    return basis @ coefficients


def _looks_typed(parameter: Tensor) -> bool:
    return all(math.isclose(value, float(f"{value:.4g}"), rel_tol=1e-7) for value in parameter.flatten().tolist())


def _start_mean(problem: Problem, observations: Observations, linear: LinearMean) -> None:
    constants = {m.raw_constant for m in problem.model.modules() if isinstance(m, means.ConstantMean)}

    def entries(chosen: Callable[[Tensor], bool]) -> Tensor:
        return torch.cat([torch.full_like(p, chosen(p), dtype=torch.bool).flatten() for p in linear.parameters])

    values, free = linear.values, entries(lambda p: not p.any())
    random = entries(lambda p: p not in constants and not _looks_typed(p))
    if bool(random.any()):  # Whatever the data say nothing about would keep its random start for good.
        before, silent = problem.log_prior(), values.clone()
        silent[random] = without_null_part(linear.design[:, random], values[random])
        assign(linear.parameters, silent)
        values = silent if bool(problem.log_prior() >= before) else values
        assign(linear.parameters, values)
    present, without = (linear.offset + linear.design @ each for each in (values, values * ~random))
    if observations.trial_log_prob(present) < observations.trial_log_prob(without):
        free |= random
    if bool(linear.design[:, free].any()):
        offset = linear.offset + linear.design[:, ~free] @ values[~free]
        values[free] = _regress(observations, offset, linear.design[:, free])
        assign(linear.parameters, values)


def _start_variances(observations: Observations, covariance: Covariance, mean: Tensor) -> None:
    """Give a tenth of the residual variance to the noise, and the rest to the kernel."""
    if (direct := _on_latent_scale(observations)) is None:
        return
    variance = (direct - mean).square().mean()
    if isinstance(observations.reference, Gamma):  # log y has a long tail when the shape is small.
        variance = variance.clamp_max(2)
    for module in observations.conditional.likelihood.modules():
        _suggest(module, "noise", 0.1 * variance)
        _suggest(module, "concentration", 10 / variance)
    for term in covariance.terms:
        scales = [module for module in term.kernel.modules() if isinstance(module, kernels.ScaleKernel)]
        in_product = any(isinstance(module, kernels.ProductKernel) for module in term.kernel.modules())
        for module in scales[:1] if in_product else scales:
            _suggest(module, "outputscale", 0.9 * variance / (1 if in_product else len(scales)))


def _zero_unused_weights(problem: Problem) -> None:
    """For a mean too large or too bent to be read as a design: zero the weights of columns that are all zero."""
    weights = [
        m.weights for m in problem.model.modules() if isinstance(m, means.LinearMean) and m.weights.requires_grad
    ]
    weights = [each for each in weights if not _looks_typed(each)]
    if not weights or not (mean := problem.prior().loc).requires_grad:
        return
    mixture = torch.arange(1, len(mean) + 1, device=mean.device).to(mean).sin()
    for each, slope in zip(weights, torch.autograd.grad(mean, weights, mixture, allow_unused=True), strict=True):
        if slope is not None:
            each.detach().masked_fill_(slope == 0, 0)


def start_from_data(problem: Problem) -> ScaleTrials:
    """Move the parameters to their starts. The result knows which other scales are worth a try."""
    if problem.linear is None:
        _zero_unused_weights(problem)
    with torch.no_grad():
        observations = Observations(problem.mll.likelihood, problem.inputs, problem.targets, "train_targets")
        if problem.linear is not None:
            _start_mean(problem, observations, problem.linear)
        prior = problem.prior()
        covariance, mean = Covariance(prior.lazy_covariance_matrix), prior.loc.double()
        _start_variances(observations, covariance, mean)
        score, _, weights = observations.derivatives(mean)
        return ScaleTrials(covariance, score, weights)
