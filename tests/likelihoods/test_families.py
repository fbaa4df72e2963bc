"""The Tweedie, log-normal, beta-binomial, ordinal and censored families, against SciPy and direct sums."""

import io
import math
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close

from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia import metrics
from gpytorch_vecchia.likelihoods import _compound_poisson, log_link
from gpytorch_vecchia.likelihoods.bounds import probability_bounds
from gpytorch_vecchia.likelihoods.families.scalar import ScalarFamily
from tests.models import Model, evaluate, field, gradient, rand, with_values
from tests.reference import DenseLaplace

CUTS = [0, 0.5, 2.5]


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def latent(mean, variance):
    return gpytorch.distributions.MultivariateNormal(tensor(mean), torch.diag(tensor(variance)))


def tweedie(dispersion, power):
    return with_values(ours.TweedieLikelihood(), dispersion=dispersion, power=power)


class Compound:
    """A Tweedie distribution, by summing over every number of gamma amounts."""

    def __init__(self, f, dispersion=1.5, power=1.4, terms=150):
        self.rate = math.exp((2 - power) * f) / (dispersion * (2 - power))
        counts = np.arange(1, terms)
        self.logs = stats.poisson.logpmf(counts, self.rate)
        self.shapes = counts * (2 - power) / (power - 1)
        self.scale = dispersion * (power - 1) * math.exp((power - 1) * f)

    def logpdf(self, y):
        return special.logsumexp(self.logs + stats.gamma.logpdf(y, self.shapes, 0, self.scale)) if y else -self.rate

    def cdf(self, y):
        return (math.exp(-self.rate) + np.exp(self.logs) @ stats.gamma.cdf(y / self.scale, self.shapes)) * (y >= 0)

    def stats(self):
        mean = np.exp(self.logs) @ self.shapes * self.scale
        return mean, np.exp(self.logs) @ (self.shapes * (self.shapes + 1)) * self.scale**2 - mean**2


def ordered(f):
    return stats.rv_discrete(values=(range(4), np.diff(special.expit(np.array([-np.inf, *CUTS, np.inf]) - f))))


