"""From a user's table to the numbers that the model reads."""

from collections.abc import Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from gpytorch.kernels import AdditiveKernel

from .layout import Columns, Layout
from .readers import Codes, Expression, Gaps, Indicators, Numbers, Reader, Zeros, holds_labels, numbers_of
from .syntax import as_fixed
from .tables import column_of, suggestion
from .terms import Predictor, Roles, Term


def _count(kernel: Any) -> int:
    return sum(map(_count, kernel.kernels)) if isinstance(kernel, AdditiveKernel) else 1


class Placed(NamedTuple):
    """Where a predictor's parts are among the encoded columns.

    Attributes:
        terms: for each term, the columns of each of its roles.
        trends: by the number of a smooth term, the column of its linear trend.
        centred: the numbers of the terms whose level counts as the fixed effects'.
    """

    predictor: Predictor
    terms: list[Roles]
    slopes: slice
    offsets: list[int]
    trends: dict[int, int]
    centred: tuple[int, ...] = ()

    def summands_of(self, term: int) -> range:
        """A term's places among the kernel's summands. Only the user's kernel, which comes first, may have several."""
        further = _count(getattr(self.predictor.terms[0], "kernel", None)) - 1
        return range(term + further * (term > 0), term + further + 1)

    def term_of(self, summand: int) -> int:
        return max(summand - self.summands_of(0)[-1], 0) if self.terms else 0

    @property
    def pairs(self) -> list[tuple[Term, Roles]]:
        return list(zip(self.predictor.terms, self.terms, strict=True))


class Encoding(Columns):
    """Lays a table out for each predictor in turn: its terms' columns, its fixed effects and then its offsets.

    Attributes:
        placed: the main predictor, then any for the zeros, and then any for the dispersion.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        weights: np.ndarray | None,
        predictors: Sequence[Predictor],
        scale_inputs: bool,
        adjacency: Any = None,
    ) -> None:
        super().__init__()
        layout = Layout(self, frame, weights, scale_inputs, adjacency)
        self.placed = [_place(predictor, layout) for predictor in predictors]
        self._read = layout.values, len(frame)
        if adjacency is not None and self.adjacency is None:
            raise ValueError("adjacency was given, but the formula has no term areal(...).")

    @property
    def of_means(self) -> list[Placed]:
        """The main predictor, and any for the zeros."""
        return [each for each in self.placed if not each.predictor.is_dispersion]

    @property
    def of_dispersion(self) -> list[Placed]:
        return self.placed[len(self.of_means) :]

    def __call__(self, frame: pd.DataFrame, unread: Set[int] = frozenset()) -> np.ndarray:
        """The table need not have what only the `unread` columns come from."""
        pairs = self.readers_of(range(len(self.names)))
        parts = [np.full((len(frame), len(own)), np.nan) if unread >= {*own} else read(frame) for read, own in pairs]
        return self._scaled(parts, len(frame))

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
        values = np.round(self.values_of(j, x), 12)
        if isinstance(reader, Codes):
            return pd.Series(np.array(list(map(str, reader.levels)))[values.astype(int)], name=name)
        return (reader.cells(values) if isinstance(reader, Numbers) else pd.Series(values)).rename(name)


def _fixed(predictor: Predictor, frame: pd.DataFrame) -> list[Reader]:
    if isinstance(predictor.fixed, str):
        return [Expression(frame, predictor.fixed)]
    return [
        *(
            Indicators(Codes.of(frame, j)) if holds_labels(column_of(frame, j)) else Numbers.of(frame, j)
            for j in predictor.fixed
        ),
        *(Gaps(j, [f"{frame.columns[j]}[missing]"]) for j in predictor.gaps),
    ]


def _place(predictor: Predictor, layout: Layout) -> Placed:
    roles, names = [term.columns(layout) for term in predictor.terms], layout.columns.names
    start = len(names)
    slopes = layout.add(_fixed(predictor, layout.frame), "standard" if predictor.intercept else "size", is_fixed=True)
    offsets = layout.add([numbers_of(layout.frame, source) for source in predictor.offsets], "none")
    named = {names[j].replace(" ", ""): j for j in slopes}
    wanted = {
        k: as_fixed(term.trend).replace(" ", "").strip("`") for k, term in enumerate(predictor.terms) if term.trend
    }
    trends = {k: named[name] for k, name in wanted.items() if name in named}
    centred = tuple(k for k, term in enumerate(predictor.terms) if term.is_centred)
    return Placed(predictor, roles, slice(start, start + len(slopes)), offsets, trends, centred)
