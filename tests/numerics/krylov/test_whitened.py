"""Conjugate gradients in whitened coordinates, against the plain iteration under the same preconditioner."""

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia.backends.compiled import whitened
from gpytorch_vecchia.numerics.latent import Weights
from gpytorch_vecchia.numerics.preconditioners.zirc import IncompleteCholesky
from gpytorch_vecchia.numerics.solvers.iteration import WhitenedIteration
from gpytorch_vecchia.numerics.solvers.system import LaplaceSystem
from tests.models import make_factor, matern, rand


@pytest.fixture(autouse=True)
def dirty_memory(monkeypatch):
    empty = whitened.empty
    monkeypatch.setattr(whitened, "empty", lambda *shape: torch.from_numpy(empty(*shape)).fill_(torch.nan).numpy())


def system_of(n, m=7):
    precision = make_factor(n, m, matern(2 / n**0.5)).detach()
    system = LaplaceSystem.build(precision, Weights(rand(n) * (rand(n) > 0.2)), IncompleteCholesky())
    assert isinstance(system.iteration, WhitenedIteration)
    return system


@pytest.mark.parametrize("count", [1, 5, 32])
@pytest.mark.parametrize("m", [7, 8])
def test_probes_take_the_same_steps(count, m):
    system = system_of(300, m)
    ours, plain = system.solve_probes(count, 0, (1e-6, 50))[1], system.iterate(system.probes(count, 0), 1e-6, 50)
    assert ours.converged and ours.iterations == plain.iterations > 2
    for name in ("solution", "preconditioned", "norms", "steps", "ratios"):
        assert_close(getattr(ours, name), getattr(plain, name), rtol=1e-7, atol=1e-11)


def test_columns_stop_by_themselves():
    system, rhs = system_of(300), rand(300, 3) * torch.tensor([1, 0, 1e-6])
    enough = torch.full((3,), 1e-14).double()
    ours, plain = system.solve(rhs, 1e-8, 50, enough), system.iterate(rhs, 1e-8, 50, enough=enough)
    assert_close(ours.solution, plain.solution, rtol=1e-7, atol=1e-14)
    assert_close(system.iterated_matmul(ours.solution), rhs, rtol=0, atol=1e-6)
    assert not system.solve(0 * rhs, 1e-8, 50).solution.any() and not system.solve(rhs, 1e-8, 1).converged


def test_failures_are_reported():
    system, rhs = system_of(300), rand(300, 1)
    assert system.reweighted(Weights(-100 * rand(300))).solve(rhs, 1e-8, 50).indefinite
    assert not system.solve(rhs.index_fill(0, torch.tensor(9), torch.nan), 1e-8, 50).converged


@pytest.mark.slow
@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("count", [1, 32])
def test_threads_change_no_digit(count):
    system = system_of(70_000, 20)
    shared = system.solve_probes(count, 0, (1e-3, 50))[1]
    torch.set_num_threads(1)
    assert torch.equal(system.solve_probes(count, 0, (1e-3, 50))[1].solution, shared.solution)
