"""Fitting a model in one call."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from ..._entry import entry_point
from ..._errors import UnsupportedError, require_count
from ..._progress import progress_bar
from ..._warnings import warn_numerical
from ...adapter.vectors import assign, flatten
from ...model.engine import Engine
from ...model.engine.choices import Choices
from ...model.objective import Objective
from ...numerics.inference import Evidence
from . import review
from .checkpoint import Checkpoint
from .defaults import Keep, kept_parameters
from .descent import Descent
from .members import JointProblem, fitted_members, shares_parameters
from .modes import start_training
from .problem import Problem, steady_training, together
from .review import Finding
from .scales import ScaleTrials, Scan
from .start import start_from_data
from .unrestricted import finish_restricted
from .warm_up import warm_up

_CHECK_INTERVAL = 16  # Iterations
_UNSETTLED = "The fixed effects did not settle once the variances were found. Drop some, or pass reml=False."


@dataclass(frozen=True)
class FitResult:
    """The outcome of :func:`fit`.

    Attributes:
        converged: whether the gain still in prospect is negligible beside the objective's Monte Carlo error, and the
            result shows none of the faults that `fit` looks for. If not, a warning has named the cause.
        iterations: of L-BFGS, over all starts.
        evaluations: of the objective, in this call.
        loss: minus the objective at the final parameters.
        history: the loss at the start, and of the leading run after each iteration.
    """

    converged: bool
    iterations: int
    evaluations: int
    loss: float
    history: list[float]


@entry_point
def fit(
    mll: Objective,
    *,
    max_iterations: int = 200,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    keep: Keep = False,
) -> FitResult:
    """Maximise the objective by L-BFGS over the parameters that require gradients. The model is left in training mode.

    Parameters still at GPyTorch's defaults start from values read off the data, so inputs need no scaling. Others
    start where they are. If the field ends as white noise or a constant, or leaves residuals correlated at another
    scale, other starts are tried and the best is kept. If the fit is interrupted or fails, the best parameters so far
    remain. With a `block_size`, the ranks of torch.distributed share the work, and start from the first's parameters.

    What the model leaves to ``"auto"`` is checked at the end, and now and then in a long fit. If Laplace's method gives
    way to another kind of inference, the fit begins again under that. With more neighbours, it goes on.

    The members of a batch of data sets are fitted one by one, or together if they share a parameter.

    A layer in evaluation mode within a model in training mode, such as a frozen `BatchNorm1d`, stays so. If the whole
    model is in evaluation mode, all layers train but those that were frozen in its last fit. Kernels and likelihoods
    always train.

    Args:
        max_iterations: a `NumericalWarning` says so if these do not suffice.
        progress: whether to show a progress bar.
        checkpoint: a file to save to after each iteration. If it exists, the fit goes on from it, for up to
            `max_iterations` more. Its entry ``"model"`` is the model's `state_dict`. If a write fails, as
            on a full disk, a `RuntimeWarning` says so, the last good file remains, and the fit goes on.
        keep: parameters that start where they are even if they look like defaults, as a raw value of zero does: True
            for all, or any of the model's parameters, modules and their names. They are still fitted.
    """
    if isinstance(mll, Objective) and (shape := mll.model._data_batch()):
        if checkpoint is not None:
            raise UnsupportedError("A batch of data sets takes no checkpoint. Fit its members as models of their own.")
        require_count(max_iterations, "max_iterations", least=0)
        result, findings = _fit_batch(mll, shape, max_iterations, progress, kept_parameters(mll, keep))
    else:
        result, findings, _ = fit_in_silence(mll, max_iterations, progress, checkpoint, keep)
    announce(result, findings)
    return result


def _fit_batch(
    mll: Objective, shape: torch.Size, max_iterations: int, progress: bool, kept: set[Tensor]
) -> tuple[FitResult, list[Finding]]:
    """The loss is the members' mean. They share one kind of inference, so the fit goes on if that has changed."""
    start_training(mll)
    mll._lower_floor_of_batch(shape, torch.zeros(()))
    if shares_parameters(mll, shape):
        return _fit_jointly(JointProblem(mll, shape, kept), max_iterations)
    choices: list[Choices] = []
    while not choices or choices[0] != choices[-1]:
        results, findings, choices = [], [], []
        for index, own, names in progress_bar(progress, iterable=fitted_members(mll, shape, kept), total=shape.numel()):
            result, found, _ = fit_in_silence(own, max_iterations, False, None, names)
            choices.append(own.model._choices)
            findings += [each._replace(message=f"In member {index}: {each.message}") for each in found]
            results.append(result)
    steps = range(max(len(each.history) for each in results))
    history = [fmean(each.history[min(k, each.iterations)] for each in results) for k in steps]
    converged, evaluations = all(each.converged for each in results), sum(each.evaluations for each in results)
    return FitResult(converged, len(history) - 1, evaluations, history[-1], history), findings


