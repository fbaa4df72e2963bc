"""The one posterior of a fitted model's parameters, behind its tables, errors, effects, totals and comparisons."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import gpytorch
import torch
from torch import Tensor

from ..._entry import entry_point
from ..._errors import UnsupportedError
from ..._warnings import warn_numerical
from ...adapter.vectors import restoring
from ...model.composite import engine_of
from ...model.engine import Engine, Total
from ...model.objective import Objective, objective_of
from ..fitting.modes import running_statistics
from ..fitting.problem import Problem, on_copy, together
from ..fitting.unrestricted import maximum_likelihood
from .estimates import Estimates
from .integration import DesignPoint, design_points

_T = TypeVar("_T")
_MOST_ENTRIES = 50  # Of one parameter outside the linear mean
_SMALLEST_NETWORK = 10
MOST_ERRORS = 200  # Outside the linear mean. Each costs two evaluations.
# In log likelihood, from one Newton step. Within the first, parameters count as fitted wherever they came from.
_AT_MAXIMUM, _MOST_GAIN = 0.25, 5.0


class Likelihood(NamedTuple):
    """The log marginal likelihood at its maximum, without the priors, and how many parameters AIC counts."""

    total: Total
    parameters: int


def _bulky(problem: Problem) -> set[Tensor]:
    """The weights of plain torch modules, unless they are few, and any large table. The linear mean is never one."""
    others = set(problem.model.parameters()) - set(problem.linear.parameters if problem.linear else ())
    plain = [module for module in problem.model.modules() if not isinstance(module, gpytorch.Module)]
    network = others & {p for module in plain for p in module.parameters(recurse=False)}
    large: set[Tensor] = {p for p in others if p.numel() > _MOST_ENTRIES}
    return large.union(network if sum(p.numel() for p in network) >= _SMALLEST_NETWORK else ())


class ParameterPosterior:
    """It works on a copy of the model, and finds each of its parts when that is first needed.

    Args:
        takes_all: whether networks and large tables are uncertain too. If not, they are held fixed.

    Attributes:
        bulky: the parameters of those, if they are held.
        left_out: further ones that are held, because the rest are too many. The largest go first.
    """

    def __init__(self, problem: Problem, takes_all: bool = False) -> None:
        self.problem, self._lock = problem, threading.RLock()
        self.bulky = set() if takes_all else _bulky(problem)
        linear = set(problem.linear.parameters if problem.linear else ())
        others = sorted((p for p in problem.parameters if p not in self.bulky and p not in linear), key=Tensor.numel)
        self.left_out: list[Tensor] = []
        while not takes_all and sum(p.numel() for p in others) > MOST_ERRORS:
            self.left_out.append(others.pop())
        self.has_others, kept = bool(others), linear.union(others)
        problem.constraints = {p: each for p, each in problem.constraints.items() if p in kept}
        problem.refuse_foreign()

    def work(self, task: Callable[[], _T]) -> _T:
        """The result of a `task` on the copy, whose parameters then get their values back."""
        problem = self.problem
        with (
            self._lock,
            together(problem.mll),
            torch.inference_mode(False),
            torch.enable_grad(),
            restoring(problem.parameters),
        ):
            return task()

    def _attempted(self, task: Callable[[], _T]) -> _T | Exception:
        def guarded() -> _T | Exception:
            with self.problem.attempt() as attempt:
                return task()
            assert attempt.error is not None
            return attempt.error

        return self.work(guarded)

    @cached_property
    def estimates(self) -> Estimates | Exception:
        """The normal distribution about the present values, or why there is none."""
        return self._attempted(lambda: Estimates(self.problem))

    @cached_property
    def likelihood(self) -> Likelihood:
        """A restricted fit is made again by maximum likelihood. Any other is taken as it is."""
        return self.maximum(again=False)

    def maximum(self, again: bool) -> Likelihood:
        """As `likelihood`. Any fit can be made `again`."""
        problem, linear, levels = self.problem, self.problem.linear, self.problem.model._num_levels()
        total = self.work(lambda: maximum_likelihood(problem, again))
        redundant = len(linear.basis) - linear.basis.shape[1] if linear else 0
        held = sum(getattr(each, "num_held", 0) for each in problem.constraints.values())
        return Likelihood(total, sum(p.numel() for p in problem.parameters) - redundant - held + levels)

    @cached_property
    def _points(self) -> list[DesignPoint] | Exception:
        estimates = self.estimates
        assert isinstance(estimates, Estimates)
        is_normal = bool(self.bulky) or estimates.evidence is None or estimates.gain > _MOST_GAIN
        return self._attempted(lambda: design_points(self.problem, estimates, is_normal))

    def points(self, is_trained: bool, insisting: bool) -> list[DesignPoint]:
        """None at all if nothing is uncertain, or if the parameters were set by hand and are not at a maximum.

        Args:
            insisting: whether such parameters need only be near the maximum, and draw a warning otherwise.
        """
        if not self.has_others:
            return []
        found: list[DesignPoint] | Exception
        if isinstance(estimates := self.estimates, Exception):
            found = estimates
        elif not is_trained and estimates.gain > (_MOST_GAIN if insisting else _AT_MAXIMUM):
            found = ValueError("the objective is not at a maximum, as far as its curvature shows. Call fit first")
        else:
            found = self._points
        if not isinstance(found, Exception):
            return found
        if is_trained:
            raise UnsupportedError(
                "The uncertainty of the kernel's and the likelihood's parameters cannot be measured: "
                f"{str(found).rstrip('.')}. Pass parameter_uncertainty=False to treat them as known."
            )
        if insisting:
            warn_numerical(f"The kernel's and the likelihood's parameters count as known: {str(found).rstrip('.')}.")
        return []


def posterior_of(mll: Objective, in_training: bool = False) -> ParameterPosterior:
    """It is kept for as long as the model's parameters and data stay as they are.

    Args:
        in_training: whether it is to be that of all the parameters, with any layers in the modes of a fit.
    """

    def build(training: bool) -> ParameterPosterior:
        return on_copy(mll, lambda problem: ParameterPosterior(problem, takes_all=training), training=training)

    with together(mll):
        if mll.likelihood is not mll.model.likelihood:
            return build(in_training)
        engine = engine_of(mll.model)
        found = engine.of_parameters(mll._inference, lambda: build(False))
        has_layers = bool(running_statistics(mll.model))
        return build(True) if in_training and (found.bulky or found.left_out or has_layers) else found


def points_of(engine: Engine, insisting: bool) -> list[DesignPoint]:
    """As `ParameterPosterior.points`, for an engine's model."""
    is_trained = engine.model.diagnostics is not None or engine.cache.steps > 0
    return posterior_of(objective_of(engine.model)).points(is_trained, insisting)


