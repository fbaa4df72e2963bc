import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from gpytorch_vecchia.backends.search.maxmin import maxmin
from gpytorch_vecchia.backends.search.tree import Tree
from gpytorch_vecchia.numerics.neighbors import NeighborGraph, NeighborIndex
from gpytorch_vecchia.numerics.neighbors.graph import distinct_rows
from tests.models import rand

POINTS = {
    "square": lambda: rand(400, 2),
    "line": lambda: rand(300, 1),
    "ten_dimensions": lambda: rand(300, 10),
    "grid": lambda: torch.cartesian_prod(*[torch.arange(18.0).double()] * 2),
    "clusters": lambda: rand(4, 2).repeat(80, 1) + 1e-6 * rand(320, 2),
}


@pytest.mark.parametrize("name", POINTS)
def test_each_next_point_is_the_farthest(name):
    x = POINTS[name]().numpy()
    order = maxmin(Tree(x), len(x))
    assert sorted(order) == list(range(len(x)))
    gaps = np.minimum.accumulate(cdist(x[order], x[order]), axis=0)
    np.testing.assert_allclose(gaps.diagonal(1), gaps.max(1)[:-1], rtol=1e-8)


@pytest.mark.parametrize("name", [*POINTS, "repeats"])
@pytest.mark.parametrize("m", [8, 40])
def test_queries_get_the_same_neighbours_in_any_company(name, m):
    x = (rand(60, 2).repeat(5, 1) if name == "repeats" else POINTS[name]()).numpy()
    tree, ranks = Tree(x), np.random.default_rng(0).permutation(len(x))
    queries = np.concatenate([x[tree.curve], x[tree.curve] + 0.5 * x.std() / len(x) ** 0.5])
    limits = np.maximum(np.tile(ranks[tree.curve], 2), np.arange(len(queries)) // 48 % 2 * len(x))
    alone = tree.nearest(queries, m, ranks, limits, np.arange(len(queries) + 1))
    together, by_rank = tree.nearest(queries, m, ranks, limits), cdist(queries, x[ranks.argsort()])
    np.testing.assert_array_equal(np.sort(together), np.sort(alone))
    wanted = np.sort(np.where(np.arange(len(x)) < limits[:, None], by_rank, np.inf))[:, :m]
    np.testing.assert_allclose(np.where(together < 0, np.inf, np.take_along_axis(by_rank, together, 1)), wanted)


@pytest.mark.parametrize("name", POINTS)
@pytest.mark.parametrize("kind", ["given", "sorted", "permutation"])
def test_neighbours_are_the_nearest_earlier_points(name, kind):
    x = POINTS[name]()
    x = x[x[:, 0].argsort()] if kind == "sorted" else x
    order = torch.randperm(len(x)) if kind == "permutation" else torch.arange(len(x))
    graph = NeighborGraph.search(x, x, 7, order if kind == "permutation" else "given", seed=0)
    distances, ranks = cdist(x, x), order.argsort().numpy()
    for location, row in enumerate(graph.rows.tolist()):
        own = graph.pattern.host[location]
        found = graph.rows.numpy()[own[own >= 0]]
        assert (own < location).all() and (ranks[found] < ranks[row]).all()
        np.testing.assert_allclose(np.sort(distances[row, found]), np.sort(distances[row, ranks < ranks[row]])[:7])


def test_a_random_order_follows_the_seed():
    x = rand(100, 2)
    first, again, other = (NeighborGraph.search(x, x, 5, "random", seed).rows for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_equal_rows_share_a_location():
    x = rand(30, 2)[torch.randint(30, (200,))]
    graph = NeighborGraph.search(x, x, 5, "maxmin", 0)
    assert len(graph.rows) == len(x.unique(dim=0))
    assert torch.equal(x[graph.rows][graph.locations], x)


@pytest.mark.parametrize("levels", [1, 3, 50, 10**6])
def test_distinct_rows_are_numpys(levels):
    keys = np.random.default_rng(0).integers(levels, size=(200, 3)).astype(float)
    _, first, groups = np.unique(keys[:, ::-1], axis=0, return_index=True, return_inverse=True)
    assert all(map(np.array_equal, distinct_rows(keys), (first, groups)))


def test_a_grid_gives_a_shallow_graph():
    x = torch.cartesian_prod(*[torch.arange(150.0).double()] * 2)
    assert len(NeighborGraph.search(x, x, 20, "maxmin", 0).pattern.levels.spans) < 300


def test_the_table_of_pairs_lists_each_pair_once():
    x = rand(300, 2)
    pattern = NeighborGraph.search(x, x, 6, "maxmin", 0).pattern
    index, first, second = vars(pattern.pairs).values()
    full = pattern.counts == 6
    blocks = torch.cat([pattern.neighbors, torch.arange(300)[:, None]], 1)[full]
    later, earlier = torch.tril_indices(7, 7, -1)
    assert torch.equal(first[index[full]].long(), blocks[:, later])
    assert torch.equal(second[index[full]].long(), blocks[:, earlier])
    used = index[index < len(first)].unique()
    assert len((first[used].long() * 300 + second[used]).unique()) == len(used)


def test_points_that_fill_many_dimensions_get_their_nearest_earlier_ones():
    x = 1e3 + torch.randn(700, 50, dtype=torch.float64)
    graph = NeighborGraph.search(x, x, 6, "tiled", 0)
    ordered, found = x[graph.rows], torch.from_numpy(graph.pattern.host).long()
    assert (found < torch.arange(700)[:, None]).all() and (found >= 0).sum() == 6 * 700 - 21
    assert torch.equal(
        torch.from_numpy(NeighborIndex(x, x).nearest(ordered[:9] + 0.5, 4)).long(),
        torch.cdist(ordered[:9] + 0.5, x).topk(4, largest=False).indices,
    )
    ranks = torch.from_numpy(np.random.default_rng(0).permutation(700))
    distances = torch.cdist(x, x).masked_fill(ranks >= ranks[:, None], torch.inf).topk(6, largest=False)
    right = ranks[distances.indices].masked_fill(distances.values.isinf(), -1)
    assert np.array_equal(Tree(x.numpy()).nearest(x.numpy(), 6, ranks.numpy(), ranks.numpy()), right)