def _fit_jointly(problem: JointProblem, max_iterations: int) -> tuple[FitResult, list[Finding]]:
    with torch.enable_grad():
        (descent := Descent(problem)).begin()
        losses = [descent.point.loss]
        try:
            while len(losses) <= max_iterations:
                if not descent.advance():
                    problem.move_to(descent.coordinates, descent.point)
                    if not problem.engine.any_of(Engine.reconsider):
                        break
                    descent.go_on()
                losses.append(descent.point.loss)
        finally:
            problem.move_to(descent.coordinates, descent.point)
    history = [loss / problem.count for loss in losses]
    findings = [] if descent.converged else [Finding("Raise max_iterations, or call fit again.", is_failure=True)]
    return FitResult(descent.converged, len(history) - 1, problem.evaluations, history[-1], history), findings


def announce(result: FitResult, findings: list[Finding]) -> None:
    for finding in findings:
        opening = f"fit did not converge in {result.iterations} iterations. " if finding.is_failure else ""
        warn_numerical(opening + finding.message)


@entry_point
def fit_in_silence(
    mll: Objective,
    max_iterations: int,
    progress: bool,
    checkpoint: str | os.PathLike[str] | None = None,
    keep: Keep = False,
) -> tuple[FitResult, list[Finding], Evidence | None]:
    """As `fit`, but what is wrong with the result is returned, for a caller that may be able to mend it.

    So is the last evaluation, which in blocks is the pilot's.
    """
    require_count(max_iterations, "max_iterations", least=0)
    with together(mll) as is_first:
        kept = kept_parameters(mll, keep)
        file = None if checkpoint is None else Checkpoint(checkpoint, mll)
        earlier = None if file is None else file.resume()
        with steady_training(mll), progress_bar(progress and is_first, desc="Fitting", unit=" iterations") as bar:
            problem = Problem(mll)
            if not problem.parameters:
                total = problem.total()
                loss = -total.value.item() / total.targets
                return FitResult(total.diagnostics.converged, 0, 1, loss, [loss]), [], total.evidence
            is_local = problem.integration is not None and problem.integration.is_local
            search = _Search(
                problem.unrestricted(problem.parameters) if is_local else problem, kept, max_iterations, bar, file
            )
            findings, evidence = search.run(earlier)
            if problem.integration and max_iterations and not evidence.data.rows.is_gaussian:
                descents = finish_restricted(problem)
                evidence = descents[-1].point.evidence or evidence
                if not (all(each.converged for each in descents) or any(each.is_failure for each in findings)):
                    findings.append(Finding(_UNSETTLED, is_failure=True))
        problem.engine.review()
    point = search.leader.point
    mll.model.diagnostics = point.diagnostics
    history = [loss / search.problem.count for loss in (*search.history[:-1], point.loss)]
    converged = not any(finding.is_failure for finding in findings)
    return FitResult(converged, len(history) - 1, search.problem.evaluations, history[-1], history), findings, evidence


class _NewInference(Exception):
    """Laplace's method has given way, so the losses so far say nothing about those to come."""


