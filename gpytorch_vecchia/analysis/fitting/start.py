"""Starting values from the data, for parameters that are still at GPyTorch's defaults.

`LinearMean`'s random weights are replaced only if they fit worse than zeros do, or far worse than a regression, since
fitted weights look the same. `amplitudes` and `scales` start the kernel.
"""

from collections.abc import Callable, Set
from functools import partial

import torch
from gpytorch import means
from torch import Tensor

from ..._errors import renumbered
from ...adapter.vectors import assign, flatten
from ...likelihoods.row_weights import weighted
from ...model.coefficients.linear_mean import LinearMean, whitening, without_null_part
from ...model.engine import Engine
from ...model.engine.noise_floor import lower_noise_floor
from ...numerics.inference import Observations
from ...numerics.inference.mode import step_length
from ...numerics.latent import Structure
from .amplitudes import at_usual_weight, start_amplitudes
from .defaults import is_default
from .problem import Problem
from .scales import ScaleTrials

_HOPELESS = 2.0  # Weights count as random if they lose this multiple of a regression's log likelihood


def _regress(observations: Observations, offset: Tensor, design: Tensor) -> Tensor:
    """The coefficients of a model with no Gaussian process. A slight ridge keeps them finite on separable data."""
    direct = observations.on_latent_scale()
    if direct is not None and bool(direct.isfinite().any(0).all()):
        present = direct.flatten().isfinite()
        basis = whitening(design := design[present])[0]
        return basis @ ((design @ basis).T @ (direct - offset).flatten()[present]) / len(design)
    basis = whitening(design)[0]
    design = design @ basis
    by_row = design.view(len(offset), -1, design.shape[1])
    ridge = 1e-3

    def objective(start: Tensor, step: Tensor, length: float) -> float:
        moved = start + length * step
        return float(
            observations.trial_log_prob(offset + (design @ moved).view_as(offset)) - ridge / 2 * (moved @ moved)
        )

    coefficients = design.new_zeros(design.shape[1])
    value = objective(coefficients, coefficients, 0)
    for _ in range(30):
        score, _, weights = observations.derivatives(offset + (design @ coefficients).view_as(offset))
        gradient = design.T @ score.flatten() - ridge * coefficients
        hessian = design.T @ weighted(weights, by_row).flatten(0, 1) + torch.diag(torch.full_like(gradient, ridge))
        step = torch.linalg.solve_ex(hessian, gradient).result
        if not (slope := float(step @ gradient)) > 0.1:
            break
        length, value = step_length(partial(objective, coefficients, step), value, slope)
        coefficients = coefficients + length * step
    return basis @ coefficients


def _start_mean(problem: Problem, observations: Observations, linear: LinearMean, kept: Set[Tensor]) -> None:
    constants = {m.raw_constant for m in problem.model.modules() if isinstance(m, means.ConstantMean)}

    def entries(chosen: Callable[[Tensor], bool]) -> Tensor:
        return torch.cat([torch.full_like(p, chosen(p), dtype=torch.bool).flatten() for p in linear.parameters])

    values, free = linear.values, entries(lambda p: is_default(p, kept))
    random = entries(lambda p: p not in constants and is_default(p, kept, drawn=True))
    if bool(random.any()):  # Whatever the data say nothing about would keep its random start for good.
        before, silent = problem.log_prior(), values.clone()
        silent[random] = without_null_part(linear.compact[:, random], values[random])
        assign(linear.parameters, silent)
        values = silent if bool(problem.log_prior() >= before) else values
        assign(linear.parameters, values)

    def regressed(chosen: Tensor) -> Tensor:
        result = values.clone()
        if bool(linear.design[:, chosen].any()):
            result[chosen] = _regress(observations, linear.mean_at(values * ~chosen), linear.design[:, chosen])
        return result

    def fit_of(coefficients: Tensor) -> float:
        return float(observations.trial_log_prob(linear.mean_at(coefficients)))

    best = regressed(free)
    if bool((random & ~free).any()):
        # Fitted weights lose a little to a regression that ignores the field. Random ones lose a multiple.
        anew, own = regressed(free | random), fit_of(values)
        if own < fit_of(values * ~random) or own < fit_of(anew) - _HOPELESS * (
            abs(fit_of(anew)) + len(observations.targets)
        ):
            best = anew
    assign(linear.parameters, best)


def _zero_unused_weights(problem: Problem, kept: Set[Tensor]) -> None:
    """Zero the weights of columns that are all zero, in a mean too large or too nonlinear to be read as a design."""
    weights = [m.weights for m in problem.model.modules() if isinstance(m, means.LinearMean)]
    weights = [each for each in weights if each.requires_grad and is_default(each, kept, drawn=True)]

    def used(engine: Engine) -> Tensor:
        result = [torch.ones_like(each) for each in weights]
        if (mean := engine.whole_prior().loc).requires_grad:
            mixture = torch.arange(1, len(mean) + 1, device=mean.device).to(mean).sin()
            slopes = torch.autograd.grad(mean, weights, mixture, allow_unused=True)
            result = [one if slope is None else slope for one, slope in zip(result, slopes, strict=True)]
        return flatten(result).cpu() != 0

    if weights:
        values = flatten(weights)
        is_used = problem.engine.fold("reading the mean", used, torch.logical_or)
        assign(weights, values.where(is_used.to(values.device), 0))


def start_from_data(problem: Problem, kept: Set[Tensor] = frozenset()) -> ScaleTrials:
    """Move the parameters to their starts, except the `kept`. The result knows which other scales are worth a try."""
    if problem.linear is None:
        _zero_unused_weights(problem, kept)
    with torch.no_grad(), renumbered(problem.pilot.rows):
        observations, pilot = problem.observations(), problem.pilot
        if problem.linear is not None:
            _start_mean(problem, at_usual_weight(observations), problem.linear, kept)
        mean = pilot.whole_prior().mean.double()
        lower_noise_floor(problem.mll.likelihood, pilot.data, mean)
        start_amplitudes(observations, pilot.structure, mean, kept)
        score, _, weights = observations.derivatives(mean)
        return ScaleTrials(lambda: Structure(pilot.structure().reading, as_fields=True), score, weights, kept)
