"""Signs that an optimum is not the answer that the user is after."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.areal import Share
from ...likelihoods import TweedieLikelihood
from ...likelihoods.row_weights import weighted
from ...model.engine.choices import most_neighbors
from ...model.engine.noise_floor import NOISES
from ...numerics.inference import Evidence
from ...numerics.latent.screening import TOLERABLE_SHIFT, screenings
from .descent import Descent
from .problem import Problem
from .scales import ScaleTrials

_NUGGET = "To let the field describe longer ranges, add a nugget: `ScaleKernel(GroupKernel())` on the same columns."
_LEAST_POWER = 1.02
_FAINT = 0.25  # A mean correlation of nearest locations below which a map shows little but the locations


class Finding(NamedTuple):
    message: str
    is_failure: bool  # Whether the fit then counts as not converged
    needs_nugget: bool = False  # Whether an effect for each location is the remedy


@torch.no_grad()
def has_vanished(evidence: Evidence) -> bool:
    """Whether the latent field is too flat for the data to tell it from a constant."""
    data, b = evidence.data, evidence.mode.value
    size = data.design.kernel_size
    field, weights = data.design.matmul(pad(b[:size], (0, len(b) - size))[:, None]), evidence.sites.weights
    field = field - field.mean(0)
    return bool((field * weighted(weights, field)).sum() < 0.3)


def has_other_structure(trials: ScaleTrials, evidence: Evidence) -> bool:
    """Whether one of several components has a sound scale. Another may then well be a nugget or nothing."""
    design = evidence.data.design
    return len(design.components) + len(design.structure.dense_terms) > 1 and not all(
        scan.extreme() for scan in trials.scans
    )


def degenerate_kernels(problem: Problem, trials: ScaleTrials, evidence: Evidence) -> Iterator[Finding]:
    """Kernels that are white noise or a constant. Neither is a fault if the data call for no field at all."""
    vanished = has_vanished(evidence)
    if has_other_structure(trials, evidence):
        return
    for scan in (each for each in trials.scans if not each.may_be_white):
        name = problem.names.get(scan.parameter.raw, scan.parameter.name)
        extreme, missed = scan.extreme(), trials.sees_structure(scan)
        rough = extreme is None and not vanished and scan.nearest_correlation() < _FAINT
        if rough and not evidence.data.rows.family.adds_normal_noise:
            yield Finding(
                f"The field has shrunk below the spacing of the locations, to stand in for variation at each: at this "
                f"{name}, it hardly links a point to its nearest, so maps are flat between them. {_NUGGET}",
                is_failure=False,
                needs_nugget=True,
            )
        if extreme == "white" and (missed or not vanished):
            symptom = f"white noise: at this {name}, no point is correlated even with its nearest"
        elif extreme == "flat" and missed and vanished:
            symptom = f"a constant: at this {name}, all points are fully correlated"
        else:
            continue
        stands_in = extreme == "white" and not vanished and not evidence.data.rows.family.adds_normal_noise
        message = (
            f"The kernel ended as {symptom}, so predictions show no pattern. Check that the kernel reads the right "
            "columns, and that any constraint or prior on that parameter suits their units."
        )
        yield Finding(f"{message} {_NUGGET}" if stands_in else message, is_failure=missed, needs_nugget=stands_in)


@torch.no_grad()
def too_few_neighbors(problem: Problem, evidence: Evidence) -> Iterator[Finding]:
    """The first field whose posterior means they move by much. Under "auto", that is only beyond its budget."""
    choices, data = problem.model._choices, evidence.data
    if choices.chooses_neighbors and choices.num_neighbors < most_neighbors(problem.rows):
        return
    geometries, m = problem.pilot.geometries(data.design.structure), choices.num_neighbors
    shifts = (each.shift(m) for each in screenings(data.design, data.pooled(evidence.sites.weights), geometries))
    if shift := next((each for each in shifts if each > TOLERABLE_SHIFT), None):
        yield Finding(
            f"{m} neighbours are too few for this kernel: on a sample, they move the posterior means by {shift:.1f} "
            "standard deviations. Raise num_neighbors, write a sum as `k1 + k2` with active_dims, move linear effects "
            "to the mean, or use a rougher kernel or fewer columns.",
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
    unit = 1.0 if (weights := evidence.data.rows.family.weights) is None else float(weights.median())
    return unit * float((residuals - residuals.nanmean(0)).square().nanmean(0).nan_to_num(math.inf).min())


@torch.no_grad()
def tweedie_on_counts(problem: Problem) -> Finding | None:
    """As its power nears one, the density of a Tweedie gathers on a lattice, and is unbounded if the targets do too."""
    for each in problem.mll.likelihood.modules():
        if isinstance(each, TweedieLikelihood) and each.raw_power.requires_grad and each.power < _LEAST_POWER:
            return Finding(
                "It was stopped as its parameters ran away. The Tweedie's power is running to 1, where the likelihood "
                "of whole numbers or rounded amounts has no maximum. For counts, use "
                "NegativeBinomialLogLinkLikelihood, which is family='negative_binomial'. For rounded amounts, pass "
                "`power_constraint=Interval(1.2, 2)`.",
                is_failure=True,
            )
    return None


def binding_constraints(problem: Problem, descent: Descent, evidence: Evidence) -> Iterator[Finding]:
    """Parameters that lie on a bound while the objective would gain from moving it."""
    if not descent.coordinates.free:
        return
    values, slopes = _slopes_in_natural_units(descent)
    start = 0
    noises = {getattr(each, raw, None) for each in problem.mll.likelihood.modules() for raw in NOISES}
    for parameter in descent.coordinates.parameters:
        own, start = slice(start, start + parameter.numel()), start + parameter.numel()
        if (constraint := problem.constraints[parameter]) is None or isinstance(constraint, Share):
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
