"""A formula means what it says: each ordinary spelling against a ready-made twin, and refusals by name."""

import io
import pickle

import numpy as np
import pandas as pd
import polars
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.interpolate import make_lsq_spline
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from gpytorch_vecchia.kernels import ArealKernel
from tests.estimators.test_formulas import UNFINISHED, table
from tests.kernels.test_areal import lattice


def survey(n=60, seed=0):
    frame = table(n, seed)
    time = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(frame.depth.round() * 37, unit="h")
    return frame.assign(wet=frame.X > 30, dry=frame.Y > 30, time=time, date=time.dt.tz_localize(None))


@UNFINISHED
@pytest.mark.parametrize(
    ("term", "twin", "made"),
    [
        ("sqrt(depth)", "made", lambda d: d.depth**0.5),
        ("I(wet & (a > 3))", "made", lambda d: d.wet & (d.a > 3)),
        ("I((a > 3) | ~wet)", "made", lambda d: (d.a > 3) | ~d.wet),
        ("I(wet + dry) + I(~wet) + C(h)", "made + wet + C(h)", lambda d: 1.0 * d.wet + d.dry),
        ("time.dt.hour", "made", lambda d: d.time.dt.hour),
        ("C(date.dt.quarter)", "C(made)", lambda d: d.date.dt.quarter),
        ("(1 | date.dt.quarter)", "(1 | made)", lambda d: d.date.dt.quarter),
        ("s(date.dt.day_of_year, period=365)", "s(made, period=365)", lambda d: d.date.dt.day_of_year),
        ("s(a, by=gear:h)", "s(a, by=made)", lambda d: d.gear + d.h.astype(str)),
        ("field(X, Y, by=C(h):wet)", "field(X, Y, by=made)", lambda d: 2 * d.h + d.wet),
        ("s(a, by=C(date.dt.year))", "s(a, by=C(made))", lambda d: d.date.dt.year),
        ("s(a, by=wet)", "s(a, by=C(made))", lambda d: 1 * d.wet),
        ("s(a, by=log(depth))", "s(a, by=made)", lambda d: np.log(d.depth)),
        ("I(Intercept)", "made", lambda d: d.a),
    ],
)
def test_a_term_equals_its_twin_on_a_ready_made_column(term, twin, made):
    old, new = (each.assign(made=made, Intercept=each.a) for each in (survey(), survey(9, seed=1)))
    ours, theirs = (VecchiaGPRegressor(formula=f"y ~ {each}", max_iter=5).fit(old) for each in (term, twin))
    ours = pickle.loads(pickle.dumps(ours))
    expected = np.array(theirs.predict(new, return_std=True))
    assert_allclose(ours.predict(new, return_std=True), expected, rtol=1e-5)
    assert_allclose(ours.predict(new[4:5].assign(time=new.time.dt.tz_convert("UTC"))), expected[0, 4:5], rtol=1e-5)
    assert np.isfinite(ours.effect(term.split(" + I")[0], num_samples=20).estimate).all()


@pytest.mark.parametrize(
    "term",
    [
        "I(a - a.mean())",
        "I(year - min(year))",
        "I(depth / depth.max())",
        "gear:I(a > a.quantile(0.98))",
        "C(a > np.median(a))",
        "np.cumsum(a)",
        "s(a.rank())",
        "(1 + I(a / a.std()) | g)",
        "offset(log(depth / depth.sum()))",
    ],
)
def test_a_term_that_reads_other_rows_is_refused(term):
    with pytest.raises(ValueError, match=r"depends on the other rows.*center"):
        VecchiaGPRegressor(formula=f"y ~ {term}").fit(table())


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("Intercept", "Rename it"),
        ("I(wet & a > 3)", "comparison in brackets"),
        ("field(X, Y, by=round(a, 0) / 2)", "write slope="),
        ("(a + X + Y + depth)**20", "over 20,000 terms"),
        ("((a + X + Y + depth)**999999999 | g)", "over 20,000 terms"),
        ("*".join(f"I(a + {k})" for k in range(40)), "over 20,000 terms"),
        ("C(X):C(Y):C(round(a, 9))", "216,001 columns, and the limit is 10,000"),
        ("poly(a, 10000000)", "over 500 functions"),
        ("bs(a, df=10000000)", "over 500 functions"),
    ],
)
def test_what_would_mean_something_else_or_never_end_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        VecchiaGPRegressor(formula=f"y ~ {right}").fit(survey().assign(Intercept=np.arange(60)))


