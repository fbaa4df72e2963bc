"""Each kind of term against a dense computation in the data's units, and formulas that are wrong."""

import pickle
import re

import formulaic
import numpy as np
import pandas as pd
import polars
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Matern

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.kernels.test_areal import intrinsic, lattice
from tests.reference import universal_kriging

UNFINISHED = pytest.mark.filterwarnings("ignore:fit did not converge")
FULL = "y ~ 0 + C(year) + gear * a + s(log(depth)) + (1 + a | g) + field(X, Y, by=year) + offset(log(depth))"


def table(n=60, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"X": rng.uniform(0, 80, n), "Y": rng.uniform(0, 50, n), "a": rng.normal(3, 2, n)}
    columns |= {"depth": rng.uniform(10, 500, n), "year": rng.choice([2001, 2002, 2005, 2011], n)}
    columns |= {"g": rng.choice(list("pqrstu"), n), "h": rng.integers(3, size=n), "gear": rng.choice(["net", "pot"], n)}
    frame = pd.DataFrame(columns | {"area": rng.integers(9, size=n)})
    return frame.assign(y=50 + 4 * np.sin(frame.X / 15) + frame.a * (frame.g < "s") + frame.h + rng.normal(size=n))


def same(*columns):
    return np.prod([np.array(each)[:, None] == np.array(each) for each in columns], 0)


def matern(kernel, values, unit, nu=1.5):
    return Matern(kernel.lengthscale.item() * unit, nu=nu)(np.reshape(values, (len(values), -1)))


def periodic_spline(angles, count, lengthscale):
    knots = np.linspace(0, 2 * np.pi, count + 1)
    basis = CubicSpline(knots, np.eye(count)[np.arange(count + 1) % count], bc_type="periodic")(angles)
    return basis @ Matern(lengthscale, nu=1.5)(np.column_stack([np.cos(knots), np.sin(knots)])[:-1]) @ basis.T


def natural_spline(x, knots, lengthscale):
    """Beyond the knots, a point is regressed on them, and those on one side share what is left."""
    kernel, outside = Matern(lengthscale, nu=1.5), (x < knots[0] - 1e-12) | (x > knots[-1] + 1e-12)
    among, across = kernel(knots[:, None]), kernel(knots[:, None], x[:, None])
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)
    basis[outside] = np.linalg.solve(among, across).T[outside]
    left = np.sqrt(np.abs(1 - (basis * across.T).sum(1))) * outside
    return basis @ among @ basis.T + np.outer(left, left) * same(x > knots[0])


def covariance(term, kernel, new, old):
    """Of the rows `new`, at the fitted parameters, with the units of the training rows `old`."""
    places, unit, a = new[["X", "Y"]].to_numpy(), np.sqrt(old[["X", "Y"]].var(ddof=0).mean()), new.a.to_numpy()
    size, variance = np.sqrt((old.a**2).mean()), getattr(kernel, "outputscale", torch.ones(())).item()
    base = getattr(kernel, "base_kernel", kernel)
    first, *others = getattr(base, "kernels", [base])
    if term == "(1 + a | g)":
        z = np.column_stack([a**0, (a - old.a.mean()) / old.a.std(ddof=0)])
        return same(new.g) * (z @ others[0].covariance.detach().numpy() @ z.T)
    if term == "(1 + a || g)":
        z = np.column_stack([a**0, a / size])
        return same(new.g) * (z * others[0].variance.detach().numpy() @ z.T)
    if term == "(1 | g/h)":
        return first.outputscale.item() * same(new.g) + others[0].outputscale.item() * same(new.g, new.h)
    years, copies = new.year.to_numpy(), same(new.h) if re.search(r"by=(h|C\(h\))", term) else 1

    def in_time(factor):
        return factor.rho.item() ** np.abs(np.subtract.outer(years, years))

    if term.startswith("areal"):
        whole = first.mixing.item() * intrinsic(lattice(3)).numpy() + (1 - first.mixing.item()) * np.eye(9)
        other = in_time(others[0]) if "ar1" in term else np.outer(a, a) / size**2 if "slope" in term else copies
        return variance * whole[np.ix_(new.area, new.area)] * other
    if term.startswith("ar1(year"):
        return variance * in_time(first) * copies
    if term == "ar1(a)":
        return variance * matern(first, a, old.a.std(ddof=0), 0.5)
    if term.startswith("rw"):
        return variance * (np.minimum.outer(years, years) - 1998) / old.year.std(ddof=0) * copies
    if term.startswith("te"):
        lengthscales = first.lengthscale.detach().numpy()[0] * old[["a", "depth"]].std(ddof=0).to_numpy()
        return variance * Matern(lengthscales, nu=1.5)(new[["a", "depth"]]) * copies
    if "period" in term:
        return variance * periodic_spline(a * np.pi / 2, first.size, first.base_kernel.lengthscale.item())
    if term == "s(a, by=depth)":
        return variance * matern(first, a, old.a.std(ddof=0)) * np.outer(new.depth, new.depth) / (old.depth**2).mean()
    if term.startswith("s("):
        x, lengthscale = (a - old.a.mean()) / old.a.std(ddof=0), first.base_kernel.lengthscale.item()
        assert "k=" not in term or len(first.knots) == 5
        other = np.outer(new.depth, new.depth) / (old.depth**2).mean() if "depth" in term else copies
        return variance * natural_spline(x, first.knots.numpy(), lengthscale) * other
    if "sphere" in term:
        east, north = np.radians(places.T)
        chords = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        return variance * matern(first.base_kernel, 6371 * chords, 1)
    if "anisotropic" in term:
        return variance * matern(first.base_kernel, first.transform(torch.tensor(places)).detach().numpy(), unit)
    field = variance * matern(first, places, unit, 1 if "nu" in term else 1.5)
    if "ar1" in term:
        return field * in_time(others[0])
    return field * (same(new.year) if "by" in term else np.outer(a, a) / size**2 if "slope" in term else 1)


