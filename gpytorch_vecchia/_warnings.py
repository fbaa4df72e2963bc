"""Numerical warnings, which one thread can silence for itself. `warnings.catch_warnings` would do so for all."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from linear_operator.utils.warnings import NumericalWarning

_QUIET = ContextVar("quiet", default=False)
_GIVEN: ContextVar[set[str] | None] = ContextVar("given", default=None)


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


@contextmanager
def without_repeats() -> Iterator[None]:
    """Within this block, :func:`warn_numerical` omits what it has said already, if only with other figures."""
    token = _GIVEN.set(set())
    try:
        yield
    finally:
        _GIVEN.reset(token)


def warn_numerical(message: str, stacklevel: int = 2) -> None:
    given, wording = _GIVEN.get(), re.sub(r"(?<=[ (])\d[\d.,e+-]*(?![\d, ]*\])", "", message)
    if is_quiet() or wording in (given or ()):
        return
    if given is not None:
        given.add(wording)
    warnings.warn(message, NumericalWarning, stacklevel=stacklevel + 1)
