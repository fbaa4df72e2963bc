"""Degrees of freedom, tests and marginal means, beside the exact analysis of variance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone

from gpytorch_vecchia.analysis.uncertainty import ranges
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.estimators.test_formulas import same, table
from tests.estimators.test_priors import restricted


def split_plot(blocks=6):
    rng, cells = np.random.default_rng(0), np.indices((blocks, 3, 4)).reshape(3, -1)
    frame = pd.DataFrame({name: [f"{name}{k}" for k in own] for name, own in zip("BVN", cells, strict=True)})
    plots = rng.normal(0, 15, blocks)[cells[0]] + rng.normal(0, 10, 3 * blocks)[3 * cells[0] + cells[1]]
    return frame.assign(Y=100 + plots + 5 * cells[1] + 4 * cells[2] + rng.normal(0, 13, len(frame)))


def mean_squares(frame):
    def mean(*by):
        return frame.groupby(list(by)).Y.transform("mean") if by else frame.Y.mean()

    blocks = frame.B.nunique() - 1
    parts = {"V": (mean("V") - mean(), 2), "N": (mean("N") - mean(), 3)}
    parts["N:V"] = mean("N", "V") - mean("N") - mean("V") + mean(), 6
    parts["plot"] = mean("B", "V") - mean("B") - mean("V") + mean(), 2 * blocks
    parts["rest"] = frame.Y - mean("B", "V") - mean("N", "V") + mean("V"), 9 * blocks
    return {name: ((own**2).sum() / df, df) for name, (own, df) in parts.items()}


def check_split_plot(frame, **options):
    fitted, exact = VecchiaGPRegressor(formula="Y ~ N * V + (1 | B/V)", **options).fit(frame), mean_squares(frame)
    tests = fitted.tests()
    assert list(tests.index) == ["N", "V", "N:V", "(1 | B)", "(1 | B:V)"]
    for term, error in (("N", "rest"), ("V", "plot"), ("N:V", "rest")):
        (top, df), (bottom, rest) = exact[term], exact[error]
        found = tests.loc[term, ["statistic", "df", "denominator_df"]].to_numpy(float)
        assert_allclose(found, [top / bottom, df, rest], rtol=0.01)
    for name, error, count in (("N", "rest", 4), ("V", "plot", 3)):
        (square, df), means = exact[error], pickle.loads(pickle.dumps(fitted.marginal_means(name)))
        assert_allclose(means.estimate, frame.groupby(name).Y.mean(), rtol=1e-5)
        found, unit = means.contrasts(), (square * count / len(frame)) ** 0.5
        assert_allclose(found.df, df, rtol=0.01)
        assert_allclose(found.upper - found.estimate, unit * stats.studentized_range.ppf(0.95, count, df), rtol=0.01)
        expected = stats.studentized_range.sf(found.estimate.abs() / unit, count, df)
        assert_allclose(found.p_value, expected, rtol=0.02, atol=1e-5)
    return fitted


def test_a_split_plot_has_the_exact_tests_and_tukeys_intervals():
    within = check_split_plot(split_plot()).marginal_means("N", by="V").contrasts()
    assert len(within) == 18 and list(within.contrast[:2]) == ["N0 - N1", "N0 - N2"] and within.V[6] == "V1"


@pytest.mark.slow
def test_so_have_oats_and_a_design_too_large_to_be_dense(data_folder):
    check_split_plot(pd.read_csv(data_folder / "oats.csv.gz"))
    check_split_plot(split_plot(120))


def test_tukeys_distribution_is_scipys():
    t, df = np.array([0.3, 2, 3.5, 6]), np.array([1.5, 4, 30, 1000])
    for means in (3, 12):
        assert_allclose(ranges.tail(t, df, means), stats.studentized_range.sf(t * 2**0.5, means, df), 2e-3, 1e-8)
        assert_allclose(ranges.critical(0.9, df, means) * 2**0.5, stats.studentized_range.ppf(0.9, means, df), 1e-3)


def test_least_squares_has_students_t():
    frame = table(12)
    found = VecchiaGPRegressor(formula="y ~ a").fit(frame).summary().to_frame()
    exact = stats.linregress(frame.a, frame.y)
    assert_allclose(
        found.loc["a", ["std_error", "df", "p_value"]].to_numpy(float), [exact.stderr, 10, exact.pvalue], 5e-3
    )
    assert found.loc["residual sd", ["df", "p_value"]].isna().all()


def test_a_variance_at_zero_keeps_the_exact_critical_value():
    noise, group = np.random.default_rng(0).normal(size=(4, 20)), np.repeat(np.arange(4), 20)
    noise = (noise - noise.mean(1, keepdims=True)) / noise.std(ddof=4)
    means = 0.7 * np.array([1, 1, -1, -1]) / 40**0.5  # Their mean square is 0.49 of the noise's.
    frame = pd.DataFrame({"g": group, "treated": group % 2, "y": noise.ravel() + means[group]})
    found = VecchiaGPRegressor(formula="y ~ treated + (1 | g)").fit(frame).summary().to_frame()
    assert found.estimate["(1 | g) sd"] < 0.02
    assert found.upper["treated"] == pytest.approx(4.303 * 0.7 / 20**0.5, rel=0.04)


def test_a_variance_has_the_dense_restricted_likelihood_ratio():
    frame = table()
    tests = VecchiaGPRegressor(formula="y ~ a + (1 | g) + (1 | h) + (1 | area)").fit(frame).tests()

    def best(columns):
        def loss(logs):
            covariance = sum(np.exp(own) * same(frame[name]) for own, name in zip(logs[1:], columns, strict=True))
            return -restricted(
                frame.y, np.column_stack([np.ones(60), frame.a]), covariance + np.exp(logs[0]) * np.eye(60)
            )

        return -optimize.minimize(loss, np.zeros(1 + len(columns))).fun

    for name in ("g", "h", "area"):
        ratio = 2 * (best(["g", "h", "area"]) - best([each for each in ("g", "h", "area") if each != name]))
        assert tests.statistic[f"(1 | {name})"] == pytest.approx(ratio, abs=0.02)
        assert ratio < 0.02 or tests.p_value[f"(1 | {name})"] == pytest.approx(stats.chi2.sf(ratio, 1) / 2, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("n", [150, 1500])
def test_smooths_and_fields_are_told_from_noise(n):
    frame = table(n).assign(
        count=lambda d: np.random.default_rng(0).poisson(np.exp(np.sin(d.X / 10) + (d.a - 3) ** 2 / 20))
    )
    tests = (
        VecchiaGPRegressor(formula="count ~ gear + s(a) + s(depth) + field(X, Y) + (1 | g)", family="poisson")
        .fit(frame)
        .tests()
    )
    assert list(tests.index) == ["gear", "s(a)", "s(depth)", "field(X, Y)", "(1 | g)"]
    assert (tests.p_value[["s(a)", "field(X, Y)"]] < 0.02).all() and (
        tests.p_value[["gear", "s(depth)", "(1 | g)"]] > 0.02
    ).all()


def test_a_level_without_a_catch_has_the_likelihood_ratio():
    frame = table(80).assign(count=lambda d: (d.gear == "pot") * (d.h + 1))
    fitted, pots = VecchiaGPRegressor(formula="count ~ gear", family="poisson").fit(frame), frame[frame.gear == "pot"]
    assert fitted.tests().statistic["gear"] == pytest.approx(2 * pots["count"].sum() * np.log(80 / len(pots)), rel=1e-3)
    assert fitted.summary().to_frame().p_value["gear[T.pot]"] < 1e-3
    means = fitted.marginal_means("gear", scale="response")
    assert_allclose(
        [means.lower[0], means.upper[0], means.estimate[1]],
        [0, 1.92 / (80 - len(pots)), pots["count"].mean()],
        0.05,
        1e-9,
    )


def test_an_empty_cell_loses_a_degree_of_freedom_and_its_means():
    frame = split_plot().query("not (N == 'N1' and V == 'V1')")
    fitted = VecchiaGPRegressor(formula="Y ~ N * V").fit(frame)
    additive, full = (
        ((frame.Y - each.predict(frame)) ** 2).sum()
        for each in (VecchiaGPRegressor(formula="Y ~ N + V").fit(frame), fitted)
    )
    assert list(fitted.tests().df) == [3, 2, 5]
    assert fitted.tests().statistic["N:V"] == pytest.approx((additive - full) / 5 / (full / 55), rel=0.01)
    assert list(fitted.marginal_means("N").estimate.isna()) == [False, True, False, False]


@pytest.mark.parametrize(
    ("n", "term"), [(60, "s(X)"), (60, "te(X, a)"), pytest.param(900, "te(X, a)", marks=pytest.mark.slow)]
)
def test_means_take_in_curves_at_the_given_values(n, term):
    frame = table(n)
    fitted = VecchiaGPRegressor(formula=f"y ~ gear + {term} + (1 | g) + offset(depth / 100)").fit(frame)
    means = fitted.marginal_means("X", by="gear", at={"X": [10, 50]})
    points = pd.DataFrame(means).assign(a=frame.a.mean(), depth=frame.depth.mean())
    expected = fitted.predict(points, True, scale="link", exclude="(1 | g)")
    assert_allclose(means.estimate, expected[0], atol=0.01)
    assert_allclose(means.std_error, expected[1], rtol=0.05)
    assert (means.df < 60).all() and means.contrasts().estimate.nunique() <= 2


@pytest.mark.slow
def test_classes_two_parts_and_a_users_kernel_have_tests_and_means():
    rng, frame = np.random.default_rng(0), table(400)
    logits = np.column_stack([0 * frame.a, frame.gear == "pot", frame.a / 2 - 1])
    frame["kind"] = (logits + rng.gumbel(size=(400, 3))).argmax(1)
    classes = VecchiaGPClassifier(formula="kind ~ gear + a + depth + (1 | g)").fit(frame)
    assert list(classes.tests().df[:3]) == [2, 2, 2] and list(classes.tests().p_value < 0.01) == [
        True,
        True,
        False,
        False,
    ]
    means, logs = classes.marginal_means("gear", scale="response"), classes.marginal_means("gear")
    assert_allclose(means.estimate, special.softmax(logs.estimate.to_numpy().reshape(2, 3), 1).ravel())
    assert len(means.contrasts()) == 3 and ((means.lower > 0) & (means.upper < 1)).all()
    frame["catch"] = rng.gamma(2, np.exp(frame.a / 5)) * (frame.kind != 1)
    hurdle = VecchiaGPRegressor(formula="catch ~ gear + a + (1 | h)", family="hurdle_gamma").fit(frame)
    assert list(hurdle.tests().query("p_value < 0.01").index) == ["presence: gear", "presence: a", "a"]
    presence, amount = hurdle.marginal_means("gear").estimate.to_numpy().reshape(2, 2).T
    assert_allclose(hurdle.marginal_means("gear", scale="response").estimate, special.expit(presence) * np.exp(amount))
    kernel = ScaleKernel(MaternKernel()) + ScaleKernel(RBFKernel(active_dims=[0]))
    own = VecchiaGPRegressor(kernel, linear="gear", groups="g").fit(frame[["X", "gear", "g"]], frame.y)
    assert list(own.tests().p_value < 0.001) == [False, True, True]
    assert own.effect("g").estimate.std() == pytest.approx(frame.groupby("g").y.mean().std(), rel=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gaer",), "Did you mean 'gear'"),
        (("X",), "only in a term"),
        (("gear", "gear"), "by must be others"),
        (("gear", None, None, "log"), "scale must be"),
    ],
)
def test_wrong_means_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        VecchiaGPRegressor(formula="y ~ gear + field(X, Y)").fit(table()).marginal_means(*arguments)


@pytest.mark.slow
def test_a_treatment_of_few_groups_has_few_degrees_of_freedom_in_blocks_too():
    rng, n = np.random.default_rng(0), 3000
    rows = pd.DataFrame({"g": np.arange(n) % 8, "X": rng.random(n), "Y": rng.random(n), "z": rng.normal(size=n)})
    rows["t"] = rows.g % 2 * 1.0
    rows["y"] = rng.normal(size=8)[rows.g] + np.sin(20 * rows.X) * np.sin(20 * rows.Y) + rng.normal(size=n)
    fitted = VecchiaGPRegressor(formula="y ~ t + z + (1 | g) + field(X, Y)", block_size=1000).fit(rows)
    table, whole = (each.summary().to_frame() for each in (fitted, clone(fitted).set_params(block_size=None).fit(rows)))
    found = table.df
    assert found["t"] == pytest.approx(8 - 2, rel=0.06) and found["z"] > 1000
    assert table.std_error["t"] == pytest.approx(whole.std_error["t"], rel=0.01)
    assert fitted.tests().denominator_df["t"] == pytest.approx(found["t"], rel=1e-3)
