"""The distributions of hurdle and zero-inflated responses, against SciPy and direct sums."""

import numpy as np
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator import to_linear_operator
from scipy import integrate, special, stats
from torch.testing import assert_close

from gpytorch_vecchia import metrics
from gpytorch_vecchia.likelihoods import HurdleLikelihood, ZeroInflatedLikelihood
from gpytorch_vecchia.likelihoods.bounds import probability_bounds
from gpytorch_vecchia.likelihoods.families import family_of
from gpytorch_vecchia.likelihoods.predictive.gate import log_mean_sigmoid
from tests.models import ours, stock


def with_concentration(kind, value):
    likelihood = kind().double()
    likelihood.concentration = value
    return likelihood


class UsersLogNormal(stock.Likelihood):
    def forward(self, f):
        return torch.distributions.LogNormal(f, 0.5)


FAMILIES = {
    "gamma": (lambda: with_concentration(ours.GammaLikelihood, 2.5), lambda f: stats.gamma(2.5, scale=np.exp(f) / 2.5)),
    "users": (UsersLogNormal, lambda f: stats.lognorm(0.5, scale=np.exp(f))),
    "poisson": (ours.PoissonLogLinkLikelihood, lambda f: stats.poisson(np.exp(f))),
    "negative": (
        lambda: with_concentration(ours.NegativeBinomialLogLinkLikelihood, 1.5),
        lambda f: stats.nbinom(1.5, 1.5 / (1.5 + np.exp(f))),
    ),
    "binomial": (lambda: ours.BinomialLogitLikelihood(9), lambda f: stats.binom(9, special.expit(f))),
}
COUNTS = ("poisson", "negative", "binomial")
CASES = [(HurdleLikelihood, name) for name in FAMILIES] + [(ZeroInflatedLikelihood, name) for name in COUNTS]


class Reference:
    """The response given the outputs a and f, from SciPy."""

    def __init__(self, kind, name, a, f):
        self.base, self.counts = FAMILIES[name][1](f), name in COUNTS
        self.factor = special.expit(a) / self.base.sf(0) if kind is HurdleLikelihood else special.expit(-a)
        self.mean = self.factor * self.base.mean()
        self.square = self.factor * (self.base.var() + self.base.mean() ** 2)

    def cdf(self, y):
        return (1 - self.factor * self.base.sf(y)) * (y >= 0)

    def density(self, y):
        return self.cdf(0) if y == 0 else self.factor * (self.base.pmf(y) if self.counts else self.base.pdf(y))


def close(actual, expected, rtol=1e-9, atol=1e-12):
    np.testing.assert_allclose(actual.detach().numpy(), expected, rtol=rtol, atol=atol)


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_the_distribution_given_the_outputs(kind, name):
    f = torch.tensor([[0.0, 0.0], [2.0, -9.0], [-1.5, 2.0], [1.0, -1.0]]).double()
    given, expected = kind(FAMILIES[name][0]())(f), Reference(kind, name, *f.T.numpy())
    close(given.mean, expected.mean)
    close(given.variance, expected.square - expected.mean**2)
    draws = given.sample((10_000,))
    for y in (0, 1, 4):
        close(given.log_prob(torch.tensor(y)).exp(), expected.density(y))
        lower, upper = probability_bounds(given, torch.full((4,), y))
        close(upper, expected.cdf(y), atol=1e-10)
        close(lower, expected.cdf(y - 1 if expected.counts or y == 0 else y), atol=1e-10)
        close((draws <= y).double().mean(0), expected.cdf(y), atol=0.02)
    close(given.cdf(torch.tensor([-1, 2.5, 100, torch.inf])), expected.cdf(np.array([-1, 2.5, 100, np.inf])))


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (2, 0.01), (-3, 2), (-60, 3), (-20, 8), (5, 30)])
def test_the_mean_of_a_sigmoid(mean, sd):
    def integrand(z):
        return special.expit(mean + sd * z) * stats.norm.pdf(z)

    expected = integrate.quad(integrand, -14, 14, points=[np.clip(-mean / sd, -9, 9)], epsabs=0, epsrel=1e-11)[0]
    close(log_mean_sigmoid(*torch.tensor([mean, sd**2], dtype=torch.float64)).exp(), expected, rtol=1e-7, atol=0)


LOC = torch.tensor([[0.3, 1.0], [-1.0, 0.2], [1.0, 1.5], [0.5, -0.5]]).double()
ROOTS = torch.tensor([[[1, 0], [0.6, 0.4]], [[4, 0], [-0.8, 0.1]], [[0, 0], [0, 0.7]], [[1.5, 0], [0, 0]]]).double()


def latent(roots=ROOTS):
    return MultitaskMultivariateNormal(LOC, to_linear_operator(torch.block_diag(*(roots @ roots.mT))))


