"""The objective as a function of one vector. This file also keeps the ranks of torch.distributed in step for a fit."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from gpytorch.kernels import IndexKernel
from torch import Tensor

from ..._errors import UNUSABLE, MemoryLimitError, NonFiniteError, UnsupportedError, renumbered
from ..._warnings import quietly
from ...adapter.graph import leaves_of
from ...adapter.insides import constraint_of
from ...adapter.priors import log_priors
from ...adapter.terms import Reading
from ...adapter.vectors import assign, natural_name
from ...model.coefficients import Integration, LinearMean
from ...model.composite import engine_of
from ...model.engine import Engine, Total, detached, outputs_of, working_copy
from ...model.objective import Objective
from ...numerics.inference import Diagnostics, Evidence, Observations
from .coordinates import Coordinates
from .modes import start_training, train_like

_T = TypeVar("_T")
_SITES_IN_A_FIT = 1e-3  # Small problems otherwise settle to more digits, which the optimum does not feel.


class Point(NamedTuple):
    """One evaluation. The loss is minus the total log marginal likelihood, not divided by n.

    Attributes:
        evidence: detached, or None if the rows came in blocks.
        information: gives the data's information on the linear mean, if that was asked for.
        mean: the best values of the linear mean, if it is integrated out.
    """

    position: Tensor
    loss: float
    gradient: Tensor
    diagnostics: Diagnostics
    evidence: Evidence | None = None
    information: Callable[[], Tensor] | None = None
    mean: Tensor | None = None


@dataclass
class Attempt:
    """Holds the error that ended a `Problem.attempt`, if one did."""

    error: Exception | None = None


@contextmanager
def together(mll: Objective) -> Iterator[bool]:
    """Surrounds a public call, so that an error on one rank reaches all. Gives whether this rank is the first."""
    if not isinstance(mll, Objective):
        raise TypeError(
            "mll must be a LaplaceMarginalLogLikelihood, an EPMarginalLogLikelihood or a "
            f"VariationalMarginalLogLikelihood, not {type(mll).__name__}."
        )
    with (engine := engine_of(mll.model)).together():
        yield engine.is_first_rank


def descending(mll: Objective) -> AbstractContextManager[None]:
    """Within this, no scheduled neighbour search happens, and sites settle only as far as an optimiser needs."""
    tolerance = 0.0 if mll.model.solver.accuracy.resolved().tolerance else _SITES_IN_A_FIT
    return engine_of(mll.model).holding_neighbors(tolerance)


@contextmanager
def steady_training(mll: Objective) -> Iterator[None]:
    """Training mode from the first rank's parameters, with gradients on, and `descending`."""
    with together(mll), descending(mll), torch.enable_grad():
        start_training(mll)
        engine_of(mll.model).share_parameters()
        yield


def on_copy(mll: Objective, work: Callable[["Problem"], _T], training: bool) -> _T:
    """The result of `work` on a copy of the model, in evaluation mode or in the modes that `fit` trains in.

    A closure in `forward` or in a prior may reach the original's parameters, and would not see the copy's move. The
    work is then done again on a copy that shares the parameters, so it must put back any that it moves.
    """

    def run(convert: Callable[[Tensor], Tensor], foreign: Iterable[Tensor]) -> _T:
        twin = working_copy(mll, convert)
        if training:
            train_like(twin, mll)
        return work(Problem(twin, foreign))

    with together(mll), torch.inference_mode(False), torch.enable_grad():
        with suppress(UnsupportedError):  # Any other cause raises again below.
            return run(detached, mll.parameters())
        return run(lambda tensor: tensor, ())


