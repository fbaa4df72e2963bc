"""The names under which earlier releases pickled classes that have since moved or gone."""

import sys
from importlib import import_module

_ROOT = __package__.rpartition(".")[0]
_MOVED = {
    "laplace": "inference",
    "laplace.evidence": "inference.evidence",
    "laplace.options": "prediction.options",
    "likelihoods.joint.zeros": "likelihoods.zeros",
    "model.neighbor_check": "reporting.neighbor_check",
    "model.neighborhood": "engine.neighborhood",
    "operators._accuracy": "solvers.accuracy",
    "operators._base": "operators.base",
    "vecchia": "neighbors",
    "vecchia.factor": "latent.factor",
}
_RETIRED = [
    "estimators.retired",
    *(f"likelihoods.{name}" for name in ("_conditional", "conditional", "joint")),
    *(f"likelihoods.predictive.{name}" for name in ("columns", "scalar", "two_part")),
    *(f"likelihoods.joint.{name}" for name in ("columns", "gaussian", "general", "softmax", "two_part")),
]


class Table(dict):
    """The estimates or the standard errors of an estimator's `Summary`."""


def register_old_names() -> None:
    for old, new in (_MOVED | dict.fromkeys(_RETIRED, "migration.retired")).items():
        sys.modules[f"{_ROOT}.{old}"] = import_module(f"{_ROOT}.{new}")
    vars(import_module(f"{_ROOT}.reporting.estimates"))["_Named"] = Table
