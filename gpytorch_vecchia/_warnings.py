"""Numerical warnings, which one thread can silence for itself. `warnings.catch_warnings` would do so for all."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from linear_operator.utils.warnings import NumericalWarning

_QUIET = ContextVar("quiet", default=False)


def is_quiet() -> bool:
    return _QUIET.get()


@contextmanager
def quietly(quiet: bool = True) -> Iterator[None]:
    """Within this block, :func:`warn_numerical` says nothing in the present thread."""
    token = _QUIET.set(quiet)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn_numerical(message: str, stacklevel: int = 2) -> None:
    if not is_quiet():
        warnings.warn(message, NumericalWarning, stacklevel=stacklevel + 1)
