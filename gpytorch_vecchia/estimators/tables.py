"""Any table as a pandas frame, and a column's cells as numbers. This is the one place that reads users' cells."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any, Literal

import narwhals
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils import check_array

Kind = Literal["numbers", "dates", "dates with a time zone", "durations", "text", "categories"]

_DAY = pd.Timedelta(days=1)
_NUMBER = re.compile(r"[<>~(]?\s*[-+−–]?[$€£]?\s*(\d[\d\s.,'’_]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)-]?")
_DATE = re.compile(r"\d{1,4}[-/. ]+(\d{1,2}|[^\W\d]{3,9})[-/., ]+\d{2,4}([ T].*)?|[^\W\d]{3,9}\.? \d{1,2},? \d{4}")
_GAPS = {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#div/0!", "#value!"}
_FEW_LEVELS = 12


def _is_dictionary(X: Any) -> bool:
    return isinstance(X, Mapping) and not issparse(X)


def has_names(X: Any) -> bool:
    """Whether a table's columns go by name, and not by position."""
    return hasattr(X, "columns") or _is_dictionary(X)


def as_frame(X: Any) -> pd.DataFrame:
    """An array's columns are named by their positions. Whole numbers and text keep their types."""
    if _is_dictionary(X):  # A single value stands for every row.
        columns = {name: as_column(cells, name) if np.ndim(cells) else cells for name, cells in X.items()}
        if len(set((lengths := {name: len(cells) for name, cells in X.items() if np.ndim(cells)}).values())) > 1:
            raise ValueError(f"The columns of X differ in length: {lengths}.")
        X = pd.DataFrame(columns, None if lengths else [0])
    if isinstance(X, pd.DataFrame) and min(X.shape) > 0:
        return X
    if isinstance(other := narwhals.from_native(X, eager_only=True, pass_through=True), narwhals.DataFrame):
        if min(other.shape) > 0:
            return pd.DataFrame({column.name: _converted(column) for column in other.iter_columns()})
        X = np.empty(other.shape)
    elif hasattr(X, "collect"):
        raise TypeError("X is a lazy table. Call its collect() first.")
    if isinstance(X, list | tuple):
        X = np.array(X, dtype=object)
    if not (isinstance(X, np.ndarray) and X.dtype.kind in "OmM" and X.ndim == 2 and X.size):
        X = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    return pd.DataFrame(X, copy=False)


def _converted(column: Any) -> Any:
    if column.dtype in (narwhals.Categorical, narwhals.Enum):
        is_declared = column.dtype == narwhals.Enum
        return pd.Categorical(column.to_list(), column.dtype.categories if is_declared else None, is_declared)
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return pd.array(column.to_list(), "Int64") if column.dtype.is_integer() else pd.Series(column.to_list())


def as_column(values: Any, name: str) -> pd.Series:
    """One of any library's columns, an array or a list."""
    if isinstance(other := narwhals.from_native(values, series_only=True, pass_through=True), narwhals.Series):
        values = values if isinstance(values, pd.Series) else _converted(other)
    return pd.Series(values).reset_index(drop=True).rename(name)


def column_labels(X: Any) -> list[str] | None:
    """A data frame's, as text."""
    return list(map(str, X)) if isinstance(X, pd.DataFrame) or _is_dictionary(X) else None


def require_same_labels(training: list[str] | None, X: Any) -> None:
    """scikit-learn compares only names that are text. A frame that merely numbers its columns counts as an array."""
    if training is None or (given := column_labels(X)) is None or given == training:
        return
    if sorted(given) == sorted(training) or given != list(map(str, range(len(given)))):
        raise ValueError(
            f"X has the columns {given[:30]}, but training had {training[:30]}. Select those in their order, or pass "
            "an array to go by position."
        )


def suggestion(name: Any, names: Iterable[Any]) -> str:
    """What to say about a column that is not there."""
    spelled = {str(each).strip().casefold(): each for each in names}
    close = get_close_matches(str(name).casefold(), spelled, 1)
    return f"Did you mean {spelled[close[0]]!r}?" if close else f"The columns are {list(spelled.values())[:30]}."


def column_of(frame: pd.DataFrame, key: int | str) -> pd.Series:
    """By position or by name."""
    if isinstance(key, int):
        return frame.iloc[:, key]
    if (count := list(frame.columns).count(key)) != 1:
        detail = f"no column {key!r}. {suggestion(key, frame.columns)}" if not count else f"{count} columns {key!r}."
        raise ValueError(f"The table has {detail}")
    return frame[key]


def typed(column: pd.Series) -> pd.Series:
    """With Python's numbers, dates and durations in dtypes of their own."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm":
        column = column.astype(object)
    present = column.dropna() if column.dtype == object else ()
    if not len(present):
        return column
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in present):
        zones = {getattr(cell, "tzinfo", None) is not None for cell in present}
        if len(zones) > 1:
            raise ValueError(f"Column {column.name!r} mixes dates with and without a time zone.")
        return pd.to_datetime(column, utc=zones.pop())
    if all(isinstance(cell, datetime.timedelta | np.timedelta64) for cell in present):
        return pd.to_timedelta(column)
    return column


def kind_of(column: pd.Series) -> Kind:
    """Of a `typed` column."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    if column.dtype.kind == "M":
        return "dates" if column.dt.tz is None else "dates with a time zone"
    if column.dtype.kind == "m":
        return "durations"
    is_text = column.dtype.kind in "OUS" and any(isinstance(cell, str | bytes) for cell in column)
    return "text" if is_text else "numbers"


