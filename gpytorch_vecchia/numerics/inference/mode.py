"""The mode of log p(y | mean + Zb) − ½ bᵀQb, by damped inexact Newton."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._errors import NonFiniteError
from ..._warnings import warn_numerical
from ..latent import Precision
from ..solvers import Solver
from ..solvers.whole import System
from .latent_observations import LatentObservations

_MAX_ITERATIONS = 200
_ROUNDING = 5e-14  # Of W. The log likelihood of a count y has terms of size y log y that cancel, and W is near y.
_NEAR = 1e-3  # The squared decrement for each latent value, at which sweeps may as well take over
_TIGHT = 3e-3  # The tolerance of the last steps' solves
_QUADRATIC = 1e-5  # That of the first, where an exact step would be the only one
_STALE = 0.3  # The preconditioner is rebuilt once W has moved by this fraction.


@dataclass
class Mode:
    value: Tensor
    system: System  # The last step's, until the log-determinant has a better preconditioner to put in its place
    iterations: int
    converged: bool
    is_rough: bool = False  # Whether the sites are settled only beside the step from the last evaluation


def step_length(
    objective: Callable[[float], float], current: float, slope: float, rounding: float = 0.0
) -> tuple[float, float]:
    """A multiple of a Newton step that raises the objective, or zero, and the objective there.

    Args:
        rounding: the objective's rounding error, where that comes from large terms that cancel.
    """
    length, value = 1.0, objective(1.0)
    if slope < 1e-6 + 1e-11 * abs(current) + rounding and math.isfinite(value):  # The gain may be lost in rounding.
        return length, value
    # Down an exponential's steep side, a Newton step moves by one and gains more than the ½ slope it predicts.
    if value - current > 0.6 * slope:
        while (further := objective(2 * length)) > value:
            length, value = 2 * length, further
    while not value >= current + 1e-4 * length * slope:
        length /= 2
        if length < 1e-30:
            return 0.0, current
        value = objective(length)
    return length, value


def _objective(data: LatentObservations, b: Tensor, pull: Tensor, step: Tensor, push: Tensor, length: float) -> Tensor:
    """At b + length × step, where pull = Qb and push = Q step."""
    moved = torch.add(b, step, alpha=length)
    return data.rows.trial_log_prob(data.latent(moved)) - 0.5 * (moved @ torch.add(pull, push, alpha=length))


def _on_line(line: Callable[[float], Tensor], at_one: float, length: float) -> float:
    return at_one if length == 1 else float(line(length))


@torch.no_grad()
def find_mode(
    precision: Precision, data: LatentObservations, solver: Solver, start: Tensor | None, roughly: bool = False
) -> Mode:
    """Start from zero, or from `start` if that is better. With several modes possible, always start from zero."""
    accuracy, n = solver.accuracy, len(precision)
    # The squared Newton decrement below which the next step is the last. Small problems can afford more digits.
    threshold = n * max(min(1e-8, 1e-12 * n, 1e-2 * accuracy.tolerance_or(1e-3) ** 2), 1e-14)
    b = pull = precision.dense.new_zeros(n)
    enough = b.new_full((1,), _TIGHT**2 * threshold)  # What a last step may leave. No other solve need do better.
    is_direct = precision.sparse is None and data.rows.is_gaussian  # One exact step ends a quadratic problem.
    value = 0.0 if is_direct else float(data.rows.trial_log_prob(data.mean))
    if start is not None and not is_direct and data.rows.log_concave:
        push = precision.matmul(start[:, None])[:, 0]
        if (warm := float(_objective(data, b, pull, start, push, 1.0))) > value:
            b, pull, value = start, push, warm

    tolerance = 1e-10 if is_direct else _QUADRATIC if data.rows.is_gaussian else 0.05
    system, damping, converged, iterations = None, 1.0, False, 0
    while iterations < _MAX_ITERATIONS:
        iterations += 1
        score, curvature, weights = data.derivatives(b) if math.isfinite(value) else (b + math.nan,) * 3
        pooled = data.pooled(weights) if math.isfinite(value) else None
        # The host waits for a device at each reading, so numbers that are needed together are read together.
        numbers = [score.sum() + weights.sum()]
        if system is not None and pooled is not None:
            numbers.append((pooled.values - system.curvature.values).abs().sum() / pooled.values.abs().sum())
        total, *moved = torch.stack(numbers).tolist()
        if pooled is None or not math.isfinite(total):
            raise NonFiniteError(
                f"The likelihood or its derivatives are not finite where the model's mean reaches "
                f"{float(data.mean.abs().max()):.3g}. Use `fit`, scale the covariates, or start their "
                "weights at zero."
            )
        if system is None or moved[0] > _STALE:
            system = solver.newton_system(precision, pooled, system)
        gradient = (score - pull)[:, None]
        hessian = pooled if data.rows.log_concave else data.pooled(curvature)
        result = system.reweighted(hessian).solve(gradient, tolerance, accuracy.iterations, enough)
        if result.indefinite:
            # W overrates outliers and would creep, so it only sets a floor, which sinks while full steps succeed.
            floored = data.pooled(data.rows.floored(curvature, weights, damping))
            result = system.reweighted(floored).solve(gradient, tolerance, accuracy.iterations)
        if is_direct:
            return Mode(b + result.solution[:, 0], system, iterations, result.converged)
        step, push = result.solution[:, 0], precision.matmul(result.solution)[:, 0]
        line = partial(_objective, data, b, pull, step, push)
        decrement, trace, at_one = torch.stack([step @ gradient[:, 0], pooled.trace, line(1.0)]).tolist()
        length, value = step_length(partial(_on_line, line, at_one), value, decrement, _ROUNDING * trace)
        b, pull = torch.add(b, step, alpha=length), torch.add(pull, push, alpha=length)
        damping = min(damping * (0.3 if length >= 1 else 3), 1.0)
        if roughly and decrement < _NEAR * n:
            return Mode(b, system, iterations, False)
        # A loose solve understates the decrement, so only a tight one may end the search.
        if length == 0 or (decrement < threshold and (tolerance < 0.05 or decrement < 1e-4 * threshold)):
            converged = result.converged and (length > 0 or decrement < 1e-6 * n)
            break
        tolerance = min(max(decrement / n, _TIGHT), 0.05)
    if not converged:
        warn_numerical(
            f"Newton's method did not converge to the mode in {iterations} iterations, so the result is unreliable. "
            "Start the mean nearer the data, as `fit` does, raise the solver's max_iterations, or use "
            "preconditioner='auto'."
        )
    assert system is not None
    return Mode(b, system, iterations, converged)
