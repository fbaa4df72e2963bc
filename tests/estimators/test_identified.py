"""Smooths take the knots that they need, and each term has a meaning that other terms do not move."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from gpytorch_vecchia import standard_errors
from gpytorch_vecchia._errors import UnsupportedError
from gpytorch_vecchia.analysis.uncertainty import posterior
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from gpytorch_vecchia.kernels.spline import SplineKernel
from gpytorch_vecchia.model.objective import objective_of
from tests.models import slope_and_difference


def table_of(n, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.random((n, 4)), columns=["a", "b", "X", "Y"])
    return rows.assign(g=rng.choice(["p", "q"], n), h=rng.integers(15, size=n), noise=rng.normal(size=n))


def knots_of(model):
    return [each.size for each in model.modules() if isinstance(each, SplineKernel)]


@pytest.mark.parametrize(
    ("waves", "knots"), [(1, range(16, 33)), (4, range(33, 129)), pytest.param(70, None, marks=pytest.mark.slow)]
)
def test_a_smooth_takes_the_knots_that_its_curve_needs(waves, knots):
    rows = table_of(3000)
    truth = np.sin(2 * np.pi * waves * rows.a)
    fitted = VecchiaGPRegressor(formula="y ~ s(a)").fit(rows.assign(y=truth + 0.3 * rows.noise))
    assert knots_of(fitted.model_) == [] if knots is None else knots_of(fitted.model_)[0] in knots
    assert fitted.summary().estimates["residual sd"] == pytest.approx(0.3, rel=0.04)
    assert np.abs(fitted.predict(rows) - truth).max() < 0.06 * (1 + waves**0.5)


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_weights_that_depend_on_the_targets_show_no_detail(family):
    rows, rng = table_of(10_000), np.random.default_rng(1)
    mean = np.exp(np.sin(2 * np.pi * rows.a))
    shapes = 1 if family == "gamma" else rng.poisson(mean**0.5 / 2)
    rows["y"] = rng.gamma(shapes, mean if family == "gamma" else 2 * mean**0.5)
    assert knots_of(VecchiaGPRegressor(formula="y ~ s(a)", family=family).fit(rows).model_) in ([20], [40])


@pytest.mark.parametrize("term", ["s(a)", "s(a, by=g)", "s(a, period=1)"])
def test_the_restricted_objective_of_a_smooth_has_its_gradient(term):
    rows = table_of(500)
    rows["y"] = np.random.default_rng(1).poisson(np.exp(1 + np.sin(2 * np.pi * rows.a)))
    model = VecchiaGPRegressor(formula=f"y ~ b + {term} + (1 | h)", family="poisson").fit(rows).model_
    with torch.no_grad():
        for parameter in model.covar_module.parameters():
            parameter.normal_(-0.5, 0.3)
    slope, difference = slope_and_difference(model, 3e-3)
    assert knots_of(model) and slope == pytest.approx(difference, rel=2e-3)


@pytest.mark.parametrize("term", ["s(a, by=g)", "s(a, period=1)", "field(X, Y)"])
def test_the_fixed_effects_hold_the_level(term):
    rows = table_of(800)
    curve = np.sin(2 * np.pi * (rows.X if "field" in term else rows.a))
    rows["y"] = 2 + (rows.g == "q") + curve + 0.5 * rows.noise
    table = VecchiaGPRegressor(formula=f"y ~ g + {term}").fit(rows).summary().to_frame()
    assert table.std_error["g[T.q]"] == pytest.approx(0.5 * (4 / 800) ** 0.5, rel=0.15)
    assert table.std_error["Intercept"] < 0.06 and table.estimate["g[T.q]"] == pytest.approx(1, abs=0.12)


def test_a_multiple_of_a_covariate_in_the_targets_moves_its_slope_alone():
    rows = table_of(300)
    y = np.cos(rows.h) + np.sin(5 * rows.a) + 0.2 * rows.noise
    plain, steep = (
        VecchiaGPRegressor(formula="y ~ b + s(a) + (1 | h)").fit(rows.assign(y=y + k * rows.b)).summary().to_frame()
        for k in (0, 1e4)
    )
    assert_allclose(steep.estimate - 1e4 * (steep.index == "b"), plain.estimate, rtol=1e-3, atol=1e-5)
    assert_allclose(steep.std_error, plain.std_error, rtol=1e-2)


def test_a_variance_that_the_data_do_not_show_vanishes():
    rows = table_of(2000)
    rows["y"] = rows.a + rows.noise - rows.noise.groupby(rows.h).transform("mean")
    small, large = (VecchiaGPRegressor(formula=f"y ~ a{more}").fit(rows).summary() for more in ("", " + (1 | h)"))
    assert large.log_likelihood > small.log_likelihood - 0.1 and large.estimates["(1 | h) sd"] < 0.02
    table = large.to_frame().drop("(1 | h) sd")  # It is at its bound, and has no interval.
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()


def test_an_empty_cell_is_refused():
    rows = table_of(200).assign(k=lambda rows: np.where(rows.b < 0.5, "u", "v"), y=lambda rows: rows.noise)
    is_empty = (rows.g == "q") & (rows.k == "v")
    fitted = VecchiaGPRegressor(formula="y ~ g * k + (1 | h)").fit(rows[~is_empty])
    assert fitted.predict(rows[~is_empty], return_std=True)[1].max() < 1.3
    with pytest.raises(UnsupportedError, match=f"Point {is_empty.argmax()} has no estimable mean"):
        fitted.predict(rows)


def test_one_posterior_serves_every_answer(monkeypatch):
    rows = table_of(300)
    rows["y"] = np.random.default_rng(1).poisson(np.exp(np.cos(rows.h) + np.sin(5 * rows.a)))
    fitted = VecchiaGPRegressor(formula="y ~ s(a) + (1 | h)", family="poisson").fit(rows)
    found, original = [], posterior.Estimates.__init__
    monkeypatch.setattr(posterior.Estimates, "__init__", lambda *args: found.append(original(*args)))
    (
        fitted.summary(),
        fitted.effect("s(a)"),
        fitted.aggregate(rows, by="g"),
        standard_errors(objective_of(fitted.model_)),
    )
    assert len(found) == 1
    with torch.no_grad():
        next(fitted.model_.covar_module.parameters()).add_(0.01)
    fitted.summary()
    assert len(found) == 2


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", " + field(X, Y)"])
def test_blocks_share_a_smooth_and_the_fixed_effects(more):
    rows = table_of(2400)
    f = 0.5 + np.sin(2 * np.pi * rows.a) + 0.5 * rows.b + bool(more) * np.sin(40 * rows.X) * np.sin(40 * rows.Y)
    rows["y"] = np.random.default_rng(1).poisson(np.exp(f))
    whole, split = (
        VecchiaGPRegressor(formula=f"y ~ b + s(a){more}", family="poisson", block_size=size).fit(rows)
        for size in (None, 800)
    )
    right, table = whole.summary().to_frame(), split.summary().to_frame()
    assert ((table.estimate - right.estimate) / right.std_error).abs().max() < (1 if more else 0.1)
    assert_allclose(table.std_error, right.std_error, rtol=0.15)
    for each in (split, pickle.loads(pickle.dumps(split))):
        assert_allclose(each.predict(rows[:300]), whole.predict(rows[:300]), rtol=0.15 if more else 0.005)
    curve, expected = split.effect("s(a)"), whole.effect("s(a)")
    assert ((curve.estimate - expected.estimate) / expected.std_error).abs().max() < 0.3
    assert_allclose(curve.std_error, expected.std_error, rtol=0.2)
