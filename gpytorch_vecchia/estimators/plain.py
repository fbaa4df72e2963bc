"""Labels as a pickle should hold them: without the insides of pandas, which change with its version."""

from typing import Any

import pandas as pd


class _Scalar:
    """It is pickled as the arguments of a public constructor, and comes back as the value itself."""

    def __init__(self, *description: Any) -> None:
        self._description = description

    def __reduce__(self) -> tuple[Any, ...]:
        return scalar, self._description


def scalar(kind: str, *parts: Any) -> Any:
    """Pickles name this function, so it must stay where it is."""
    if kind == "Timestamp":
        text, unit, zone = parts
        time = pd.Timestamp(text).as_unit(unit)
        return time if zone is None else time.tz_convert(zone)
    return getattr(pd, kind)(*parts)


def plain(value: Any) -> Any:
    """For `__getstate__`. It looks into dictionaries, lists and tuples."""
    if type(value) is dict:
        return {key: plain(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)  # Without a name, it keeps its offset.
        return _Scalar("Timestamp", value.isoformat(), value.unit, zone)
    if isinstance(value, pd.Timedelta):
        return _Scalar("Timedelta", value.to_timedelta64())
    if isinstance(value, pd.Period):
        return _Scalar("Period", plain(value.start_time), value.freqstr)
    if isinstance(value, pd.Interval):
        return _Scalar("Interval", plain(value.left), plain(value.right), value.closed)
    return value