@entry_point
def standard_errors(mll: Objective) -> dict[str, Tensor]:
    """Asymptotic standard errors of a fitted model's trainable parameters, on their natural scale.

    They come from the Hessian of the total objective, priors included. That takes two evaluations for each scalar
    parameter of the kernel and the likelihood, and none for the coefficients of a linear mean. The model is left as it
    was. With a ``block_size``, they allow for the correlation between blocks that the objective ignores.

    Returns:
        For each parameter, by its name in the model without ``raw_``, a tensor of its shape. It is infinite for a
        coefficient of the mean that is not identified, as with duplicate, constant or collinear columns and no prior.
    """
    problem = (posterior := posterior_of(mll, in_training=True)).problem
    if not problem.constraints:
        return {}
    if isinstance(estimates := posterior.estimates, Exception):
        raise estimates
    coordinates = estimates.whole
    jacobian = posterior.work(lambda: torch.autograd.functional.jacobian(coordinates.natural, coordinates.start))
    errors = estimates.strictly().spread(profiled=False).through(jacobian).errors
    if problem.linear is not None:
        errors[coordinates.free :].masked_fill_(problem.linear.unidentified, torch.inf)
    sizes = [p.numel() for p in coordinates.parameters]
    parts = dict[Tensor, Tensor](zip(coordinates.parameters, errors.split(sizes), strict=True))
    return {name: parts[p].view_as(p).to(p) for p, name in problem.names.items() if p in parts}
