"""A weight divides a noise or dispersion, as in lm and glm."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from scipy import special, stats
from torch import distributions as D
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, fit, leave_one_out, quantile_residuals
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.likelihoods.row_data import times_counted
from gpytorch_vecchia.numerics.inference import Observations
from tests.models import Model, Own, field, make_model, matern, moments, objective, rand, stock, with_values
from tests.numerics.inference.test_weights import TwoParts, total

EXACT = {"num_neighbors": 40, "solver": CholeskySolver()}
KINDS = ["laplace", *(pytest.param(each, marks=pytest.mark.slow) for each in ("ep", "variational"))]


def weibull(f, shape):
    return stats.weibull_min(shape, scale=np.exp(f) / special.gamma(1 + 1 / shape))


# Each likelihood, the parameter that a weight w acts on and the power of w that multiplies it, and SciPy's distribution
FAMILIES = {
    "gaussian": (stock.GaussianLikelihood, "noise", -1, lambda f, p: stats.norm(f, p**0.5)),
    "student_t": (
        lambda: with_values(stock.StudentTLikelihood(), deg_free=5),
        "noise",
        -1,
        lambda f, p: stats.t(5, f, p**0.5),
    ),
    "censored": (ours.CensoredGaussianLikelihood, "noise", -1, lambda f, p: stats.norm(f, p**0.5)),
    "log_normal": (ours.LogNormalLikelihood, "noise", -1, lambda f, p: stats.lognorm(p**0.5, scale=np.exp(f - p / 2))),
    "gamma": (ours.GammaLikelihood, "concentration", 1, lambda f, p: stats.gamma(p, scale=np.exp(f) / p)),
    "weibull": (ours.WeibullLikelihood, "concentration", 0.5, weibull),
    "beta": (
        stock.BetaLikelihood,
        "scale",
        1,
        lambda f, p: stats.beta(p * special.expit(f) + 1, p * special.expit(-f) + 1),
    ),
    "negative_binomial": (
        ours.NegativeBinomialLogLinkLikelihood,
        "concentration",
        1,
        lambda f, p: stats.nbinom(p, p / (p + np.exp(f))),
    ),
    "beta_logit": (
        ours.BetaLogitLikelihood,
        "concentration",
        1,
        lambda f, p: stats.beta(p * special.expit(f), p * special.expit(-f)),
    ),
    "negative_binomial_1": (
        ours.NegativeBinomial1Likelihood,
        "concentration",
        1,
        lambda f, p: stats.nbinom(p * np.exp(f), p / (1 + p)),
    ),
    "beta_binomial": (
        lambda: ours.BetaBinomialLikelihood(30),
        "concentration",
        1,
        lambda f, p: stats.betabinom(30, p * special.expit(f), p * special.expit(-f)),
    ),
    "tweedie": (ours.TweedieLikelihood, "dispersion", -1, None),
}


def likelihood_of(family, weight=1.0):
    """With the parameter that a row of this weight has."""
    make, name, power, _ = FAMILIES[family]
    is_small = power < 0 or family == "negative_binomial_1"  # At 6, its counts could not be told from Poisson's.
    return with_values(make(), **{name: (0.3 if is_small else 6.0) * weight**power})


def drawn(family, f, weights):
    return ours.ResponseDistribution(likelihood_of(family), D.Normal(f, 1e-9), sample_weight=weights).sample()


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "tweedie"])
def test_densities_are_scipys(family):
    f, weights, (_, name, power, peer) = rand(12) - 0.5, 10 ** (2 * rand(12) - 1), FAMILIES[family]
    likelihood, y = likelihood_of(family), drawn(family, f, weights)
    expected = peer(f.numpy(), getattr(likelihood, name).item() * weights.numpy() ** power)
    expected = (expected.logpmf if "binomial" in family else expected.logpdf)(y.numpy())
    assert_close(Observations(likelihood, (), y, "y", None, weights).row_log_probs(f), torch.from_numpy(expected))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_predicted_row_has_the_dispersion_of_its_weight(family):
    f, weights = rand(3) - 0.5, torch.tensor([0.4, 1.0, 7.0]).double()
    y = drawn(family, f, weights) * (torch.arange(3) != 2 if family == "tweedie" else 1)

    def results(response, y):
        return torch.stack([response.mean, response.variance, response.log_prob(y), response.cdf(y)])

    together = ours.ResponseDistribution(likelihood_of(family), D.Normal(f, 0.4), sample_weight=weights)
    alone = (ours.ResponseDistribution(likelihood_of(family, w), D.Normal(f, 0.4)) for w in weights)
    assert_close(results(together, y), torch.stack([results(each, y)[:, k] for k, each in enumerate(alone)], 1))


def dense_regression(model, noise, x_test):
    """The log density of the targets and the predictive moments, given each row's noise."""
    (x,), y, kernel = model.train_inputs, model.train_targets, model.covar_module
    covariance, across, mean = kernel(x).to_dense() + noise.diag(), kernel(x_test, x).to_dense(), model.mean_module(x)
    gain = torch.linalg.solve(covariance, across.T).T
    predicted = mean[0] + gain @ (y - mean), kernel(x_test).diagonal() - (gain * across).sum(1)
    return D.MultivariateNormal(mean, covariance).log_prob(y), torch.stack(predicted)


