"""From a user's table to the numbers that the model reads."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch

from .._digits import require_resolution
from ..kernels.adjacency import labelled_adjacency
from .formula import as_fixed
from .readers import Circle, Codes, Expression, Gaps, Indicators, Numbers, Reader, Zeros, holds_labels, numbers_of
from .tables import column_of, suggestion
from .terms import Areal, Field, Group, Levels, Predictor, Smooth, Source, Term

# "together" is "standard" with one divisor for all the columns, and "size" divides by the root mean square.
Scaling = Literal["none", "standard", "together", "size"]


def location_and_scale(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation. The latter is zero where the column varies only by rounding."""
    centre = values[0] + np.average(values - values[0], axis=0, weights=weights)
    spread = np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))
    return centre, np.where(spread > 1e-14 * np.abs(centre), spread, 0)


class Placed(NamedTuple):
    """Where a predictor's parts are among the encoded columns.

    Attributes:
        terms: for each term, the columns of each of its roles.
        trends: by the number of a smooth term, the column of its linear trend.
        centred: the numbers of the terms whose level counts as the fixed effects'.
    """

    predictor: Predictor
    terms: list[dict[str, list[int]]]
    slopes: slice
    offsets: list[int]
    trends: dict[int, int]
    centred: tuple[int, ...] = ()


class Encoding:
    """Lays a table out for each predictor in turn: its terms' columns, its fixed effects and then its offsets.

    Attributes:
        names: of the result's columns.
        centre, scale: of each of those, which is (value - centre) / scale.
        adjacency: the checked matrix, in the order of the areas' codes. The kernel keeps its own, so it is not saved.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        weights: np.ndarray | None,
        predictors: Sequence[Predictor],
        scale_inputs: bool,
        adjacency: Any = None,
    ) -> None:
        self.readers: list[Reader] = []
        self.names: list[str] = []
        self.centre, self.scale, self.adjacency = np.zeros(0), np.zeros(0), None
        layout = _Layout(self, frame, weights, scale_inputs, adjacency)
        self.placed = [layout.place(predictor) for predictor in predictors]
        self._read = layout.values, len(frame)
        if adjacency is not None and self.adjacency is None:
            raise ValueError("adjacency was given, but the formula has no term areal(...).")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"adjacency": None}

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return self._scaled([reader(frame) for reader in self.readers], len(frame))

    def take_training_rows(self) -> np.ndarray:
        """Those that it was made from. They are given only once, and not kept."""
        return self._scaled(*vars(self).pop("_read"))

    def _scaled(self, parts: list[np.ndarray], rows: int) -> np.ndarray:
        values = np.hstack(parts or [np.zeros((rows, 0))])
        values = np.nan_to_num((values - self.centre) / self.scale)
        for placed in self.placed:  # A column that varies only by rounding is constant.
            (own := values[:, placed.slopes])[np.abs(own) < 1e-13] = 0
        return values if values.shape[1] else np.zeros((rows, 1))

    def mark_as_training(self, x: np.ndarray) -> np.ndarray:
        """Add a last column, which is one in these encoded rows and zero in any later table."""
        self.readers.append(reader := Zeros(["(training)"]))
        self.names += reader.names
        self.centre, self.scale = np.append(self.centre, 0), np.append(self.scale, 1)
        return np.column_stack([x, np.ones(len(x))])

    def readers_of(self, columns: Iterable[int]) -> list[tuple[Reader, list[int]]]:
        """Those that give any of these columns, each with all that it gives."""
        wanted, starts = set(columns), accumulate((len(reader.names) for reader in self.readers), initial=0)
        spans = (list(range(*bounds)) for bounds in pairwise(starts))
        return [(reader, span) for reader, span in zip(self.readers, spans, strict=True) if wanted.intersection(span)]

    def decoded(self, name: str, x: np.ndarray) -> pd.Series:
        """The values of the column or expression of this `name`, from encoded rows."""
        known = {
            self.names[j]: (reader, j)
            for reader, columns in self.readers_of(range(len(self.names)))
            for j in (columns if isinstance(reader, Numbers | Codes | Expression) else ())
        }
        if name not in known:
            raise ValueError(f"The model has no variable {name!r}. {suggestion(name, known)} Or pass its values.")
        reader, j = known[name]
        values = np.round(x[:, j] * np.nan_to_num(self.scale[j], posinf=0) + self.centre[j], 12)
        if isinstance(reader, Codes):
            return pd.Series(np.array(list(map(str, reader.levels)))[values.astype(int)], name=name)
        return (reader.cells(values) if isinstance(reader, Numbers) else pd.Series(values)).rename(name)

    def unit_effects(self, columns: list[int]) -> np.ndarray:
        """For a group's effects: row k, times a level's encoded effects, is its k-th effect in the data's units."""
        rows = np.eye(len(columns))
        rows[0] -= self.centre[columns]  # Only slopes beside an intercept are centred.
        return rows / self.scale[columns]


