"""The largest t statistic among the differences of several means, which is Tukey's range over √2.

SciPy's `studentized_range` integrates anew for each value, and would take a minute for the pairs of twenty means.
"""

import numpy as np
from scipy import special, stats
from scipy.optimize.elementwise import find_root

_NORMAL, _SCALES = np.linspace(-9, 9, 145), np.linspace(-7.5, 7.5, 121)


def tail(t: np.ndarray, df: np.ndarray, means: int = 2) -> np.ndarray:
    """The probability that it exceeds the size of `t`."""
    t, df = np.broadcast_arrays(np.abs(t), df)
    single = 2 * special.stdtr(df, -t)
    if means == 2:
        return single
    ranges, masses = np.linspace(0, 12, 481)[:, None], stats.norm.pdf(_NORMAL) * np.diff(_NORMAL)[0]
    below = special.ndtr(_NORMAL) - special.ndtr(_NORMAL - ranges)
    logs = np.log((means * (special.ndtr(_NORMAL) ** (means - 1) - below ** (means - 1)) @ masses).clip(1e-300))
    distinct, places = np.unique(np.nan_to_num(df, nan=1, posinf=1e8).ravel(), return_inverse=True)
    scales = np.sqrt(special.gammaincinv(distinct[:, None] / 2, special.ndtr(_SCALES)) / distinct[:, None] * 2)
    weights = stats.norm.pdf(_SCALES) * np.diff(_SCALES)[0]
    found = np.exp(np.interp(2**0.5 * t.reshape(-1, 1) * scales[places], ranges[:, 0], logs, right=-np.inf)) @ weights
    return found.reshape(t.shape).clip(single, np.minimum(single * means * (means - 1) / 2, 1))


def critical(level: float, df: np.ndarray, means: int = 2) -> np.ndarray:
    """The value that it stays below with probability `level`."""
    single, pairs = special.stdtrit(df, (1 + level) / 2), means * (means - 1) / 2
    if means == 2:
        return single
    distinct, places = np.unique(np.nan_to_num(df, nan=1, posinf=1e8), return_inverse=True)
    ends = (
        0.99 * special.stdtrit(distinct, (1 + level) / 2),
        1.01 * special.stdtrit(distinct, 1 - (1 - level) / 2 / pairs),
    )
    return find_root(
        lambda t, own: tail(t, own, means) - 1 + level, ends, args=(distinct,), tolerances={"xrtol": 1e-6}
    ).x[places]
