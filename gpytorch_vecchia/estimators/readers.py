"""Readers turn a table into some of the model's columns, and remember what they need for later tables."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .levels import codes_of, levels_of
from .plain import plain
from .recipe import Recipe
from .syntax import Source, as_fixed, as_name, column_named, factors_of, variables, with_attributes
from .tables import Kind, cells_of, column_of, is_numeric_text, kind_of, numbers, refuse, typed
from .vocabulary import Clock

MOST_LEVELS = 500  # Of a fixed effect in the design. A main effect with more is sparse.
_ROWS = 4096  # At a time, of those that are repeated for each level


class Reader(Protocol):
    @property
    def names(self) -> list[str]: ...

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """(rows, columns). NaN stands for the training rows' mean."""


class Unknown(NamedTuple):
    """The `rows` in which one of a reader's variables has no value that training knew.

    Attributes:
        labels: equal in the rows that share one.
        shares: those of the values that may stand in for it.
        values: gives the reader's (choices, rows, columns) for some of those.
        number: the variable's among the reader's.
    """

    rows: np.ndarray
    labels: np.ndarray
    shares: np.ndarray
    values: Callable[[np.ndarray], np.ndarray]
    number: int = 0


@dataclass
class Numbers:
    """A column of numbers, dates or durations. Missing ones become `fill`, or are refused.

    Attributes:
        seen: training's first, least and greatest value, if they are known.
        is_flag: whether training had both zeros and ones, and nothing else.
        mean: training's, if it is known.
    """

    key: Source
    names: list[str]
    kind: Kind
    fill: float | None = None
    seen: tuple[float, float, float] | None = None
    is_flag: bool = False
    mean: float | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, key: Source, fills: bool = False) -> "Numbers":
        column = typed(column_of(frame, key))
        kind = kind_of(typed(column.astype(object)) if kind_of(column) == "categories" else column)
        reader = cls(key, [str(column.name)], "numbers" if kind == "text" else kind)
        present = (values := numbers(column, reader.kind))[~np.isnan(values)]
        present = present if len(present) else np.zeros(1)
        reader.seen = float(present[0]), float(present.min()), float(present.max())
        reader.is_flag = reader.kind == "numbers" and reader.seen[1:] == (0, 1) and not (present % 1).any()
        reader.mean, reader.fill = float(present.mean()), float(np.median(present)) if fills else None
        return reader

    def cells(self, values: np.ndarray) -> pd.Series:
        """The column that would be read as these numbers."""
        return cells_of(values, self.kind)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        values = numbers(column := column_of(frame, self.key), self.kind)
        if self.fill is None:
            refuse(column, np.isnan(values), "must hold finite numbers, but has a missing value (NaN): {cell}.")
        return np.nan_to_num(values, nan=self.fill or 0.0)[:, None]


@dataclass
class Gaps:
    """One where a column is missing."""

    key: Source
    names: list[str]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return column_of(frame, self.key).isna().to_numpy(float)[:, None]


@dataclass
class Zeros:
    """A column in which only the training rows are given another value."""

    names: list[str]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return np.zeros((len(frame), 1))


@dataclass
class Circle:
    """The place of a number on a circle."""

    values: Reader
    period: float

    @property
    def names(self) -> list[str]:
        return self.values.names * 2

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        angles = 2 * np.pi * (np.round(self.values(frame) / self.period % 1, 12) % 1)
        return np.hstack([np.cos(angles), np.sin(angles)])


@dataclass
class Codes:
    """The number of each label's level. Unless the levels are `closed`, new ones get further numbers."""

    key: "Source | Expression | Combination"
    names: list[str]
    levels: list[Hashable]
    missing_is_level: bool = False
    closed: bool = False
    noun: str = "area of adjacency"  # What closed levels are

    @classmethod
    def of(cls, frame: pd.DataFrame, source: Source, missing_is_level: bool = False) -> "Codes":
        """A formula's `C` says no more than that its argument holds labels."""
        if isinstance(source, int):
            key: Source | Expression | Combination = source
        elif len(factors := factors_of(source)) > 1:
            key = Combination([cls.of(frame, each) for each in factors])
        else:
            inner = re.fullmatch(r"C\((.*)\)", source)
            source = with_attributes(inner[1], list(frame.columns)) if inner else source
            key = column_named(source) or Expression.single(frame, source)
        reader = cls(key, [], [], missing_is_level)
        column = reader.column(frame)
        reader.names, reader.levels = [str(column.name)], levels_of(column, missing_is_level)
        return reader

    def __getstate__(self) -> dict[str, Any]:
        return plain(vars(self))

    def column(self, frame: pd.DataFrame) -> pd.Series:
        return column_from(frame, self.key)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        codes = codes_of(column := self.column(frame), self.levels, self.missing_is_level)
        refuse(column, self.closed & (codes >= len(self.levels)), f"has {{cell}}, which is no {self.noun}.")
        return codes.astype(float)[:, None]


