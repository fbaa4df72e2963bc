"""Predictions on any scale, simulation, scores, totals by several columns, and names that stay text."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats

from gpytorch_vecchia import compare
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.estimators.test_formulas import covariance, same, table
from tests.estimators.test_unknowns import rows_of, years
from tests.kernels.test_areal import lattice

SLOW = pytest.mark.slow


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("n", [60, pytest.param(700, marks=SLOW)])
def test_a_prediction_without_a_field_is_the_dense_one_with_its_level(n):
    frame, term = table(n), "field(X, Y)"
    fitted = VecchiaGPRegressor(formula=f"y ~ a + (1 | g) + {term}", num_neighbors=60).fit(frame)
    found, unit = fitted.summary().to_frame().estimate, fitted.y_scale_**2
    field, fixed = (
        unit * covariance(term, fitted.model_.covar_module.kernels[1], frame, frame),
        1e5 * (1 + np.outer(frame.a, frame.a)),
    )
    kept = fixed + found["(1 | g) sd"] ** 2 * same(frame.g)
    across, whole = kept + field.mean(0), kept + field + found["residual sd"] ** 2 * np.eye(n)
    gain = np.linalg.solve(whole, across.T).T
    mean, deviation = fitted.predict(frame[["a", "g"]], True, scale="link", exclude=[term])
    assert_allclose(mean, frame.y.mean() + gain @ (frame.y - frame.y.mean()), atol=0.01)
    assert_allclose(deviation**2, (kept + field.mean() - gain @ across.T).diagonal(), rtol=0.02)
    population = fitted.predict(frame[["a"]], exclude=["g", term])
    assert_allclose(population, fitted.intercept_ + fitted.slopes_["a"] * frame.a, atol=1e-3)


def test_what_is_left_out_is_the_terms_effect():
    frame = table(100).assign(count=lambda d: (d.y - 45).clip(0).round())
    fitted = VecchiaGPRegressor(formula="count ~ gear + s(X) + offset(log(depth) / 9)", family="poisson").fit(frame)
    whole = fitted.predict(frame, scale="link")
    assert_allclose(
        whole - fitted.predict(frame, scale="link", exclude="s(X)"),
        fitted.effect("s(X)", at=frame, parameter_uncertainty=False).estimate,
        atol=0.01,
    )
    assert_allclose(
        whole - fitted.predict(frame, scale="link", exclude="gear"),
        fitted.slopes_["gear[T.pot]"] * (frame.gear == "pot"),
        atol=1e-9,
    )
    mean, deviation = fitted.predict(frame, True, scale="link")
    rate = fitted.predict(frame.drop(columns="depth"), exclude="offset(log(depth) / 9)")
    assert_allclose(rate, np.exp(mean + deviation**2 / 2 - np.log(frame.depth) / 9), rtol=1e-6)
    with pytest.raises(ValueError, match=r"Did you mean 's\(X\)'"):
        fitted.predict(frame, exclude="s(x)")


def test_each_part_and_class_loses_its_own_terms():
    frame = table(200).assign(catch=lambda d: (d.y - 50).clip(0), kind=lambda d: d.y > 52)
    options = {"formula": "catch ~ s(X) + (1 | g)", "zero_formula": "~ (1 | g) + a", "family": "hurdle_gamma"}
    hurdle, classes = (
        VecchiaGPRegressor(**options).fit(frame),
        VecchiaGPClassifier(formula="kind ~ a + (1 | g)").fit(frame),
    )
    assert_allclose(
        hurdle.predict(frame, scale="link", exclude="g"), hurdle.predict(frame.assign(g="new"), scale="link"), atol=1e-6
    )
    odds = classes.predict(frame, scale="link", exclude="g")
    assert_allclose(odds, classes.intercept_ + classes.slopes_["a"] * frame.a, atol=1e-6)
    assert_allclose(classes.predict_proba(frame, exclude="g")[:, 1], special.expit(odds), atol=0.06)


def test_the_distribution_is_in_the_datas_units():
    frame = table()
    fitted = VecchiaGPRegressor(formula="y ~ a + (1 | g)").fit(frame)
    found, expected, values = (
        fitted.predict_distribution(frame),
        stats.norm(*fitted.predict(frame, True)),
        np.array([[45], [55]]),
    )
    assert_allclose(found.interval(0.8), expected.interval(0.8))
    assert_allclose(found.quantile([0.1, 0.7]), expected.ppf([[0.1], [0.7]]))
    assert_allclose([found.cdf(values), found.sf(values)], [expected.cdf(values), expected.sf(values)], atol=1e-12)
    assert_allclose(found.log_prob(frame.y), expected.logpdf(frame.y))
    with pytest.raises(ValueError, match="pass a column"):
        found.cdf([1, 2])


@pytest.mark.filterwarnings("ignore:.*levels that training had not")
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_a_new_levels_distribution_is_the_mixture(response, family):
    fitted = VecchiaGPRegressor(formula=f"{response} ~ C(year)", family=family).fit(years())
    old, new = (fitted.predict_distribution(rows_of(each)) for each in (range(2000, 2008), [2001, 2020]))
    assert_allclose(new.cdf(1), [old.cdf(1)[1], old.cdf(1).mean()], atol=5e-3)
    assert np.exp(new.log_prob(1)[1]) == pytest.approx(np.exp(old.log_prob(1)).mean(), abs=5e-3)
    assert new.cdf(new.quantile(0.8) - 0.01)[1] < 0.8 <= new.cdf(new.quantile(0.8))[1] + 1e-6


def test_survival_curves_and_the_censored_score():
    rng, frame = np.random.default_rng(0), table(1500)
    life = np.exp(frame.a / 3) * rng.weibull(1.5, 1500) / special.gamma(1 + 1 / 1.5)
    frame = frame.assign(time=life.clip(None, 3), alive=life > 3)
    fitted = VecchiaGPRegressor(formula="time ~ a", family="weibull", censored="alive").fit(frame)
    true, times = (
        stats.weibull_min(1.5, scale=np.exp(frame.a / 3) / special.gamma(1 + 1 / 1.5)),
        np.array([[0.5], [2], [5]]),
    )
    shape = fitted.model_.likelihood.concentration.item()
    curves = stats.weibull_min(shape, scale=np.exp(fitted.predict(frame, scale="link")) / special.gamma(1 + 1 / shape))
    assert_allclose(fitted.predict_distribution(frame).sf(times), curves.sf(times), atol=0.01)
    assert fitted.score(frame) == pytest.approx(
        np.where(frame.alive, true.logsf(3), true.logpdf(frame.time)).mean(), abs=0.005
    )
    assert fitted.simulate(frame, seed=0).max() > 3


@pytest.mark.parametrize("n", [60, pytest.param(900, marks=SLOW)])
def test_simulated_responses_have_the_posteriors_and_the_priors_covariance(n):
    frame, state = table(n), torch.get_rng_state()
    fitted, new = VecchiaGPRegressor(formula="y ~ s(a) + (1 | g) + field(X, Y)").fit(frame), table(400, 1)
    draws = fitted.simulate(new, 3000, seed=0)
    assert torch.equal(state, torch.get_rng_state()) and np.array_equal(*(fitted.simulate(new, seed=1) for _ in "ab"))
    mean, deviation = fitted.predict(new, True)
    assert_allclose((draws.mean(0) - mean) / deviation, 0, atol=0.08)
    assert_allclose(draws.std(0), deviation, rtol=0.06)
    found, kernel = fitted.summary().to_frame().estimate, fitted.model_.covar_module.kernels[2]
    prior = fitted.y_scale_**2 * covariance("field(X, Y)", kernel, new, frame) + found["(1 | g) sd"] ** 2 * same(new.g)
    prior += found["residual sd"] ** 2 * np.eye(400)
    assert_allclose(
        np.cov(fitted.simulate(new, 6000, new_effects=True, seed=0).T) / prior[0, 0], prior / prior[0, 0], atol=0.08
    )


def test_labels_and_trials_are_simulated_as_such():
    frame = table(200).assign(tries=lambda d: d.h + 2, hits=lambda d: (d.y > 52) + 1 * (d.h > 1))
    frame["grade"] = pd.Categorical.from_codes(np.digitize(frame.y, [50, 54]), ["low", "fair", "high"], ordered=True)
    grades = VecchiaGPClassifier(formula="grade ~ a + (1 | g)", multi_class="ordinal").fit(frame)
    draws = grades.simulate(frame[:5], 2000, seed=0)
    assert_allclose((draws[..., None] == grades.classes_).mean(0), grades.predict_proba(frame[:5]), atol=0.04)
    hits = VecchiaGPRegressor(formula="hits ~ a", family="binomial", trials="tries").fit(frame)
    assert (hits.simulate(frame[:9], 500, new_effects=True, seed=0).max(0) <= frame.tries[:9]).all()
    assert hits.marginal_means("a", at={"a": 0}, scale="response").estimate[0] == pytest.approx(
        special.expit(hits.intercept_)
    )


def test_the_residuals_picture_sees_too_many_zeros_and_too_wide_a_spread():
    rng, frame = np.random.default_rng(0), table(500)
    frame["count"] = rng.negative_binomial(1, 1 / (1 + np.exp(frame.a / 4)))
    wrong, right = (
        VecchiaGPRegressor(formula="count ~ a", family=family).fit(frame).plot_residuals(seed=0)[0].texts[0].get_text()
        for family in ("poisson", "negative_binomial")
    )
    assert wrong.startswith(f"Zeros: {(frame['count'] == 0).sum()}, ") and wrong.count("p ≤ 0.01") == 2
    assert "Dispersion" in right and "≤" not in right


def test_models_are_compared_under_one_kind_of_inference_and_one_measure():
    frame = table(200).assign(count=lambda d: np.random.default_rng(0).poisson(0.3 + 0.2 * d.h), row=range(200))
    fits = {
        kind: VecchiaGPRegressor(
            formula="count ~ (1 | row)", family="poisson", inference=kind, priors={"(1 | row) sd": 1.5}
        ).fit(frame)
        for kind in ("laplace", "ep")
    }
    assert abs(fits["laplace"].summary().log_likelihood - fits["ep"].summary().log_likelihood) > 1
    assert_allclose(compare(fits).log_likelihood, fits["ep"].summary().log_likelihood, atol=0.01)
    for family in ("gaussian", "tweedie"):
        other = VecchiaGPRegressor(
            formula="count ~ 1", family=family, priors={"power": 1.5} if family == "tweedie" else None
        ).fit(frame)
        with pytest.raises(ValueError, match="a probability and the other a density"):
            compare([fits["ep"], other])


@pytest.mark.filterwarnings("ignore:The data set a limit")
@pytest.mark.parametrize("right", ["0 + C(year)", "C(year)", "C(year) + a"])
@pytest.mark.parametrize("empty", [2000, 2003])
def test_a_hurdles_total_for_a_level_without_catches_is_refused(right, empty):
    frame = years().assign(catch=lambda d: d["count"] * np.exp(d.a) * (d.year != empty))
    fitted = VecchiaGPRegressor(formula=f"catch ~ {right}", family="hurdle_gamma").fit(frame)
    assert fitted.aggregate(rows_of([2004]), seed=0, parameter_uncertainty=False).estimate > 1
    with pytest.raises(ValueError, match="say nothing about|no estimable mean"):
        fitted.aggregate(rows_of([empty]), seed=0, parameter_uncertainty=False)


def texts_of(axes):
    figure = np.ravel(axes)[0].figure
    figure.savefig(io.BytesIO())
    found = [each for each in figure.findobj(plt.Text) if "$" in each.get_text()]
    assert not any(each.get_parse_math() for each in found)
    return " ".join(each.get_text() for each in found)


def test_names_and_labels_stay_text():
    frame = table(120).rename(columns={"X": "depth ($m$)", "h": "lower", "a": "estimate"})
    frame["_band"] = frame.gear.map({"net": "$5_$10", "pot": "_$x^$"})
    fitted = VecchiaGPRegressor(formula="y ~ C(lower) + estimate + _band + s(`depth ($m$)`, by=_band)").fit(frame)
    curve = fitted.effect("estimate")
    assert list(curve) == ["`estimate`", "estimate", "std_error", "lower", "upper"] and curve.plot() is not None
    totals, means = fitted.aggregate(frame, by=["lower", "_band"], seed=0), fitted.marginal_means("_band", by="lower")
    expected = frame.assign(p=fitted.predict(frame)).groupby(["lower", "_band"]).p.sum()
    assert list(totals.labels) == list(expected.index) and list(totals.to_frame())[:2] == ["`lower`", "_band"]
    assert_allclose(totals.to_frame().estimate, expected, rtol=2e-3)
    for each in (totals, means, means.contrasts(), fitted.effect("_band"), fitted.effect("s(`depth ($m$)`, by=_band)")):
        assert "$5_$10" in (found := texts_of(each.plot())) and "_$x^$" in found
    assert "depth ($m$)" in texts_of(fitted.plot_residuals("depth ($m$)"))
    assert len(fitted.effect("depth ($m$)")) == 100


def test_areas_are_mapped_by_their_shapes_or_centres():
    effect = VecchiaGPRegressor(formula="y ~ areal(area)", adjacency=lattice(3)).fit(table()).effect("areal(area)")
    centres = np.column_stack(np.divmod(np.arange(9), 3))
    squares = {k: own + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) for k, own in enumerate(centres)}
    polygons = {k: {"type": "MultiPolygon", "coordinates": [[own.tolist()]]} for k, own in squares.items()}
    for shapes in (squares, polygons, centres, pd.DataFrame(centres)[::-1]):
        assert_allclose(effect.plot(shapes=shapes)[0].collections[0].get_array(), effect.estimate)
    with pytest.raises(ValueError, match="nothing for 1 of the areas, such as 8"):
        effect.plot(shapes=centres[:8])


@SLOW
def test_a_rough_curve_is_drawn_finely():
    frame = pd.DataFrame({"t": np.arange(1500.0)}).assign(y=lambda d: np.sin(d.t / 4) + 0.3 * np.cos(d.t**2))
    curve = VecchiaGPRegressor(formula="y ~ s(t)").fit(frame).effect("s(t)", num_samples=100)
    assert np.abs(np.interp(frame.t, curve.t, curve.estimate) - np.sin(frame.t / 4)).mean() < 0.15
