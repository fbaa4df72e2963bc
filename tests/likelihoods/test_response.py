import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from linear_operator.operators import DiagLinearOperator
from scipy import stats
from torch.testing import assert_close

from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia import metrics
from gpytorch_vecchia.likelihoods import ResponseDistribution
from tests.models import LIKELIHOODS, rand, stock, with_values
from tests.reference import log_density


def latent(mean, deviation):
    mean, deviation = (torch.as_tensor(value, dtype=torch.float64).view(-1) for value in (mean, deviation))
    return gpytorch.distributions.MultivariateNormal(mean, DiagLinearOperator(deviation.square()))


def response(family):
    likelihood = LIKELIHOODS[family](3).double().requires_grad_(False)
    return likelihood, ResponseDistribution(likelihood, latent([-1, 0.3, 1], [0.05, 0.6, 0.45]))


def brute_force(likelihood, y, mean, deviation, reach=12):
    f = mean + deviation * torch.linspace(-reach, reach, 400_001, dtype=torch.float64)[:, None]
    weights = torch.distributions.Normal(mean, deviation).log_prob(f) + (f[1] - f[0]).log()
    return (log_density(likelihood, f, y) + weights).logsumexp(0)


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_moments_densities_and_quantiles(family):
    likelihood, predictive = response(family)
    draws = predictive.sample((200_000,))
    assert_close(predictive.mean, draws.mean(0), rtol=0.02, atol=0.01)
    assert_close(predictive.variance, draws.var(0), rtol=0.06, atol=0.005)
    expected = brute_force(likelihood, draws[0], predictive._predictive._loc, predictive._predictive._scale, reach=8)
    assert_close(predictive.log_prob(draws[0]), expected, rtol=1e-6, atol=1e-6)
    assert_close(predictive.cdf(draws[0]), (draws <= draws[0]).double().mean(0), rtol=0, atol=0.005)
    for p, quantile in zip((0.05, 0.5, 0.95), predictive.quantile([0.05, 0.5, 0.95]), strict=True):
        assert ((draws < quantile).double().mean(0) < p + 0.005).all()
        assert ((draws <= quantile).double().mean(0) > p - 0.005).all()


@pytest.mark.parametrize(
    ("likelihood", "y", "mean", "deviation"),
    [
        (ours.PoissonLogLinkLikelihood(), 1e6, 13.0, 1.0),
        (ours.PoissonLogLinkLikelihood(), 0.0, 3.0, 3.0),
        (ours.PoissonLogLinkLikelihood(), 500.0, 0.0, 0.2),
        (ours.BernoulliLogitLikelihood(), 1.0, -8.0, 10.0),
        (with_values(ours.GammaLikelihood(), concentration=1e6), 2.0, 0.0, 1.0),
        (with_values(ours.GammaLikelihood(), concentration=0.05), 1e-30, 0.0, 2.0),
        (with_values(stock.StudentTLikelihood(), noise=1e-3, deg_free=3), 4.0, 0.0, 1.0),
    ],
)
def test_densities_hold_for_narrow_likelihoods_and_far_tails(likelihood, y, mean, deviation):
    y, mean, deviation = (torch.tensor([value], dtype=torch.float64) for value in (y, mean, deviation))
    actual = ResponseDistribution(likelihood, latent(mean, deviation)).log_prob(y)
    assert_close(actual, brute_force(likelihood, y, mean, deviation, reach=40), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("shape", [0.05, 4.0, 1e6])
def test_gamma_intervals_at_a_known_latent_value(shape):
    ends = with_values(ours.GammaLikelihood(), concentration=shape)(latent(0.0, 2e-5)).interval(0.9)
    np.testing.assert_allclose(torch.cat(ends), stats.gamma(shape, scale=1 / shape).ppf([0.05, 0.95]), rtol=1e-5)


def test_a_subclass_with_another_link_does_not_inherit_the_closed_form():
    class Shifted(ours.PoissonLogLinkLikelihood):
        def forward(self, f):
            return super().forward(f + 1)

    assert_close(Shifted()(latent(0.0, 0.5)).mean, ours.PoissonLogLinkLikelihood()(latent(1.0, 0.5)).mean)


def test_test_rows_bring_their_own_trials():
    likelihood, f = ours.BinomialLogitLikelihood([3, 4]), latent([0, 0], [1, 1])
    assert_close(likelihood(f, trials=[10, 100]).mean, torch.tensor([5.0, 50.0]).double())
    with pytest.raises(ValueError, match="trials="):
        likelihood(f)
    with pytest.raises(ValueError, match="length 3"):
        likelihood(f, trials=[1, 2, 3])
    with pytest.raises(ValueError, match="row 1"):
        ours.BinomialLogitLikelihood([1, 2.5])


def test_concentration_is_settable_and_checked():
    likelihood = ours.GammaLikelihood(concentration_prior=gpytorch.priors.GammaPrior(2, 1)).double()
    likelihood.concentration = 0.1
    with pytest.raises(ValueError, match="concentration"):
        likelihood.concentration = -1.0
    assert likelihood.concentration.item() == pytest.approx(0.1, rel=1e-12)


@pytest.mark.parametrize("family", ["logit", "poisson", "gamma", "gaussian"])
def test_crps_is_the_integral_of_the_squared_cdf_error(family):
    _, predictive = response(family)
    y, state = predictive.sample(), torch.get_rng_state()
    grid = torch.arange(-5, 40, 0.02, dtype=torch.float64)[:, None] + 0.01
    expected = 0.02 * (predictive.cdf(grid) - (grid >= y).double()).square().sum(0).mean()
    assert_close(metrics.crps(predictive, y, num_samples=50_000), expected, rtol=0.02, atol=0.003)
    assert torch.equal(state, torch.get_rng_state())


def test_a_joint_normal_is_scored_by_its_marginals_and_samples_are_refused():
    f, y = latent(rand(4), 1 + rand(4)), rand(4)
    assert metrics.log_score(f, y).item() == pytest.approx(-stats.norm(f.mean, f.stddev).logpdf(y).mean())
    with pytest.raises(ValueError, match="ResponseDistribution"):
        metrics.log_score(stock.PoissonLikelihood()(f), y.round())


def test_responses_that_an_earlier_release_pickled():
    saved = torch.load(Path(__file__).with_name("responses_ba61c08.pt"), weights_only=False)
    assert len(saved) == 5
    for pickled, y, expected in saved.values():
        assert_close(pickle.loads(pickled).log_prob(y), expected)
