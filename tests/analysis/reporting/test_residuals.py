import pytest
import torch
from scipy.stats import kstest

from gpytorch_vecchia import aggregate, quantile_residuals
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.likelihoods import HurdleLikelihood, ZeroInflatedLikelihood
from tests.models import LIKELIHOODS, Model, make_model, matern, rand, stock, with_values

from .test_totals import Outputs

N = 600


@torch.no_grad()
def prior_draw(covariance):
    covariance = covariance.to_dense()
    return torch.linalg.cholesky(covariance + 1e-8 * torch.eye(len(covariance))) @ torch.randn(len(covariance)).double()


def simulated(likelihood, fitted_as=None, lengthscale=0.1):
    x, kernel = rand(N, 2), matern(lengthscale)
    y = likelihood.double()(prior_draw(kernel(x))).sample()
    return Model(x, y, fitted_as or likelihood, kernel).double()


def p_value(residuals):
    return kstest(residuals[~residuals.isnan()].numpy(), "norm").pvalue


@pytest.mark.parametrize("family", ["logit", "binomial", "poisson", "negative_binomial", "gamma", "fixed_noise"])
def test_they_are_normal_under_the_true_model(family):
    assert p_value(quantile_residuals(simulated(LIKELIHOODS[family](N)), seed=0)) > 0.01


@pytest.mark.parametrize("make", [ours.TweedieLikelihood, lambda: ours.OrdinalLikelihood(4)])
def test_an_atom_at_zero_and_ordered_classes(make):
    assert p_value(quantile_residuals(simulated(make()), seed=0)) > 0.01


@pytest.mark.parametrize("survival", [True, False])
def test_censored_rows_get_residuals_and_do_not_reach_totals(survival):
    model = simulated(ours.WeibullLikelihood() if survival else ours.CensoredGaussianLikelihood())
    y, limits, options = model.train_targets, 0.1 + rand(N), {"num_samples": 4, "seed": 0}
    likelihood = ours.WeibullLikelihood(y > limits) if survival else ours.CensoredGaussianLikelihood(lower=limits)
    seen = y.minimum(limits) if survival else y.maximum(limits)
    censored = Model(model.train_inputs, seen, likelihood, model.covar_module).double()
    model.set_train_data(targets=seen)
    assert p_value(quantile_residuals(censored, seed=0)) > 0.01 and p_value(quantile_residuals(model, seed=0)) < 1e-3
    assert aggregate(censored, rand(7, 2), **options).samples.shape == (4,)


@pytest.mark.parametrize(
    "make",
    [
        lambda: HurdleLikelihood(ours.GammaLikelihood()),
        lambda: HurdleLikelihood(ours.PoissonLogLinkLikelihood()),
        lambda: ZeroInflatedLikelihood(ours.PoissonLogLinkLikelihood()),
    ],
)
def test_two_parts(make):
    model = Outputs(x := rand(N, 2), None, make(), 2).double()
    model.set_train_data(targets=model.likelihood(prior_draw(model.kernel(x)).view(-1, 2)).sample(), strict=False)
    assert p_value(quantile_residuals(model, seed=0)) > 0.01
    total, means = aggregate(model, x[:20], num_samples=400, seed=0), model.likelihood(model.eval()(x[:20])).mean
    assert abs(total.mean - means.sum()) < 4 * total.stddev / 400**0.5


def test_they_are_normal_where_the_posterior_mean_overfits():
    model = simulated(LIKELIHOODS["gaussian"](N), lengthscale=0.03).eval()
    naive = (model.train_targets - model(*model.train_inputs).mean) / 0.1**0.5
    assert p_value(quantile_residuals(model, seed=0)) > 0.01 and p_value(naive) < 1e-6


def test_they_are_not_normal_under_a_wrong_model():
    truth = with_values(ours.NegativeBinomialLogLinkLikelihood(), concentration=0.2)
    assert p_value(quantile_residuals(simulated(truth, ours.PoissonLogLinkLikelihood(), 0.5), seed=0)) < 1e-4


@pytest.mark.parametrize("mixed", [True, False])
def test_a_table_with_missing_targets(mixed):
    members = [ours.PoissonLogLinkLikelihood(), LIKELIHOODS["gamma"](0)]
    likelihood = stock.LikelihoodList(*members) if mixed else stock.MultitaskGaussianLikelihood(2, rank=1)
    model = Outputs(x := rand(300, 2), None, likelihood, 2).double()
    f = prior_draw(model.kernel(x)).view(-1, 2)
    y = torch.stack([m(g).sample() for m, g in zip(members, f.T, strict=True)], 1) if mixed else f
    if not mixed:
        factor = likelihood.task_noise_covar_factor.detach()
        y = f + torch.randn(300, 1) * factor.T + likelihood.noise.detach().sqrt() * torch.randn(300, 2)
    y[::5, 0] = y[1::7, 1] = torch.nan
    model.set_train_data(targets=y, strict=False)
    residuals = quantile_residuals(model, seed=0)
    assert torch.equal(residuals.isnan(), y.isnan()) and min(map(p_value, residuals.T)) > 0.01


def test_a_seed_repeats_and_leaves_the_generator_alone(device):
    model = make_model(50).to(device)
    state, first = torch.get_rng_state(), quantile_residuals(model, seed=1)
    assert torch.equal(first, quantile_residuals(model, seed=1)) and torch.equal(state, torch.get_rng_state())
    assert not torch.equal(first, quantile_residuals(model, seed=2)) and model.training
    assert not torch.equal(quantile_residuals(model), quantile_residuals(model))


def test_unordered_classes_are_refused():
    model = Outputs(rand(20, 2), torch.arange(20) % 3, ours.CategoricalLogitLikelihood(3), 3).double()
    with pytest.raises(ValueError, match="no order"):
        quantile_residuals(model)
