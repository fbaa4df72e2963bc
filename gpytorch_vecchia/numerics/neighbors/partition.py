"""Cutting space into boxes that hold about equally many points."""

import math
from typing import NamedTuple

import numpy as np

_SLACK = 0.2  # A box may hold this much more than the size asked for, rather than be cut in two.
_WITH_TAILS = 0.02  # The share at each end of an axis that does not count towards its extent


def box_count(points: float, size: float) -> int:
    return max(math.ceil(points / size - _SLACK), 1)


def _cut(points: np.ndarray, share: float) -> tuple[int, float] | None:
    """An axis, and a threshold between two of its values with about `share` of the points below. None if all are equal.

    The longest axis wins, which keeps boxes compact. Extents within a few percent count as equal, so that a slight
    change of metric does not turn the cut.
    """
    low, high = np.quantile(points[:: len(points) // 4096 + 1], [_WITH_TAILS, 1 - _WITH_TAILS], axis=0)
    extents = high - low if (high > low).any() else np.ptp(points, axis=0)
    axis = int((extents >= 0.95 * extents.max()).argmax())
    values = np.sort(points[:, axis])
    if not len(gaps := np.flatnonzero(values[1:] > values[:-1]) + 1):
        return None
    below = gaps[np.abs(gaps - share * len(values)).argmin()]
    middle = (values[below - 1] + values[below]) / 2
    return axis, float(middle if middle < values[below] else values[below - 1])


class Partition(NamedTuple):
    """A k-d tree. Boxes are numbered along it, so that those with near numbers are mostly near each other.

    Attributes:
        axes, thresholds: of each cut.
        children: (cuts, 2), the next cut on each side, or −1 − the number of a box.
        lower, upper: (boxes, d), infinite where a box is open.
    """

    axes: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, size: float) -> "Partition":
        """With about `size` of the `points` in each box. Equal points are never parted."""
        cuts: list[tuple[int, float]] = []
        children: list[list[int]] = []
        boxes: list[np.ndarray] = []
        pending = [(points, np.array([[-np.inf], [np.inf]]).repeat(points.shape[1], 1), [0], 0)]
        while pending:
            inside, box, parent, side = pending.pop()
            count = box_count(len(inside), size)
            if count == 1 or (cut := _cut(inside, count // 2 / count)) is None:
                parent[side] = -1 - len(boxes)
                boxes.append(box)
                continue
            parent[side] = len(cuts)
            cuts.append(cut)
            children.append([0, 0])
            above = inside[:, cut[0]] > cut[1]
            for half in (1, 0):
                bounds = box.copy()
                bounds[1 - half, cut[0]] = cut[1]
                pending.append((inside[above == half], bounds, children[-1], half))
        axes, thresholds = np.array(cuts).reshape(-1, 2).T
        return cls(axes.astype(np.int64), thresholds, np.array(children, np.int64), *np.stack(boxes, 1))

    @property
    def boxes(self) -> int:
        return len(self.lower)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Each point's box."""
        nodes = np.full(len(points), 0 if len(self.axes) else -1)
        while len(moving := np.flatnonzero(nodes >= 0)):
            at = nodes[moving]
            nodes[moving] = self.children[at, (points[moving, self.axes[at]] > self.thresholds[at]).view(np.uint8)]
        return -1 - nodes

    def distances(self, box: int, points: np.ndarray) -> np.ndarray:
        """From a box to each point."""
        return _lengths(np.maximum(self.lower[box] - points, points - self.upper[box]))

    def gaps(self, box: int) -> np.ndarray:
        """The distance from a box to each."""
        return _lengths(np.maximum(self.lower[box] - self.upper, self.lower - self.upper[box]))


def _lengths(excess: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.maximum(excess, 0), axis=1)