class Problem:
    """Holds the trainable `parameters`, their `constraints`, and the `linear` part of the mean.

    Args:
        foreign: parameters on which the objective must not depend. `refuse_foreign` checks that.

    Attributes:
        pilot: the engine of the rows on which starts are read and results reviewed: all, or with blocks a sample.
        names: of the model's parameters, without ``raw_``.
        rows: the number of training rows.
        integration: of the linear mean, if the loss is the restricted one. It then has no coordinates.
        share: the fraction of the blocks that an evaluation takes in.
        count: the number of targets present, once there has been an evaluation.
    """

    def __init__(self, mll: Objective, foreign: Iterable[Tensor] = ()) -> None:
        self.mll, self.model, self.evaluations, self.count = mll, mll.model, 0, 0
        self.engine, self.share, self._foreign = engine_of(self.model), 1.0, set(foreign)
        self.pilot, self.rows = self.engine.pilot(), self.engine.data.size
        self.constraints = {
            parameter: constraint_of(module, name)
            for module in mll.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad
        }
        self.parameters = list(self.constraints)
        self.names: dict[Tensor, str] = {p: natural_name(name) for name, p in self.model.named_parameters()}
        with renumbered(self.pilot.rows):
            self.outputs = outputs_of(self.pilot.whole_prior())
        self.linear, self.integration = None, None
        # Too many coefficients count as any other large table, unless the model declares them as its fixed effects.
        with nullcontext() if self.model._declared_mean() else suppress(MemoryLimitError):
            self.linear = LinearMean.find(self.engine, self.pilot, mll.likelihood)
        linear = self.linear
        if linear and linear.declared and linear.declared.is_integrated and linear.basis.shape[1]:
            has_others = len(self.parameters) > len(linear.parameters)
            self.integration = Integration(linear, self.observations()) if has_others else None

    def unrestricted(self, parameters: Iterable[Tensor]) -> "Problem":
        """With the likelihood itself as the objective, as a function of these `parameters`."""
        twin, own = copy(self), set(parameters)
        twin.integration, twin.constraints = None, {p: each for p, each in self.constraints.items() if p in own}
        return twin

    @contextmanager
    def attempt(self) -> Iterator[Attempt]:
        """If the parameters prove unusable within this block, all ranks leave it and go on after it."""
        outcome = Attempt()
        try:
            yield outcome
        except UNUSABLE as error:
            if self._foreign and isinstance(error, UnsupportedError):  # `on_copy` must see it.
                raise
            self.engine.recover_from(error)
            outcome.error = error

    def refuse_foreign(self) -> None:
        """Raise if `forward`, a prior or the likelihood reaches a foreign parameter. `on_copy` sees that."""
        foreign, self._foreign = self._foreign, set()
        with self.attempt():
            prior = self.pilot.whole_prior()
            reading, rows = Reading(prior.lazy_covariance_matrix), self.observations()
            added = (term.loss() for term in self.model.added_loss_terms())
            values = [prior.loc, reading.features, self.log_prior(), rows.log_prob(prior.mean.double()), *added]
            if foreign & set().union(reading.kernels.parameters(), *map(leaves_of, values)):
                self._foreign = foreign
                raise UnsupportedError("The copy of the model depends on the original's parameters.")

    def start_at(self, move: Callable[[], _T]) -> _T:
        """Let `move` set the parameters. Ranks may differ by rounding, so all then take the first one's values."""
        result = move()
        self.engine.share_parameters()
        return result

    def observations(self) -> Observations:
        """The targets and the likelihood on the pilot's rows."""
        return self.pilot.observations(self.outputs, self.mll.likelihood)

    def log_prior(self) -> Tensor:
        """The parameters' log density under their priors."""
        return sum(log_priors(self.model), self.pilot.input_kinds[0].new_zeros((), dtype=torch.float64))

    def coordinates(self) -> Coordinates:
        """Coordinates whose `start` is the parameters' present values."""
        tasks = [module for module in self.model.modules() if isinstance(module, IndexKernel)]
        units = {k.covar_factor: (k.covar_factor.square().sum(-1) + k.var).detach().sqrt()[..., None] for k in tasks}
        if self.linear is None or self.integration is None:
            return Coordinates(self.constraints, self.linear, units)
        own = set(self.linear.parameters)
        return Coordinates({p: each for p, each in self.constraints.items() if p not in own}, None, units)

    def total(self, informative: bool = False) -> Total:
        """Evaluate at the present parameters. Trial points may fail to converge, so that goes unannounced.

        Args:
            informative: whether the result is to measure the information on the linear mean.
        """
        self.evaluations += 1
        wanted = informative and not self.integration and self.linear is not None and self.linear.basis.shape[1] > 0
        prior, targets = self.engine.whole_prior(self.share), self.engine.data.targets
        with quietly(), self.integration.applied() if self.integration else nullcontext():
            total = self.mll.total(prior, targets, measure=self._information if wanted else None)
        self.count = total.targets
        return total

    def evaluate(self, coordinates: Coordinates, position: Tensor, informative: bool = False) -> Point:
        coordinates.assign(position)
        total = self.total(informative)
        with quietly():
            gradient = -coordinates.gradient(total.value, position)
        if not bool((total.value + gradient.sum()).isfinite()):
            raise NonFiniteError("The objective or its gradient is NaN or infinite. Check the parameters and priors.")
        mean = None if self.integration is None else self.integration.values_at(total.integrated)
        return Point(position, -total.value.item(), gradient, total.diagnostics, total.evidence, total.measured, mean)

    def move_to(self, coordinates: Coordinates, point: Point) -> None:
        coordinates.assign(point.position)
        if self.linear and point.mean is not None and self.integration and not self.integration.is_local:
            assign(self.linear.parameters, point.mean)

    @torch.no_grad()
    def evidence(self, point: Point) -> Evidence:
        """The posterior at `point`, where the parameters must be. With blocks, it is that of the pilot's rows."""
        if point.evidence is not None:
            return point.evidence
        with quietly(), renumbered(self.pilot.rows):
            self.pilot.refresh()
            return self.pilot.evidence(self.pilot.whole_prior(), self.mll.likelihood, self.pilot.data.targets)

    @torch.no_grad()
    def _information(self, engine: Engine, evidence: Evidence) -> Tensor:
        assert self.linear is not None
        rows, approximation = self.linear.by_row(engine, self.linear.basis), evidence.approximation
        if (design := approximation.design).pinned is not None and design.released.columns is not None:
            rows = torch.cat([rows, design.released.columns], 2)
        return approximation.information(rows, approximation.smooth(rows, 1e-5))

    def mean_covariance(self, point: Point) -> Tensor | None:
        """The inverse of the data's information plus the priors' curvature, in the linear mean's coordinates."""
        if self.linear is None or point.information is None:
            return None
        information, size = point.information(), len(self.linear.prior_information)
        prior = torch.block_diag(self.linear.prior_information, torch.ones_like(information[0, size:]).diag())
        eigenvalues, vectors = torch.linalg.eigh(information + prior)  # Any further rows are a shared dense part's.
        return vectors[:size] / eigenvalues.abs().clamp_min(1e-12 * eigenvalues[-1] + 1e-100) @ vectors[:size].T