@pytest.mark.parametrize(
    ("kind", "name", "roots"), [*((*case, ROOTS) for case in CASES), (HurdleLikelihood, "gamma", ROOTS.tril().triu())]
)
def test_the_response_of_correlated_outputs(kind, name, roots):
    z = np.stack(np.meshgrid(np.linspace(-8, 8, 129), np.linspace(-8, 8, 65))).reshape(2, -1)
    weights = special.softmax(-(z**2).sum(0) / 2)
    expected = Reference(kind, name, *(LOC.numpy()[:, :, None] + roots.numpy() @ z).transpose(1, 0, 2))
    response = kind(FAMILIES[name][0]())(latent(roots))
    close(response.mean, mean := expected.mean @ weights, rtol=1e-6)
    close(response.variance, expected.square @ weights - mean**2, rtol=1e-6)
    draws = response.sample((5000,))
    for y in (0, 1, 7):
        close(response.log_prob(torch.full((4,), y)).exp(), expected.density(y) @ weights, rtol=1e-5)
        close(response.cdf(torch.full((4,), y)), cdf := expected.cdf(y) @ weights, rtol=1e-5)
        close((draws <= y).double().mean(0), cdf, atol=0.03)
    for p, quantile in zip((0.4, 0.95), response.quantile([0.4, 0.95]).numpy()[:, :, None], strict=True):
        assert (expected.cdf(quantile) @ weights >= p - 1e-6).all()
        assert (expected.cdf(quantile - (1 if expected.counts else 1e-3)) @ weights < p).all()
        assert ((quantile[:, 0] == 0) == (expected.cdf(0) @ weights >= p)).all()


def test_both_metrics_and_the_interval():
    response, y = ZeroInflatedLikelihood(ours.BinomialLogitLikelihood(9))(latent()), torch.tensor([0.0, 3, 9, 0])
    values = torch.arange(10.0)[:, None]
    cdf = response.log_prob(values).exp().cumsum(0)
    assert_close(metrics.log_score(response, y), -response.log_prob(y).mean())
    exact = (cdf - (values >= y).double()).square().sum(0).mean()
    assert metrics.crps(response, y, num_samples=5000) == pytest.approx(float(exact), rel=0.03)
    assert_close(torch.stack(response.interval(0.5)), torch.stack([(cdf < p).sum(0) for p in (0.25, 0.75)]).double())


@pytest.mark.parametrize("name", COUNTS)
def test_the_weights_of_zero_inflation_are_the_fisher_information(name):
    f = torch.tensor([[0.0, 0.0], [3.0, -6.0], [-8.0, 2.0], [1.0, 1.0]]).double()
    family = family_of(ZeroInflatedLikelihood(FAMILIES[name][0]()), 2, f)
    ys = torch.arange(10.0 if name == "binomial" else 200.0).double().repeat_interleave(4)
    many = f.repeat(len(ys) // 4, 1)
    terms = family.log_prob(many, ys).exp()[:, None, None] * family.derivatives(many, ys)[1]
    assert_close(family.positive_curvature(f, ys[:4], None), terms.view(-1, 4, 2, 2).sum(0), rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_far_outputs_leave_the_derivatives_finite(kind, name):
    f = torch.cartesian_prod(*[torch.tensor([-40.0, 0, 12, 40]).double()] * 2).repeat(2, 1)
    y, family = (
        torch.tensor([0.0, 3]).double().repeat_interleave(16),
        family_of(kind(FAMILIES[name][0]()), 2, f),
    )
    score, curvature = family.derivatives(f, y)
    parts = family.log_prob(f, y), score, curvature, family.positive_curvature(f, y, curvature)
    assert all(part.isfinite().all() for part in parts)


@pytest.mark.parametrize(
    ("kind", "wrapped", "message"),
    [
        (HurdleLikelihood, stock.GaussianLikelihood, "positive amounts or of counts"),
        (HurdleLikelihood, ours.BernoulliLogitLikelihood, "positive amounts or of counts"),
        (HurdleLikelihood, lambda: ours.CategoricalLogitLikelihood(3), "one output"),
        (HurdleLikelihood, lambda: ours.BinomialLogitLikelihood([3, 0]), "no trials"),
        (HurdleLikelihood, lambda: ours.GammaLikelihood, "an instance"),
        (ZeroInflatedLikelihood, lambda: HurdleLikelihood(ours.GammaLikelihood()), "one output"),
        (ZeroInflatedLikelihood, ours.GammaLikelihood, "use HurdleLikelihood"),
        (ZeroInflatedLikelihood, ours.BernoulliLogitLikelihood, "counts from zero"),
    ],
)
def test_senseless_wraps_are_refused(kind, wrapped, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(wrapped())


def test_test_rows_bring_their_own_trials():
    likelihood = HurdleLikelihood(ours.BinomialLogitLikelihood([2, 3, 4, 5]))
    with pytest.raises(ValueError, match="trials="):
        likelihood(latent())
    expected = HurdleLikelihood(ours.BinomialLogitLikelihood(9))(latent()).mean
    assert_close(likelihood(latent(), trials=torch.full((4,), 9)).mean, expected)


def test_a_response_that_has_zeros_or_censoring_of_its_own_is_refused():
    with pytest.raises(ValueError, match="zeros of its own"):
        HurdleLikelihood(ours.TweedieLikelihood())
    with pytest.raises(ValueError, match="censored rows"):
        HurdleLikelihood(ours.WeibullLikelihood(censored=[True, False]))
    with pytest.raises(ValueError, match="amounts or counts"):
        ZeroInflatedLikelihood(ours.OrdinalLikelihood(4))


def test_as_many_probabilities_as_points():
    response, levels = HurdleLikelihood(ours.PoissonLogLinkLikelihood())(latent()), [0.1, 0.5, 0.8, 0.99]
    assert response.batch_shape == (4,)
    assert_close(response.quantile(levels), torch.stack([response.quantile(level) for level in levels]))
