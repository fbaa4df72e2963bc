"""Kernels of low rank and small models are held exactly, whatever the number of neighbours."""

import copy
import os
import pickle
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from examples.benchmarks.mixed import FIRST_FIT
from gpytorch_vecchia import CholeskySolver
from tests.models import K, evaluate, gradient, make_model, matern, moments, rand, slope_and_difference, with_values
from tests.numerics.inference.test_propagation import dense_ep
from tests.numerics.inference.test_variational import dense_variational
from tests.reference import DenseLaplace

LOW_RANK = {
    "linear": lambda: with_values(K.LinearKernel(ard_num_dims=3), variance=[[0.5, 1, 2]]),
    "polynomial": lambda: K.ScaleKernel(K.PolynomialKernel(3)),
    "constant": lambda: K.ConstantKernel() + K.LinearKernel(active_dims=[1]),
    "random_features": lambda: K.ScaleKernel(K.RFFKernel(12, num_dims=3)),
}


def assert_is_dense_laplace(model, device="cpu"):
    x_test, original = rand(6, 3), copy.deepcopy(model)
    dense, value = DenseLaplace(original, x_test), evaluate(model.to(device))
    close = {"rtol": 1e-5, "atol": 1e-6, "check_device": False}
    assert_close(value, dense.value, **close)
    assert_close(gradient(value, model), gradient(dense.value, original), **close)
    for each in (model, pickle.loads(pickle.dumps(model))):
        latent = each.eval()(x_test.to(device))
        assert_close([latent.mean, latent.covariance_matrix], [dense.mean, dense.covariance], **close)
        assert_close(latent.variance, dense.covariance.diagonal(), **close)
    return latent, dense


@pytest.mark.parametrize("kind", LOW_RANK)
def test_a_kernel_of_low_rank_needs_no_neighbours(kind, device):
    assert_is_dense_laplace(make_model(rand(150, 3), "poisson", LOW_RANK[kind](), num_neighbors=1), device)


@pytest.mark.parametrize("kind", LOW_RANK)
def test_it_stands_beside_a_sparse_field(kind, device):
    kernel = LOW_RANK[kind]() + matern(active_dims=[0, 1])
    model = make_model(rand(40, 3), "negative_binomial", kernel, num_neighbors=40, solver=CholeskySolver())
    latent, dense = assert_is_dense_laplace(model, device)
    draws = latent.sample(torch.Size([4000])).cpu()
    scale = dense.covariance.diagonal().sqrt()
    assert ((draws.mean(0) - dense.mean) / scale).abs().max() < 0.07
    assert ((draws.T.cov() - dense.covariance) / scale.outer(scale)).abs().max() < 0.1


def test_iterative_solves_agree_with_the_exact_factor(iterative):
    model = make_model(rand(600, 3), "poisson", LOW_RANK["polynomial"]() + matern(0.1, active_dims=[0, 1]))
    exact = copy.deepcopy(model)
    exact.solver = CholeskySolver()
    value, right = evaluate(model), evaluate(exact)
    assert 0 < 600 * abs((value - right).item()) < 4 * model.diagnostics.standard_error
    assert_close(gradient(value, model), gradient(right, exact), rtol=0.05, atol=1e-3)


@pytest.mark.parametrize("inference", ["ep", "variational"])
def test_other_kinds_of_inference_match_their_dense_forms(inference, either_form):
    kernel = LOW_RANK["polynomial"]() + matern(active_dims=[0, 1])
    model = make_model(rand(18, 3), "poisson", kernel, num_neighbors=18, inference=inference)
    (x,) = model.train_inputs
    value, expected = dense_ep(model, x) if inference == "ep" else dense_variational(model)
    assert_close(evaluate(model), value, rtol=0, atol=3e-5)
    assert_close(moments(model, x), expected, rtol=2e-3, atol=1e-3)
    slope, difference = slope_and_difference(model, 1e-2)
    assert slope == pytest.approx(difference, rel=5e-3)


@pytest.mark.parametrize("family", ["gaussian", "logit", "student_t"])
def test_a_small_model_is_exact_by_default(family):
    assert_is_dense_laplace(make_model(rand(200, 3), family, matern(0.7, nu=2.5)))


@pytest.mark.slow
def test_a_small_model_compiles_nothing(tmp_path):
    subprocess.run([sys.executable, "-c", FIRST_FIT], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*.nbc"))
