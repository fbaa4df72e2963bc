"""The levels of a column of labels, and which of them a later table's labels are."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .tables import refuse, spelling


def labels_of(column: pd.Series, missing_is_level: bool = False) -> list[Hashable]:
    """A missing one is None."""
    missing = column.isna().to_numpy()
    if not missing_is_level:
        refuse(
            column, missing, "has missing values, such as {cell}. Drop those rows, or give them a level of their own."
        )
    labels = [None if gap else label for label, gap in zip(column.tolist(), missing, strict=True)]
    if column.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(getattr(column.dtype, "numpy_dtype", column.dtype)).nmant + 1)
        cause = "has labels too large for its floating-point type to tell apart, such as {cell}. Read them as text."
        refuse(column, np.abs(column.to_numpy(float, na_value=0)) >= exact, cause)
    return labels


def levels_of(column: pd.Series, missing_is_level: bool = False) -> list[Hashable]:
    """Those present: in the order of a categorical, and otherwise sorted.

    Two spellings may be one label or two, as "Net" and "net" or "Aa" and "aa" are. Only a categorical says which.
    """
    present: set[Any] = set(labels_of(column, missing_is_level))
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [level for level in column.dtype.categories.tolist() if level in present]
    else:
        levels = sorted(present - {None}, key=lambda level: (isinstance(level, str), level))
    first: dict[Hashable, Hashable] = {}
    for level in levels:
        if (other := first.setdefault(spelling(level), level)) is not level:
            cause = (
                f"Column {column.name!r} has the labels {other!r} and {level!r}, which differ only by type, case, "
                "spaces or a full stop. If they are one, spell them alike."
            )
            if not isinstance(column.dtype, pd.CategoricalDtype):
                raise ValueError(f"{cause} If they are two, give the column a categorical dtype.")
            warnings.warn(f"{cause} They count as two.", stacklevel=2)
            break
    return levels + [None] * (None in present)


def codes_of(column: pd.Series, levels: list[Hashable], missing_is_level: bool = False) -> np.ndarray:
    """Each label's place among the `levels`, whatever its type, case or spaces. New ones get further places."""
    labels, codes = labels_of(column, missing_is_level), {level: code for code, level in enumerate(levels)}
    strangers = [label for label in dict.fromkeys(labels) if label not in codes]
    spelled: dict[Hashable, list[Hashable]] = {}
    for level in levels if strangers else ():
        spelled.setdefault(None if level is None else spelling(level), []).append(level)
    count, respelled = len(levels), None
    for label in strangers:
        matches = [] if label is None else spelled.get(spelling(label), [])
        if len(matches) > 1:
            raise ValueError(f"Column {column.name!r} has the label {label!r}, which could be any of {matches}.")
        codes[label], count = (codes[matches[0]], count) if matches else (count, count + 1)
        if matches and isinstance(label, str) and isinstance(matches[0], str):
            respelled = label, matches[0]
    if respelled:
        warnings.warn(
            f"Column {column.name!r} has labels that differ from training's by case, spaces or a full stop, and are "
            f"taken for those: {respelled[0]!r} for {respelled[1]!r}.",
            stacklevel=2,
        )
    return np.array([codes[label] for label in labels])
