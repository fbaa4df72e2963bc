"""The search that a GPU makes, here on any device."""

import pickle

import numpy as np
import torch

from gpytorch_vecchia.backends import Pattern
from gpytorch_vecchia.numerics.neighbors import NeighborIndex, index
from gpytorch_vecchia.numerics.neighbors.on_device import search_on_device
from tests.models import rand


def test_each_point_gets_its_nearest_in_the_earlier_layers(device):
    x = rand(900, 5).repeat(2, 1).to(device)
    graph = search_on_device(x, x, 7, None)
    pattern, points = graph.pattern, x[graph.rows].cpu()
    assert len(pattern) == 900 and torch.equal(x[graph.rows][graph.locations], x)
    limits = torch.from_numpy(np.repeat(pattern.cuts[:-1], np.diff(pattern.cuts)))
    distances = torch.cdist(points, points).masked_fill(torch.arange(900) >= limits[:, None], torch.inf)
    assert np.array_equal(pattern.host[7:], distances.topk(7, largest=False).indices.sort().values[7:])
    assert pattern.counts[:8].tolist() == list(range(8)) and (limits >= 0.96 * torch.arange(900)).all()
    assert np.array_equal(pickle.loads(pickle.dumps(pattern)).host, pattern.host)


def test_an_order_is_kept_while_it_serves():
    x = rand(2000, 2)
    first = search_on_device(x, x, 5, None)
    assert search_on_device(x, 3 * x + 0.02 * x.flip(1).sin(), 5, first).rows is first.rows
    assert not torch.equal(search_on_device(x, rand(2000, 2), 5, first).rows, first.rows)


def test_the_places_of_pairs_are_those_of_the_hosts_table():
    pattern = Pattern(search_on_device(x := rand(300, 2), x, 6, None).pattern.host, x.device)
    assert torch.equal(pattern.places[:, :-6], pattern.pairs.index[:, :-6].clamp_max(300 * 6))


def test_test_points_get_the_same_neighbours(monkeypatch):
    x, new = rand(400, 5).repeat(2, 1), rand(30, 5)
    expected = NeighborIndex(x, x).among_fixed(new, 9).host
    monkeypatch.setattr(index, "is_remote", lambda _: True)
    assert np.array_equal(NeighborIndex(x, x).among_fixed(new, 9).host, expected)