class _Layout:
    """Adds readers to an encoding. Terms that read the same share its columns, and so can share their neighbours."""

    def __init__(
        self, encoding: Encoding, frame: pd.DataFrame, weights: np.ndarray | None, scale_inputs: bool, adjacency: Any
    ) -> None:
        self._encoding, self._frame, self._weights = encoding, frame, weights
        self._scale_inputs, self._adjacency = scale_inputs, adjacency
        self._known: dict[Hashable, list[int]] = {}
        self.values: list[np.ndarray] = []

    def _add(self, readers: Sequence[Reader], scaling: Scaling, is_fixed: bool = False) -> list[int]:
        encoding, start = self._encoding, len(self._encoding.names)
        if not (readers := [reader for reader in readers if reader.names]):
            return []
        self.values.append(values := np.hstack([reader(self._frame) for reader in readers]))
        centre, spread = location_and_scale(values, self._weights)
        if scaling == "together":
            spread[:] = np.sqrt(np.mean(spread**2))
        if scaling in ("size", "none"):
            centre, spread = 0 * centre, np.hypot(centre, spread) if scaling == "size" else np.ones_like(spread)
        encoding.readers += readers
        encoding.names += [name for reader in readers for name in reader.names]
        # Training says nothing about a constant column. An infinite scale keeps it out of a kernel's predictions too,
        # while a fixed effect must show that a new value has no estimate.
        encoding.centre = np.append(encoding.centre, centre)
        encoding.scale = np.append(
            encoding.scale, np.where(spread, spread, np.maximum(abs(centre), 1) if is_fixed else np.inf)
        )
        return list(range(start, len(encoding.names)))

    def _numbers(self, sources: Sequence[Source | None], scaling: Scaling, fills: bool = False) -> list[int]:
        key = "numbers", tuple(sources), scaling
        if key not in self._known:
            readers = [numbers_of(self._frame, source, fills) for source in sources if source is not None]
            self._known[key] = self._add(readers, scaling)
        return self._known[key]

    def _codes(self, sources: Sequence[Source | None], missing_is_level: bool = False) -> list[int]:
        given = [source for source in sources if source is not None]
        for source in given:
            if ("codes", source) not in self._known:
                self._known["codes", source] = self._add([Codes.of(self._frame, source, missing_is_level)], "none")
        return [self._known["codes", source][0] for source in given]

    def _by(self, term: Field | Smooth) -> list[int]:
        levels = [] if term.by is None else Codes.of(self._frame, term.by).levels
        if any(isinstance(each, float) and each % 1 for each in levels) and not str(term.by).startswith("C("):
            raise ValueError(
                f"In {term.name!r}, by= must hold labels, but {term.by} has fractions. For a field that multiplies it, "
                f"write slope={term.by}. For one at each of its values, write by=C({term.by})."
            )
        if len(levels) > max(len(self._frame) // 2, 2):
            raise ValueError(f"In {term.name!r}, by= must hold labels, but {term.by} differs in nearly every row.")
        return self._codes([term.by])

    def _require_resolution(self, columns: list[int]) -> None:
        """The model sees only float64, in which points that their own dtype has merged look like true repeats."""
        readers = [reader for reader, _ in self._encoding.readers_of(columns) if isinstance(reader, Numbers)]
        dtypes = [column_of(self._frame, reader.key).dtype for reader in readers]
        narrow = [r for r, d in zip(readers, dtypes, strict=True) if getattr(d, "numpy_dtype", d) == np.float32]
        if narrow:
            values = torch.from_numpy(np.hstack([reader(self._frame) for reader in narrow])).float()
            require_resolution(values, values.dtype, f"the field's inputs {[reader.names[0] for reader in narrow]}")

    def _field(self, term: Field) -> dict[str, list[int]]:
        scaled, frame = self._scale_inputs and not term.sphere, self._frame
        coordinates = self._numbers(term.coordinates, "together" if scaled else "none")
        inputs = self._numbers(term.inputs, "standard" if scaled else "none", fills=True)
        self._require_resolution(coordinates + inputs)
        for source in term.indicators:
            codes = Codes.of(frame, source, missing_is_level=True)
            inputs = inputs + self._add([Indicators(codes, first=int(len(codes.levels) == 2))], "together")
        time, slope = self._numbers([term.ar1], "standard"), self._numbers([term.slope], "size")
        return {"coordinates": coordinates, "inputs": inputs, "by": self._by(term), "ar1": time, "slope": slope}

    def _areas(self, term: Areal) -> list[int]:
        if (given := self._adjacency) is None:
            raise ValueError(f"The term {term.name!r} needs the estimator's adjacency=.")
        self._encoding.adjacency, labels = labelled_adjacency(given)
        codes = Codes.of(self._frame, term.area)
        codes.levels, codes.closed = labels, True
        return self._add([codes], "none")

    def _term(self, term: Term) -> dict[str, list[int]]:
        if isinstance(term, Field):
            return self._field(term)
        if isinstance(term, Smooth):
            if term.period is None:
                places = self._numbers([term.covariate], "standard")
            else:
                places = self._add([Circle(numbers_of(self._frame, term.covariate), term.period)], "none")
            return {"coordinates": places, "by": self._by(term), "slope": self._numbers([term.slope], "size")}
        if isinstance(term, Areal):
            return {"areas": self._areas(term)}
        if isinstance(term, Levels):
            codes = Codes.of(self._frame, term.factors[0])
            codes.closed, codes.noun = (
                True,
                f"level of training, so the fixed effect {term.name} has no estimate for it",
            )
            return {"by": self._add([codes], "none"), "effects": []}
        assert isinstance(term, Group)
        effects = [] if term.effects is None else [Expression(self._frame, term.effects, keeps_intercept=True)]
        roles = {"by": self._codes(term.factors, term.missing_is_level), "effects": self._add(effects, "size")}
        if (
            len(roles["effects"]) > 1 and term.correlated and effects[0].names[0] == "Intercept"
        ):  # Any covariance allows for a shift.
            slopes, (centre, spread) = (
                roles["effects"][1:],
                location_and_scale(self.values[-1][:, 1:], self._weights),
            )
            self._encoding.centre[slopes], self._encoding.scale[slopes] = centre, np.where(spread, spread, np.inf)
        return roles

    def _fixed(self, predictor: Predictor) -> list[Reader]:
        frame = self._frame
        if isinstance(predictor.fixed, str):
            return [Expression(frame, predictor.fixed)]
        return [
            *(
                Indicators(Codes.of(frame, j)) if holds_labels(column_of(frame, j)) else Numbers.of(frame, j)
                for j in predictor.fixed
            ),
            *(Gaps(j, [f"{frame.columns[j]}[missing]"]) for j in predictor.gaps),
        ]

    def place(self, predictor: Predictor) -> Placed:
        terms, start = [self._term(term) for term in predictor.terms], len(self._encoding.names)
        slopes = self._add(self._fixed(predictor), "standard" if predictor.intercept else "size", is_fixed=True)
        offsets = self._add([numbers_of(self._frame, source) for source in predictor.offsets], "none")
        named = {self._encoding.names[j].replace(" ", ""): j for j in slopes}
        smooths = {k: term for k, term in enumerate(predictor.terms) if isinstance(term, Smooth) and not term.period}
        found = {k: named.get(as_fixed(str(term.covariate)).replace(" ", "").strip("`")) for k, term in smooths.items()}
        trends = {k: j for k, j in found.items() if j is not None and not terms[k]["slope"]}
        centred = tuple(
            k
            for k, term in enumerate(predictor.terms)
            if isinstance(term, Smooth | Areal) or (isinstance(term, Field) and term.kernel is None)
        )
        return Placed(predictor, terms, slice(start, start + len(slopes)), offsets, trends, centred)