@dataclass
class Combination:
    """The labels of several columns, joined by colons."""

    parts: list[Codes]

    def column(self, frame: pd.DataFrame) -> pd.Series:
        def spelled(part: Codes) -> list[str]:
            pairs = zip(part(frame)[:, 0].astype(int), part.column(frame), strict=True)
            return [str(part.levels[k] if k < len(part.levels) else own).replace(":", r"\:") for k, own in pairs]

        labels = list(map(":".join, zip(*map(spelled, self.parts), strict=True)))
        return pd.Series(labels, frame.index, "category", ":".join(part.names[0] for part in self.parts))


@dataclass
class Indicators:
    """A column for each level from the `first`. A new level gets their averages."""

    codes: Codes
    first: int = 1

    def __post_init__(self) -> None:
        _require_few(self.codes)

    @property
    def names(self) -> list[str]:
        return [f"{self.codes.names[0]}[{level}]" for level in self.codes.levels[self.first :]]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        codes, count = self.codes(frame), len(self.codes.levels)
        return np.where(codes < count, codes == np.arange(self.first, count), np.nan)


def _require_few(codes: Codes) -> None:
    if len(codes.levels) > MOST_LEVELS:
        raise ValueError(
            f"Column {codes.names[0]!r} has {len(codes.levels)} levels, too many for linear or fixed effects. Only a "
            "plain main effect may have so many, with fewer levels than rows. Name it in groups, write (1 | ...) in a "
            "formula, or convert it if it holds numbers as text."
        )


def holds_labels(column: pd.Series) -> bool:
    """Whether a fixed effect of this column has a value for each level."""
    kind = kind_of(column := typed(column))
    return kind == "categories" or (kind == "text" and not is_numeric_text(column, as_effect=True))


def is_multiplier(frame: pd.DataFrame, source: str) -> bool:
    """Whether a smooth's by= gives numbers, and not labels, booleans or dates."""
    if source.startswith("C(") or len(factors_of(source)) > 1:
        return False
    if (name := column_named(source)) is None:
        present = frame[variables(source, list(frame.columns))].dropna()
        return not np.isin(Expression.single(present, source)(present), (0, 1)).all()
    column = typed(column_of(frame, name)).dropna().infer_objects()
    return kind_of(column) in ("numbers", "text") and column.dtype.kind != "b" and not holds_labels(column)


