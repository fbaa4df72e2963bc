"""The kinds of inference, by name."""

from collections.abc import Callable
from typing import NamedTuple

from ..latent import SparseFactor
from ..solvers import Solver
from .evidence import Evidence, Sites, Start
from .laplace import laplace_evidence, laplace_posterior
from .latent_observations import LatentObservations
from .mode import Mode
from .observations import Observations
from .propagation import check_for_propagation, propagation_evidence, propagation_posterior


class Method(NamedTuple):
    check: Callable[[Observations], None]
    posterior: Callable[[SparseFactor, LatentObservations, Solver, int], tuple[Mode, Sites]]
    evidence: Callable[[LatentObservations, Solver, int, Start], Evidence]


_METHODS = {
    "laplace": Method(lambda rows: None, laplace_posterior, laplace_evidence),
    "ep": Method(check_for_propagation, propagation_posterior, propagation_evidence),
}


def method_named(name: object) -> Method:
    if not isinstance(name, str) or name not in _METHODS:
        raise ValueError(f"inference must be one of {list(_METHODS)}, not {name!r}.")
    return _METHODS[name]
