"""Reading the encodings that estimators pickled in formats 3 and 4 hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .readers import Codes, Indicators, Numbers, Reader
from .tables import kind_of, numbers, typed
from .terms import Field, Group, Predictor, Term

_PER_DAY = 86_400 * 1000.0 ** np.arange(4)  # Seconds, down to nanoseconds


@dataclass
class RawNumbers(Numbers):
    """Those estimators read dates and durations as counts of training's unit, which their `centre` gives away."""

    centre: float = 0.0

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        column = typed(frame.iloc[:, int(self.key)])
        if column.dtype.kind not in "mM":
            return super().__call__(frame)
        days = Numbers(self.key, self.names, kind_of(column))(frame)
        if not self.centre:
            return days * _PER_DAY[["s", "ms", "us", "ns"].index(column.dt.unit)]
        typical = np.abs(numbers(column, kind_of(column))).mean() + 1e-9
        return days * _PER_DAY[np.abs(np.log(typical * _PER_DAY / abs(self.centre))).argmin()]


def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """The state of an `Encoding` with the same columns: the kernel's inputs, groups, linear covariates and offset."""
    from .encoding import Placed  # It imports this module.

    readers: list[Reader] = []

    def add(j: int, as_labels: bool = False, as_indicators: bool = False) -> None:
        names, place = [str(old["names"][j])], sum(len(reader.names) for reader in readers)
        if as_labels:
            codes = Codes(j, names, old["levels"][j])
            readers.append(Indicators(codes) if as_indicators else codes)
        else:
            readers.append(RawNumbers(j, names, "numbers", centre=float(old["centre"][place])))

    for role in ("inputs", "groups", "linear", "offset"):
        for j in old[role]:
            add(j, role == "groups" or (role == "linear" and j in old["factors"]), role == "linear")
    width, shared, inputs = len(old["inputs"]), old["num_coordinates"], tuple(old["inputs"])
    terms: list[Term] = [Field("field", inputs[:shared], inputs[shared:])] * bool(width)
    columns = [{"coordinates": list(range(shared)), "inputs": list(range(shared, width))}] * bool(width)
    for k, j in enumerate(old["groups"]):
        terms.append(Group(f"(1 | {old['names'][j]})", (j,)))
        columns.append({"by": [width + k], "effects": []})
    start, size = width + len(old["groups"]), len(old["centre"])
    predictor = Predictor(tuple(terms), tuple(old["linear"]), tuple(old["offset"]))
    placed = Placed(
        predictor, columns, slice(start, start + len(old["slope_names"])), [size - 1] * len(old["offset"]), {}
    )
    names = [name for reader in readers for name in reader.names]
    return {
        "readers": readers,
        "names": names,
        "centre": old["centre"],
        "scale": old["scale"],
        "adjacency": None,
        "placed": [placed],
    }
