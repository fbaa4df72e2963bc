"""What an `ExactGP` user expects to work."""

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import PredictionOptions, VecchiaGP
from tests.models import K, Model, evaluate, gradient, make_model, matern, moments, objective, rand, stock


class Penalty(gpytorch.mlls.AddedLossTerm):
    def loss(self):
        return torch.tensor(-3.0)


def test_priors_and_added_terms_count_as_in_an_exact_gp():
    class Exact(gpytorch.models.ExactGP):
        forward = Model.forward

    kernel = matern(lengthscale_prior=gpytorch.priors.GammaPrior(3, 6))
    model = make_model(30, "gaussian", kernel, num_neighbors=30)
    exact = Exact(model.train_inputs, model.train_targets, model.likelihood)
    exact.mean_module, exact.covar_module, exact.network = model.mean_module, kernel, model.network
    kernel.register_added_loss_term("penalty")
    kernel.update_added_loss_term("penalty", Penalty())
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(exact.likelihood, exact)
    actual, expected = evaluate(model), mll(exact(*exact.train_inputs), exact.train_targets)
    assert_close(actual, expected)
    assert_close(gradient(actual, model), gradient(expected, model))
    x = rand(5, 2)
    actual, expected = (each.likelihood(each.eval()(x)) for each in (model, exact))
    assert_close(actual.log_prob(x[:, 0]), expected.log_prob(x[:, 0]))


@pytest.mark.parametrize("family", ["logit", "gamma", "gaussian"])
def test_float32_matches_float64(family, device):
    model, x = make_model(1000, family, matern(0.2, 2.5)).float().to(device), rand(30, 2).float().to(device)
    value = evaluate(model)
    single = value, gradient(value, model), moments(model, x)
    assert all(result.dtype == torch.float32 for result in single)
    value = evaluate(model.double())
    double = value, gradient(value, model), moments(model, x.double())
    assert_close(single, double, rtol=1e-5, atol=1e-6, check_dtype=False)


def test_the_value_ignores_what_was_evaluated_before():
    model = make_model(1500, "poisson")
    first = evaluate(model).item()
    model.covar_module.outputscale = 30.0
    evaluate(model)
    model.covar_module.outputscale = torch.tensor(1.2, dtype=torch.float64)
    assert evaluate(model).item() == pytest.approx(first, abs=1e-7)
    evaluate(model)
    assert model.diagnostics.newton_iterations == 1


def test_frozen_parameters_and_modes_without_gradients():
    model, x = make_model(100, "gamma"), rand(4, 2)
    expected = evaluate(model)
    model.covar_module.requires_grad_(False)
    evaluate(model).backward()
    assert model.covar_module.raw_outputscale.grad is None and model.likelihood.raw_concentration.grad != 0
    with torch.no_grad():
        assert_close(evaluate(model), expected)
    with torch.inference_mode():
        assert_close(evaluate(model), expected)
        quiet = moments(model, x)
        assert model.likelihood(model(x)).log_prob(rand(4)).isfinite().all()
    loud = moments(model, x.requires_grad_())
    loud.sum().backward()
    assert_close(loud, quiet)
    assert not evaluate(model.requires_grad_(False)).requires_grad


def test_prior_mode_and_models_without_data():
    x, empty = rand(4, 2), Model(None, None, stock.BernoulliLikelihood()).double().eval()
    with gpytorch.settings.prior_mode(True):
        assert_close(moments(make_model(50), x), moments(empty, x))
    assert_close(moments(empty, x)[1], torch.full((4,), 1.2, dtype=torch.float64))


def test_set_train_data():
    model, other, x = make_model(100), make_model(70), rand(5, 2)
    moments(model, x)
    with pytest.raises(RuntimeError, match="strict=False"):
        model.set_train_data(other.train_inputs, other.train_targets)
    model.set_train_data(other.train_inputs, other.train_targets, strict=False)
    assert torch.equal(moments(model, x), moments(other, x))
    model.set_train_data(targets=1 - other.train_targets)
    assert_close(moments(model, x)[0], -moments(other, x)[0])


def test_several_input_tensors():
    class Tasks(VecchiaGP):
        def forward(self, x, task):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(torch.cat([x, task], 1)))

    x, task = rand(60, 2), torch.randint(2, (60,))
    joined = make_model(
        torch.cat([x, task[:, None]], 1), kernel=matern(active_dims=[0, 1]) * K.IndexKernel(2, active_dims=[2])
    )
    model = Tasks((x, task), joined.train_targets, joined.likelihood, inference="laplace")
    model.kernel = joined.covar_module
    assert_close(evaluate(model), evaluate(joined))
    assert_close(model.eval()(x[:3], task[:3]).mean, moments(joined, joined.train_inputs[0][:3])[0])


CHANGES = {
    "setter": lambda model: setattr(model.covar_module.base_kernel, "lengthscale", 0.1),
    "data": lambda model: model.mean_module.raw_constant.data.add_(1),
    "noise": lambda model: setattr(model.likelihood, "noise", 3 * model.likelihood.noise.detach()),
    "attribute": lambda model: setattr(model.covar_module.base_kernel, "nu", 0.5),
    "targets": lambda model: model.train_targets.mul_(2),
    "inputs": lambda model: model.train_inputs[0].square_(),
    "options": lambda model: setattr(model, "prediction_options", PredictionOptions(num_neighbors=2)),
    "dtype": lambda model: model.float(),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.usefixtures("sparse")
def test_no_cache_outlives_a_change(name):
    used, x = make_model(100, "fixed_noise"), rand(5, 2)
    torch.manual_seed(0)
    fresh = make_model(100, "fixed_noise")
    before = moments(used, x)
    for model in (used, fresh):
        CHANGES[name](model)
    assert torch.equal(moments(used, x), moments(fresh, x))
    assert not torch.equal(moments(used, x).double(), before)


def test_the_objective_can_be_kept_and_differentiated_later():
    model = make_model(200)
    first, second = evaluate(model), objective(model)(model(*model.train_inputs), model.train_targets)
    assert_close(gradient(first + second, model), 2 * gradient(evaluate(model), model), rtol=1e-4, atol=0)


class Logging(Model):
    calls = 0

    def forward(self, x):
        self.last_features, self.calls = 2 * x, self.calls + 1
        return super().forward(self.last_features)


@pytest.mark.filterwarnings("ignore:.*the borders cut")
@pytest.mark.parametrize("block_size", [None, 250])
def test_a_forward_that_stores_and_counts_keeps_the_posterior(block_size):
    x, likelihood = rand(500, 2), gpytorch.likelihoods.GaussianLikelihood()
    model = Logging(x, (5 * x[:, 0]).sin(), likelihood, matern(0.1), block_size=block_size).double().eval()
    kept = [[model(rand(1, 2)), model._vecchia_cache.predictor][1] for _ in range(3)]
    assert kept[0] is kept[2] is not None
    model.covar_module.outputscale = 3.0
    assert [model(rand(1, 2)), model._vecchia_cache.predictor][1] is not kept[0]