class Expression:
    """The columns of a formula of fixed effects.

    Attributes:
        columns: the reader of each column that it names.
        factors: for those that have an effect for each level, the levels with their shares of the training rows.
    """

    def __init__(self, frame: pd.DataFrame, text: str, keeps_intercept: bool = False) -> None:
        self.text, self.keeps_intercept = text, keeps_intercept
        self.columns: dict[str, Numbers | Codes] = {}
        self.factors: dict[str, tuple[Codes, np.ndarray]] = {}
        declared = re.findall(r"(?<![\w.])C\(\s*(`[^`]*`|[\w.]+)\s*[,)]", text)
        for name in variables(text, list(frame.columns)):
            column, is_declared = column_of(frame, name), name in map(column_named, declared)
            is_text = kind_of(typed(column)) in ("text", "categories")
            has_labels = is_text and (is_declared or holds_labels(column))
            self.columns[name] = Codes.of(frame, as_name(name)) if has_labels else Numbers.of(frame, name)
            if has_labels or is_declared:
                codes = Codes.of(frame, as_name(name)) if not has_labels else self.columns[name]
                assert isinstance(codes, Codes)
                self.factors[name] = codes, np.bincount(codes(frame)[:, 0].astype(int)) / len(frame)
                _require_few(codes)
        clocks: dict[str, Clock] = {
            name: (each.kind, str(typed(frame[name]).dt.tz) if each.kind == "dates with a time zone" else None)
            for name, each in self.columns.items()
            if isinstance(each, Numbers) and each.kind != "numbers" and re.search(r"\.dt\b", text)
        }
        self.recipe = Recipe.of(text, self._clean(frame)[0], clocks)
        if "Intercept" in self.recipe.terms:
            raise ValueError("Column 'Intercept' would be taken for the intercept. Rename it, or write I(Intercept).")
        self.names = [name for name in self.recipe.names if keeps_intercept or name != "Intercept"]

    @classmethod
    def single(cls, frame: pd.DataFrame, expression: str) -> "Expression":
        result = cls(frame, f"0 + {as_fixed(expression)}")
        if len(result.names) != 1:
            raise ValueError(f"{expression!r} must give one number for each row, but gives {result.names[:5]}.")
        result.names = [expression]
        return result

    @property
    def has_levels(self) -> bool:
        return bool(self.recipe.categories)

    def _shares(self, name: str) -> np.ndarray:
        """Those of a factor's levels. An older pickle lacks a computed factor's."""
        if name in self.factors:
            return self.factors[name][1]
        count = len(self.recipe.categories[name])
        return (self.recipe.shares or {}).get(name, np.full(count, 1 / count))

    def _clean(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """The named columns in training's types and spelling, and each factor's codes."""
        clean, codes = {}, {}
        for name, reader in self.columns.items():
            if isinstance(reader, Numbers):
                clean[name] = reader(frame)[:, 0]
            if name in self.factors:
                codes[name] = own = self.factors[name][0](frame)[:, 0].astype(int)
                clean[name] = self._levels(name, np.where(own < len(self._shares(name)), own, 0))
        return pd.DataFrame(clean, range(len(frame))), codes

    def _read(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """As `_clean`, with computed factors too. A new level keeps its code, and any other is -1."""
        clean, codes = self._clean(frame)
        codes |= self.recipe.codes(clean)
        return clean, {name: np.where(own < len(self._shares(name)), -1, own) for name, own in codes.items()}

    def _levels(self, name: str, codes: np.ndarray) -> Any:
        levels, reader = self.factors[name][0].levels, self.columns[name]
        if isinstance(reader, Codes):
            return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
        return np.array(levels)[codes] if reader.kind == "numbers" else numbers(pd.Series(levels), reader.kind)[codes]

    def _as_levels(
        self,
        name: str,
        clean: pd.DataFrame,
        new: dict[str, np.ndarray],
        given: dict[str, np.ndarray],
        codes: np.ndarray,
    ) -> np.ndarray:
        """(codes, rows, columns), for the rows in which this factor has a new level, with each code in its place."""
        rows, parts = np.flatnonzero(new[name] >= 0), []
        for own in np.array_split(codes, min(len(codes), len(rows) * len(codes) // _ROWS + 1)):
            copies = np.tile(rows, len(own))
            stacked, rest, known = clean.iloc[copies].reset_index(drop=True), _at(new, copies), _at(given, copies)
            del rest[name]
            if name in self.factors:
                stacked[name] = self._levels(name, own.repeat(len(rows)))
            else:
                known[name] = own.repeat(len(rows))
            parts.append(self._values(stacked, rest, known).reshape(len(own), len(rows), -1))
        return np.concatenate(parts)

    def _values(self, clean: pd.DataFrame, new: dict[str, np.ndarray], given: dict[str, np.ndarray]) -> np.ndarray:
        """A `new` level gets the average over training's levels. Those of computed factors may be `given`."""
        name = next((name for name, codes in new.items() if (codes >= 0).any()), None)
        if name is None:
            kept = [k for k, each in enumerate(self.recipe.names) if self.keeps_intercept or each != "Intercept"]
            return self.recipe(clean, given)[:, kept]
        old, shares, result = new[name] < 0, self._shares(name), np.zeros((len(clean), len(self.names)))
        if old.any():
            result[old] = self._values(clean[old], _at(new, old), _at(given, old))
        for codes in np.array_split(np.arange(len(shares)), min(len(shares), (~old).sum() * len(shares) // _ROWS + 1)):
            result[~old] += np.tensordot(shares[codes], self._as_levels(name, clean, new, given, codes), 1)
        return result

    def unknowns(self, frame: pd.DataFrame) -> Iterator[Unknown]:
        clean, new = self._read(frame)
        for number, (name, codes) in enumerate(new.items()):
            if len(rows := np.flatnonzero(codes >= 0)):
                values = partial(self._as_levels, name, clean, new, {})
                yield Unknown(rows, codes[rows], self._shares(name), values, number)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        clean, new = self._read(frame)
        for name, row in ((name, (codes >= 0).argmax()) for name, codes in new.items() if (codes >= 0).any()):
            found = f"Column {name!r}" if name in self.factors else f"The term {name!r}"
            example = repr(frame[name].tolist()[row]) if name in self.factors else f"that of row {frame.index[row]}"
            warnings.warn(
                f"{found} has levels that training had not, such as {example}. They get the average of training's "
                "levels, and are as uncertain as those differ.",
                stacklevel=2,
            )
        values = self._values(clean, new, {})
        if len(wrong := np.argwhere(~np.isfinite(values))):
            row, column = wrong[0]
            raise ValueError(f"The term {self.names[column]!r} is {values[row, column]} in row {frame.index[row]}.")
        return values


def _at(columns: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[rows] for name, values in columns.items()}


def column_from(frame: pd.DataFrame, key: Source | Expression | Combination) -> pd.Series:
    """One of the table's columns, or one that is computed from them."""
    if isinstance(key, Expression):
        return pd.Series(key(frame)[:, 0], frame.index, name=key.names[0])
    return key.column(frame) if isinstance(key, Combination) else column_of(frame, key)


def numbers_of(frame: pd.DataFrame, source: Source, fills: bool = False) -> Reader:
    """The reader of a column or an expression that must give one number for each row."""
    key = source if isinstance(source, int) else column_named(source)
    return Expression.single(frame, str(source)) if key is None else Numbers.of(frame, key, fills)
