"""The training rows of an estimator: which of a table's rows count, their targets, and how they are encoded."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import column_or_1d

from .formula import from_formula
from .levels import levels_of
from .readers import Expression, Numbers, Reader, column_from
from .roles import from_roles, positions
from .syntax import column_named, sides_of, variables
from .tables import as_column, as_frame, column_of, kind_of, refuse, typed
from .terms import Predictor

ROLES = "coordinates", "linear", "groups", "offset"
_FURTHER = "zero_formula", "dispersion_formula"


class Table(NamedTuple):
    """The rows that count.

    Attributes:
        row_data: the readers of what the likelihood holds for each row, by its name there.
        dropped: how many rows had missing values.
        response: the column or the expression that a formula's targets come from.
    """

    frame: pd.DataFrame
    y: pd.Series
    weights: np.ndarray | None
    predictors: list[Predictor]
    row_data: dict[str, Reader]
    dropped: int
    response: str | Expression | None


def _checked_weights(sample_weight: Any, count: int) -> np.ndarray:
    weights = np.full(count, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(weights, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {count} rows.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must have no negative weight, and at least one that is not zero.")
    return weights


def _given_targets(y: Any, frame: pd.DataFrame, owner: str) -> pd.Series:
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
    if not hasattr(y, "to_frame"):  # In an array of text, a missing label would become "nan".
        is_list = isinstance(y, list | tuple)
        y = np.array(y, object) if is_list else check_array(y, dtype=None, ensure_2d=False, ensure_all_finite=False)
        y = column_or_1d(y, warn=True)
    check_consistent_length(frame, column := as_column(y, "y").infer_objects())
    return column.set_axis(frame.index)


def _from_formulas(estimator: Any, frame: pd.DataFrame, y: Any) -> tuple[dict[str, str], str | None, list[str]]:
    """The right-hand sides by their arguments, the response unless y stands for it, and all the columns read."""
    if given := [name for name in ("kernel", *ROLES) if getattr(estimator, name) is not None]:
        raise ValueError(f"A formula names everything that the model sees, so leave out {given[0]}.")
    columns, (response, right) = list(frame.columns), sides_of(estimator.formula, "formula")
    if not any(isinstance(name, str) for name in columns):
        raise ValueError("A formula needs a data frame with named columns.")
    further = {name: text for name in _FURTHER if (text := getattr(estimator, name)) is not None}
    rights = {"formula": right} | {name: sides_of(text, name)[1] for name, text in further.items()}
    if response is not None and (y is None or variables(response, columns)):
        variables(response, columns, response)
    else:
        response = None
    return rights, response, variables(" + ".join([response or "", *rights.values()]), columns)


def read_table(estimator: Any, X: Any, y: Any, sample_weight: Any, row_data: dict[str, Any]) -> Table:
    """Rows of weight zero are dropped, so that they affect no scale, level, class or neighbour.

    Args:
        row_data: by name, the columns that the likelihood reads.
    """
    frame, response = as_frame(X), None
    keys: dict[str, Any] = {name: positions(key, list(frame.columns), name)[0] for name, key in row_data.items()}
    if estimator.formula is not None:
        rights, response, used = _from_formulas(estimator, frame, y)
        keys = {name: frame.columns[j] for name, j in keys.items()}
        used += keys.values()
    elif given := [name for name in (*_FURTHER, "adjacency") if getattr(estimator, name) is not None]:
        raise ValueError(f"{given[0]} can only go with a formula.")
    targets = None if y is None and response else _given_targets(y, frame, type(estimator).__name__)
    weights = None if sample_weight is None else _checked_weights(sample_weight, len(frame))
    kept = np.ones(len(frame), bool) if weights is None else weights > 0
    dropped = 0
    if estimator.formula is not None:
        read = [column_of(frame, name) for name in dict.fromkeys(used)] + ([] if targets is None else [targets])
        gaps = {column.name: column.isna().to_numpy() & kept for column in read}
        if dropped := int((missing := np.any(list(gaps.values()), 0)).sum()):
            counts = ", ".join(f"{rows.sum():,} in {name!r}" for name, rows in gaps.items() if rows.any())
            if dropped == kept.sum():
                raise ValueError(f"Every row has a missing value: {counts}.")
            warnings.warn(f"{dropped:,} of {kept.sum():,} rows are dropped for missing values: {counts}.", stacklevel=3)
        kept = kept & ~missing
    if not kept.all():
        frame, targets, weights = (each if each is None else each[kept] for each in (frame, targets, weights))
    source = None if response is None else column_named(response) or Expression.single(frame, response)
    if source is not None:
        passed, targets = targets, column_from(frame, source)
        if passed is not None and not np.array_equal(passed.to_numpy(object), targets.to_numpy(object)):
            raise ValueError(f"y differs from the formula's response {response!r}. Leave out one of the two.")
    if estimator.formula is None:
        roles = {role: getattr(estimator, role) for role in ROLES} | {"row data": list(keys.values())}
        predictors = [from_roles(frame, roles, estimator.kernel)]
    else:
        predictors = [from_formula(text, frame, name == "dispersion_formula") for name, text in rights.items()]
    assert targets is not None
    refuse(targets, targets.isna(), "contains NaN or another missing value: {cell}. Drop the rows without a target.")
    readers: dict[str, Reader] = {name: Numbers.of(frame, key) for name, key in keys.items()}
    return Table(frame, targets, weights, predictors, readers, dropped, source)


def class_labels(y: pd.Series) -> np.ndarray:
    """With a warning if two are spelled nearly alike."""
    y = y.astype(y.dtype.categories.dtype) if isinstance(y.dtype, pd.CategoricalDtype) else y
    if kind_of(typed(y)) == "text":
        refuse(y, [not isinstance(label, str | bytes) for label in y], "mixes text with other labels, such as {cell}.")
        levels_of(y.astype("category"))
    elif y.dtype.kind == "f":
        refuse(y, np.isinf(y), "contains infinity: {cell}.")
    return y.to_numpy(getattr(y.dtype, "numpy_dtype", None))
