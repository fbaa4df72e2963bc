"""Memory is handed out again only when nothing can see it, and little of it waits."""

import numpy as np
import pytest
import torch

from gpytorch_vecchia.backends.compiled import recycling
from gpytorch_vecchia.backends.compiled.arrays import empty


@pytest.fixture(autouse=True)
def idle(monkeypatch):
    monkeypatch.setattr(recycling, "_IDLE", {})


@pytest.mark.parametrize("view", [np.transpose, lambda x: x[5:].view(np.int64), lambda x: torch.from_numpy(x)[7].data])
def test_any_view_keeps_the_memory(view):
    first = empty(4000, 16)
    address, kept = first.ctypes.data, view(first)
    del first
    second = empty(4000, 16)
    assert second.ctypes.data != address
    del kept
    assert empty(3900, 16).ctypes.data == address


def test_idle_memory_is_bounded_and_makes_way_for_a_large_array(monkeypatch):
    monkeypatch.setattr(recycling, "MOST_IDLE", 10**6)
    arrays = [recycling.recycled(300_000) for _ in range(5)]
    arrays.clear()
    assert sum(map(len, recycling._IDLE.values())) == 900_000
    recycling.recycled(2 * 10**6)
    assert not recycling._IDLE
