import copy
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, IterativeSolver
from tests.models import evaluate, gradient, make_model, make_precision, moments, objective, rand

pytestmark = pytest.mark.filterwarnings("ignore:::torch")


@pytest.mark.slow
def test_a_compiled_prediction():
    model, x = make_model(200).eval(), rand(10, 2)

    def predict(x):
        latent = model(x)
        response = model.likelihood(latent)
        return latent.mean, latent.variance, latent.covariance_matrix, response.mean, response.log_prob(0 * x[:, 0])

    assert_close(torch.compile(predict, backend="aot_eager")(x), predict(x))
    assert_close(torch.compile(model, backend="eager")(x).variance, model(x).variance)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, IterativeSolver("zirc"), CholeskySolver()])
def test_a_compiled_step(solver):
    torch.compiler.reset()
    model = make_model(200, network=torch.nn.Linear(2, 2), solver=solver)
    other, mll = copy.deepcopy(model), objective(model)

    @torch.compile(backend="aot_eager")
    def step(x, y):
        mll(model(x), y).backward()

    step(*model.train_inputs, model.train_targets)
    assert_close(torch.cat([p.grad.flatten() for p in model.parameters()]), gradient(evaluate(other), other))


@pytest.mark.slow
def test_compiled_operators():
    precision, x = make_precision(50), rand(50, 2)

    def use(x):
        return precision @ x, precision.add_diagonal(x[:, 0]).solve(x)

    assert_close(torch.compile(use, backend="eager")(x), use(x))


@pytest.mark.slow
def test_dynamo_is_not_imported_unasked():
    script = "import sys, gpytorch_vecchia._entry as e; e.entry_point(int)(); sys.exit('torch._dynamo' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_autocast_changes_nothing():
    model, x = make_model(200, network=torch.nn.Linear(2, 2)).float(), torch.rand(5, 2)
    other = copy.deepcopy(model)
    with torch.autocast("cpu", torch.bfloat16):
        value, predicted = evaluate(model), moments(model, x)
    assert torch.equal(gradient(value, model), gradient(evaluate(other), other))
    assert torch.equal(predicted, moments(other, x))


@pytest.mark.parametrize("part", ["network", "mean_module"])
def test_sixteen_bits_from_forward_are_refused(part):
    model = make_model(50, network=torch.nn.Identity()).float()
    getattr(model, part).forward = lambda x: (x if part == "network" else x[:, 0]).bfloat16()
    with pytest.raises(ValueError, match="bfloat16"):
        evaluate(model)
