"""Which parts of a predictor a name stands for, and the points at which to show their effect."""

import math
import re
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .encoding import Encoding, Placed
from .readers import Circle, Codes, Combination, Expression, Gaps, Indicators, Numbers, Reader
from .syntax import variables
from .terms import Group

_CELLS_IN_MAP, _CELLS_IN_PANEL = 3600, 1200
_IN_PANELS, _IN_SERIES = (24, 8), (2000, 2000)  # The most times of training that are shown, and how many otherwise
Variables = dict[str, Numbers | Codes]


def variables_of(reader: Reader) -> Variables:
    """The table's columns that a reader needs, by name, each with the reader of its numbers or labels."""
    if isinstance(reader, Expression):
        flags = [name for name, own in reader.columns.items() if isinstance(own, Numbers) and own.is_flag]
        numbers = reader.columns | {name: Codes(name, [name], [0, 1]) for name in flags}
        return numbers | {name: codes for name, (codes, _) in reader.factors.items()}
    if isinstance(reader, Circle | Indicators):
        return variables_of(reader.values if isinstance(reader, Circle) else reader.codes)
    if isinstance(reader, Codes) and isinstance(reader.key, Expression):
        return variables_of(reader.key)
    if isinstance(reader, Codes) and isinstance(reader.key, Combination):
        return {name: each for part in reader.key.parts for name, each in variables_of(part).items()}
    return {reader.names[0]: reader} if isinstance(reader, Numbers | Codes) else {}


def plain_name(name: str) -> str:
    """In which two spellings of a term agree."""
    return "".join(name.split()).replace("`", "")


@dataclass
class Part:
    """Some of a predictor: summands of its kernel by their numbers, and fixed effects by their encoded columns."""

    variables: Variables
    summands: list[int] = field(default_factory=list)
    fixed: list[int] = field(default_factory=list)

    def __add__(self, other: "Part") -> "Part":
        return Part(
            self.variables | other.variables, self.summands + other.summands, sorted({*self.fixed, *other.fixed})
        )


def _fixed_parts(encoding: Encoding, placed: Placed) -> dict[str, Part]:
    parts = {}
    for reader, columns in encoding.readers_of(range(placed.slopes.start, placed.slopes.stop)):
        own = variables_of(reader)
        if isinstance(reader, Expression):
            for term, factors in reader.recipe.factors.items():
                read, names = (
                    {name: own[name] for name in variables(":".join(factors), list(own))},
                    reader.recipe.terms[term],
                )
                parts[term] = Part(read, fixed=[columns[reader.names.index(name)] for name in names if read])
                parts[re.sub(r"I\((\w+\.[\w.]+)\)", r"\1", term)] = parts[term]  # As in date.dt.month
        elif not isinstance(reader, Gaps):
            parts[next(iter(own))] = Part(own, fixed=list(columns))
    return {name: part for name, part in parts.items() if part.fixed}


def parts_of(encoding: Encoding, placed: Placed) -> dict[str, Part]:
    """By name: each term, and each column with all the fixed effects and smooths that read it alone."""
    parts = _fixed_parts(encoding, placed)
    alone = list(parts.values())
    for k, (term, roles) in enumerate(placed.pairs):
        shown = [j for role in ("coordinates", "inputs", "ar1") for j in roles.get(role, ())]
        read = {name: each for reader, _ in encoding.readers_of(shown) for name, each in variables_of(reader).items()}
        parts[term.name] = part = Part(read, [k], [placed.trends[k]] if k in placed.trends else [])
        if term.picture in ("curve", "series") and not (roles["by"] or roles.get("slope")):
            alone.append(part)
            parts |= {
                name: part
                for name, each in parts.items()
                if part.fixed and each.fixed == part.fixed and not each.summands
            }
    for name in {name for part in alone for name in part.variables}:
        if own := [part for part in alone if list(part.variables) == [name]]:
            parts[name] = reduce(Part.__add__, own)
    for k, (term, roles) in enumerate(placed.pairs):
        if isinstance(term, Group) and len(roles["by"]) == 1:
            parts.setdefault(encoding.names[roles["by"][0]], Part({}, [k]))
    return parts


