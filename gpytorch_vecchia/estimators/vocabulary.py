"""What a formula's expressions can use beyond formulaic's own: more functions, logic on flags, and parts of dates."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, stateful_transform

from .tables import Kind, cells_of

Clock = tuple[Kind, str | None]  # What a column of days stands for, and its time zone in training


@stateful_transform
def _bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """As in R, the outer pieces go on beyond the training range."""
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend"} | options)


FUNCTIONS: dict[str, Any] = {"bs": _bs} | {
    name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos", "tan", "floor", "ceil", "sign")
}


def _truth(values: Any) -> Any:
    if not np.isin(values, (0, 1)).all():
        raise TypeError("&, | and ~ need true or false values. Put each comparison in brackets, as in wet & (a > 5).")
    return values != 0


class _Column(pd.Series):
    """Numbers that also answer as the booleans or dates that they were read from. A sum of two flags stays a count."""

    _metadata = [*pd.Series._metadata, "clock"]
    clock: Clock = "numbers", None

    def __and__(self, other: Any) -> Any:
        return _truth(self) & _truth(other)

    def __or__(self, other: Any) -> Any:
        return _truth(self) | _truth(other)

    def __invert__(self) -> Any:
        return ~_truth(self)

    __rand__, __ror__ = __and__, __or__

    @property
    def dt(self) -> Any:
        kind, zone = self.clock
        cells = cells_of(self.to_numpy(), kind).set_axis(self.index)
        return (cells if zone is None else cells.dt.tz_convert(zone)).dt


def scope(text: str, frame: pd.DataFrame, clocks: dict[str, Clock]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The data and the context in which to compute `text`. A frame would not keep a `_Column`, so the context does."""
    if not re.search(r"[&|~]|\.dt\b", text):
        return frame, FUNCTIONS
    columns = {name: _Column(column) for name, column in frame.items() if column.dtype.kind == "f"}
    for name, clock in clocks.items():
        columns[name].clock = clock
    return frame.drop(columns=list(columns)), FUNCTIONS | columns