class _Search:
    """Descents from one start, and from others if that ends badly, within one budget. `leader` is the best so far."""

    def __init__(
        self, problem: Problem, kept: set[Tensor], max_iterations: int, bar: Any, file: Checkpoint | None
    ) -> None:
        self.problem, self._max_iterations, self._bar, self._file = problem, max_iterations, bar, file
        self._start_from_data = partial(start_from_data, problem, kept)
        self.leader = self._running = Descent(problem)
        self.history: list[float] = []
        self._stopped: dict[Descent, Finding] = {}

    def run(self, earlier: dict[str, Any] | None) -> tuple[list[Finding], Evidence]:
        """Go on from the `earlier` progress, if there is any."""
        problem = self.problem
        try:
            trials = self._begin() if earlier is None else self._resume(earlier)
            evidence = None
            with suppress(_NewInference):
                evidence = self._search(trials)
            if evidence is None:  # Laplace's objective may have led anywhere.
                assign(problem.parameters, self._origin)
                self.leader = self._running = Descent(problem)
                self._stopped, trials = {}, trials.afresh()
                self._set_out()
                evidence = self._search(trials)
        finally:
            assign(problem.parameters, min(self.leader, self._running, key=lambda descent: descent.best_loss).best)
        self._save(final=True)
        return list(self._findings(trials, evidence)), evidence

    def _search(self, trials: ScaleTrials) -> Evidence:
        self._save()
        self._descend(self.leader, math.inf)
        evidence = self._finish()
        for scan, step, regardless in self._other_starts(trials, evidence):
            if len(self.history) > self._max_iterations:
                break
            assign(self.problem.parameters, self._origin)
            self.problem.start_at(partial(scan.move_to, step))
            if self._restart(math.inf if regardless else self._first_loss):
                evidence = self._finish()
        return evidence

    def _begin(self) -> ScaleTrials:
        trials = self.problem.start_at(self._start_from_data)
        self._set_out()
        return trials

    def _set_out(self) -> None:
        """Begin the leader at the present parameters, or else at those that it was made at."""
        problem, given = self.problem, self.leader.best
        self._origin = flatten(problem.parameters)
        learned, gain = warm_up(problem, self._max_iterations, self._bar)
        moved = not torch.equal(given, flatten(problem.parameters))
        with problem.attempt() as attempt:
            self.leader.begin(learned)
        if attempt.error:  # A prior may exclude the suggested values.
            if not moved:
                raise attempt.error
            assign(problem.parameters, given)
            self._origin, gain = given, 0.0
            self.leader.begin()
        self._first_loss, self.history = self.leader.point.loss + gain, [self.leader.point.loss]

    def _resume(self, earlier: dict[str, Any]) -> ScaleTrials:
        trials = self._start_from_data()
        assign(self.problem.parameters, self.leader.best)
        self.leader.begin(earlier["descent"])
        self._origin, self._first_loss = earlier["origin"], earlier["first_loss"]
        self.history = [*earlier["history"][:-1], self.leader.point.loss]
        self._max_iterations += len(self.history) - 1
        self._bar.update(len(self.history) - 1)
        return trials

    def _save(self, final: bool = False) -> None:
        def progress() -> dict[str, Any]:
            return {
                "history": self.history,
                "origin": self._origin,
                "first_loss": self._first_loss,
                "descent": self.leader.state(),
            }

        if self._file is not None:
            self._file.save(progress, final)

    def _finish(self) -> Evidence:
        """Let the leader go on until the model's choices hold at its end."""
        evidence = self.leader.settle()
        while self._reconsider():
            self._descend(self.leader, math.inf)
            evidence = self.leader.settle()
        return evidence

    def _descend(self, descent: Descent, to_beat: float) -> None:
        while len(self.history) <= self._max_iterations and descent.advance():
            self.history.append(min(descent.point.loss, to_beat))
            if descent is self.leader:
                self._save()
            self._bar.set_postfix(loss=f"{self.history[-1] / self.problem.count:.6f}", refresh=False)
            self._bar.update()
            if finding := review.tweedie_on_counts(self.problem):
                self._stopped[descent] = finding
                return
            if descent is self.leader and len(self.history) % _CHECK_INTERVAL == 0:
                self._reconsider()

    def _reconsider(self) -> bool:
        """Let "auto" choose at the leader's point, and say whether it has more neighbours to go on with."""
        engine = self.problem.engine
        before = engine.inference
        if not engine.reconsider(self.leader.point.evidence):
            return False
        if engine.inference != before:
            raise _NewInference
        self.leader.go_on()
        return True

    def _other_starts(self, trials: ScaleTrials, evidence: Evidence) -> Iterator[tuple[Scan, int, bool]]:
        """Scales to restart at, each with whether to descend even if its first loss is above the first start's."""
        if not self.leader.converged:
            return
        with torch.no_grad():
            vanished = review.has_vanished(evidence)
            alone = not review.has_other_structure(trials, evidence)
            degenerate = [scan for scan in trials.scans if vanished or (alone and scan.extreme() == "white")]
            score, weights = evidence.sites.score, evidence.sites.weights
        leader = self.leader
        for scan, step in trials.restarts(degenerate):
            yield scan, step, True
            if self.leader is not leader:
                return
        yield from ((scan, step, False) for scan, step in trials.overlooked(score, weights))
        yield from ((scan, step, True) for scan, step in trials.handovers())

    def _restart(self, worst_start: float) -> bool:
        """Descend from the present parameters, and say whether that leads. If not, go back to the leader."""
        problem, leader = self.problem, self.leader
        restore_neighbors, self._running = problem.engine.bookmark(), (rival := Descent(problem))
        with problem.attempt():
            rival.begin()
            if rival.point.loss < worst_start:
                self._descend(rival, leader.point.loss)
                gain = leader.point.loss - rival.point.loss
                if gain > 0.1 + leader.point.diagnostics.standard_error and rival not in self._stopped:
                    self.leader = rival
                    return True
        self._running = leader
        restore_neighbors()
        assign(problem.parameters, leader.best)
        return False

    def _findings(self, trials: ScaleTrials, evidence: Evidence) -> Iterator[Finding]:
        if self.leader in self._stopped:
            yield self._stopped[self.leader]
        elif not self.leader.point.diagnostics.converged:
            remedy = "raise its max_iterations or use preconditioner='auto'"
            yield Finding(f"The solver did not converge at the last point: {remedy}.", is_failure=True)
        elif self.leader.converged:
            yield from review.degenerate_kernels(self.problem, trials, evidence)
            yield from review.too_few_neighbors(self.problem, evidence)
            yield from review.binding_constraints(self.problem, self.leader, evidence)
        elif len(self.history) > self._max_iterations:
            yield Finding("Raise max_iterations, or call fit again to go on.", is_failure=True)
        else:
            yield Finding(
                "No step lowers the loss: check that forward is deterministic, and bound parameters that run away. "
                "Under a likelihood that is not log-concave, the loss jumps where the mode does.",
                is_failure=True,
            )
