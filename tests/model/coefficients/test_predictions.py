"""Predictions with the uncertainty of the mean's coefficients, against universal kriging."""

import copy
import pickle

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, PredictionOptions, aggregate, leave_one_out
from gpytorch_vecchia.model.composite import regions
from tests.model.blocks.helpers import ANY_REACH, on_rows, rough_model
from tests.models import make_model, rand
from tests.reference import universal_kriging

UNCERTAIN = PredictionOptions(mean_uncertainty=True)


def gaussian(n=40, **options):
    model = make_model(n, "gaussian", mean=gpytorch.means.LinearMean(2), num_neighbors=n, **options).eval()
    model.prediction_options = UNCERTAIN
    return model


def dense(model, x):
    """The covariance of f, differentiable in x."""
    both = torch.cat([model.train_inputs[0], x])
    n, prior = len(both) - len(x), model.covar_module(both).to_dense()
    noise = model.likelihood.noise * (torch.arange(len(both)) < n)
    return universal_kriging(prior + noise.diag(), torch.cat([both, both[:, :1] ** 0], 1), n)


def test_variances_covariances_and_samples(device):
    model, x = gaussian(), 3 * rand(12, 2) - 1
    expected, known = dense(model, x).detach(), copy.deepcopy(model)
    known.prediction_options = PredictionOptions()
    latent, v = model.to(device)(x.to(device)), rand(12, 2)
    assert_close(latent.mean.cpu(), known(x).mean)
    assert_close(latent.variance.cpu(), expected.diagonal(), rtol=1e-4, atol=0)
    assert_close(latent.covariance_matrix.cpu(), expected, rtol=0, atol=1e-5)
    assert_close((latent.lazy_covariance_matrix @ v.to(device)).cpu(), expected @ v, rtol=0, atol=1e-5)
    assert_close(latent[3:7].covariance_matrix.cpu(), expected[3:7, 3:7], rtol=0, atol=1e-5)
    assert_close(latent.sample(torch.Size([4000])).std(0).cpu(), expected.diagonal().sqrt(), rtol=0.05, atol=0)
    batched = model(x.view(3, 4, 2).to(device)).covariance_matrix.cpu()
    assert_close(batched, torch.stack([expected[k : k + 4, k : k + 4] for k in (0, 4, 8)]), rtol=0, atol=1e-5)
    assert (latent.variance.cpu() / known(x).variance).max() > 2


def test_gradients_reach_the_test_inputs_and_no_parameter():
    model, x = gaussian(), (3 * rand(5, 2)).requires_grad_()
    (expected,) = torch.autograd.grad(dense(model, x).trace(), x)
    model(x).variance.sum().backward()
    assert_close(x.grad, expected, rtol=1e-4, atol=1e-6)
    assert all(parameter.grad is None for parameter in model.parameters())


def test_it_follows_the_parameters_and_is_saved():
    model, x = gaussian(), 2 * rand(5, 2)
    with torch.inference_mode():
        before = model(x).variance
    other = gaussian()
    other.prediction_options = PredictionOptions()
    other.set_train_data(*model.train_inputs, model.train_targets)
    other.load_state_dict(model.state_dict())
    for each in (other, pickle.loads(pickle.dumps(model))):
        assert_close(each(x).variance, before)
    assert_close(pickle.loads(pickle.dumps(model(x))).variance, before)
    model.likelihood.noise = 2.0
    assert_close(model(x).variance, dense(model, x).diagonal().detach(), rtol=1e-4, atol=0)
    model.mean_module.requires_grad_(False)
    other.likelihood.noise, other.prediction_options = 2.0, PredictionOptions()
    assert_close(model(x).variance, other(x).variance)


def test_rows_left_out_and_fantasies_estimate_the_coefficients_anew():
    model = gaussian(20, solver=CholeskySolver())
    (x,), y = model.train_inputs, model.train_targets
    fewer = on_rows(model, torch.arange(19)).eval()
    assert_close(leave_one_out(model).variance[19:], dense(fewer, x[19:]).diagonal().detach(), rtol=1e-5, atol=0)
    far = 3 * rand(4, 2)
    assert_close(fewer.get_fantasy_model(x[19:], y[19:])(far).variance, model(far).variance, rtol=1e-3, atol=0)


@ANY_REACH
def test_blocks_give_about_the_whole_models_variances(monkeypatch):
    monkeypatch.setattr(regions, "_SMALL", 100)
    model = rough_model(1200, 0.05, "gaussian", block_size=300, mean=gpytorch.means.LinearMean(2)).eval()
    model.prediction_options, x = UNCERTAIN, torch.cat([rand(20, 2), 4 + rand(20, 2)])
    expected = dense(model, x).diagonal().detach()
    assert_close(model(x).stddev, expected.sqrt(), rtol=0.1, atol=0)
    assert expected[20:].min() > 3 * model.covar_module.outputscale


def test_a_baseline_without_data_is_refused():
    years = torch.eye(3).double()[torch.arange(30) % 3]
    model = make_model(years[:, 1:][years[:, 0] == 0], "poisson", mean=gpytorch.means.LinearMean(2)).eval()
    model.prediction_options = UNCERTAIN
    model(years[1:3, 1:])
    with pytest.raises(ValueError, match=r"Point 0 has no estimable mean. It depends on mean_module.weights\[0\]"):
        model(years[:3, 1:])


def test_a_forward_that_cannot_be_copied_or_called_alone():
    model, x = gaussian(), rand(3, 2)
    mean, kernel = model.mean_module, model.covar_module
    model.forward = lambda x, shift=0: gpytorch.distributions.MultivariateNormal(mean(x) + shift, kernel(x))
    with pytest.raises(ValueError, match="takes only inputs"):
        model(x, shift=1)
    with pytest.raises(ValueError, match="closure"):
        aggregate(model, x, num_samples=2)
