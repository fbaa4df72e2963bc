"""An estimator's table, read as a stranger would read it: its numbers alone must rebuild the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.gaussian_process.kernels import Matern

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.estimators.test_formulas import UNFINISHED, periodic_spline, same, table
from tests.kernels.test_areal import intrinsic, lattice


def covariance(term, numbers, frame):
    """From the `numbers` that the table lists for this term."""
    a, places = frame.a.to_numpy(), frame[["X", "Y"]].to_numpy()
    if "|" in term and "a" in term:
        z = np.column_stack([a**0 * numbers["sd[Intercept]"], a * numbers["sd[a]"]])
        return same(frame.g) * (z @ (np.eye(2) + numbers.get("corr[Intercept, a]", 0) * np.eye(2)[::-1]) @ z.T)
    variance = numbers["sd"] ** 2
    if term == "(1 | g)":
        return variance * same(frame.g)
    years = frame.year.to_numpy()
    in_time = numbers.get("rho", 1) ** np.abs(np.subtract.outer(years, years))
    if term == "ar1(year)":
        return variance * in_time
    if term == "rw(year)":
        return variance * (np.minimum.outer(years, years) - 1998)
    if term == "te(a, depth)":
        return variance * Matern([numbers["range[a]"] / 2, numbers["range[depth]"] / 2], nu=1.5)(frame[["a", "depth"]])
    if term.startswith("areal"):
        whole = numbers["mixing"] * intrinsic(lattice(3)).numpy() + (1 - numbers["mixing"]) * np.eye(9)
        return variance * whole[np.ix_(frame.area, frame.area)] * in_time
    if "period" in term:
        return variance * periodic_spline(a * np.pi / 2, 16, numbers["range"] / 2 * np.pi / 2)
    if "sphere" in term:
        east, north = np.radians(places.T)
        places = 6371 * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    elif "anisotropic" in term:
        angle = np.radians(numbers["angle"])
        turn = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        places = places @ turn * numbers["ratio"] ** np.array([-0.5, 0.5])
    field = variance * Matern(numbers.get("range", numbers.get("range (km)")) / 2, nu=1.5)(places)
    if "ar1" in term:
        return field * in_time
    return field * (same(frame.year) if "by" in term else np.outer(a, a) if "slope" in term else 1)


@UNFINISHED
@pytest.mark.parametrize(
    "term",
    ["(1 | g)", "(1 + a | g)", "(1 + a || g)", "s(a, period=4)", "areal(area)"]
    + ["ar1(year)", "rw(year)", "te(a, depth)", "areal(area, ar1=year)"]
    + [f"field(X, Y, {option})" for option in ("by=year", "ar1=year", "slope=a", "sphere=True", "anisotropic=True")],
)
def test_the_tables_numbers_give_its_log_likelihood(term):
    frame, options = table(), {"adjacency": lattice(3)} if "areal" in term else {}
    options |= {"num_neighbors": 60, "max_iter": 3, "reml": False}
    fitted = VecchiaGPRegressor(formula=f"y ~ a + gear + {term}", **options).fit(frame)
    listed = (summary := fitted.summary()).to_frame().estimate
    own = {name.removeprefix(f"{term} "): value for name, value in listed.items() if name.startswith(term)}
    assert list(listed.index) == ["Intercept", "a", "gear[T.pot]", *(f"{term} {name}" for name in own), "residual sd"]
    mean = listed["Intercept"] + listed["a"] * frame.a + listed["gear[T.pot]"] * (frame.gear == "pot")
    prior = covariance(term, own, frame) + listed["residual sd"] ** 2 * np.eye(60)
    if "|" not in term and not term.startswith("ar"):  # The term's level is the fixed effects'.
        level = frame.a.to_numpy() if "slope" in term else np.ones(60)
        gain = level @ covariance(term, own, frame) @ np.linalg.inv(prior) / (level @ level)
        mean = mean - level * (gain @ (frame.y - mean)) / (1 - gain @ level)
    assert summary.log_likelihood == pytest.approx(stats.multivariate_normal(mean, prior).logpdf(frame.y), abs=1e-3)


def test_fixed_effects_have_the_covariance_of_least_squares():
    frame = table()
    summary = VecchiaGPRegressor(formula="y ~ a + depth + gear").fit(frame).summary()
    design, names = np.column_stack([frame.a**0, frame.a, frame.depth, frame.gear == "pot"]), summary.covariance.index
    slopes, (squares,), *_ = np.linalg.lstsq(design.astype(float), frame.y)
    expected, noise = squares / 56 * np.linalg.inv(design.T @ design), (squares / 56) ** 0.5
    assert list(names) == ["Intercept", "a", "depth", "gear[T.pot]", "residual sd"]
    assert_allclose(summary.covariance.iloc[:4, :4], expected, rtol=0.01, atol=1e-7)
    shown, reach = summary.to_frame(0.8), stats.norm.ppf(0.9) * np.array([-1, 1])
    assert_allclose(shown.std_error, [*expected.diagonal() ** 0.5, noise / 112**0.5], rtol=0.01)
    assert_allclose(shown.loc["a", ["lower", "upper"]].tolist(), slopes[1] + reach * expected[1, 1] ** 0.5, rtol=0.01)
    assert_allclose(summary.interval(0.8)["residual sd"], noise * np.exp(reach / 112**0.5), rtol=0.002)


def test_a_smooths_slope_has_the_error_of_the_curves_trend():
    frame = table(120).assign(y=lambda rows: rows.y + 3 * np.sin(rows.a))
    shown = VecchiaGPRegressor(formula="y ~ s(a)", num_neighbors=120).fit(frame).summary().to_frame()
    _, slope, deviation, reach, noise = shown.estimate
    line = np.column_stack([frame.a**0, frame.a])
    prior = deviation**2 * Matern(reach / 2, nu=1.5)(line[:, 1:]) + 1e6 * line @ line.T
    gain = np.linalg.solve(prior + noise**2 * np.eye(120), prior).T
    trend = np.linalg.pinv(line)[1]
    assert slope == pytest.approx(trend @ gain @ frame.y, abs=2e-3)
    assert shown.std_error["a"] == pytest.approx(noise * (trend @ gain @ trend) ** 0.5, rel=0.02)


def test_intervals_respect_bounds_and_follow_the_units():
    frame, formula = table(100), "y ~ a + (1 + a | g) + field(X, Y, ar1=year)"
    summary = VecchiaGPRegressor(formula=formula).fit(frame).summary()
    ends = summary.to_frame(1 - 1e-9)
    assert (ends.lower < ends.estimate).all() and (ends.estimate < ends.upper).all()
    assert (ends.filter(regex="sd|range", axis=0).lower > 0).all()
    assert (ends.filter(regex="corr|rho", axis=0)[["lower", "upper"]].abs() <= 1).all(axis=None)
    other = frame.assign(y=10 * frame.y, a=frame.a / 2, X=1000 * frame.X, Y=1000 * frame.Y)
    first, second = summary.to_frame(), VecchiaGPRegressor(formula=formula).fit(other).summary().to_frame()
    factors = np.array([10, 20, 10, 20, 1, 10, 1000, 1, 10])[:, None]
    assert_allclose(second.iloc[:, :4], first.iloc[:, :4] * factors, rtol=0.01)
    with pytest.raises(ValueError, match="level"):
        summary.interval(95)


def test_a_year_without_a_catch_has_the_upper_limit_of_its_likelihood():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": np.arange(90) % 3}).assign(y=lambda rows: rng.poisson(2.0 * (rows.year != 1)))
    summary = VecchiaGPRegressor(formula="y ~ 0 + C(year)", family="poisson").fit(frame).summary()
    year = summary.to_frame().loc["C(year)[1]"]
    assert (year.lower, year.remark) == (-np.inf, "no lower limit") and "C(year)[1]" in " ".join(summary.notes)
    assert year.upper == pytest.approx(np.log(stats.chi2.ppf(0.95, 1) / 60), abs=0.1)


def test_a_classifiers_table_is_logistic_regressions():
    frame = table(300).assign(y=lambda rows: np.where(rows.y > rows.y.median(), "high", "low"))
    shown = VecchiaGPClassifier(formula="y ~ a + X").fit(frame).summary().to_frame()
    design, low = np.column_stack([frame.a**0, frame.a, frame.X]), (frame.y == "low").to_numpy()
    slopes = optimize.root(lambda point: design.T @ (low - special.expit(design @ point)), np.zeros(3)).x
    weights = special.expit(design @ slopes) * special.expit(-design @ slopes)
    assert_allclose(shown.estimate, slopes, rtol=0.01)
    assert_allclose(shown.std_error, np.linalg.inv(design.T * weights @ design).diagonal() ** 0.5, rtol=0.01)


def test_the_parts_of_a_hurdle_are_named():
    frame = table(200).assign(y=lambda rows: rows.y * (rows.depth + 100 * np.sin(rows.X) < 300))
    hurdle = VecchiaGPRegressor(formula="y ~ a + (1 | g)", zero_formula="~ depth", family="hurdle_gamma").fit(frame)
    shown = hurdle.summary().to_frame()
    assert list(shown.index[:5]) == ["presence: Intercept", "presence: depth", "Intercept", "a", "(1 | g) sd"]
    assert shown.upper["presence: depth"] < 0 and np.exp(shown.estimate["Intercept"]) == pytest.approx(50, rel=0.1)


def test_it_prints_and_shows_in_a_notebook():
    frame = table().assign(gear=lambda rows: rows.gear.replace("pot", "z<b>"))
    fitted = VecchiaGPRegressor(formula="y ~ gear + (1 | g)").fit(frame)
    summary = fitted.summary()
    line = next(line for line in str(summary).splitlines() if line.startswith("gear[T.z<b>]"))
    shown, row = [float(cell) for cell in line.split()[1:]], summary.to_frame().iloc[1]
    assert_allclose(shown[:5], row[["estimate", "std_error", "lower", "upper", "df"]].tolist(), rtol=0.005)
    assert shown[5] == float(f"{row.p_value:.2g}")
    page = summary._repr_html_()
    assert "<b>" not in page and "gear[T.z&lt;b&gt;]" in page and all(cell in page for cell in line.split()[1:])
    assert list(summary.estimates) == list(summary.standard_errors) == list(summary.to_frame().index)