@UNFINISHED
@pytest.mark.parametrize(
    "term",
    ["(1 | g/h)", "(1 + a | g)", "(1 + a || g)", "s(a)", "s(a, by=C(h))", "s(a, period=4)", "areal(area)"]
    + ["s(a, by=depth)", "s(a, k=5)", "s(a, by=depth, k=5)", "te(a, depth)", "te(a, depth, by=h)"]
    + ["ar1(year)", "ar1(year, by=h)", "ar1(a)", "rw(year)", "rw(year, by=h)"]
    + ["areal(area, by=h)", "areal(area, ar1=year)", "areal(area, slope=a)"]
    + [
        f"field(X, Y, {option})"
        for option in ("nu=1", "by=year", "ar1=year", "slope=a", "sphere=True", "anisotropic=True")
    ],
)
def test_each_term_equals_a_dense_computation(term):
    frame, options = table(), {"adjacency": lattice(3)} if "areal" in term else {}
    old, frame = frame[:50], frame.assign(g=frame.g.where(frame.index < 57, "new"))
    formula = f"y ~ a + gear + {term} + offset(depth / 100)"
    fitted = VecchiaGPRegressor(formula=formula, num_neighbors=60, max_iter=3, reml=False, **options).fit(old)
    model, unit = fitted.model_, fitted.y_scale_
    prior = unit**2 * (covariance(term, model.covar_module, frame, old) + model.likelihood.noise.item() * np.eye(60))
    fixed = np.column_stack([frame.a, frame.gear == "pot"] + [frame.depth] * ("by=depth" in term))
    design = np.column_stack([np.ones(60), fixed])
    fixed = (fixed - fixed[:50].mean(0)) / fixed[:50].std(0) @ model.slopes.detach().numpy()
    mean = fitted.y_mean_ + unit * (model.mean_module.constant.item() + fixed) + frame.depth.to_numpy() / 100
    gain = np.linalg.solve(prior[:50, :50], prior[:50, 50:]).T
    predicted, std = fitted.predict(frame[50:], return_std=True)
    assert_allclose(predicted, mean[50:] + gain @ (old.y - mean[:50]), atol=1e-3)
    assert_allclose(std**2, universal_kriging(prior, design, 50).diagonal(), rtol=1e-3)
    expected = stats.multivariate_normal(mean[:50], prior[:50, :50]).logpdf(old.y)
    assert fitted.summary().log_likelihood == pytest.approx(expected, abs=1e-3)


def test_a_formula_gives_the_numbers_of_the_roles():
    frame = table(100)
    roles = VecchiaGPRegressor(coordinates=["X", "Y"], linear=["a", "gear"], groups="g", offset="h")
    roles.fit(X := frame[["g", "X", "Y", "a", "gear", "h"]], frame.y)
    formula = VecchiaGPRegressor(formula="y ~ a + gear + field(X, Y) + (1 | g) + offset(h)").fit(frame)
    assert_allclose(formula.predict(frame, return_std=True), roles.predict(X, return_std=True), rtol=1e-9)
    assert_allclose(*(list(each.slopes_.values()) for each in (formula, roles)))


