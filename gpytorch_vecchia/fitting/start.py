"""Starting values from the data, for parameters that are still at GPyTorch's defaults.

A default lengthscale of 0.69 on coordinates in metres makes the kernel white noise, where the gradient is exactly
zero. A raw value of zero marks a default. `LinearMean` starts at random values, which carry no mark: its weights
are replaced only if they have more than four digits and fit worse than zeros do.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial

import torch
from gpytorch import kernels, means
from torch import Tensor, nn
from torch.distributions import Gamma, Normal, StudentT

from ..laplace import Observations
from ..laplace.mode import step_length
from ..vecchia import Covariance
from ..vecchia.metric import kernel_leaves
from .coordinates import LinearMean, assign, whitening
from .problem import Problem


def _suggest(module: nn.Module, name: str, value: Tensor) -> None:
    """Set ``module.<name>`` if it is trainable and at its default, and `value` is within its constraint."""
    raw, constraint = getattr(module, f"raw_{name}", None), getattr(module, f"raw_{name}_constraint", None)
    if raw is None or constraint is None or not raw.requires_grad or bool(raw.any()):
        return
    value = value.to(raw).expand_as(raw)
    inside = (value > constraint.lower_bound) & (value < constraint.upper_bound)
    raw.copy_(constraint.inverse_transform(value).where(inside, raw))


def _start_lengthscales(covariance: Covariance) -> None:
    """The geometric mean of the points' spread and their spacing."""
    features = covariance.features
    seen: Counter[tuple[int, ...]] = Counter()
    for kernel, columns in kernel_leaves(covariance):
        if not kernel.has_lengthscale or isinstance(kernel, kernels.PeriodicKernel):
            continue
        variances = features[:, columns].var(0, correction=0)
        width = max(int((variances > 0).sum()), 1)
        spread = (variances * width if kernel.lengthscale.numel() == len(columns) else variances.sum()).sqrt()
        key = tuple(columns.tolist())  # Equal kernels on the same columns would stay equal, so each starts longer.
        _suggest(kernel, "lengthscale", spread * len(features) ** (-0.5 / width) * 5 ** seen[key])
        seen[key] += 1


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
    basis = whitening(design)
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


def _start_mean(observations: Observations, linear: LinearMean, constants: set[Tensor]) -> None:
    def entries(chosen: Callable[[Tensor], bool]) -> Tensor:
        return torch.cat([torch.full_like(p, chosen(p), dtype=torch.bool).flatten() for p in linear.parameters])

    values, free = linear.values, entries(lambda p: not p.any())
    random = entries(lambda p: p not in constants and not _looks_typed(p))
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


def start_from_data(problem: Problem) -> None:
    covariance = Covariance(problem.prior().lazy_covariance_matrix)
    with torch.no_grad():
        observations = Observations(problem.mll.likelihood, problem.inputs, problem.targets, "train_targets")
        _start_lengthscales(covariance)
        if problem.linear is not None:
            constants = {m.raw_constant for m in problem.model.modules() if isinstance(m, means.ConstantMean)}
            _start_mean(observations, problem.linear, constants)
        _start_variances(observations, covariance, problem.prior().loc.double())
