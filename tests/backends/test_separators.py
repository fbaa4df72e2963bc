"""The order of elimination, against METIS and against graphs whose best order is known."""

import math

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial import KDTree

from gpytorch_vecchia.backends.search import dissection
from gpytorch_vecchia.backends.search.separators import nested_dissection


def counted(edges):
    return dissection.Dissection(np.arange(max(each.max() for each in edges) + 1), *edges, math.inf)


def field(random, n=3000):
    """Each point is joined to its nearest few, and those to each other."""
    points = random.random((n, 2))
    near = KDTree(points).query(points, 10)[1]
    return near.repeat(10, 1).ravel(), np.tile(near, 10).ravel()


def with_groups(random, n=3000):
    first, second = field(random, n)
    return np.append(first, np.arange(n)), np.append(second, n + random.integers(20, size=n))


def crossed(random):
    return random.integers(6000, size=12_000), 6000 + random.integers(600, size=12_000)


def space_time(random, n=500):
    first, second = field(random, n)
    shifts, chain = n * np.arange(8)[:, None], np.arange(7 * n)
    return np.append(first + shifts, chain), np.append(second + shifts, chain + n)


@pytest.mark.slow
@pytest.mark.parametrize("graph", [field, with_groups, crossed, space_time])
def test_the_work_is_about_that_of_metis(graph, monkeypatch):
    pymetis, edges = pytest.importorskip("pymetis"), graph(np.random.default_rng(0))
    own = counted(edges)

    def by_metis(graph):
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        return np.asarray(pymetis.nested_dissection(adjacency, options=pymetis.Options(pfactor=100))[0])

    monkeypatch.setattr(dissection, "_dissected", by_metis)
    peer = counted(edges)
    assert own.work < 1.25 * peer.work
    assert own.entries < 1.25 * peer.entries


def test_stars_have_no_fill_and_a_path_has_little():
    leaves = np.arange(10, 3000)
    assert counted((leaves, leaves % 10)).entries == 3000 + len(leaves)
    assert counted((leaves, leaves - 1)).entries < 3 * 3000


@pytest.mark.parametrize("density", [0.0, 0.002, 0.02, 0.5, 1.0])
def test_any_graph_gets_a_permutation_and_always_the_same(density):
    upper = np.triu(np.random.default_rng(0).random((400, 400)) < density, 1)
    graph = scipy.sparse.csr_array(upper | upper.T)
    order = nested_dissection(graph.indptr, graph.indices)
    assert sorted(order) == list(range(400))
    assert np.array_equal(order, nested_dissection(graph.indptr, graph.indices))
