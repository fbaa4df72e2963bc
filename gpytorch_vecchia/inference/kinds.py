"""The kinds of inference, by name."""

from .laplace import Laplace
from .observations import Observations
from .propagation import ExpectationPropagation
from .sites import Inference

_KINDS = {kind.name: kind for kind in (Laplace(), ExpectationPropagation())}


def kind_named(name: object) -> Inference:
    if not isinstance(name, str) or name not in _KINDS:
        raise ValueError(f"inference must be one of {list(_KINDS)}, not {name!r}.")
    return _KINDS[name]


def kind_for(name: str, rows: Observations) -> Inference:
    """The kind that does the work, or an error. Normal noise is its own site, which Laplace's method finds exactly."""
    kind = kind_named("laplace" if rows.is_gaussian else name)
    kind.check(rows)
    return kind
