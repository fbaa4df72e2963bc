"""Importing BoTorch changes linear_operator's settings for good, so these run in a process of their own."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

SCRIPT = """
import sys
from tests.models import *
assert "botorch" not in sys.modules

import botorch
from gpytorch_vecchia import fit

def fresh():
    torch.manual_seed(0)
    return make_model(300, "poisson")

best = fit(objective(fresh()), progress=False).loss
for options in ({}, {"optimizer_kwargs": {"options": {"maxiter": 30}}}):
    model = fresh()
    botorch.fit_gpytorch_mll(objective(model), **options)
    assert not model.training
    assert abs(evaluate(model).item() + best) < 1e-4

covariance = make_precision(100_000, 3).inverse()
normal = gpytorch.distributions.MultivariateNormal(rand(100_000), covariance)
assert normal.log_prob(normal.rsample()).isfinite()
"""


@pytest.mark.skipif(find_spec("botorch") is None, reason="BoTorch is optional")
@pytest.mark.slow
def test_fit_gpytorch_mll_fits_and_operators_stay_sparse():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.skipif(find_spec("botorch") is None, reason="BoTorch is optional")
@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        *(f"pytest -q -o filterwarnings= tests/botorch/{name}.py" for name in ("features", "contracts")),
        "examples.benchmarks.optimisation --quick",
    ],
)
def test_the_single_task_model_and_its_benchmark(command):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    subprocess.run([sys.executable, "-m", *command.split()], check=True, cwd=Path(__file__).parents[2], env=environment)
