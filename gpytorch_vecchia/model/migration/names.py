"""The names under which earlier releases pickled classes that have since moved or gone."""

import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType
from typing import Any

_ROOT = __package__.partition(".")[0]
_GATHERED = {  # Packages and modules that once stood at the top, by the one that holds them now
    "analysis": "fitting reporting",
    "model": "coefficients composite engine migration objective prediction",
    "numerics": "inference krylov latent neighbors operators preconditioners solvers",
}
_MOVED = {
    "fitting.spread": "analysis.uncertainty.spread",
    "laplace": "numerics.inference",
    "laplace.evidence": "numerics.inference.evidence",
    "laplace.options": "model.prediction.options",
    "likelihoods.joint.zeros": "likelihoods.zeros",
    "model.neighbor_check": "analysis.reporting.neighbor_check",
    "model.neighborhood": "model.engine.neighborhood",
    "operators._accuracy": "numerics.solvers.accuracy",
    "operators._base": "numerics.operators.base",
    "vecchia": "numerics.neighbors",
    "vecchia.factor": "numerics.latent.factor",
}
_RETIRED = [
    "estimators.retired",
    *(f"likelihoods.{name}" for name in ("_conditional", "conditional", "joint")),
    *(f"likelihoods.predictive.{name}" for name in ("columns", "scalar", "two_part")),
    *(f"likelihoods.joint.{name}" for name in ("columns", "gaussian", "general", "softmax", "two_part")),
]


class Table(dict):
    """The estimates or the standard errors of an estimator's `Summary`."""


class _Forwarder(ModuleType):
    """Stands under an old name, and imports today's module only when a pickle asks for something in it."""

    def __init__(self, old: str, new: str) -> None:
        super().__init__(f"{_ROOT}.{old}")
        self._new = f"{_ROOT}.{new}"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self._new), name)


def _gathered() -> Iterator[tuple[str, str]]:
    for room, names in _GATHERED.items():
        for name in names.split():
            inner = iter_modules([str(Path(__file__).parents[2] / room / name)])
            yield from ((old, f"{room}.{old}") for old in (name, *(f"{name}.{each.name}" for each in inner)))


def register_old_names() -> None:
    for old, new in (dict(_gathered()) | _MOVED | dict.fromkeys(_RETIRED, "model.migration.retired")).items():
        sys.modules.setdefault(f"{_ROOT}.{old}", _Forwarder(old, new))
    vars(sys.modules[f"{_ROOT}.reporting.estimates"])["_Named"] = Table