def test_a_smooth_by_a_number_is_a_curve_times_that_number():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.random(300), "dose": rng.integers(1, 9, 300)})
    frame["y"] = (2 + np.sin(6 * frame.a)) * frame.dose + rng.normal(0, 0.3, 300)
    fitted, grid = VecchiaGPRegressor(formula="y ~ s(a, by=dose)").fit(frame), np.linspace(0.05, 0.95, 10)
    assert_allclose(fitted.predict({"a": grid, "dose": 4.5}), 4.5 * (2 + np.sin(6 * grid)), atol=0.2)
    curve = fitted.effect("s(a, by=dose)", at={"a": grid}).estimate
    assert_allclose(fitted.slopes_["dose"] + curve, 2 + np.sin(6 * grid), atol=0.05)


def test_bs_goes_on_beyond_its_range_as_a_least_squares_spline_does():
    frame = table().sort_values("depth")
    knots = np.r_[[frame.depth.min()] * 4, frame.depth.quantile([1 / 3, 2 / 3]), [frame.depth.max()] * 4]
    fitted, depths = VecchiaGPRegressor(formula="y ~ bs(depth, df=5)").fit(frame), [0, 250, 520]
    assert_allclose(fitted.predict({"depth": depths}), make_lsq_spline(frame.depth, frame.y, knots)(depths), rtol=1e-4)


def test_a_dictionary_is_a_table_whose_names_count():
    frame = table()
    for estimator in (VecchiaGPRegressor(formula="~ a + depth"), VecchiaGPRegressor(linear=["a", "depth"])):
        expected = clone(estimator).fit(frame[["a", "depth"]], frame.y).predict(frame[["a", "depth"]])
        fitted = estimator.fit({"a": frame.a.tolist(), "depth": frame.depth}, frame.y)
        assert_allclose(fitted.predict({"a": frame.a[3], "depth": frame.depth[3]}), expected[3:4])
        with pytest.raises(ValueError, match="differ in length"):
            fitted.predict({"a": [1, 2], "depth": [1, 2, 3]})
    with pytest.raises(ValueError, match="same order"):
        fitted.predict({"depth": frame.depth, "a": frame.a})


def test_arrows_dates_are_dates():
    pytest.importorskip("pyarrow")
    frame = survey().assign(day=lambda rows: rows.date.dt.normalize())[["day", "date", "g", "wet", "y"]]
    arrow = pd.read_csv(io.BytesIO(frame.to_csv(index=False).encode()), engine="pyarrow", dtype_backend="pyarrow")
    estimator = VecchiaGPRegressor(formula="y ~ day + date.dt.hour + g + I(~wet)")
    assert_allclose(*(clone(estimator).fit(each).predict(each) for each in (frame, arrow)))


def test_score_and_cross_validation_read_the_formulas_response():
    frame, new = table(), table(20, seed=1)
    estimator = VecchiaGPRegressor(formula="y ~ a + h")
    assert_allclose(cross_val_score(estimator, frame, cv=2), cross_val_score(estimator, frame, frame.y, cv=2))
    fitted = pickle.loads(pickle.dumps(VecchiaGPRegressor(formula="center(y) ~ a + h").fit(frame)))
    assert fitted.score(new) == pytest.approx(r2_score(new.y - frame.y.mean(), fitted.predict(new)))
    classifier = VecchiaGPClassifier(formula="gear ~ a").fit(frame)
    assert classifier.score(new) == np.mean(classifier.predict(new) == new.gear)
    with pytest.raises(ValueError, match="score needs y"):
        VecchiaGPRegressor(formula="~ a").fit(frame, frame.y).score(new)


def spellings_of_a_map():
    dense, order = scipy.sparse.csr_array(lattice(3)).toarray(), [4, 0, 7, 2, 8, 1, 5, 3, 6]
    shuffled = pd.DataFrame(dense).loc[order, order[::-1]]
    saved = pd.read_csv(io.StringIO(shuffled.to_csv()), index_col=0)
    return [dense.tolist(), [row.nonzero()[0].tolist() for row in dense], shuffled, saved]


@UNFINISHED
def test_an_adjacency_is_read_by_its_labels():
    frame, areas = table(), torch.arange(9.0)[:, None]

    def predicted(adjacency, rows=frame):
        return VecchiaGPRegressor(formula="y ~ areal(area)", adjacency=adjacency, max_iter=0).fit(rows).predict(rows)

    expected = predicted(lattice(3))
    for adjacency in spellings_of_a_map():
        assert_allclose(predicted(adjacency), expected)
        torch.testing.assert_close(*(ArealKernel(each)(areas).to_dense() for each in (adjacency, lattice(3))))
    named = polars.DataFrame(dict(zip("abcdefghi", spellings_of_a_map()[0], strict=True)))
    assert_allclose(predicted(named, frame.assign(area=np.array(list("abcdefghi"))[frame.area])), expected)
    with pytest.raises(ValueError, match="each area once in its index"):
        predicted(spellings_of_a_map()[2].add_prefix("V"))