@pytest.mark.parametrize("right", ["a * gear + I(depth**2)", "0 + C(year) + a", "C(year) + a - 1"])
def test_fixed_effects_alone_are_least_squares(right):
    frame = table()
    fitted, design = VecchiaGPRegressor(formula=f"y ~ {right}").fit(frame), formulaic.model_matrix(right, frame)
    expected = dict(zip(design.columns, np.linalg.lstsq(design.to_numpy(float), frame.y)[0], strict=True))
    assert fitted.slopes_ | {"Intercept": fitted.intercept_} == pytest.approx({"Intercept": 0} | expected, rel=1e-3)


def test_a_smooth_leaves_the_level_and_the_trend_to_the_fixed_effects():
    frame = table(400)
    curve = 2 + 0.5 * frame.a + np.sin(1.5 * frame.a)
    frame["y"] = curve + 0.2 * np.random.default_rng(1).normal(size=400)
    for formula in ("y ~ s(a)", "y ~ a + s(a)"):
        fitted = VecchiaGPRegressor(formula=formula).fit(frame)
        assert_allclose([*fitted.slopes_.values(), fitted.intercept_], np.polyfit(frame.a, curve, 1), atol=0.03)
        assert fitted.converged_ and (fitted.predict(frame) - curve).std() < 0.07
        assert all(each.isfinite().all() for each in fitted.summary().standard_errors.values())


def test_correlated_slopes_are_recovered():
    rng = np.random.default_rng(0)
    effects, g, a = (
        rng.multivariate_normal([0, 0], [[4, -1.4], [-1.4, 1]], 150),
        np.arange(1500) % 150,
        rng.normal(size=1500),
    )
    frame = pd.DataFrame({"g": g, "a": a, "y": effects[g, 0] + effects[g, 1] * a + 0.3 * rng.normal(size=1500)})
    fitted = VecchiaGPRegressor(formula="y ~ a + (a | g)").fit(frame)
    found = fitted.y_scale_**2 * fitted.model_.covar_module.kernels[1].covariance.detach()
    assert_allclose(found, np.cov(effects.T), rtol=0.1)


@UNFINISHED
def test_shuffled_tables_polars_a_pickle_and_other_levels():
    frame, grid = table(80), table(30, seed=1).drop(columns="y")
    estimator = VecchiaGPRegressor(formula=FULL, max_iter=5, num_neighbors=80)
    expected = (fitted := clone(estimator).fit(frame)).predict(grid)
    shuffled = frame.sample(frac=1, random_state=0)[frame.columns[::-1]]
    for training in (shuffled, polars.DataFrame(frame.to_dict("list"))):
        assert_allclose(clone(estimator).fit(training).predict(grid), expected, atol=0.01)
    fitted = pickle.loads(pickle.dumps(fitted))
    assert_allclose(fitted.predict(polars.DataFrame(grid[grid.columns[::-1]].to_dict("list"))), expected)
    chosen = ((grid.year == 2005) & (grid.gear == "pot")).to_numpy()
    assert_allclose(fitted.predict(grid[chosen].astype({"year": str, "gear": "category"})), expected[chosen])
    with pytest.warns(UserWarning, match="'gear' has levels that training had not, such as 'line'"):
        mixed = fitted.predict(grid.assign(gear="line"))
    shares = frame.gear.value_counts(normalize=True)
    assert_allclose(mixed, sum(share * fitted.predict(grid.assign(gear=gear)) for gear, share in shares.items()))
    totals = fitted.aggregate(grid, by="year", weights="depth", seed=0, mean_uncertainty=False)
    assert_allclose(totals.mean, (grid.depth * expected).groupby(grid.year).sum(), rtol=0.005)


def test_rows_with_missing_values_are_dropped_with_a_count():
    frame, estimator = table(), VecchiaGPRegressor(formula="y ~ a + (1 | g)")
    holed = frame.assign(a=frame.a.mask(frame.index < 2), g=frame.g.mask(frame.index == 2), X=np.nan)
    with pytest.warns(UserWarning, match="3 of 60 rows.*2 in 'a', 1 in 'g'"):
        fitted = clone(estimator).fit(holed)
    assert_allclose(fitted.predict(frame), estimator.fit(frame[3:]).predict(frame))
    with pytest.raises(ValueError, match="'g'.*missing"):
        fitted.predict(holed)
    assert fitted.n_dropped_ == 3


