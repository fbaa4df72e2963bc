"""The kinds of inference, by name."""

from .laplace import Laplace
from .observations import Observations
from .propagation import ExpectationPropagation
from .sites import Inference
from .variational import Variational

_KINDS = {kind.name: kind for kind in (Laplace(), ExpectationPropagation(), Variational())}


def kind_named(name: object) -> Inference:
    if not isinstance(name, str) or name not in _KINDS:
        raise ValueError(f"inference must be one of {['auto', *_KINDS]}, not {name!r}.")
    return _KINDS[name]


def kind_for(name: str, rows: Observations) -> Inference:
    """The kind that does the work, or an error. Normal noise is its own site, which Laplace's method finds exactly."""
    kind = kind_named("laplace" if rows.is_gaussian else name)
    kind.check(rows)
    return kind


def advised_kind(rows: Observations) -> Inference:
    """The cheapest kind that is right for the likelihood, however little each row says."""
    if rows.is_gaussian:
        return kind_named("laplace")
    return kind_named("ep" if rows.family.factorises and rows.family.known_log_concave else "variational")
