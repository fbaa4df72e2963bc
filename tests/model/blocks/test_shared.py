"""Blocks are independent given the dense part, which they all share."""

import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import block_rows
from tests.model.blocks.helpers import ANY_REACH, EXACT
from tests.models import K, evaluate, gradient, make_model, matern, rand, slope_and_difference
from tests.reference import DenseLaplace

pytestmark = ANY_REACH


def test_the_objective_is_that_of_a_field_cut_at_the_borders():
    kernel = matern(0.1, active_dims=[0, 1]) + K.ScaleKernel(K.PolynomialKernel(2, active_dims=[2]))
    model = make_model(rand(160, 3), "gaussian", kernel, block_size=50, **EXACT)
    (x,), labels = model.train_inputs, torch.zeros(160)
    for k, rows in enumerate(block_rows(model)):
        labels[rows] = k
    field, shared = (part(x).to_dense() for part in model.covar_module.kernels)
    covariance = field * (labels[:, None] == labels) + shared + model.likelihood.noise * torch.eye(160)
    right = torch.distributions.MultivariateNormal(model.mean_module(x), covariance).log_prob(model.train_targets) / 160
    assert_close(value := evaluate(model), right, rtol=0, atol=1e-6)
    assert_close(gradient(value, model), gradient(right, model), rtol=1e-4, atol=1e-6)


def test_a_kernel_of_low_rank_loses_nothing_to_blocks():
    kernel = K.ScaleKernel(K.PolynomialKernel(3))
    model, x_test = make_model(300, "poisson", kernel, mean=gpytorch.means.ZeroMean(), block_size=80), rand(8, 2)
    original = copy.deepcopy(model)
    dense, value = DenseLaplace(original, x_test), evaluate(model)
    assert 0 < 300 * (value - dense.value) < 0.05  # The shared values maximise the determinant's term too.
    assert_close(gradient(value, model), gradient(dense.value, original), rtol=0.01, atol=1e-4)
    latent, scale = model.eval()(x_test), dense.covariance.diagonal().sqrt()
    original.inference, original.block_size = "ep", None  # That makes them a posterior mean, rather than a mode.
    assert ((latent.mean - original.eval()(x_test).mean) / scale).abs().max() < 0.02
    assert_close(latent.stddev, scale, rtol=0.02, atol=0)
    draws = latent.sample(torch.Size([4000]))
    assert ((draws.T.cov() - dense.covariance) / scale.outer(scale)).abs().max() < 0.1


@pytest.mark.parametrize("inference", ["ep", "variational"])
def test_the_sites_allow_for_the_shared_uncertainty(inference):
    """Given that part, a row has no variance at all."""
    kernel, x_test = K.ScaleKernel(K.PolynomialKernel(3)), rand(8, 2)
    model = make_model(120, "logit", kernel, block_size=40, inference=inference)
    (whole := copy.deepcopy(model)).block_size = None
    value, right = evaluate(model), evaluate(whole)
    assert_close(value, right, rtol=0, atol=1e-5)
    assert_close(gradient(value, model), gradient(right, whole), rtol=0.01, atol=1e-5)
    latent, right = model.eval()(x_test), whole.eval()(x_test)
    assert_close((latent.mean, latent.stddev), (right.mean, right.stddev), rtol=0, atol=2e-3)


def test_a_small_step_of_the_mean_gets_the_gradient_of_the_whole():
    """The shared part all but undoes the step, so any slope that is left in it would swamp the mean's own."""
    model = make_model(600, "poisson", K.ScaleKernel(K.PolynomialKernel(2)), block_size=200, inference="ep")
    (whole := copy.deepcopy(model)).block_size = None
    for _ in range(3):
        for each in (model, whole):
            each.mean_module.raw_constant.data += 0.02
        slopes = [torch.autograd.grad(600 * evaluate(each), each.mean_module.raw_constant) for each in (model, whole)]
        assert_close(*slopes, rtol=0, atol=0.003)


def test_the_gradient_under_counts_matches_differences():
    kernel = matern(0.1, active_dims=[0, 1]) + K.ScaleKernel(K.RFFKernel(5, num_dims=1, active_dims=[2]))
    slope, difference = slope_and_difference(make_model(rand(200, 3), "poisson", kernel, block_size=60, **EXACT), 1e-2)
    assert slope == pytest.approx(difference, rel=0.01)