FAMILIES = {  # The likelihood, the distribution given f, and some targets
    "tweedie": (lambda: tweedie(1.5, 1.4), Compound, [0, 0.3, 6]),
    "log_normal": (
        lambda: with_values(ours.LogNormalLikelihood(), noise=0.25),
        lambda f: stats.lognorm(0.5, scale=math.exp(f - 0.125)),
        [0.1, 1, 7],
    ),
    "beta_binomial": (
        lambda: with_values(ours.BetaBinomialLikelihood(9), concentration=4),
        lambda f: stats.betabinom(9, 4 * special.expit(f), 4 * special.expit(-f)),
        [0, 4, 9],
    ),
    "beta": (
        lambda: with_values(ours.BetaLogitLikelihood(), concentration=6),
        lambda f: stats.beta(6 * special.expit(f), 6 * special.expit(-f)),
        [0.02, 0.5, 0.97],
    ),
    "negative_binomial_1": (
        lambda: with_values(ours.NegativeBinomial1Likelihood(), concentration=0.5),
        lambda f: stats.nbinom(0.5 * math.exp(f), 1 / 3),
        [0, 2, 11],
    ),
    "ordinal": (lambda: with_values(ours.OrdinalLikelihood(4), cutpoints=CUTS), ordered, [0, 1, 3]),
    "censored": (
        lambda: with_values(ours.CensoredGaussianLikelihood(-3, 3), noise=0.49),
        lambda f: stats.norm(f, 0.7),
        [-2, 0.1, 1],
    ),
    "weibull": (
        lambda: with_values(ours.WeibullLikelihood(), concentration=1.7),
        lambda f: stats.weibull_min(1.7, scale=math.exp(f) / special.gamma(1 + 1 / 1.7)),
        [0.01, 1, 5],
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_response_matches_a_direct_sum(family):
    make, given, targets = FAMILIES[family]
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    parts, weights = [given(0.3 + 0.3 * node) for node in nodes], weights / weights.sum()
    likelihood, y, discrete = make(), tensor(targets), hasattr(parts[0], "pmf")
    response = likelihood(latent([0.3] * 3, [0.09] * 3))

    def average(method, values):
        return tensor([weights @ [getattr(part, method)(value) for part in parts] for value in values])

    logs = tensor([[(part.logpmf if discrete else part.logpdf)(value) for part in parts] for value in targets])
    assert_close(response.log_prob(y), (logs.exp() @ tensor(weights)).log(), rtol=0, atol=1e-6)
    assert_close(response.cdf(y), average("cdf", targets), rtol=0, atol=1e-6)
    means, variances = np.array([part.stats() for part in parts], dtype=float).T
    expected = weights @ means, weights @ (variances + means**2) - (weights @ means) ** 2
    central = likelihood(0.3 + 0.3 * tensor(nodes))
    assert_close(torch.stack([central.mean, central.variance]), tensor(np.stack([means, variances])))
    assert_close(torch.stack([response.mean[0], response.variance[0]]), tensor(expected), rtol=1e-6, atol=0)

    p = tensor([0.3, 0.6, 0.97])
    quantiles = response.icdf(p).tolist()
    if discrete:
        assert (average("cdf", quantiles) >= p).all()
        assert (average("cdf", [each - 1 for each in quantiles]) < p).all()
    else:
        assert_close(average("cdf", quantiles), p, rtol=0, atol=1e-6)
    draws = response.sample((20_000,))
    assert_close((draws <= y).double().mean(0), response.cdf(y), rtol=0, atol=0.015)
    draws = draws.clamp(-3, 3) if family == "censored" else draws
    crps = (draws - y).abs().mean() - (draws[1:] - draws[:-1]).abs().mean() / 2
    assert_close(metrics.crps(response, y, num_samples=5000), crps, rtol=0.03, atol=0)
    assert_close(metrics.log_score(response, y), -response.log_prob(y).mean())

    lower, upper = probability_bounds(likelihood(tensor([0.3] * 3)), y)
    assert_close(upper, tensor([given(0.3).cdf(value) for value in targets]))
    assert_close(lower, tensor([given(0.3).cdf(value - 1e-12) for value in targets]))


@pytest.mark.parametrize("power", [1.01, 1.2, 1.5, 1.8, 1.99])
def test_tweedie_series_over_wide_ranges(power):
    for y in (1e-6, 1.0, 1e5):
        for peak in (0.01, 1, 7, 30, 70, 400, 5000):  # The index of the largest term
            dispersion, f = y ** (2 - power) / (peak * (2 - power)), math.log(y) + 0.3 / math.sqrt(1 + peak)
            given, direct = tweedie(dispersion, power)(tensor([f])), Compound(f, dispersion, power, 2 * peak + 100)
            assert given.log_prob(tensor([y])).item() == pytest.approx(direct.logpdf(y), abs=1e-7)
            assert given.cdf(tensor([y])).item() == pytest.approx(direct.cdf(y), abs=1e-9)


@pytest.mark.parametrize(("dispersion", "power"), [(0.02, 1.1), (1.0, 1.5), (30.0, 1.95)])
def test_tweedie_gradient_matches_differences(dispersion, power):
    y, likelihood = tensor([0, 1e-3, 1, 40, 3000]), tweedie(dispersion, power)
    f = (y + 0.1).log()
    slopes = gradient(likelihood(f).log_prob(y).sum(), likelihood)
    for slope, parameter in zip(slopes, likelihood.parameters(), strict=True):
        values = []
        for step in (1e-4, -2e-4, 1e-4):
            parameter.data += step
            values.append(likelihood(f).log_prob(y).sum().item())
        assert slope.item() == pytest.approx((values[0] - values[1]) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("inference", ["laplace", "ep"])
def test_tweedie_series_is_summed_once_in_an_evaluation(monkeypatch, inference):
    model, calls, real = simulated("tweedie", inference=inference).float(), [], _compound_poisson._sum_terms
    model.likelihood.power = 1.3
    monkeypatch.setattr(_compound_poisson, "_sum_terms", lambda *args: calls.append(1) or real(*args))
    evaluate(model).backward()
    assert len(calls) == 1


@pytest.mark.parametrize("power", [1.3, 1.99])
def test_tweedie_quantiles_are_zero_below_the_atom(power):
    response = tweedie(2 / (2 - power), power)(latent([0.0], [0.5]))
    atom = response.log_prob(tensor([0])).exp().item()
    assert response.cdf(tensor([0])).item() == pytest.approx(atom)
    assert response.cdf(tensor([-1e-9])).item() == 0
    assert response.quantile([1e-6, atom - 1e-6]).tolist() == [[0], [0]]
    assert response.cdf(response.quantile(atom + 0.1)).item() == pytest.approx(atom + 0.1)


def test_ordinal_probabilities_and_tails():
    likelihood = FAMILIES["ordinal"][0]()
    assert_close(likelihood.cutpoints, tensor(CUTS))
    expected = integrate.quad_vec(
        lambda f: np.diff(special.expit(np.array([-np.inf, *CUTS, np.inf]) - f)) * stats.norm.pdf(f, 1, 2), -20, 20
    )[0]
    assert_close(likelihood(latent([1.0], [4.0])).probs, tensor(expected)[None], rtol=0, atol=1e-6)
    far = likelihood(tensor([-900, 900])).log_prob(tensor([1, 1]))
    assert_close(far, tensor([-900, -899.5]) + math.log(1 - math.exp(-0.5)))
    assert_close(ours.OrdinalLikelihood(2)(tensor([0.7])).log_prob(tensor([1])).exp(), tensor([0.7]).sigmoid())
    for bad in ([0, 2, 1], [1, 2, 3], [0, 1]):
        with pytest.raises(ValueError, match="increasing numbers"):
            likelihood.cutpoints = bad


@pytest.mark.parametrize("noise", [1e-4, 1.0])
def test_censored_normal_scores_are_tail_probabilities(noise):
    likelihood = with_values(ours.CensoredGaussianLikelihood(lower=0.1, upper=2), noise=noise)
    f, normal = latent([0.6] * 5, [1.0] * 5), stats.norm(0.6, math.sqrt(1 + noise))
    y = torch.tensor([0.1, -5, 2, 1, 0.25])  # In float32, the first is just above its limit.
    expected = [normal.logcdf(0.1), normal.logcdf(0.1), normal.logsf(2), normal.logcdf(1), normal.logsf(0.25)]
    assert_close(likelihood(f, censored=[0, 0, 0, -1, 1]).log_prob(y), tensor(expected), rtol=0, atol=1e-6)
    assert_close(likelihood(f).quantile(0.01), tensor([normal.ppf(0.01)] * 5), rtol=0, atol=1e-5)
    lower, upper = probability_bounds(likelihood(tensor([0.1, 2])), tensor([-5, 2]))
    assert (lower.tolist(), upper.tolist()) == ([0, 0.5], [0.5, 1])
    curvature = ScalarFamily(likelihood).derivatives(tensor([1e6]), tensor([0.1]))[1]
    assert curvature.item() == pytest.approx(1 / noise)


def test_weibull_rows_bring_their_own_censoring():
    likelihood = with_values(ours.WeibullLikelihood([True, False]), concentration=1.7)
    f, y, exact = latent([0.0, 1.0], [0.5, 0.5]), tensor([2, 2]), FAMILIES["weibull"][0]()
    assert_close(likelihood(f).log_prob(y), exact(f).log_prob(y))
    held_out = likelihood(f, censored=[False, True])
    assert_close(held_out.log_prob(y), torch.stack([exact(f).log_prob(y)[0], (1 - exact(f).cdf(y)[1]).log()]))
    assert_close(held_out.quantile(0.5), exact(f).quantile(0.5))
    assert likelihood(tensor([0, 1, 2])).sample().shape == (3,)
    below = FAMILIES["weibull"][1](0).cdf(2)
    assert_close(torch.stack(probability_bounds(likelihood(tensor([0, 0])), y)), tensor([[below, below], [1, below]]))
    with pytest.raises(ValueError, match="log score"):
        metrics.crps(held_out, y)


def simulated(family, n=20, **options):
    x, likelihood = rand(n, 2), FAMILIES[family][0]()
    y = likelihood(field(x)).sample()
    if family == "weibull":
        likelihood = with_values(ours.WeibullLikelihood(y > 1.5), concentration=1.7)
    if family == "censored":
        likelihood = with_values(ours.CensoredGaussianLikelihood(-0.5, 0.5 + rand(n)), noise=0.49)
    return Model(x, y.clamp_max(1.5) if family == "weibull" else y, likelihood, **options).double()


@pytest.mark.parametrize("family", FAMILIES)
def test_matches_dense_laplace_and_survives_saving(family):
    model, x = simulated(family, num_neighbors=20), rand(4, 2)
    dense = DenseLaplace(model, x)
    evaluate(model)  # The next search starts from this mode, and so ends nearer the exact one than Newton's tolerance.
    assert_close(value := evaluate(model), dense.value, rtol=0, atol=1e-7)
    assert_close(gradient(value, model), gradient(dense.value, model), rtol=0, atol=3e-6)
    assert_close(model.eval()(x).mean, dense.mean, rtol=0, atol=3e-6)
    assert_close(model(x).covariance_matrix, dense.covariance, rtol=0, atol=3e-6)
    torch.save(model, file := io.BytesIO())
    file.seek(0)
    assert_close(evaluate(torch.load(file, weights_only=False)), evaluate(model))


@pytest.mark.parametrize(
    "family", [name for name in FAMILIES if name not in ("beta", "beta_binomial", "negative_binomial_1")]
)
def test_ep_is_exact_for_one_row(family):
    likelihood, y = FAMILIES[family][0](), tensor([3.0])
    model = Model(rand(1, 2), y, likelihood, inference="ep").double()
    value, exact = evaluate(model), likelihood(latent([0.0], [1.2])).log_prob(y)[0]
    assert_close(value, exact, rtol=0, atol=1e-4)
    if family != "censored":
        assert_close(gradient(value, likelihood), gradient(exact, likelihood), rtol=0, atol=1e-3)


def test_a_likelihood_says_whether_it_is_log_concave():
    class Bent(ours.PoissonLogLinkLikelihood):
        def forward(self, f):
            return super().forward(f.sin())

    class Declared(gpytorch.likelihoods._OneDimensionalLikelihood):
        log_concave = True

        def forward(self, f):
            return torch.distributions.Normal(2 * f, 1)

        def positive_curvature(self, f, curvature):
            return curvature + 1

    assert not ScalarFamily(Bent()).known_log_concave
    assert not ScalarFamily(ours.BetaBinomialLikelihood(3)).known_log_concave
    assert ScalarFamily(Declared()).known_log_concave
    assert ScalarFamily(Declared()).positive_curvature(tensor(0), tensor(0), tensor(4)) == 5
    assert ours.ResponseDistribution(Declared(), latent([1.0], [1.0])).variance.item() == pytest.approx(5)


def test_priors_and_setters_survive_pickling():
    prior = gpytorch.priors.UniformPrior(1.2, 1.3)
    likelihood = pickle.loads(pickle.dumps(ours.TweedieLikelihood(power_prior=prior)))
    likelihood.sample_from_prior("power_prior")
    assert 1.2 <= likelihood.power.item() <= 1.3
    with pytest.raises(ValueError, match="power must lie"):
        likelihood.power = 2
    log_link._set_concentration(gamma := ours.GammaLikelihood(), 3.0)
    assert log_link._get_concentration(gamma).item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("make", "bad", "message"),
    [
        (ours.TweedieLikelihood, -1, "row 1.*at least 0"),
        (ours.LogNormalLikelihood, 0, "row 1.*strictly positive"),
        (ours.WeibullLikelihood, 0, "row 1.*positive times"),
        (lambda: ours.BetaBinomialLikelihood(4), 5, "row 1.*trials"),
        (lambda: ours.BetaBinomialLikelihood([4, 4]), 1, "trials has length 2"),
        (lambda: ours.OrdinalLikelihood(3), 3, "row 1.*from 0 to 2"),
        (lambda: ours.OrdinalLikelihood(3), 0.5, "row 1.*whole numbers"),
        (lambda: ours.OrdinalLikelihood(1), 0, "at least 2"),
        (lambda: ours.WeibullLikelihood([0, 1]), 1, "censored has length 2"),
        (lambda: ours.WeibullLikelihood([0, -1, 1]), 1, "True or False"),
        (lambda: ours.CensoredGaussianLikelihood([0, 1]), 1, "lower has length 2"),
        (lambda: ours.CensoredGaussianLikelihood(1, 0), 1, "less than upper"),
        (lambda: ours.CensoredGaussianLikelihood(math.nan), 1, "NaN"),
        (lambda: ours.TweedieLikelihood(power_constraint=gpytorch.constraints.Positive()), 1, "within 1 and 2"),
    ],
)
def test_bad_input(make, bad, message):
    with pytest.raises(ValueError, match=message):
        Model(rand(3, 2), tensor([1, bad, 1]), make())