def test_an_adjacency_of_absurd_size_is_refused():
    code = 36_061_000_100
    for adjacency in ({code: [code + 1], code + 1: [code]}, scipy.sparse.coo_array((code, code))):
        with pytest.raises(ValueError, match="the limit is 10,000,000"):
            ArealKernel(adjacency)


@pytest.mark.slow
def test_a_formulas_field_gets_the_nugget_that_coordinates_get():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((900, 2)), columns=["X", "Y"])
    f = 2 + 0.7 * np.sin(6 * frame.X)
    y = rng.poisson(np.exp(f + rng.normal(size=900)))
    formula = VecchiaGPRegressor(formula="~ field(X, Y)", family="poisson").fit(frame[:500], y[:500])
    roles = VecchiaGPRegressor(coordinates=["X", "Y"], family="poisson").fit(frame[:500], y[:500])
    assert_allclose(found := formula.predict(frame[500:]), roles.predict(frame[500:]), rtol=1e-6)
    assert np.corrcoef(found, np.exp(f[500:]))[0, 1] > 0.7
    assert formula.summary().to_frame().estimate["nugget sd"] == pytest.approx(1, abs=0.15)


def test_new_levels_of_two_factors_get_the_average_over_both():
    frame = table(120)
    fitted = VecchiaGPRegressor(formula="y ~ gear * C(h) + a:gear").fit(frame)
    with pytest.warns(UserWarning, match="levels that training had not"):
        found = fitted.predict(frame[:3].assign(gear="line", h=[7, 1, 8]))
    pairs = frame[["gear"]].merge(frame[["h"]], how="cross")
    expected = [pairs.assign(a=frame.a[0]), pairs.assign(a=frame.a[1], h=1), pairs.assign(a=frame.a[2])]
    assert_allclose(found, [fitted.predict(each).mean() for each in expected])


@pytest.mark.parametrize(
    ("family", "given"),
    [
        ("beta", lambda f, size: stats.beta(size * special.expit(f), size * special.expit(-f))),
        ("negative_binomial_1", lambda f, size: stats.nbinom(size * np.exp(f), size / (1 + size))),
    ],
)
def test_a_family_with_fixed_effects_is_at_its_maximum_likelihood(family, given):
    frame, log_density = table(400), "logpdf" if family == "beta" else "logpmf"
    frame["y"] = given(0.3 * frame.a - 0.5, 5 if family == "beta" else 0.4).rvs(random_state=0)
    best = optimize.minimize(
        lambda p: -getattr(given(p[0] + p[1] * frame.a, np.exp(p[2])), log_density)(frame.y).sum(), [0, 0, 0]
    )
    fitted = VecchiaGPRegressor(formula="y ~ a", family=family, reml=False).fit(frame)
    found = [fitted.intercept_, fitted.slopes_["a"], fitted.model_.likelihood.concentration.log().item()]
    assert_allclose(found, best.x, atol=0.005)
    assert fitted.summary().log_likelihood == pytest.approx(-best.fun, abs=0.01)
    with pytest.raises(ValueError, match="row 2"):
        fitted.fit(frame.assign(y=frame.y.mask(frame.index == 2, 1 if family == "beta" else -1)))


@pytest.mark.slow
@pytest.mark.parametrize(("reach", "memory"), [(0.2, 40), (5, 0.1)])
def test_along_a_track_the_fit_finds_whether_space_or_time_decays(reach, memory):
    t = np.arange(1200) / 50
    frame = pd.DataFrame({"X": np.sin(3 * t) + t / 20, "Y": np.cos(3 * t), "t": t})
    truth = Matern(reach, nu=0.5)(frame[["X", "Y"]]) * Matern(memory, nu=0.5)(t[:, None]) + 0.002 * np.eye(len(t))
    frame["y"] = np.linalg.cholesky(truth) @ np.random.default_rng(0).normal(size=len(t))
    found = VecchiaGPRegressor(formula="y ~ field(X, Y, ar1=t)").fit(frame).summary().to_frame().estimate
    assert found["field(X, Y, ar1=t) rho"] == pytest.approx(np.exp(-1 / memory), abs=0.02)
