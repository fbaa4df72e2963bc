"""Signs that an optimum is not the answer that the user is after."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor
from torch.distributions import constraints

from ..inference import Evidence
from ..krylov import rademacher
from .descent import Descent
from .linear_mean import weighted
from .problem import Problem
from .scales import ScaleTrials

_DRAWS = 16
_NODES = 12
_NOISES = "raw_noise", "raw_task_noises"  # The parameters that a likelihood's `noise_constraint` bounds
_NOISELESS = 1e3  # The field's variance over the noise's


class Finding(NamedTuple):
    message: str
    is_failure: bool  # Whether the fit then counts as not converged


@torch.no_grad()
def has_vanished(evidence: Evidence) -> bool:
    """Whether the latent field is too flat for the data to tell it from a constant."""
    data, b = evidence.data, evidence.mode.value
    field, weights = data.design.matmul(b[:, None]), evidence.sites.weights
    field = field - field.mean(0)
    return bool((field * weighted(weights, field)).sum() < 0.3)


@torch.no_grad()
def contradiction(evidence: Evidence) -> Finding | None:
    """Notices a posterior that expects far more events in its own training rows than there are.

    Where events are rare, a row's log likelihood is almost flat below the mode and falls steeply above it. A normal
    fitted at the mode can then be so wide that half of it lies where the likelihood is negligible. Laplace's
    approximation of the marginal likelihood rewards such fits.
    """
    if evidence.data.rows.outputs is not None or evidence.kind.uses_variances:  # EP matches these moments.
        return None
    data, system = evidence.data, evidence.mode.system.on_precision()
    y, f = data.rows.targets, data.latent(evidence.mode.value)
    try:
        if not (support := cast(Any, data.rows.reference.support)).is_discrete:
            return None
        signs = rademacher(len(system), _DRAWS, 0, y.device)
        draws = data.design.matmul(system.approximation.solve(system.approximation.root_matmul(signs)))[:, 0]
        spread = (0.6 * draws.square().mean(1)).sqrt()  # Shrunk, so that the noise of so few draws raises no alarm
        given, rule = data.rows.family.distribution, zip(*hermegauss(_NODES), strict=True)
        shares = 1 if data.rows.multipliers is None else data.rows.multipliers / data.rows.multipliers.mean()
        expected = sum(
            weight * float((shares * given(f + node * spread).mean).nanmean()) for node, weight in rule
        ) / math.sqrt(math.tau)
    except (NotImplementedError, AttributeError, ValueError):  # A user's distribution need not have these.
        return None
    top = 1 if support is constraints.boolean else getattr(support, "upper_bound", math.inf)
    observed, top = float((shares * y).mean()), float((shares * (torch.zeros_like(y) + top)).nanmean())
    for seen, predicted in ((observed, expected), (top - observed, top - expected)):
        if predicted > 2 * seen + 5 / len(y):
            return Finding(
                f"The posterior contradicts the training data: it predicts a mean response of about {expected:.3g} "
                f"where they have {observed:.3g}. Laplace's approximation fails like this on rare events, and a "
                "prior does not prevent it. Use inference='ep' with EPMarginalLogLikelihood, or bound the output "
                "scale, as with `outputscale_constraint=Interval(0, 2)`.",
                is_failure=True,
            )
    return None


def degenerate_kernels(problem: Problem, trials: ScaleTrials, evidence: Evidence) -> Iterator[Finding]:
    """Kernels that are white noise or a constant. Neither is a fault if the data call for no field at all."""
    vanished = has_vanished(evidence)
    if len(evidence.data.design.components) > 1 and not all(scan.extreme() for scan in trials.scans):
        return  # Another field has the structure, and this one may well be a nugget or nothing.
    for scan in trials.scans:
        name = problem.names.get(scan.parameter.raw, scan.parameter.name)
        extreme, missed = scan.extreme(), trials.sees_structure(scan)
        if extreme == "white" and (missed or not vanished):
            symptom = f"white noise: at this {name}, no point is correlated even with its nearest"
        elif extreme == "flat" and missed and vanished:
            symptom = f"a constant: at this {name}, all points are fully correlated"
        else:
            continue
        yield Finding(
            f"The kernel ended as {symptom}, so predictions show no pattern. Check that the kernel reads the right "
            "columns, and that any constraint or prior on that parameter suits their units.",
            is_failure=missed,
        )


@torch.no_grad()
def copies_without_noise(evidence: Evidence) -> Iterator[Finding]:
    """Weights above one stand for identical copies, and a continuous response explains those best with no noise."""
    rows, design = evidence.data.rows, evidence.data.design
    if rows.multipliers is None or not bool((counted := rows.multipliers[rows.multipliers > 0]).mean() > 1 + 1e-6):
        return
    information = (evidence.data.as_matrices(evidence.sites.weights) * design.prior_variances()).sum((1, 2))
    if rows.on_latent_scale() is not None and bool((information[rows.multipliers > 0] / counted).median() > _NOISELESS):
        yield Finding(
            "The noise has all but vanished, perhaps because a weight above one stands for identical copies of its "
            "row, which look like exact measurements. Divide the weights by their mean, or give known variances to "
            "FixedNoiseGaussianLikelihood.",
            is_failure=False,
        )


def _slopes_in_natural_units(descent: Descent) -> tuple[Tensor, Tensor]:
    position = descent.point.position.detach().requires_grad_()
    natural = descent.coordinates.natural(position)[: descent.coordinates.free]
    stretch = torch.autograd.grad(natural.sum(), position)[0]
    return natural.detach(), (descent.point.gradient / stretch)[: len(natural)].nan_to_num(torch.inf)


@torch.no_grad()
def _residual_variance(evidence: Evidence) -> float:
    """The variance of the targets about the prior mean, for the output where it is least."""
    direct, mean = evidence.data.rows.on_latent_scale(), evidence.data.mean
    if direct is None:
        return math.inf
    residuals = (direct - mean).view(len(mean), -1)
    return float((residuals - residuals.nanmean(0)).square().nanmean(0).nan_to_num(math.inf).min())


def binding_constraints(problem: Problem, descent: Descent, evidence: Evidence) -> Iterator[Finding]:
    """Parameters that lie on a bound while the objective would gain from moving it."""
    if not descent.coordinates.free:
        return
    values, slopes = _slopes_in_natural_units(descent)
    start = 0
    noises = {getattr(each, raw, None) for each in problem.mll.likelihood.modules() for raw in _NOISES}
    for parameter in descent.coordinates.parameters:
        own, start = slice(start, start + parameter.numel()), start + parameter.numel()
        if (constraint := problem.constraints[parameter]) is None:
            continue
        name = problem.names.get(parameter, "a parameter of the likelihood")
        for side, bound in (("lower", constraint.lower_bound), ("upper", constraint.upper_bound)):
            bound = bound.to(values).expand_as(parameter).flatten()
            pressed = ((values[own] / bound - 1).abs() < 0.05) & ((slopes[own] * bound).abs() > 2)
            if not bool(pressed.any()):
                continue
            limit = float(bound[pressed].max())
            message = f"{name} ended on its {side} bound of {limit:.3g}, and the data call for a value beyond it."
            if not (side == "lower" and parameter in noises):
                yield Finding(message + " Widen its constraint, unless you mean it to bind.", is_failure=False)
            elif limit > 1e-3 * _residual_variance(evidence):
                remedy = " Standardise the targets, or give the likelihood `noise_constraint=Positive()`."
                yield Finding(message + remedy, is_failure=True)
