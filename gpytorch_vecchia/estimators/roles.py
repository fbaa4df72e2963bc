"""The terms that `coordinates`, `linear`, `groups` and `offset` stand for, with those of the other columns."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .tables import is_numeric_text, kind_of, suggestion, typed
from .terms import Field, Group, Levels, Predictor, Term, has_many_levels

Selection = int | str | Sequence[int | str] | None
_MOST_INDICATORS = 8  # A column with more levels becomes a group.


def positions(selection: Selection, names: list[Any], role: str) -> tuple[int, ...]:
    chosen: Any = () if selection is None else selection if np.ndim(selection) else [selection]
    found = []
    for column in chosen:
        if isinstance(column, str) and column in names:
            found.append(names.index(column))
        elif isinstance(column, Integral) and not isinstance(column, bool) and -len(names) <= int(column) < len(names):
            found.append(int(column) % len(names))
        else:
            raise ValueError(
                f"{role} has {column!r}, which is neither the name nor the position of a column. "
                f"{suggestion(column, names)} Names need a data frame."
            )
    if len(set(found)) < len(found):
        raise ValueError(f"{role} has a column twice: {selection!r}.")
    return tuple(found)


def _holds_labels(column: pd.Series) -> bool:
    if (kind := kind_of(column := typed(column))) != "text":
        return kind == "categories"
    return not is_numeric_text(column) and bool(pd.to_numeric(column.dropna(), errors="coerce").isna().any())


def from_roles(frame: pd.DataFrame, roles: dict[str, Selection], kernel: Any) -> Predictor:
    """Columns without a role are inputs of the kernel, except labels with many levels or beside a user's kernel."""
    names = list(frame.columns)
    named = {role: positions(selection, names, role) for role, selection in roles.items()}
    if len(named["offset"]) > 1:
        raise ValueError(f"offset must be one column, not {roles['offset']!r}. Add them up.")
    rest = [j for j in range(len(names)) if not any(j in each for each in named.values())]
    labels = [j for j in rest if _holds_labels(frame.iloc[:, j])]
    inputs = tuple(j for j in rest if j not in labels)
    few = tuple(j for j in labels if kernel is None and frame.iloc[:, j].nunique(dropna=False) <= _MOST_INDICATORS)
    terms: list[Term] = []
    if named["coordinates"] or inputs or few or kernel is not None:
        terms.append(Field("field", named["coordinates"], inputs, few, kernel=kernel))
    terms += [Group(f"(1 | {names[j]})", (j,)) for j in named["groups"]]
    terms += [Group(f"(1 | {names[j]})", (j,), missing_is_level=True) for j in labels if j not in few]
    gaps = tuple(j for j in inputs if frame.iloc[:, j].isna().any())
    many = [j for j in named["linear"] if has_many_levels(frame, j)]
    terms += [Levels(str(names[j]), (j,)) for j in many]
    return Predictor(tuple(terms), tuple(j for j in named["linear"] if j not in many), named["offset"], gaps=gaps)
