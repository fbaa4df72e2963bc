"""An estimator's fit, which goes on where the result shows that the model needs a nugget, lengthscales or knots."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ..adapter.vectors import assign, flatten
from ..analysis.fitting import FitResult
from ..analysis.fitting.fit import announce, fit_in_silence
from ..model.objective import objective_of
from ..numerics.inference import Evidence
from .encoding import Placed
from .knots import refine_smooths
from .lengthscales import TRIAL_ITERATIONS, separate_if_better, shared_lengthscales
from .models import TableGP
from .parameters import Parameters
from .stated import Stated


class Outcome(NamedTuple):
    """Of a fit, with its last evaluation if that is at hand."""

    result: FitResult
    evidence: Evidence | None


def _nugget_columns(placed: Placed) -> list[int]:
    """Those that tell apart the locations of a predictor's fields."""
    return sorted({j for term, roles in placed.pairs if term.may_need_nugget for own in roles.values() for j in own})


class _Fit:
    def __init__(self, model: TableGP, stated: Stated, max_iter: int, verbose: bool) -> None:
        self._model, self._stated, self._max_iter, self._verbose = model, stated, max_iter, verbose
        stated.apply(model)
        self._parameters = list(model.parameters())
        self._start = flatten(self._parameters)
        self._run(0)

    def _run(self, earlier: int) -> None:
        """After so many `earlier` iterations."""
        result, self.findings, self.evidence = fit_in_silence(objective_of(self._model), self._max_iter, self._verbose)
        self.result = replace(result, iterations=earlier + result.iterations)

    def add_nugget(self, places: list[list[int]]) -> None:
        """It begins again if a field has shrunk to stand in for one."""
        if any(places) and any(finding.needs_nugget for finding in self.findings):
            assign(self._parameters, self._start)
            self._model.add_nugget(places)
            self._run(0)

    def separate_lengthscales(self, inputs: list[int]) -> None:
        model, diagnostics = self._model, self._model.diagnostics
        if self.evidence is None or not (shared := shared_lengthscales(model, inputs)) or self._stated.names_ranges:
            return

        def descend() -> float:
            trial = fit_in_silence(objective_of(model), min(TRIAL_ITERATIONS, self._max_iter), self._verbose)[2]
            assert trial is not None
            return float(trial.value)

        if separate_if_better(model, shared, descend, float(self.evidence.value)):
            self._run(self.result.iterations)
        else:
            model.diagnostics = diagnostics

    def add_knots(self) -> None:
        while self.evidence is not None and refine_smooths(self._model, self.evidence):
            self._stated.apply(self._model)
            self._run(self.result.iterations)


@torch.enable_grad()
def optimise(model: TableGP, parameters: Parameters, stated: Stated, max_iter: int, verbose: bool) -> Outcome:
    places = list(map(_nugget_columns, parameters.predictors))
    if stated.names_nugget:
        model.add_nugget(places)
    fit, main = _Fit(model, stated, max_iter, verbose), parameters.encoding.placed[0]
    fit.add_nugget([] if stated.names_nugget else places)
    if max_iter:
        fit.separate_lengthscales(next((own["inputs"] for term, own in main.pairs if term.may_need_nugget), []))
        fit.add_knots()
    announce(fit.result, fit.findings)
    return Outcome(fit.result, fit.evidence)