class Points:
    """Where to show a part's effect: at the rows of `at`, and at default values of any variable that it lacks.

    Args:
        training: some of the encoded training rows, or all of them.
        count: of points along a curve.

    Attributes:
        table: the variables at each point.
        x: the points, encoded. Columns that the part does not read are those of a training row.
        axes, labels: the table's columns of numbers along which the effect varies, and those that tell curves, maps or
            levels apart.
        is_place: whether the axes share a unit.
        effects: for a group with slopes, which of its effects each point is.
    """

    def __init__(
        self, encoding: Encoding, placed: Placed, part: Part, training: np.ndarray, at: pd.DataFrame | None, count: int
    ) -> None:
        self._encoding, self._training, self._count = encoding, training, count
        terms = [placed.pairs[k] for k in part.summands]
        roles = {role: sorted({j for _, own in terms for j in own.get(role, ())}) for role in _ROLES}
        given = pd.DataFrame() if at is None else at.set_axis(list(map(str, at.columns)), axis=1)
        times = {name: reader for reader, _ in encoding.readers_of(roles["ar1"]) for name in variables_of(reader)}
        self.axes = [name for name, each in part.variables.items() if isinstance(each, Numbers) and name not in times]
        self.is_place = any(term.picture == "map" for term, _ in terms)
        groups = encoding.readers_of(roles["by"] + roles["areas"])
        chosen = [(reader, columns) for reader, columns in groups if variables_of(reader).keys() <= set(given)]
        read = [name for name in (*part.variables, *(n for r, _ in chosen for n in variables_of(r))) if name in given]
        if at is not None and not read:
            wanted = [*part.variables, *(name for reader, _ in groups for name in variables_of(reader))]
            raise ValueError(f"at must have some of the columns {wanted}, but has {list(given)}.")
        pieces = [self._levels([each for each in groups if each not in chosen], bool(roles["areas"]))]
        pieces += [
            pd.DataFrame({name: pd.Series(each.levels) if isinstance(each, Codes) else self._times(each, roles["ar1"])})
            for name, each in part.variables.items()
            if name not in given and name not in self.axes
        ]
        pieces += [given[list(dict.fromkeys(read))].drop_duplicates()] if read else []
        missing = [name for name in self.axes if name not in given]
        if len(self.axes) > 2 and missing:  # Each given value gets a curve or a map.
            self.axes = missing
        if len(missing) == 1 and terms and all(term.picture == "series" for term, _ in terms):
            pieces.append(
                self._times(part.variables[missing[0]], roles["coordinates"], _IN_SERIES).to_frame(missing[0])
            )
        else:
            pieces.append(self._grid({name: part.variables[name] for name in missing}, math.prod(map(len, pieces))))
        table = reduce(lambda first, second: first.merge(second, how="cross"), pieces)
        self.x = np.repeat(training[:1], len(table), 0)
        needed = (
            part.fixed + roles["coordinates"] + roles["inputs"] + roles["ar1"] + [j for _, own in chosen for j in own]
        )
        for reader, columns in encoding.readers_of(needed):
            values = reader(frame_for(reader, table))
            self.x[:, columns] = np.nan_to_num((values - encoding.centre[columns]) / encoding.scale[columns])
        for j in [j for j in table.columns if isinstance(j, int)]:
            self.x[:, j] = table.pop(j)
        self.x[:, roles["slope"]] = 1 / encoding.scale[roles["slope"]]
        kept = self._near_data(roles["coordinates"]) if self.is_place and len(missing) == 2 else slice(None)
        self.table, self.x = table[kept].reset_index(drop=True), self.x[kept]
        self.area = next((encoding.names[j] for j in roles["areas"]), None)
        self.labels = [name for name in self.table if name not in self.axes]
        self.effects: np.ndarray | None = None
        if roles["effects"]:
            self._repeat_for_effects(roles["effects"])

    def _levels(self, groups: list[tuple[Any, list[int]]], all_of_them: bool) -> pd.DataFrame:
        """The combinations that training has, with their codes in columns that are named by their encoded places."""
        columns = [j for _, (j,) in groups]
        every = np.array(list(product(*(range(len(reader.levels)) for reader, _ in groups * all_of_them))))
        codes = every if all_of_them else np.unique(self._training[:, columns], axis=0)
        table = pd.DataFrame(codes.astype(int) if groups else np.zeros((1, 0)), columns=pd.Index(columns, dtype=object))
        for reader, (j,) in groups:
            table[reader.names[0]] = pd.Series([reader.levels[code] for code in table[j]])
        return table

    def _times(self, reader: Any, columns: list[int], counts: tuple[int, int] = _IN_PANELS) -> pd.Series:
        """Those of training if they are few."""
        (own, (j,)), *_ = self._encoding.readers_of(columns)
        seen = np.unique(self._training[:, j]) * self._encoding.scale[j] + self._encoding.centre[j]
        if isinstance(own, Numbers) and len(seen) <= counts[0] and np.isfinite(seen).all():
            times = np.array([float(f"{each:.12g}") for each in seen.round(9)])
            return reader.cells(times if (times % 1).any() else times.astype(int))
        return reader.cells(np.linspace(*_span(reader), counts[1]))

    def _grid(self, readers: dict[str, Any], copies: int) -> pd.DataFrame:
        if len(readers) > 2:
            raise ValueError(
                f"This effect varies along {list(readers)}, too many for a default grid. Give points as at=."
            )
        spans = [_span(reader) for reader in readers.values()]
        counts = [self._count] * len(spans)
        if len(spans) == 2:
            cells, (width, height) = _CELLS_IN_MAP if copies == 1 else _CELLS_IN_PANEL, np.ptp(spans, axis=1)
            shape = np.clip(width / height, 0.02, 50) if self.is_place and width and height else 1.0
            counts = [round((cells * shape) ** 0.5), round((cells / shape) ** 0.5)]
        lines = [np.unique(np.linspace(*span, count)) for span, count in zip(spans, counts, strict=True)]
        meshes = np.meshgrid(*lines, indexing="ij")
        columns = {
            name: reader.cells(mesh.ravel()) for (name, reader), mesh in zip(readers.items(), meshes, strict=True)
        }
        return pd.DataFrame(columns) if columns else pd.DataFrame(index=[0])

    def _near_data(self, columns: list[int]) -> np.ndarray:
        """A mask of the points that are within a few spacings of a training row."""
        places = np.unique(self._training[:, columns], axis=0)
        tree = KDTree(places)
        spacing = np.median(tree.query(places[:: len(places) // 1000 + 1], [min(8, len(places))])[0])
        return tree.query(self.x[:, columns])[0] <= max(1.5 * spacing, 0.04 * np.ptp(places, axis=0).max())

    def _repeat_for_effects(self, columns: list[int]) -> None:
        """Each level of a group once for its intercept and once for each slope."""
        names, count = [self._encoding.names[j] for j in columns], len(self.table)
        self.effects, self.table = np.repeat(names, count), pd.concat([self.table] * len(names), ignore_index=True)
        self.x = np.tile(self.x, (len(columns), 1))
        self.x[:, columns] = np.repeat(self._encoding.unit_effects(columns), count, 0)


_ROLES = "coordinates", "inputs", "ar1", "slope", "by", "areas", "effects"


def _span(reader: Numbers) -> tuple[float, float]:
    if reader.seen is None:
        raise ValueError(
            f"This estimator was saved without the range of {reader.names[0]!r}. Give points as at=, or fit it again."
        )
    return reader.seen[1:]


def frame_for(reader: Reader, table: pd.DataFrame) -> pd.DataFrame:
    """The columns that a reader needs, where it looks for them. Any that the table lacks hold a value from training."""
    columns: dict[Any, Any] = {}
    for name, own in variables_of(reader).items():
        if name in table:
            cells = table[name]
        elif isinstance(own, Codes):
            cells = pd.Series(own.levels[:1] * len(table))
        else:
            cells = own.cells(np.full(len(table), 1.0 if own.seen is None else own.seen[0]))
        if isinstance(own.key, int):
            return pd.concat([cells.rename(name)] * (own.key + 1), axis=1)
        columns[name] = cells
    return pd.DataFrame(columns)
