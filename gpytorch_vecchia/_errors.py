"""Errors that several layers raise."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from . import settings

UNUSABLE = NanError, NotPSDError, ValueError, torch.linalg.LinAlgError  # From parameters that have no objective
_MANY_NEIGHBORS, _MOST_WORK = 400, 5e11
_PLACES: ContextVar[Tensor | None] = ContextVar("places", default=None)


class NonFiniteError(NanError, ValueError):
    """The kernel, mean or likelihood is NaN or infinite at the present parameters."""


class UnsupportedError(NotImplementedError, ValueError):
    """The model is of a kind that the Vecchia-Laplace approximation does not cover."""


class MemoryLimitError(MemoryError, ValueError):
    """A request exceeds :class:`~gpytorch_vecchia.settings.memory_limit`."""


def require_memory(size: float, request: str, remedy: str) -> None:
    """Refuse `request` if its `size` in bytes is over the limit."""
    limit = settings.memory_limit.value()
    if size > limit:
        raise MemoryLimitError(
            f"{request} needs {size / 2**30:.3g} GiB, over the memory limit of {limit / 2**30:.3g} GiB. {remedy}, "
            "or raise the limit with `gpytorch_vecchia.settings.memory_limit(bytes)`."
        )


def require_outputs(rows: int, outputs: int) -> None:
    """Refuse so many outputs that a matrix of them for each row would be over the limit."""
    request = f"Coupling {outputs:,} outputs or classes in {rows:,} rows"
    require_memory(8 * rows * outputs * (outputs - 1), request, "Use fewer of them, or fewer rows at a time")


def require_neighbor_work(points: int, m: int) -> None:
    """Refuse a number of neighbours whose cube would keep each evaluation running for minutes."""
    if m > _MANY_NEIGHBORS and points * m**3 > _MOST_WORK:
        raise ValueError(
            f"Conditioning {points:,} points on {m:,} neighbours each would take too long. Beyond {_MANY_NEIGHBORS} "
            f"neighbours, points × neighbours³ may be at most {_MOST_WORK:.0e}. Lower num_neighbors: 20 to 60 suit "
            "most data, and check_neighbors(model) shows whether more would matter."
        )


def require_count(value: object, name: str, least: int = 1) -> None:
    """Refuse anything but an integer of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def require_level(level: object) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, not at {level}.")


class Row(int):
    """An index among the rows at hand. In a message, it appears as that row's place in the user's data."""

    def __format__(self, spec: str) -> str:
        places = _PLACES.get()
        return format(int(self if places is None or self >= len(places) else places[self]), spec)


@contextmanager
def renumbered(places: Tensor) -> Iterator[None]:
    """Declare that the rows at hand have these `places` in the user's data."""
    token = _PLACES.set(places)
    try:
        yield
    finally:
        _PLACES.reset(token)


def first_bad_row(good: Tensor) -> Row | None:
    """The first row of a boolean tensor with a False in it, if there is one."""
    if bool(good.all()):
        return None
    return Row((~good).reshape(len(good), -1).any(1).byte().argmax())


def listed(names: list[str], most: int = 8) -> str:
    """For a message."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
