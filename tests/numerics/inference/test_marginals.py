"""The rows' posterior variances against the exact factor's, in the worst row."""

import pytest
import torch

from gpytorch_vecchia import CholeskySolver, leave_one_out
from gpytorch_vecchia.likelihoods.row_weights import as_matrices, entries_of
from gpytorch_vecchia.model.engine import Engine
from gpytorch_vecchia.numerics.inference.marginals import marginal_variances
from gpytorch_vecchia.numerics.solvers.exact import Exact
from tests.models import make_model, matern
from tests.structured import SUMS, batch, outputs_model, rows, sum_model

pytestmark = pytest.mark.usefixtures("sparse")


def classes():
    model = outputs_model("categorical", rows(2000))
    model.kernel = batch(0.1)
    return model


MODELS = {
    "one field": lambda: make_model(8000, "logit", matern(0.08)),
    "a long range": lambda: make_model(4000, "logit", matern(0.3)),
    "slopes": lambda: sum_model(SUMS["intercepts_and_slopes"](0.1), rows(3000)),
    "classes": classes,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_no_row_is_far_off(kind, iterative):
    model = MODELS[kind]()
    evidence = Engine(model).quiet_evidence({})
    weights = evidence.sites.weights
    # A softmax's own weights give the variances of its contrasts, which are small differences.
    for form, limit in [(as_matrices(weights), 0.2), (weights, 0.25)] if kind == "classes" else [(weights, 0.2)]:
        given = evidence.mode.system.precision, evidence.data, form
        own, exact = (marginal_variances(*given, choice, model.solver.accuracy, 0) for choice in ("auto", Exact()))
        assert not own.system.preconditioner.exact
        assert torch.max((entries_of(own.variances) / entries_of(exact.variances) - 1).abs()) < limit
    left_out, model.solver = leave_one_out(model), CholeskySolver()
    assert torch.max((left_out.variance / leave_one_out(model).variance - 1).abs()) < 0.12