@pytest.mark.parametrize("inference", KINDS)
@pytest.mark.parametrize("family", ["gaussian", "fixed_noise"])
def test_gaussian_noise_gives_dense_regression(family, inference):
    weights, x_test = 10 ** (3 * rand(40) - 1), rand(5, 2)
    model = make_model(40, family, weights=weights, inference=inference, **EXACT)
    value, predicted = dense_regression(model, model.likelihood.noise / weights, x_test)
    assert_close((total(model)[0], moments(model, x_test)), (value, predicted), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("inference", KINDS)
def test_gamma_equals_a_likelihood_written_row_by_row(inference):
    x, x_test, weights = rand(40, 2), rand(5, 2), 10 ** (2 * rand(40) - 0.5)
    y, by_hand = drawn("gamma", field(x), weights), Own(lambda f: D.Gamma(6 * weights, 6 * weights / f.exp()))
    pair = (
        Model(x, y, likelihood_of("gamma"), weights=weights, inference=inference, **EXACT).double(),
        Model(x, y, by_hand, inference=inference, **EXACT).double(),
    )
    assert_close(*((total(each)[0], moments(each, x_test)) for each in pair), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_weight_zero_is_an_absent_row_and_a_common_factor_only_rescales_the_parameter(family):
    x, x_test, weights = rand(30, 2), rand(4, 2), torch.randint(0, 4, (30,)).double()
    y, kept = drawn(family, field(x) / 2, weights), weights > 0
    pair = (
        Model(x, y, likelihood_of(family), weights=weights, **EXACT).double(),
        Model(x[kept], y[kept], likelihood_of(family, 1 / 50), weights=50 * weights[kept], **EXACT).double(),
    )
    assert_close(*((total(each)[0], moments(each, x_test)) for each in pair), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("inference", KINDS)
@pytest.mark.parametrize("kind", ["hurdle", "list"])
def test_presence_counts_copies_while_the_amounts_dispersion_is_divided(kind, inference):
    x, weights = rand(30, 2), torch.randint(0, 4, (30,)).double()
    present, amounts = (rand(30) < 0.7).double(), drawn("gamma", field(x), weights)
    options = {"inference": inference, **EXACT}
    if kind == "hurdle":
        y, likelihood, own = present * amounts, ours.HurdleLikelihood(likelihood_of("gamma")), weights * present
    else:
        members = ours.BernoulliLogitLikelihood(), likelihood_of("gamma")
        y, likelihood, own = torch.stack([present, amounts], 1), stock.LikelihoodList(*members), weights
    parts = (
        Model(x, present, ours.BernoulliLogitLikelihood(), weights=weights, **options).double(),
        Model(2 * x, amounts, likelihood_of("gamma"), weights=own, **options).double(),
    )
    whole = TwoParts(x, y, likelihood, weights=weights, **options).double()
    assert_close(total(whole)[0], sum(total(each)[0] for each in parts), rtol=1e-5, atol=0)


@pytest.mark.parametrize("kind", [ours.HurdleLikelihood, ours.ZeroInflatedLikelihood])
def test_counts_behind_a_gate_have_their_dispersion_divided(kind):
    f, y, weights = rand(9, 2), torch.arange(9).double() % 3, 5 * rand(9)
    counts, gate = FAMILIES["negative_binomial"][3](f[:, 1].numpy(), 6 * weights.numpy()), f[:, 0].sigmoid().numpy()
    if kind is ours.HurdleLikelihood:
        amount = np.where(y > 0, counts.logpmf(y) - counts.logsf(0), 0)
        expected = weights.numpy() * np.log(np.where(y > 0, gate, 1 - gate)) + amount
    else:
        expected = np.log(gate * (y == 0).numpy() + (1 - gate) * counts.pmf(y))
    rows = Observations(kind(likelihood_of("negative_binomial")), (), y, "y", 2, weights)
    assert_close(rows.row_log_probs(f), torch.from_numpy(expected))


@pytest.mark.parametrize("rank", [0, 1])
def test_multitask_noise_with_missing_targets(rank):
    likelihood = stock.MultitaskGaussianLikelihood(3, rank=rank).double()
    f, y, weights = rand(8, 3), rand(8, 3), 5 * rand(8)
    y[1, 0] = y[4, 1:] = torch.nan
    own = likelihood.task_noise_covar if rank else likelihood.task_noises.diag()
    noise, rows = own + likelihood.noise * torch.eye(3), Observations(likelihood, (), y, "y", 3, weights)
    f.requires_grad_()
    expected = torch.stack(
        [D.MultivariateNormal(f[i, k], noise[k][:, k] / weights[i]).log_prob(y[i, k]) for i, k in enumerate(y == y)]
    )
    assert_close((rows.row_log_probs(f), rows.derivatives(f)[0]), (expected, *torch.autograd.grad(expected.sum(), f)))
    latent = MultitaskMultivariateNormal(f.detach(), torch.eye(24).double())
    response = ours.ResponseDistribution(likelihood, latent, sample_weight=weights)
    assert_close(response.variance, 1 + noise.diagonal() / weights[:, None])


def test_a_users_noise_is_found_from_its_distribution():
    f, y, weights = rand(8, 2), rand(8), 5 * rand(8)
    likelihood = Own(lambda f: D.Normal(f[..., 0], f[..., 1].exp()))
    expected = stats.norm(f[:, 0], f[:, 1].exp() / weights.sqrt()).logpdf(y)
    assert_close(Observations(likelihood, (), y, "y", 2, weights).row_log_probs(f), torch.from_numpy(expected))


class Logistic(D.Distribution):
    arg_constraints = {}

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(loc.shape)

    def log_prob(self, y):
        z = (y - self.loc) / self.scale
        return -z - 2 * torch.nn.functional.softplus(-z) - self.scale.log()


def test_an_unknown_dispersion_is_refused_until_it_is_declared(monkeypatch):
    f, y, weights = rand(8), rand(8), 5 * rand(8)
    likelihood = Own(lambda f: Logistic(f, likelihood.scale))
    likelihood.scale = torch.nn.Parameter(torch.tensor(0.5).double())
    with pytest.raises(ValueError, match="that of Logistic is not known"):
        Observations(likelihood, (), y, "y", None, weights)
    monkeypatch.setattr(Logistic, "with_weights", lambda self, w: Logistic(self.loc, self.scale / w.sqrt()), False)
    expected = stats.logistic(f, 0.5 / weights.sqrt()).logpdf(y)
    assert_close(Observations(likelihood, (), y, "y", None, weights).row_log_probs(f), torch.from_numpy(expected))


def test_fantasies_take_weights():
    weights, x_test = 10 ** (2 * rand(40) - 1), rand(5, 2)
    model = make_model(40, "gaussian", weights=weights, **EXACT)
    (x,), y, first = model.train_inputs, model.train_targets, copy.deepcopy(model)
    first.set_train_data(x[:34], y[:34], strict=False, weights=weights[:34])
    fantasy = first.eval().get_fantasy_model(x[34:], y[34:], weights=weights[34:])
    expected = dense_regression(model, model.likelihood.noise / weights, x_test)[1]
    assert_close(moments(fantasy, x_test), expected, rtol=1e-5, atol=1e-5)
    with pytest.raises(ValueError, match="at least 0"):
        first.get_fantasy_model(x[34:], y[34:], weights=-weights[34:])


def test_a_row_that_is_left_out_is_predicted_with_its_own_noise():
    weights = 10 ** (2 * rand(40) - 1)
    model = make_model(40, "gaussian", weights=weights, **EXACT)
    covariance = model.covar_module(*model.train_inputs).to_dense() + (model.likelihood.noise / weights).diag()
    precision, y = covariance.inverse(), model.train_targets
    response = ours.ResponseDistribution(model.likelihood, leave_one_out(model))
    expected = y - precision @ y / precision.diagonal(), 1 / precision.diagonal()
    assert_close((response.mean, response.variance), expected, rtol=1e-5, atol=1e-6)


def test_a_score_counts_once_only_if_its_weight_is_in_the_dispersion():
    weights, latent = torch.tensor([0.0, 0.5, 3.0]).double(), MultivariateNormal(rand(3), torch.eye(3).double())
    assert times_counted(ours.GammaLikelihood(), latent, weights).tolist() == [0, 1, 1]
    assert times_counted(ours.PoissonLogLinkLikelihood(), latent, weights).tolist() == [0, 0.5, 3]


@pytest.mark.slow
def test_blocks_divide_the_noise_of_their_own_rows():
    x, weights = rand(300, 2), 10 ** (2 * rand(300) - 1)
    y, options = drawn("gaussian", field(x), weights), {"block_size": 100, "num_neighbors": 10}
    pair = (
        Model(x, y, likelihood_of("gaussian"), matern(0.05), weights=weights, **options).double(),
        Model(x, y, stock.FixedNoiseGaussianLikelihood(0.3 / weights), matern(0.05), **options).double(),
    )
    assert_close(*((total(each)[0], moments(each, x[:5] + 0.01)) for each in pair), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_residuals_are_standard_normal_at_small_and_large_weights():
    x, weights = rand(1500, 2), torch.tensor([0.0, 0.1, 10.0]).double().repeat(500)
    model = Model(x, drawn("gaussian", field(x), weights), likelihood_of("gaussian"), weights=weights).double()
    absent, *others = quantile_residuals(model, seed=0).view(500, 3).T
    assert absent.isnan().all()
    assert all(0.88 < each.std() < 1.12 for each in others)


@pytest.mark.slow
def test_a_fit_without_a_field_is_weighted_least_squares():
    x, weights = rand(200, 2), 10 ** (3 * rand(200))
    y, kernel = drawn("gaussian", 1 + 2 * x[:, 0], weights), with_values(matern(), outputscale=1e-10)
    mean = gpytorch.means.LinearMean(2)
    model = Model(x, y, stock.GaussianLikelihood(), kernel.requires_grad_(False), mean, weights=weights).double()
    fit(objective(model), progress=False)
    design, roots = torch.cat([x, torch.ones(200, 1)], 1), weights.sqrt()
    slopes = torch.linalg.lstsq(design * roots[:, None], y * roots).solution
    assert_close(torch.cat([mean.weights[:, 0], mean.bias]), slopes, rtol=0, atol=1e-3)
    assert_close(model.likelihood.noise[0], (weights * (y - design @ slopes).square()).mean(), rtol=0.01, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_fits_recover_the_dispersion_whatever_the_weights_unit(family):
    x, weights, (make, name, power, _) = rand(400, 2), torch.randint(1, 6, (400,)).double(), FAMILIES[family]
    y, results = drawn(family, field(x) / 2 + 4 * family.startswith("negative_binomial"), weights), []
    for unit in (1.0, 1e-8 if family == "weibull" else 1e4):
        model = Model(x, y, make(), weights=unit * weights).double()
        assert fit(objective(model), progress=False).converged
        results.append((getattr(model.likelihood, name).item() * unit**power, moments(model, x[:20])[0]))
    assert results[0][0] == pytest.approx(getattr(likelihood_of(family), name).item(), rel=0.3)
    assert_close(*results, rtol=0.03, atol=0.01)
