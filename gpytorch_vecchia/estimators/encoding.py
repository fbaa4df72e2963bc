"""From a user's table to the numbers that the model reads."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing, check_array  # Both are documented, despite the underscore.

Selection = int | str | Sequence[int | str] | None
_MOST_LEVELS = 500


def as_table(X: Any, mixed: bool) -> Any:
    """A data frame as it is, and anything else as a two-dimensional array, which may hold text if `mixed`."""
    if hasattr(X, "columns") and min(X.shape) > 0:
        return X
    if mixed and isinstance(X, list | tuple):
        X = np.array(X, dtype=object)
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def _positions(selection: Selection, names: list[Any], role: str) -> list[int]:
    chosen: Any = () if selection is None else selection if np.ndim(selection) else [selection]
    positions = []
    for column in chosen:
        if isinstance(column, str) and column in names:
            positions.append(names.index(column))
        elif isinstance(column, Integral) and not isinstance(column, bool) and -len(names) <= int(column) < len(names):
            positions.append(int(column) % len(names))
        else:
            raise ValueError(
                f"{role} has {column!r}, which is neither the name nor the position of a column. X has the columns "
                f"{names}. Names need a data frame."
            )
    if len(set(positions)) < len(positions):
        raise ValueError(f"{role} has a column twice: {selection!r}.")
    return positions


def _is_categorical(table: Any, position: int) -> bool:
    column = _safe_indexing(table, position, axis=1)
    if str(column.dtype).lower().startswith(("categor", "enum")):
        return True
    values = np.asarray(column)
    return values.dtype.kind in "OUS" and any(isinstance(value, str | bytes) for value in values)


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA
        return True


def location_and_scale(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation. The latter is zero where the column varies only by rounding."""
    centre = values[0] + np.average(values - values[0], axis=0, weights=weights)
    spread = np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))
    return centre, np.where(spread > 1e-14 * np.abs(centre), spread, 0)


class Encoding:
    """Lays a table out as the kernel's inputs, the groups' codes, the linear covariates and the offset, in that order.

    Attributes:
        inputs: the positions of the kernel's columns, of which the first `num_coordinates` share a scale.
        slope_names: one for each numeric linear column, and for each level but the first of a categorical one.
        centre, scale: of each column of the result, which is (value - centre) / scale.
    """

    def __init__(
        self,
        table: Any,
        weights: np.ndarray | None,
        *,
        coordinates: Selection,
        linear: Selection,
        groups: Selection,
        offset: Selection,
        scale_inputs: bool,
    ) -> None:
        self.names = list(getattr(table, "columns", range(table.shape[1])))
        self.inputs = _positions(coordinates, self.names, "coordinates")
        self.linear = _positions(linear, self.names, "linear")
        self.groups = _positions(groups, self.names, "groups")
        self.offset = _positions(offset, self.names, "offset")
        if len(self.offset) > 1:
            raise ValueError(f"offset must be one column, not {offset!r}. Add them up.")
        self.num_coordinates, named = len(self.inputs), {*self.inputs, *self.linear, *self.groups, *self.offset}
        self.inputs += [j for j in range(len(self.names)) if j not in named]
        self.factors = [j for j in self.linear if _is_categorical(table, j)]
        self.levels = {j: self._levels(table, j) for j in {*self.groups, *self.factors}}
        self.slope_names: list[str] = []
        for j in self.linear:
            name = self.names[j]
            self.slope_names += [f"{name}[{v}]" for v in self.levels[j][1:]] if j in self.factors else [str(name)]
        self._set_scales(self._unscaled(table), weights, scale_inputs)

    @property
    def slopes(self) -> slice:
        """Where the linear covariates are in the result."""
        start = len(self.inputs) + len(self.groups)
        return slice(start, start + len(self.slope_names))

    def __call__(self, table: Any) -> np.ndarray:
        # An unseen level of a linear covariate is NaN so far. Zero gives it the training rows' average effect.
        return np.nan_to_num((self._unscaled(table) - self.centre) / self.scale)

    def _set_scales(self, values: np.ndarray, weights: np.ndarray | None, scale_inputs: bool) -> None:
        centre, spread = location_and_scale(values, weights)
        if self.num_coordinates:
            spread[: self.num_coordinates] = np.sqrt(np.mean(spread[: self.num_coordinates] ** 2))
        scaled = np.zeros(len(centre), dtype=bool)
        scaled[: len(self.inputs)], scaled[self.slopes] = scale_inputs, True
        # Training says nothing about a constant column, so an infinite scale keeps it out of predictions too.
        self.centre, self.scale = np.where(scaled, centre, 0), np.where(scaled, np.where(spread, spread, np.inf), 1)

    def _unscaled(self, table: Any) -> np.ndarray:
        parts = [self._numbers(table, j) for j in self.inputs] + [self._codes(table, j) for j in self.groups]
        for j in self.linear:
            if j in self.factors:
                codes, count = self._codes(table, j)[:, None], len(self.levels[j])
                parts.append(np.where(codes < count, codes == np.arange(1, count), np.nan))
            else:
                parts.append(self._numbers(table, j))
        return np.column_stack(parts + [self._numbers(table, j) for j in self.offset]).astype(np.float64)

    def _numbers(self, table: Any, j: int) -> np.ndarray:
        column = _safe_indexing(table, j, axis=1)
        try:
            return check_array(column, dtype=np.float64, ensure_2d=False, input_name="X")
        except ValueError as error:
            remedy = " If it holds categories, name it only in groups or linear." if _is_categorical(table, j) else ""
            raise ValueError(f"Column {self.names[j]!r} must hold finite numbers.{remedy} {error}") from error

    def _labels(self, table: Any, j: int) -> list[Hashable]:
        labels = np.asarray(_safe_indexing(table, j, axis=1), dtype=object).tolist()
        if any(map(_is_missing, set(labels))):
            raise ValueError(f"Column {self.names[j]!r} has missing values (NaN). Give them a level of their own.")
        return labels

    def _levels(self, table: Any, j: int) -> list[Hashable]:
        """In the order of a pandas categorical, and otherwise sorted."""
        present: set[Any] = set(self._labels(table, j))
        if j in self.factors and len(present) > _MOST_LEVELS:
            raise ValueError(
                f"Column {self.names[j]!r} has {len(present)} levels, too many for linear. Name it in groups, or "
                "convert it if it holds numbers as text."
            )
        declared = getattr(_safe_indexing(table, j, axis=1).dtype, "categories", None)
        if hasattr(declared, "tolist"):
            return [level for level in list(declared) if level in present]  # type: ignore[arg-type]
        return sorted(present, key=lambda level: (isinstance(level, str), level))

    def _codes(self, table: Any, j: int) -> np.ndarray:
        """Levels that training never saw get further codes, one each."""
        codes = {level: code for code, level in enumerate(self.levels[j])}
        return np.array([codes.setdefault(label, len(codes)) for label in self._labels(table, j)])
