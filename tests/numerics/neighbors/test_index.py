import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from gpytorch_vecchia.backends.search.informative import most_informative
from gpytorch_vecchia.numerics.neighbors import NeighborIndex
from tests.models import matern, rand


def neighbors(x, queries, m):
    return NeighborIndex(x, x).among_fixed(queries, m).host


def nearest(x, queries, m):
    return np.sort(cdist(queries, x).argsort(1)[:, :m])


def around_a_hole(n):
    x = rand(n, 2)
    return x[(x - 0.5).norm(dim=1) > 0.3]


@pytest.mark.parametrize("dimensions", [1, 2, 3, 10])
def test_points_among_the_data_take_their_nearest(dimensions):
    x, queries = rand(2000, dimensions), 0.1 + 0.8 * rand(300, dimensions)
    np.testing.assert_array_equal(neighbors(x, queries, 40), nearest(x, queries, 40))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_points_in_a_gap_learn_more_than_from_their_nearest(nu):
    x, queries, kernel = around_a_hole(20_000), 0.35 + 0.3 * rand(50, 2), matern(0.3, nu)

    def explained(rows):
        cross = kernel(x[rows], queries[:, None]).to_dense()
        return (cross * torch.linalg.solve(kernel(x[rows]).to_dense(), cross)).sum((1, 2))

    assert (explained(neighbors(x, queries, 20)) > explained(nearest(x, queries, 20))).float().mean() > 0.9


def test_each_choice_lowers_the_stand_in_variance_most():
    x, query = around_a_hole(300).numpy(), np.array([[0.45, 0.6]])
    candidates = cdist(query, x).argsort(1)[:, :40].astype(np.int32)
    reach, chosen = cdist(query, x[candidates[0]]).max(), []

    def explained(rows):
        cross = 1 / (1 + (cdist(x[rows], query)[:, 0] / reach) ** 1.5)
        return cross @ np.linalg.solve(1 / (1 + (cdist(x[rows], x[rows]) / reach) ** 1.5), cross)

    for _ in range(10):
        chosen.append(max(set(candidates[0]) - set(chosen), key=lambda row: explained([*chosen, row])))
    assert most_informative(x, query, candidates, 10)[0].tolist() == chosen


@pytest.mark.parametrize("distance", [1.0, 1e8, 1e150])
def test_candidates_that_look_alike_are_each_taken_once(distance):
    keys = rand(200, 2)
    rows = NeighborIndex(keys, keys.round()).among_fixed(torch.full((1, 2), -distance, dtype=torch.float64), 20).host
    assert len(set(rows[0])) == 20 and rows.min() >= 0
