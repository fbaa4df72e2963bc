"""The module names under which earlier releases pickled their classes."""

import sys
from importlib import import_module

_MOVED = {
    "laplace": "inference",
    "laplace.evidence": "inference.evidence",
    "laplace.options": "prediction.options",
    "likelihoods._conditional": "likelihoods.conditional",
    "model.neighbor_check": "reporting.neighbor_check",
    "model.neighborhood": "engine.neighborhood",
    "operators._accuracy": "solvers.accuracy",
    "operators._base": "operators.base",
    "vecchia": "neighbors",
    "vecchia.factor": "latent.factor",
}


def register_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")
