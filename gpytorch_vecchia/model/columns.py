"""Matching the columns of data frames to those that a model was trained on."""

from collections.abc import Sequence
from typing import Any

Labels = tuple[Any, ...] | None  # None for an array


def labels_of(value: Any) -> Labels:
    columns = getattr(value, "columns", None) if getattr(value, "ndim", 2) == 2 else None
    return None if columns is None else tuple(columns)


def _aligned(value: Any, known: Labels, name: str) -> Any:
    given = labels_of(value)
    if known is None or given is None or given == known:
        return value
    if all(given.count(label) == known.count(label) == 1 for label in known):
        return value[list(known)]
    is_moved = any(label in known and known[place : place + 1] != (label,) for place, label in enumerate(given))
    are_named = tuple(range(len(known))) not in (known, given)
    if is_moved or (len(given) == len(known) and are_named):
        raise ValueError(
            f"{name} has the columns {list(given)}, but the model was trained on {list(known)}. Give it the training "
            "columns, or pass `frame.to_numpy()` to go by position."
        )
    return value


def aligned(values: Sequence[Any], known: Sequence[Labels], name: str) -> tuple[Any, ...]:
    """The arguments of `forward`, with each frame's columns selected and ordered as the `known` labels are."""
    if len(values) != len(known):
        return tuple(values)
    return tuple(_aligned(value, labels, name) for value, labels in zip(values, known, strict=True))


def remembered(values: Sequence[Any], widths: Sequence[int], known: Sequence[Labels]) -> tuple[Labels, ...]:
    """The labels of new training inputs. An array keeps those of the frame that it replaces, if it is as wide."""
    known = known if len(known) == len(values) else [None] * len(values)
    return tuple(
        labels_of(value) or (old if old and len(old) == width else None)
        for value, width, old in zip(values, widths, known, strict=True)
    )
