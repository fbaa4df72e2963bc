"""A level or an input that training never saw is like one of training's, whichever."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*levels that training had not")


def years(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"year": 2000 + np.arange(400) % 8, "a": rng.normal(size=400)})
    f = np.array([-1.5, 0.3, 1, -0.5, 2, 0, 0.7, 1.2])[frame.year - 2000] * (1 + 0.3 * frame.a)
    frame["name"] = "y" + frame.year.astype(str)
    return frame.assign(
        y=f + 0.2 * rng.normal(size=400), count=rng.poisson(np.exp(f)), kind=f + rng.logistic(size=400) > 0
    )


def rows_of(year, a=0.5):
    return pd.DataFrame({"year": year, "a": a, "name": [f"y{each}" for each in year]})


@pytest.mark.parametrize(
    "factor", ["C(year)", "name", "C(year - 2000)", "C(year % 100, contr.sum)", "I(name.str.upper())"]
)
def test_a_new_level_is_the_mixture_of_the_old(factor):
    fitted = pickle.loads(pickle.dumps(VecchiaGPRegressor(formula=f"y ~ {factor} * a").fit(years())))
    means, deviations = fitted.predict(rows_of(range(2000, 2008)), return_std=True)
    with pytest.warns(UserWarning, match="levels that training had not"):
        mean, deviation = fitted.predict(rows_of([2003, 2020]), return_std=True)
    assert_allclose(mean, [means[3], means.mean()], rtol=1e-9)
    assert_allclose(deviation, [deviations[3], np.hypot(means.std(), deviations.mean())], rtol=2e-3)


def test_totals_move_together_within_a_level_only():
    fitted = VecchiaGPRegressor(formula="y ~ C(year)").fit(years())
    old = fitted.predict(rows_of(range(2000, 2008)))
    totals = fitted.aggregate(rows_of([2001, 2020, 2020, 2020, 2021]), by="year", seed=0)
    assert_allclose(totals.estimate, [old[1], 3 * old.mean(), old.mean()], atol=0.01)
    assert_allclose(totals.stddev[1:], [3 * old.std(), old.std()], rtol=0.03)
    assert totals.stddev[0] < 0.1 and abs(np.corrcoef(totals.samples.T[1:])[0, 1]) < 0.12


def test_a_level_without_a_catch_does_not_inflate_a_new_one():
    frame = years().assign(count=lambda d: d["count"] * (d.year > 2000))
    fitted = VecchiaGPRegressor(formula="count ~ C(year)", family="poisson").fit(frame)
    assert fitted.predict(rows_of([2020]))[0] == pytest.approx(frame["count"].mean(), rel=0.1)


@pytest.mark.parametrize("roles", [{"linear": "name"}, {}])
def test_a_classifier_averages_the_levels_probabilities(roles):
    fitted = VecchiaGPClassifier(**roles).fit(years()[["a", "name"]], years().kind)
    old, new = (fitted.predict_proba(rows_of(each)[["a", "name"]]) for each in (range(2000, 2008), [2020]))
    assert_allclose(new[0], old.mean(0), atol=0.03)


def test_an_input_that_is_missing_only_at_prediction_is_covered():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(700, 2))
    y = x[:, 0] ** 2 + x[:, 1] + 0.1 * rng.normal(size=700)
    fitted, gaps = VecchiaGPRegressor().fit(x[:300], y[:300]), np.where([True, False], np.nan, x[300:])
    mean, deviation = fitted.predict(gaps, return_std=True)
    scores = (y[300:] - mean) / deviation
    assert abs(scores.mean()) < 0.15 and 0.8 < scores.std() < 1.25
    assert_allclose(fitted.predict(np.vstack([x[:2], gaps[5:6]]), return_std=True)[1][2], deviation[5], rtol=1e-6)
    assert fitted.aggregate(gaps, seed=0).stddev == pytest.approx(np.sqrt((deviation**2).sum()), rel=0.2)
