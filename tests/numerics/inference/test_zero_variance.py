"""A varying coefficient on a 0/1 covariate has no variance where the covariate is zero."""

import pytest
import torch
from linear_operator.utils.errors import NotPSDError
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, PredictionOptions
from gpytorch_vecchia.operators import VecchiaPrecisionLinearOperator
from tests.models import K, assert_matches_dense, evaluate, make_model, rand
from tests.reference import DenseLaplace

pytestmark = [pytest.mark.filterwarnings("ignore:Negative variance"), pytest.mark.usefixtures("either_form")]


def inputs(n, share=0.5):
    return torch.cat([rand(n, 2), (rand(n, 1) < share).double()], 1)


def kernel():
    return K.MaternKernel(1.5, active_dims=[0, 1]) * K.LinearKernel(active_dims=[2])


@pytest.mark.parametrize(("family", "share"), [("gaussian", 0.5), ("logit", 0.5), ("gamma", 0.5), ("gaussian", 0)])
def test_matches_dense(family, share, device):
    assert_matches_dense(make_model(inputs(40, share), family, kernel()), inputs(8), device)


@pytest.mark.parametrize("condition_on", ["observed", "all"])
@pytest.mark.parametrize("solver", [None, CholeskySolver()])
def test_such_rows_take_no_neighbours_place(condition_on, solver):
    model, x = make_model(inputs(300, 0.1), "poisson", kernel(), num_neighbors=45, solver=solver), inputs(12)
    model.prediction_options = PredictionOptions(condition_on=condition_on)
    dense, silent = DenseLaplace(model, x), x[:, 2] == 0
    assert_close(evaluate(model), dense.value, rtol=0, atol=1e-3 if solver is None else 1e-6)
    latent = model.eval()(x)
    assert_close(latent.mean, dense.mean, rtol=0, atol=1e-3)
    assert_close(latent.variance, dense.covariance.diagonal(), rtol=0.03, atol=1e-9)
    assert_close(latent.sample()[silent], model.mean_module(x)[silent])


def test_the_operator_refuses_them():
    with pytest.raises(NotPSDError, match="variance is zero"):
        VecchiaPrecisionLinearOperator.from_kernel(kernel(), inputs(20))
