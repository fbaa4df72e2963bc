"""Results that a refactoring must not move. They are exact ones, so a change of the iterative methods leaves them.

`stored_results.json` comes from commit ba61c08. Replace an entry only to correct a wrong result.
"""

import json
from pathlib import Path

import pytest
import torch

from gpytorch_vecchia import CholeskySolver, leave_one_out
from gpytorch_vecchia.likelihoods import ResponseDistribution
from tests.models import evaluate, gradient, make_model, matern
from tests.structured import OUTPUTS, SUMS, outputs_model, rows, sum_model

DRAWN = "dirichlet", "softmax"  # Their likelihoods hold random draws that differ between versions of torch.
CASES = [(kind, "laplace") for kind in ("gaussian", "gamma", "student_t", "beta", *SUMS, *OUTPUTS) if kind not in DRAWN]
CASES += [("logit", "ep"), ("negative_binomial", "ep")]
STORED = Path(__file__).with_name("stored_results.json")


def results(kind, inference, solver):
    x, options = rows(70), {"num_neighbors": 6, "inference": inference, "solver": solver}
    if kind in SUMS:
        model = sum_model(SUMS[kind](), x, **options)
    elif kind in OUTPUTS:
        model = outputs_model(kind, x, **options)
        if not model.train_targets.double().frac().any():  # Labels, which each version of torch draws in its own way
            model.set_train_data(targets=(3 * x[:, 0] + x[:, 5].abs()).long() % 3, strict=False)
    else:
        model = make_model(x, kind, matern(active_dims=[0, 1]), **options)
    value = evaluate(model)
    torch.manual_seed(1)
    slope, latent, left_out = gradient(value, model), model.eval()(rows(1)), leave_one_out(model)
    parts = value, slope, latent.mean, latent.variance, ResponseDistribution(model.likelihood, latent).mean
    return torch.cat([part.flatten() for part in (*parts, left_out.mean[0], left_out.variance[0])]).tolist()


@pytest.mark.parametrize(("kind", "inference"), CASES)
def test_values_gradients_and_predictions_are_the_stored_ones(kind, inference):
    expected = json.loads(STORED.read_text(encoding="utf-8"))[f"{kind} {inference}"]
    assert results(kind, inference, CholeskySolver()) == pytest.approx(expected, rel=1e-5, abs=1e-6)
