"""The numeric columns of the earliest estimators, which read dates and durations as counts of an unrecorded unit."""

import numpy as np
import pandas as pd

from ...estimators.readers import Numbers
from ...estimators.tables import column_of, kind_of, numbers, refuse, typed

_PER_DAY = np.append(1, 86_400 * 1000.0 ** np.arange(4))  # Days, and seconds down to nanoseconds
_FARTHEST = 106_752  # Days from 1970 that nanoseconds can count. They are 292 years.
_DOUBTFUL = 730, 90_000  # Days from 1970 within and beyond which a date could go with training's in another unit
_REMEDY = (
    "The estimator was saved by a release that did not record the unit of time. Fit it again, or pass whole numbers in "
    "the unit of the training column's dtype, as column.dt.as_unit(unit).astype('int64') gives them."
)


class Counts(Numbers):
    """Numbers are taken as they are, and dates in the unit that training's own values give away.

    Units differ by a factor of 1,000 at least, so only one puts training's farthest date between 107 days and 292 years
    from 1970. Durations could have any size, and so tell nothing. Pickles name this class, so it must stay where it is.
    """

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        column = typed(column_of(frame, self.key))
        if column.dtype.kind not in "mM":
            return super().__call__(frame)
        reach = np.abs(self.seen or 0).max() / _PER_DAY
        units = _PER_DAY[(reach > _FARTHEST / 1000) & (reach <= _FARTHEST)]
        if column.dtype.kind == "m" or len(units) != 1:
            raise ValueError(f"Column {column.name!r} holds {kind_of(column)}. {_REMEDY}")
        days = numbers(column, kind_of(column))
        refuse(column, np.isnan(days), "has a missing value: {cell}.")
        refuse(column, (np.abs(days) < _DOUBTFUL[0]) | (np.abs(days) > _DOUBTFUL[1]), "has {cell}. " + _REMEDY)
        return days[:, None] * units[0]