def refuse(column: pd.Series, wrong: Any, cause: str) -> None:
    """Raise if any row is `wrong`. `cause` may show that row's cell as {cell}."""
    if np.any(wrong):
        row = int(np.argmax(wrong))
        cell = column.iloc[row : row + 1].tolist()[0]
        raise ValueError(f"Column {column.name!r} " + cause.format(cell=f"{cell!r} in row {column.index[row]}"))


def numbers(column: pd.Series, kind: Kind = "numbers") -> np.ndarray:
    """Float64, with NaN for missing. Dates count days since 1970 in UTC, and durations days.

    Args:
        kind: what the column held in training.
    """
    column = typed(column)
    if kind_of(column) == "categories":
        column = typed(column.astype(object))
    own, missing = kind_of(column), column.isna().to_numpy()
    if missing.all():
        return np.full(len(column), np.nan)
    if own == "text" and kind == "numbers":
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        refuse(column, np.isnan(values) & ~missing, "must hold finite numbers, but has {cell}. " + _CONVERT)
    elif own != kind:
        raise ValueError(f"Column {column.name!r} holds {own}, where training had {kind}. Convert it to the same.")
    elif own == "numbers":
        values = column.where(~missing, np.nan) if column.dtype == object else column
        values = values.to_numpy(float, na_value=np.nan) if column.dtype != object else np.asarray(values, float)
    else:
        start = pd.Timedelta(0) if own == "durations" else pd.Timestamp(0, unit="s", tz=column.dt.tz and "UTC")
        values = ((column - start) / _DAY).to_numpy(float, na_value=np.nan)
    refuse(column, np.isinf(values), "must hold finite numbers, but has {cell}.")
    return values


def cells_of(values: np.ndarray, kind: Kind) -> pd.Series:
    """The column that `numbers` would read as these."""
    if kind == "numbers":
        return pd.Series(values)
    days = pd.Series(pd.to_timedelta(values, unit="D").round("ms"))
    return days if kind == "durations" else pd.Timestamp(0, tz=None if kind == "dates" else "UTC") + days


_CONVERT = (
    "If it holds numbers, read the file with na_values=, decimal= or thousands=. If it holds dates, convert it with "
    "pandas.to_datetime. If it holds categories, name it in groups or linear, or write C(...) in a formula."
)


def is_numeric_text(column: pd.Series, as_effect: bool = False) -> bool:
    """Whether text with no stated role holds plain numbers. It is refused if it looks like spoilt numbers or dates.

    Whole numbers count as labels. In a fixed effect, many of them could be either, and are refused.
    """
    cells = {cell: str(cell).strip() for cell in column.dropna().unique()}
    numeric = {cell for cell, text in cells.items() if _NUMBER.fullmatch(text)}
    gaps = {cell for cell, text in cells.items() if text.casefold() in _GAPS}
    dates = {cell for cell, text in cells.items() if _DATE.fullmatch(text)}
    whole = {cell for cell in numeric if cells[cell].lstrip("-").isdecimal()}
    plain = {cell for cell in numeric if pd.notna(pd.to_numeric(cells[cell], errors="coerce"))}
    if len(plain) == len(cells):
        if whole == plain and len(whole) > _FEW_LEVELS and as_effect:
            raise ValueError(
                f"Column {column.name!r} holds {len(whole)} whole numbers as text. For a slope, convert it with "
                "pandas.to_numeric. For an effect of each, give it a categorical dtype, or write C(...) in a formula."
            )
        return whole != plain
    many = len(numeric) > _FEW_LEVELS or numeric != whole or len(numeric) + len(gaps) == len(cells)
    if len(dates) > max(_FEW_LEVELS, len(cells) / 2):
        refuse(column, column.isin(dates), "holds dates as text, such as {cell}. Convert it with pandas.to_datetime.")
    if many and len(numeric) > (len(cells) - len(gaps)) / 2:
        cause = (
            "looks numeric, but has {cell}, so each value would become a category. Read the file with na_values=, "
            "decimal= or thousands=. If it does hold categories, give it a categorical dtype."
        )
        refuse(column, column.notna() & ~column.isin(plain), cause)
    return False


def spelling(label: Any) -> Hashable:
    """What labels share if they differ only by type, case, spaces or a final full stop."""
    if isinstance(label, datetime.date | np.datetime64):
        label = pd.Timestamp(label)
        label = (label.tz_convert("UTC") if label.tz else label).isoformat(" ").removesuffix(" 00:00:00")
    text = " ".join((label.decode() if isinstance(label, bytes) else str(label)).split())
    text = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
    for convert in (int, float):
        try:
            return text if (number := convert(text)) != number or "_" in text else number
        except ValueError:
            continue
    return text
