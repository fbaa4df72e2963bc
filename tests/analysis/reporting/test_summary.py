import copy

import gpytorch
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, fit, standard_errors, summary
from gpytorch_vecchia.analysis.uncertainty import posterior
from gpytorch_vecchia.kernels import AnisotropicKernel, GroupKernel
from tests.models import K, Model, field, make_model, matern, objective, rand, stock

N = 60


def gaussian(kernel=None, mean=None):
    x = torch.cat([rand(N, 2), torch.arange(N)[:, None] % 2], 1)
    y = field(x[:, :2]) + 0.3 * torch.randn(N)
    frame, kernel = pd.DataFrame(x.numpy(), columns=["east", "north", "gear"]), kernel or matern(active_dims=[0, 1])
    return Model(frame, y, stock.GaussianLikelihood(), kernel, mean, num_neighbors=N, solver=CholeskySolver()).double()


def fitted(model):
    fit(mll := objective(model), progress=False)
    return mll


def line(result, name):
    return next(text for text in str(result).splitlines() if text.startswith(name))


def test_errors_and_aic_match_a_dense_computation():
    model = gaussian(mean=gpytorch.means.LinearMean(3))
    result, (x,), y = summary(fitted(model)), model.train_inputs, model.train_targets

    def log_likelihood(theta):
        r = 3**0.5 * torch.cdist(x[:, :2], x[:, :2]) / theta[6]
        covariance = theta[5] * (1 + r) * (-r).exp() + theta[0] * torch.eye(N)
        return torch.distributions.MultivariateNormal(x @ theta[1:4] + theta[4], covariance).log_prob(y)

    theta, errors = (torch.cat([v.flatten() for v in d.values()]) for d in (result.estimates, result.standard_errors))
    expected = (-torch.autograd.functional.hessian(log_likelihood, theta)).inverse().diagonal().sqrt()
    assert_close(errors, expected, rtol=0.02, atol=0)
    assert result.aic == pytest.approx(14 - 2 * float(log_likelihood(theta)), abs=1e-5)
    assert_close(result.standard_errors, standard_errors(objective(model)), rtol=1e-4, atol=0)
    assert line(result, "mean.weights[north]").split()[1:3] == [f"{theta[2]:.5g}", f"{errors[2]:.3g}"]
    assert repr(result) == str(result) and result.num_rows == N and not result.notes


def test_priors_stay_out_of_the_likelihood_and_the_model_stays_as_it_was():
    model = gaussian()
    model.likelihood.raw_noise.requires_grad_(False)
    plain = summary(objective(model))
    model.covar_module.register_prior("prior", gpytorch.priors.GammaPrior(2.0, 3.0), "outputscale")
    state, mll = copy.deepcopy(model.state_dict()), objective(model.eval())
    with torch.inference_mode():
        result = summary(mll)
    assert result.log_likelihood == pytest.approx(plain.log_likelihood) and result.num_parameters == 3
    assert line(result, "likelihood.noise").endswith("fixed") and len(result.standard_errors) == 3
    assert not model.training and model.diagnostics is None and all(p.grad is None for p in model.parameters())
    assert_close(model.state_dict(), state, rtol=0, atol=0)


def test_an_unfitted_model_prints_without_errors():
    result = summary(objective(make_model(100, "gaussian")))
    assert "not at a maximum" in str(result) and all(e.isnan().all() for e in result.standard_errors.values())
    with pytest.raises(TypeError, match="objective"):
        summary(make_model(10))


@pytest.mark.slow
def test_a_variance_on_its_bound_is_held_fixed():
    group = K.ScaleKernel(GroupKernel(active_dims=[2]))
    model = gaussian(matern(active_dims=[0, 1]) + group, gpytorch.means.LinearMean(3))  # The mean has the gear too.
    result = summary(mll := fitted(model))
    assert "at a bound" in line(result, "kernel[1].outputscale")
    assert result.standard_errors.pop("covar_module.kernels.1.outputscale").isnan()
    group.requires_grad_(False)
    assert_close(result.standard_errors, standard_errors(mll), rtol=1e-4, atol=0)


@pytest.mark.slow
def test_redundant_parameters_are_marked_and_the_rest_keep_their_errors():
    model = gaussian(K.ScaleKernel(matern(active_dims=[0, 1])))
    result = summary(mll := fitted(model))
    model.covar_module.raw_outputscale.requires_grad_(False)
    expected = standard_errors(mll)
    for name, error in result.standard_errors.items():
        assert error.isinf() if "outputscale" in name else torch.allclose(error, expected[name], rtol=0.02)
    assert "not identified" in str(result)


def test_networks_are_counted_and_too_many_parameters_are_left_out(monkeypatch):
    model = gaussian(matern(), gpytorch.means.LinearMean(3))
    model.network = torch.nn.Linear(3, 3).double().requires_grad_(False)
    model.network.weight.copy_(torch.eye(3))
    mll = fitted(model)
    model.network.requires_grad_(True)
    monkeypatch.setattr(posterior, "MOST_ERRORS", 2)
    result = summary(mll)
    assert result.num_parameters == 19 and "12 weights" in str(result) and "too many" in str(result)
    assert not any("network" in name for name in result.estimates)
    assert all(e.isnan().all() == ("lengthscale" in name) for name, e in result.standard_errors.items())


def test_a_weight_gets_a_label_only_if_it_multiplies_that_very_column():
    class Mean(gpytorch.means.LinearMean):
        def forward(self, x):
            return super().forward(torch.stack([x[:, 2], x[:, 0].square()], 1))

    text = str(summary(objective(gaussian(mean=Mean(2)))))
    assert "mean.weights[gear]" in text and "mean.weights[1]" in text and "east" not in text


def test_anisotropy_is_given_as_an_angle_and_a_ratio():
    kernel = AnisotropicKernel(gpytorch.kernels.MaternKernel(1.5))
    kernel.set_ellipse(30, 4)
    model = make_model(40, kernel=kernel).requires_grad_(False)
    assert "The stretch is an ellipse at 30° whose axes have a ratio of 4." in summary(objective(model)).notes
