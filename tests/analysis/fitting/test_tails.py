import math
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

from gpytorch_vecchia import fit
from gpytorch_vecchia.analysis.fitting import tails
from gpytorch_vecchia.analysis.fitting.descent import Descent
from gpytorch_vecchia.analysis.fitting.problem import Attempt, Point
from gpytorch_vecchia.operators import VecchiaCovarianceLinearOperator
from tests.models import K, Model, matern, objective, rand, stock


def noisy_field(noise):
    torch.manual_seed(1)
    x = rand(1500, 2)
    with torch.no_grad():
        field = VecchiaCovarianceLinearOperator.from_kernel(matern(0.2, 0.5), x).zero_mean_mvn_samples(1)[0]
    y = 30 * (field + math.sqrt(noise) * torch.randn(1500))
    return Model(x, y, stock.GaussianLikelihood(), K.ScaleKernel(K.MaternKernel(0.5))).double()


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.slow
def test_jumps_end_at_the_same_loss_and_no_later(noise, monkeypatch):
    quick = fit(objective(noisy_field(noise)), progress=False)
    monkeypatch.setattr(tails, "_STEPS", math.inf)
    slow = fit(objective(noisy_field(noise)), progress=False)
    assert quick.converged and 1500 * abs(quick.loss - slow.loss) < 0.02
    assert quick.evaluations <= slow.evaluations + 1


def test_a_jump_is_taken_back_if_the_optimum_turns_out_to_be_inside():
    """The loss rises with exp(t) while u is far from its optimum, and has a minimum at t = log 0.02 once u is there."""
    visited = []

    def evaluate(_, position, informative):
        t, u = (position := position.detach().requires_grad_())
        loss = 1000 * t.exp() * (0.5 - 0.54 / (1 + u**2)) + 1000 * (2 * t).exp() + 3 * (1 + u**2).sqrt()
        visited.append(float(t.detach()))
        diagnostics = SimpleNamespace(converged=True, standard_error=0.0)
        return Point(position.detach(), loss.item(), torch.autograd.grad(loss, position)[0], diagnostics)

    start = torch.tensor([-1.5, 12.0], dtype=torch.float64)
    coordinates = SimpleNamespace(start=start, free=2, bounded=torch.tensor([True, False]), assign=lambda _: None)
    engine = SimpleNamespace(search_if_stale=lambda *_: False, step=lambda: False)
    parts = {"coordinates": lambda: coordinates, "mean_covariance": lambda _: None, "evaluate": evaluate}
    parts |= {"attempt": lambda: nullcontext(Attempt()), "move_to": lambda *_: None}
    descent = Descent(SimpleNamespace(engine=engine, parameters=[start], rows=1000, **parts))
    descent.begin()
    for _ in range(200):
        if not descent.advance():
            break
    assert min(visited) < -12 and descent.converged
    assert descent.point.position[0].item() == pytest.approx(math.log(0.02), abs=0.05)
