import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from gpytorch_vecchia.backends.search.maxmin import maxmin, maxmin_by_parts
from gpytorch_vecchia.backends.search.tree import Tree
from gpytorch_vecchia.numerics.neighbors import NeighborGraph
from tests.models import make_factor, matern, rand

N = 20_000
POINTS = {
    "line": lambda: rand(N, 1),
    "square": lambda: rand(N, 2),
    "strip": lambda: rand(N, 2) * torch.tensor([1, 300]),
    "cube": lambda: rand(N, 3),
    "sphere": lambda: torch.nn.functional.normalize(torch.randn(N, 3).double()),
    "grid": lambda: torch.cartesian_prod(*[torch.arange(141.0).double()] * 2),
    "towns": lambda: rand(20, 2).repeat(N // 20, 1) + 0.1 * rand(20, 1).repeat(N // 20, 1) * torch.randn(N, 2),
    "years": lambda: torch.cat([rand(N, 2), 6 * torch.randint(9, (N, 1))], 1),
}


def graph_of(x, m=10):
    return NeighborGraph.search(x, x, m, "tiled", 0)


@pytest.mark.parametrize("name", POINTS)
def test_tiles_of_a_step_share_no_row_and_steps_are_few(name):
    pattern = graph_of(POINTS[name]()).pattern
    schedule, last = pattern.schedule, np.full(len(pattern), -1)
    assert (schedule.stops - schedule.starts).sum() == len(pattern)
    for first, stop in zip(schedule.steps, schedule.steps[1:], strict=False):
        tiles = zip(schedule.starts[first:stop], schedule.stops[first:stop], strict=True)
        touched = [(a, np.union1d(np.arange(a, b), pattern.neighbors[a:b])) for a, b in tiles]
        everything = np.concatenate([rows for _, rows in touched])
        assert len(np.unique(everything)) == len(everything)
        for start, rows in touched:
            assert (last[rows] < start).all()
            last[rows] = start
    assert len(schedule.steps) < 70 and schedule.speed_up(4) > 2.4


@pytest.mark.parametrize("name", ["square", "towns", "cube"])
def test_neighbours_are_the_nearest_earlier_points(name):
    x = POINTS[name]()
    graph = graph_of(x)
    x = x[graph.rows].numpy()
    for i in np.random.default_rng(0).integers(
        graph.pattern.tiles[1], N, 100
    ):  # The first tile is stored out of order.
        distances = np.linalg.norm(x[:i] - x[i], axis=1)
        np.testing.assert_array_equal(np.sort(distances[graph.pattern.host[i]]), np.sort(distances)[:10])


@pytest.mark.parametrize("name", [*POINTS, "repeats"])
def test_ordering_by_parts_spreads_points_nearly_as_well_as_max_min(name):
    x = (rand(N // 4, 2).repeat(4, 1) if name == "repeats" else POINTS[name]()).numpy()
    order, exact = maxmin_by_parts(Tree(x, 3)), maxmin(Tree(x), len(x))
    assert np.array_equal(np.sort(order), np.arange(len(x)))
    for count in (1000, 4000):
        ours, best = (KDTree(x[each[:count]]) for each in (order, exact))
        assert ours.query(ours.data, 2)[0][:, 1].min() >= 0.7 * best.query(best.data, 2)[0][:, 1].min()
        assert ours.query(x)[0].max() <= 1.42 * best.query(x)[0].max()


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("name", ["square", "grid"])
def test_the_graph_ignores_the_number_of_threads(name):
    x = POINTS[name]()
    both = graph_of(x)
    pairs, overlaps = both.pattern.pairs, both.pattern.overlaps
    torch.set_num_threads(1)
    alone = graph_of(x)
    assert torch.equal(both.rows, alone.rows) and np.array_equal(both.pattern.host, alone.pattern.host)
    assert all(map(torch.equal, vars(pairs).values(), vars(alone.pattern.pairs).values()))
    assert all(map(np.array_equal, overlaps, alone.pattern.overlaps))


@pytest.mark.parametrize(("n", "width"), [(2000, 2), (3000, 12)])
def test_few_points_or_many_dimensions_keep_the_max_min_order(n, width):
    x = rand(n, width)
    assert torch.equal(graph_of(x).rows, NeighborGraph.search(x, x, 10, "maxmin", 0).rows)


def test_tiling_costs_little_accuracy():
    """Up to a constant, the divergence from the exact prior is half the sum of log D."""
    logs = {}
    for name, m in (("tiled", 10), ("maxmin", 10), ("random", 10), ("maxmin", 60)):
        torch.manual_seed(0)
        logs[name, m] = -make_factor(N, m, matern(0.05), ordering=name).logdet()
    tiled, plain, random = (logs[name, 10] - logs["maxmin", 60] for name in ("tiled", "maxmin", "random"))
    assert tiled < 1.05 * plain and tiled < random
