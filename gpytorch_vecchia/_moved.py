"""The module names under which earlier releases pickled their classes."""

import sys
from importlib import import_module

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
_RETIRED = ["_conditional", "conditional", "predictive.columns", "predictive.scalar", "predictive.two_part", "joint"]
_RETIRED += [f"joint.{name}" for name in ("columns", "gaussian", "general", "softmax", "two_part")]
_MOVED |= {f"likelihoods.{name}": "likelihoods._retired" for name in _RETIRED}


def register_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f"{__package__}.{new}")
