"""Likelihood ratios against the same model without a term, fitted on a copy from the present values."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ..adapter.graph import leaves_of
from ..adapter.insides import remove_prior
from ..analysis.fitting.descent import Descent
from ..analysis.fitting.problem import Problem
from ..analysis.uncertainty.posterior import posterior_of
from ..model.engine import detached, working_copy
from ..model.objective import objective_of
from .models import TableGP
from .parameters import Absent, Parameters, summands_of

_VANISHED = -23.0  # A raw variance
_MOST_ITERATIONS = 200
_SITES = 1e-3  # Their tolerance
_CLEAR, _ENOUGH = 25.0, 0.01  # Beyond such a loss, the fit stops once a step gains less than this share of it.


def _maximum(model: TableGP, change: Callable[[Any], None], only_mean: bool, full: float | None = None) -> float:
    """Of the objective without its priors, on a copy that has had the `change`."""
    twin = working_copy(objective_of(model), detached)
    change(twin.model)
    problem = Problem(twin)
    problem.engine.cache.warm_start = posterior_of(objective_of(model)).problem.engine.cache.warm_start
    if only_mean:
        problem = problem.unrestricted(problem.linear.parameters if problem.linear else ())
    with problem.engine.together(), problem.engine.holding_neighbors(_SITES):
        if not problem.constraints or not len(problem.coordinates().start):
            return float((problem.total().value - problem.log_prior()).detach())
        (descent := Descent(problem)).begin()
        for _ in range(_MOST_ITERATIONS):
            before = descent.point.loss
            if not descent.advance():
                break
            if (
                full is not None
                and (gap := full + descent.point.loss) > _CLEAR
                and before - descent.point.loss < _ENOUGH * gap
            ):
                break
        problem.move_to(descent.coordinates, descent.point)
        return -descent.point.loss - float(problem.log_prior().detach())


@torch.inference_mode(False)
@torch.enable_grad()
def ratio_of_coefficients(model: TableGP, tested: list[tuple[int, int]], absent: list[tuple[int, int]]) -> float:
    """Twice what the `tested` ones add in a model without the `absent`, with all other parameters as they are."""

    def without(places: list[tuple[int, int]]) -> float:
        def change(twin: TableGP) -> None:
            held = {place: value for place, value in twin.stated.items() if value is not None}
            twin.stated, twin.reml = {**dict.fromkeys(places, 0.0), **held}, False

        return _maximum(model, change, only_mean=True)

    return max(2 * (without(absent) - without(absent + tested)), 0.0)


@torch.inference_mode(False)
@torch.enable_grad()
def ratio_of_term(model: TableGP, parameters: Parameters, output: int, number: int) -> tuple[float, int]:
    """Twice what a term adds to the objective, and how many parameters it has.

    Beside another field it stays in the model with no variance, so that the two fits share their Monte Carlo error.
    """
    posterior, placed = posterior_of(objective_of(model)), parameters.predictors[output]
    term, kernel = placed.predictor.terms[number], summands_of(model, placed, output)[number]
    if not (count := sum(p.numel() for p in kernel.parameters() if p.requires_grad)):
        return float("nan"), 0
    others = [
        own for each in parameters.predictors for own in each.predictor.terms if own.picture in ("map", "surface")
    ]
    goes = getattr(term, "kernel", None) is not None or others == [term]

    def change(twin: Any) -> None:
        own = summands_of(twin, placed, output)[number]
        for name, module, _, closure, _ in list(twin.named_priors()):
            if module is twin and not leaves_of(closure(twin)).isdisjoint(own.parameters()):
                remove_prior(twin, name)
        for name, parameter in own.requires_grad_(False).named_parameters():
            if name.endswith(("raw_outputscale", "raw_variance")):
                parameter.fill_(_VANISHED)
        if goes:
            holder = next(each for each in twin.modules() if any(child is own for child in each.children()))
            name = next(name for name, child in holder.named_children() if child is own)
            nn.Module.add_module(holder, name, Absent().to(twin.mean_module.raw_constant))

    problem, estimates = posterior.problem, posterior.estimates
    assert not isinstance(estimates, Exception)
    full = -estimates.centre.loss - posterior.work(lambda: float(problem.log_prior().detach()))
    return max(2 * (full - _maximum(model, change, False, full)), 0.0), count
