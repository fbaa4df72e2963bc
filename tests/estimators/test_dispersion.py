"""A formula for the noise, dispersion or concentration."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from gpytorch_vecchia import compare
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from tests.estimators.test_formulas import same, table
from tests.estimators.test_priors import restricted

FAMILIES = {  # From f and the exponential of the dispersion's predictor
    "gaussian": lambda f, e: stats.norm(f, e),
    "lognormal": lambda f, e: stats.lognorm(e, scale=np.exp(f - e**2 / 2)),
    "gamma": lambda f, e: stats.gamma(e, scale=np.exp(f) / e),
    "negative_binomial": lambda f, e: stats.nbinom(e, e / (e + np.exp(f))),
    "negative_binomial_1": lambda f, e: stats.nbinom(e * np.exp(f), e / (1 + e)),
    "beta": lambda f, e: stats.beta(e * special.expit(f), e * special.expit(-f)),
    "beta_binomial": lambda f, e: stats.betabinom(12, e * special.expit(f), e * special.expit(-f)),
    "weibull": lambda f, e: stats.weibull_min(e, scale=np.exp(f) / special.gamma(1 + 1 / e)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_fixed_effects_have_the_maximum_of_the_likelihood(family):
    frame = table(300).assign(tries=12)

    def given(point):
        return FAMILIES[family](point[0] + point[1] * frame.a, np.exp(point[2] + point[3] * (frame.gear == "pot")))

    def loss(point):
        own = given(point)
        return -(own.logpmf if hasattr(own, "logpmf") else own.logpdf)(frame.y).sum()

    truth = [0.2, 0.1, 0.0, -1.0] if "normal" in family else [0.2, 0.1, 1.5, -1.0]
    frame["y"] = given(truth).rvs(random_state=0)
    best, options = optimize.minimize(loss, truth), {"trials": "tries"} if family == "beta_binomial" else {}
    fitted = VecchiaGPRegressor(formula="y ~ a", dispersion_formula="~ gear", family=family, reml=False, **options)
    found = (summary := fitted.fit(frame).summary()).to_frame()
    assert list(found.index) == ["Intercept", "a", "dispersion: Intercept", "dispersion: gear[T.pot]"]
    assert_allclose((found.estimate - best.x) / found.std_error, 0, atol=0.05)
    assert (summary.log_likelihood, summary.num_parameters) == pytest.approx((-best.fun, 4), abs=0.01)
    moments = pickle.loads(pickle.dumps(fitted)).predict(frame, return_std=True)
    assert_allclose(moments, [given(best.x).mean(), given(best.x).std()], rtol=0.04, atol=0.01)


@pytest.mark.parametrize("right", ["gear", "0 + gear"])
def test_a_noise_for_each_gear_has_the_restricted_optimum(right):
    frame, weights = table().assign(y=lambda d: 1000 * d.y), np.linspace(1, 3, 60)
    fitted = VecchiaGPRegressor(formula="y ~ a + (1 | g)", dispersion_formula=f"~ {right}")
    found, is_pot = fitted.fit(frame, sample_weight=weights).summary().to_frame(), (frame.gear == "pot").to_numpy()

    def loss(logs):
        noise = np.exp(2 * (logs[0] * ~(is_pot & ("0" in right)) + logs[1] * is_pot)) / weights
        covariance = np.exp(2 * logs[2]) * same(frame.g) + np.diag(noise)
        return -restricted(frame.y, np.column_stack([np.ones(60), frame.a]), covariance)

    best = optimize.minimize(loss, [8, 8 * ("0" in right), 7], method="Nelder-Mead").x
    assert_allclose([*found.estimate[2:4], np.log(found.estimate.iloc[4])], best, atol=0.02)


@pytest.mark.slow
def test_a_smooth_noise_goes_with_totals_effects_residuals_and_comparisons():
    rng, frame = np.random.default_rng(1), table(800)
    noise = np.exp(1.2 * np.sin(frame.X / 12))
    frame["y"] = 100 + frame.a + noise * rng.normal(size=800)
    fitted = VecchiaGPRegressor(formula="y ~ a", dispersion_formula="~ s(X) + (1 | g)").fit(frame)
    assert np.abs(np.log(fitted.predict(frame, return_std=True)[1] / noise)).max() < 0.4
    assert fitted.aggregate(frame, average=True, seed=0).estimate == pytest.approx(
        fitted.predict(frame).mean(), abs=0.01
    )
    curve = fitted.effect("s(X)")
    assert set(curve.output) == {"dispersion"} and np.corrcoef(curve.estimate, np.sin(curve.X / 12))[0, 1] > 0.98
    error = fitted.summary().to_frame().std_error["dispersion: X"]
    assert error == pytest.approx((2 * 800 * frame.X.var()) ** -0.5, rel=0.25)
    scores = compare({"one": VecchiaGPRegressor(formula="y ~ a").fit(frame), "smooth": fitted})
    assert scores.delta_aic["one"] > 500 and scores.delta_loo["one"] > 250
    assert fitted.plot_residuals("X") is not None


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["tweedie", "hurdle_gamma", "hurdle_negative_binomial", "student_t", "censored_gaussian"]
)
def test_a_constant_formula_is_the_plain_family(family):
    rng, frame = np.random.default_rng(0), table(300)
    y = rng.gamma(1.5, np.exp(0.2 * frame.a)) * (rng.random(300) < 0.7)
    frame = frame.assign(y=y.round() if "binomial" in family else y, cut=y > 6)
    options = {"formula": "y ~ a", "family": family, "reml": False} | ({"censored": "cut"} if "cens" in family else {})
    plain, other = (VecchiaGPRegressor(dispersion_formula=own, **options).fit(frame) for own in (None, "~ 1"))
    assert other.summary().aic == pytest.approx(plain.summary().aic, abs=0.05)
    assert_allclose(other.predict(frame[:1]), plain.predict(frame[:1]), rtol=0.01)


def test_a_family_without_one_is_refused():
    with pytest.raises(ValueError, match="PoissonLogLinkLikelihood lacks"):
        VecchiaGPRegressor(formula="h ~ a", dispersion_formula="~ a", family="poisson").fit(table())
