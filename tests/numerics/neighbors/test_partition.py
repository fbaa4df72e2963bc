import numpy as np
import pytest

from gpytorch_vecchia.numerics.neighbors.partition import Partition


@pytest.mark.parametrize("seed", range(12))
def test_boxes_hold_their_points_and_are_even(seed):
    random = np.random.default_rng(seed)
    n, d, size = random.integers(300, 3000), random.integers(1, 5), random.integers(40, 400)
    points = random.standard_t(3, (n, d)) * 10.0 ** random.integers(-3, 4)
    partition = Partition.of(points, size)
    others = np.concatenate([points, 100 * points[:50]])
    labels = partition.locate(others)
    assert ((partition.lower[labels] < others) & (others <= partition.upper[labels])).all()
    sizes = np.bincount(labels[:n], minlength=partition.boxes)
    assert 0.55 * size <= sizes.min() and sizes.max() <= 1.2 * size + 1
    distances = partition.distances(0, others)
    assert ((distances == 0) == (labels == 0)).all() and (distances >= partition.gaps(0)[labels]).all()


def test_equal_points_are_never_parted():
    points = np.repeat([[0.0, 0.0], [0.0, 1.0], [np.nextafter(0, 1), 1.0]], [900, 50, 50], 0)
    partition = Partition.of(points, 10)
    assert sorted(np.bincount(partition.locate(points))) == [50, 50, 900]
