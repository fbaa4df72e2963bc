"""The points over which marginal means are taken: all the factors' levels, with the numbers at their means."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .effect_points import Variables, frame_for, variables_of
from .encoding import Encoding, Placed
from .readers import Codes, Gaps
from .results import FixedEffects
from .selection import Selection
from .tables import as_frame, suggestion
from .terms import Levels, Roles

MOST_POINTS, MOST_MEANS = 200_000, 500


def _read_by(encoding: Encoding, columns: list[int]) -> Variables:
    """A variable that is read both as a number and as a label counts as a label."""
    found = [item for reader, _ in encoding.readers_of(columns) for item in variables_of(reader).items()]
    return dict(found) | {name: reader for name, reader in found if isinstance(reader, Codes)}


def _of(roles: Roles) -> list[int]:
    return [j for own in roles.values() for j in own]


def _dropped(encoding: Encoding, placed: Placed, named: set[str]) -> set[int]:
    """Curves and surfaces stay. Any other term is at its average, unless all that it reads has been named."""
    dropped = {len(placed.terms)}
    for k, (term, roles) in enumerate(placed.pairs):
        is_fixed = term.picture in ("curve", "surface") or isinstance(term, Levels)
        dropped.update([k] * (not is_fixed and not _read_by(encoding, _of(roles)).keys() <= named))
    return dropped


def _given(at: Any) -> dict[str, pd.Series]:
    if not isinstance(at, Mapping):
        at = {} if at is None else dict(as_frame(at).items())
    return {str(name): pd.Series(list(own) if np.ndim(own) else [own]).drop_duplicates() for name, own in at.items()}


class Grid:
    """Its points run through the variables in `shown`, the last of them fastest, and for each through the others.

    Attributes:
        table: the shown variables, with a row for each mean.
        x: (means, points of each, columns), encoded.
    """

    def __init__(self, fixed: FixedEffects, shown: list[str], at: Any) -> None:
        encoding, given = fixed.encoding, _given(at)
        dropped = [_dropped(encoding, placed, {*shown, *given}) for placed in fixed.predictors]
        self.selection = Selection(fixed, dropped, {})
        needed = sorted(set(range(len(encoding.names))) - self.selection.unread)
        variables = _read_by(encoding, needed)
        for name in (name for name in (*shown, *given) if name not in variables):
            if name in _read_by(encoding, list(range(len(encoding.names)))):
                raise ValueError(f"{name!r} is only in a term whose other variables have no values. Give those as at=.")
            raise ValueError(f"The model has no variable {name!r}. {suggestion(name, variables)}")
        values = {name: given[name] if name in given else _default(variables[name]) for name in (*shown, *variables)}
        sizes = [len(each) for each in values.values()]
        means, points = math.prod(sizes[: len(shown)]), math.prod(sizes)
        if not (0 < means <= MOST_MEANS and 0 < points <= MOST_POINTS):
            raise ValueError(
                f"That would be {means:,} means over {points:,} combinations of {list(values)}. There must be 1 to "
                f"{MOST_MEANS} and up to {MOST_POINTS:,}. Choose some of the levels with at=."
            )
        places = zip(values.items(), np.indices(sizes).reshape(len(sizes), -1), strict=True)
        whole = pd.DataFrame({name: own.iloc[rows].reset_index(drop=True) for (name, own), rows in places})
        x = np.zeros((points, max(len(encoding.names), 1)))
        for reader, columns in encoding.readers_of(needed):
            own = reader(frame_for(reader, whole)) if variables_of(reader) and not isinstance(reader, Gaps) else 0
            x[:, columns] = np.nan_to_num((own - encoding.centre[columns]) / encoding.scale[columns])
        self.table, self.x = whole[shown][:: points // means].reset_index(drop=True), x.reshape(means, -1, x.shape[1])


def _default(reader: Any) -> pd.Series:
    if isinstance(reader, Codes):
        return pd.Series(reader.levels)
    if reader.mean is None:
        raise ValueError(f"This estimator was saved without the mean of {reader.names[0]!r}. Give its value as at=.")
    return reader.cells(np.array([reader.mean]))
