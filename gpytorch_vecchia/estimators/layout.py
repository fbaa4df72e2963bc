"""The columns that a model reads, and how terms add theirs."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

from .readers import Codes, Reader, numbers_of
from .syntax import Source

# "together" is "standard" with one divisor for all the columns, and "size" divides by the root mean square.
Scaling = Literal["none", "standard", "together", "size"]


def location_and_scale(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation. The latter is zero where the column varies only by rounding."""
    centre = values[0] + np.average(values - values[0], axis=0, weights=weights)
    spread = np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))
    return centre, np.where(spread > 1e-14 * np.abs(centre), spread, 0)


class Columns:
    """Encoded columns, each of which is (value - centre) / scale.

    Attributes:
        readers: in turn, they give the values.
        adjacency: the checked matrix, in the order of the areas' codes. The kernel keeps its own, so it is not saved.
    """

    def __init__(self) -> None:
        self.readers: list[Reader] = []
        self.names: list[str] = []
        self.centre, self.scale = np.zeros(0), np.zeros(0)
        self.adjacency: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"adjacency": None}

    def readers_of(self, columns: Iterable[int]) -> list[tuple[Reader, list[int]]]:
        """Those that give any of these columns, each with all that it gives."""
        wanted, starts = set(columns), accumulate((len(reader.names) for reader in self.readers), initial=0)
        spans = (list(range(*bounds)) for bounds in pairwise(starts))
        return [(reader, span) for reader, span in zip(self.readers, spans, strict=True) if wanted.intersection(span)]

    def values_of(self, column: int, x: np.ndarray) -> np.ndarray:
        """As they were before these rows were encoded."""
        return x[:, column] * np.nan_to_num(self.scale[column], posinf=0) + self.centre[column]

    def unit_effects(self, columns: list[int]) -> np.ndarray:
        """For a group's effects: row k, times a level's encoded effects, is its k-th effect in the data's units."""
        rows = np.eye(len(columns))
        rows[0] -= self.centre[columns]  # Only slopes beside an intercept are centred.
        return rows / self.scale[columns]


class Layout:
    """Adds readers to the `columns`. Terms that read the same share them, and so can share their neighbours.

    Attributes:
        values: what each call of `add` has read from the training rows.
    """

    def __init__(
        self, columns: Columns, frame: pd.DataFrame, weights: np.ndarray | None, scales_inputs: bool, adjacency: Any
    ) -> None:
        self.columns, self.frame, self.weights = columns, frame, weights
        self.scales_inputs, self.adjacency = scales_inputs, adjacency
        self.known: dict[Hashable, list[int]] = {}
        self.values: list[np.ndarray] = []

    def add(self, readers: Sequence[Reader], scaling: Scaling, is_fixed: bool = False) -> list[int]:
        columns, start = self.columns, len(self.columns.names)
        if not (readers := [reader for reader in readers if reader.names]):
            return []
        self.values.append(values := np.hstack([reader(self.frame) for reader in readers]))
        centre, spread = location_and_scale(values, self.weights)
        if scaling == "together":
            spread[:] = np.sqrt(np.mean(spread**2))
        if scaling in ("size", "none"):
            centre, spread = 0 * centre, np.hypot(centre, spread) if scaling == "size" else np.ones_like(spread)
        columns.readers += readers
        columns.names += [name for reader in readers for name in reader.names]
        # Training says nothing about a constant column. An infinite scale keeps it out of a kernel's predictions too,
        # while a fixed effect must show that a new value has no estimate.
        columns.centre = np.append(columns.centre, centre)
        columns.scale = np.append(
            columns.scale, np.where(spread, spread, np.maximum(abs(centre), 1) if is_fixed else np.inf)
        )
        return list(range(start, len(columns.names)))

    def numbers(self, sources: Sequence[Source | None], scaling: Scaling, fills: bool = False) -> list[int]:
        key = "numbers", tuple(sources), scaling
        if key not in self.known:
            readers = [numbers_of(self.frame, source, fills) for source in sources if source is not None]
            self.known[key] = self.add(readers, scaling)
        return self.known[key]

    def codes(self, sources: Sequence[Source | None], missing_is_level: bool = False) -> list[int]:
        given = [source for source in sources if source is not None]
        for source in given:
            if ("codes", source) not in self.known:
                self.known["codes", source] = self.add([Codes.of(self.frame, source, missing_is_level)], "none")
        return [self.known["codes", source][0] for source in given]