def test_names_and_cells_are_never_code(tmp_path):
    code = f"open({str(tmp_path / 'written')!r}, 'w')"
    frame = table().assign(gear=lambda rows: rows.gear.replace("pot", code), **{code: 1.0, "the depth": np.arange(60)})
    VecchiaGPRegressor(formula="y ~ gear + log(`the depth` + 1) + s(`the depth`)").fit(frame).predict(frame)
    VecchiaGPRegressor(linear=[code, "gear"]).fit(frame[[code, "gear"]], frame.y)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(log(dpeth))", r"'s\(log\(dpeth\)\)' names 'dpeth'.*Did you mean 'depth'"),
        ("y ~ field(x, Y)", "Did you mean 'X'"),
        ("yy ~ a", "Did you mean 'y'"),
        ("y ~ feild(X, Y)", "Did you mean 'field'"),
        ("y ~ a + 1 | g", "'1 | g' cannot be read"),
        ("y ~ s(a):gear", "use by="),
        ("y ~ s(a, bs=5)", "has bs=, but s takes by=, period=, k="),
        ("y ~ s(a, k=2.5)", "k must be a positive whole number"),
        ("y ~ s(a, k=2)", "k must be from 3"),
        ("y ~ te(a, a)", "two covariates, each once"),
        ("y ~ rw(a * 0)", "two different times"),
        ("y ~ log(s(a))", "cannot be read"),
        ("y ~ I((a > 1) + (h > 1))", "adds true or false"),
        ("y ~ s(X, Y)", "use field"),
        ("y ~ s(gear)", "'gear' must hold finite numbers"),
        ("y ~ s(a, by=C(depth))", "by= must hold labels"),
        ("y ~ field(X, nu=-1)", "nu must be a positive number"),
        ("y ~ (1 | g + h)", "must be like"),
        ("y ~ (1 | g", "brackets"),
        ("y ~ a +", "no term"),
        ("y ~ log(a - 100)", "is nan in row 0"),
        ("y ~ areal(area)", "adjacency="),
        ("cbind(h, area) ~ a", "trials="),
        ("~ a", "requires y"),
    ],
)
def test_a_wrong_formula_names_its_fault(formula, message):
    with pytest.raises(ValueError, match=message):
        (estimator := VecchiaGPRegressor(formula=formula)).fit(table())
    assert not hasattr(estimator, "model_")


@pytest.mark.filterwarnings("ignore:The range of the field")
def test_trials_censoring_ordered_classes_a_zero_formula_and_blocks():
    rng, frame = np.random.default_rng(2), table(1500)
    f, tries = 0.5 * frame.a - 1, rng.integers(1, 9, 1500)
    true, grades = 10 * (f + rng.normal(size=1500)), np.digitize(f + rng.logistic(size=1500), [0, 1.5])
    frame = frame.assign(
        tries=tries, hits=rng.binomial(tries, special.expit(f)), seen=true.clip(None, 10), cut=true > 10
    )
    frame["grade"] = pd.Categorical.from_codes(grades, ["low", "fair", "high"], ordered=True)
    frame["catch"] = rng.gamma(5, np.exp(f) / 5) * (rng.random(1500) < special.expit(2 * frame.h - 2))

    binomial = VecchiaGPRegressor(formula="hits ~ a", family="binomial", trials="tries").fit(frame)
    assert_allclose(binomial.predict(frame[:20]), (tries * special.expit(f))[:20], atol=0.15)
    censored = VecchiaGPRegressor(formula="seen ~ a", family="censored_gaussian", censored="cut").fit(frame)

    def loss(point):
        given = stats.norm(point[0] + point[1] * frame.a, point[2])
        return -np.where(frame.cut, given.logsf(10), given.logpdf(frame.seen)).sum()

    assert censored.slopes_["a"] == pytest.approx(optimize.minimize(loss, [-10, 5, 10]).x[1], rel=0.005)
    ordinal = VecchiaGPClassifier(formula="grade ~ a", multi_class="ordinal").fit(frame)
    assert ordinal.classes_.tolist() == ["fair", "high", "low"] and ordinal.slopes_["a"] == pytest.approx(0.5, abs=0.06)
    assert_allclose(ordinal.predict_proba(frame)[:, 2], special.expit(-f), atol=0.05)
    hurdle = VecchiaGPRegressor(formula="catch ~ a + (1 | g)", zero_formula="~ h", family="hurdle_gamma").fit(frame)
    assert_allclose(np.abs([hurdle.slopes_["a"], hurdle.slopes_["h"]]), [[0, 0.5], [2, 0]], rtol=0.1)
    assert hurdle.predict(frame).mean() == pytest.approx(frame.catch.mean(), rel=0.1)
    blocks = VecchiaGPRegressor(formula="y ~ a + h + field(X, Y)", block_size=800).fit(frame)
    assert blocks.model_.block_size == 800 and blocks.score(frame[:200], frame.y[:200]) > 0.4
