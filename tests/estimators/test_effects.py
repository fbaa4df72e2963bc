"""Terms' curves, levels and maps, against dense posteriors, and their pictures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from numpy.testing import assert_allclose

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.estimators.test_formulas import UNFINISHED, covariance, table
from tests.kernels.test_areal import lattice

NUMBERS = ["estimate", "std_error", "lower", "upper"]
QUICK = {"num_samples": 50, "parameter_uncertainty": False}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@UNFINISHED
@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("s(a)", ["a"]),
        ("s(a, period=4)", ["a"]),
        ("s(a, by=C(h))", ["a", "h"]),
        ("areal(area)", ["area"]),
        ("areal(area, ar1=year)", ["area", "year"]),
        ("areal(area, by=h)", ["area", "h"]),
        ("ar1(year, by=h)", ["year", "h"]),
        ("rw(year)", ["year"]),
        ("te(a, depth)", ["a", "depth"]),
        ("field(X, Y, by=year)", ["X", "Y", "year"]),
        ("field(X, Y, ar1=year)", ["X", "Y", "year"]),
        ("field(X, Y, slope=a)", ["X", "Y"]),
    ],
)
def test_an_effect_equals_the_dense_posterior(term, columns):
    """A smooth has its slope with it. A term is centred over the training rows, if the fixed effects hold its level."""
    old, options = table(), {"adjacency": lattice(3)} if "areal" in term else {}
    fitted = VecchiaGPRegressor(formula=f"y ~ gear + {term}", num_neighbors=80, max_iter=30, **options).fit(old)
    effect = fitted.effect(term, at=table(12, seed=1)[columns], num_samples=8000, parameter_uncertainty=False)
    points = old[: len(effect)].assign(**{"a": 1.0} | {name: effect[name].to_numpy() for name in columns})
    both, model, n = pd.concat([old, points]), fitted.model_, len(old)
    own = fitted.y_scale_**2 * covariance(term, model.covar_module, both, old)
    own += 1e5 * np.outer(both.a, both.a) * (term in ("s(a)", "s(a, by=C(h))"))
    others = 1e5 * (
        1 + np.outer(*[old.gear == "pot"] * 2)
    ) + fitted.y_scale_**2 * model.likelihood.noise.item() * np.eye(n)
    shown = np.eye(len(both))[n:] - (np.arange(len(both)) < n) / n * ("slope" not in term and not term.startswith("ar"))
    gain = np.linalg.solve(own[:n, :n] + others, own[:n] @ shown.T).T
    deviation = (shown @ own @ shown.T - gain @ own[:n] @ shown.T).diagonal() ** 0.5
    assert_allclose((effect.estimate - gain @ (old.y - old.y.mean())) / deviation, 0, atol=0.06)
    assert_allclose(effect.std_error, deviation, rtol=0.05)
    assert_allclose(effect.upper - effect.lower, 3.92 * deviation, rtol=0.07)


def test_a_groups_intercepts_and_slopes_equal_the_dense_posterior():
    frame = table(90)
    fitted = VecchiaGPRegressor(formula="y ~ (1 + a | g)").fit(frame)
    effect = fitted.effect("(1+a|g)", num_samples=8000, parameter_uncertainty=False)
    assert effect[["effect", "g"]].values.tolist() == [[name, g] for name in ("Intercept", "a") for g in "pqrstu"]
    _, first, second, correlation, noise = fitted.summary().to_frame().estimate
    prior = np.kron(np.outer(*[[first, second]] * 2) * [[1, correlation], [correlation, 1]], np.eye(6))
    levels = pd.get_dummies(frame.g).to_numpy(float)
    design = np.column_stack([levels, levels * frame[["a"]].to_numpy()])
    gain = np.linalg.solve(design @ prior @ design.T + 1e6 + noise**2 * np.eye(90), design @ prior).T
    deviation = (prior - gain @ design @ prior).diagonal() ** 0.5
    assert_allclose((effect.estimate - gain @ frame.y) / deviation, 0, atol=0.06)
    assert_allclose(effect.std_error, deviation, rtol=0.05)
    assert [axes.get_title() for axes in effect.plot()] == ["effect = Intercept", "effect = a"]


def test_fixed_effects_agree_with_the_table():
    frame = table(100)
    fitted = VecchiaGPRegressor(formula="y ~ C(year) + a + I(a**2) + (1 | g)").fit(frame)
    summary, years = fitted.summary(), fitted.effect("C(year)", level=0.9)
    assert years.year.tolist() == [2001, 2002, 2005, 2011] and not years[NUMBERS].iloc[0].any()
    assert_allclose(years[NUMBERS][1:], summary.to_frame(0.9).filter(like="year", axis=0)[NUMBERS], rtol=1e-6)
    curve, names = fitted.effect("a"), ["a", "I(a ** 2)"]
    assert curve.a.iloc[[0, -1]].tolist() == pytest.approx([frame.a.min(), frame.a.max()])
    design = np.column_stack([curve.a - frame.a.mean(), curve.a**2 - (frame.a**2).mean()])
    assert_allclose(curve.estimate, design @ summary.to_frame().estimate[names], atol=1e-6)
    assert_allclose(curve.std_error**2, (design @ summary.covariance.loc[names, names].values * design).sum(1), 1e-5)


def test_a_curve_is_drawn_along_the_column_and_not_its_transform():
    frame = table(200)
    frame["y"] = np.sin(2 * np.log(frame.depth)) + 0.1 * np.random.default_rng(1).normal(size=200)
    fitted = VecchiaGPRegressor(formula="y ~ s(log(depth))").fit(frame)
    effect = fitted.effect("s(log(depth))")
    truth = np.sin(2 * np.log(effect.depth)) - np.sin(2 * np.log(frame.depth)).mean()
    assert ((effect.lower < truth) & (truth < effect.upper)).mean() > 0.85 and effect.std_error.median() < 0.05
    pd.testing.assert_frame_equal(effect, fitted.effect("depth"))
    axes = effect.plot(ax=plt.subplots()[1])
    assert axes.get_xlabel() == "depth" and len(plt.get_fignums()) == 1
    assert_allclose(axes.lines[0].get_xydata(), effect[["depth", "estimate"]])
    assert len(effect[effect.depth > 300].plot().lines[0].get_xdata()) == (effect.depth > 300).sum()


@pytest.mark.slow
@UNFINISHED
def test_every_kind_of_term_has_a_default_grid_and_a_picture():
    frame = table(80).assign(day=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.depth, "D"))
    panels = {"gear": 1, "a:gear": 1, "s(day)": 1, "s(a, by=C(h))": 1, "(1 | g)": 1, "areal(area)": 1, "field(X, Y)": 2}
    panels |= {"field(X, Y, by=h)": 3, "field(X, Y, ar1=year)": 4, "X:Y": 2, "(1 + a | h)": 2}
    fitted = VecchiaGPRegressor(formula="y ~ " + " + ".join(panels), adjacency=lattice(3), max_iter=0).fit(frame)
    for name, count in panels.items():
        with pytest.warns(match="no band") if ":" in name or name == "gear" else np.errstate():
            effect = fitted.effect(name, **QUICK)
        axes = np.ravel(effect.plot())
        assert len(axes) == count and all(isinstance(each, Axes) for each in axes) and effect.estimate.notna().all()
        axes[0].figure.canvas.draw()
        assert sum(each.get_position(original=True).width for each in axes) > 0.6
    assert fitted.effect("day", **QUICK).day.between(frame.day.min().floor("s"), frame.day.max().ceil("s")).all()


def test_columns_with_roles_have_effects_by_their_names():
    frame = table(80)
    roles = VecchiaGPRegressor(coordinates=["X", "Y"], linear=["a", "gear"], groups="g")
    roles.fit(frame[["g", "X", "Y", "a", "gear"]], frame.y)
    formula = VecchiaGPRegressor(formula="y ~ a + gear + field(X, Y) + (1 | g)").fit(frame)
    for name, term in {"a": "a", "gear": "gear", "g": "(1 | g)", "field": "field(X, Y)"}.items():
        pd.testing.assert_frame_equal(roles.effect(name, **QUICK), formula.effect(term, **QUICK), atol=1e-5)


@pytest.mark.slow
def test_each_part_and_class_has_its_own_effect():
    rng, frame = np.random.default_rng(0), table(400)
    frame["catch"] = rng.gamma(20, np.exp(0.2 * frame.a) / 20) * (frame.a + rng.logistic(size=400) < 3)
    hurdle = VecchiaGPRegressor(formula="catch ~ s(a) + gear", zero_formula="~ a", family="hurdle_gamma").fit(frame)
    effect = hurdle.effect("a", at={"a": [2, 3]})
    assert effect.output.tolist() == ["presence", "presence", "amount", "amount"] and len(effect.plot()) == 2
    slopes = hurdle.summary().to_frame().loc[["presence: a", "a"]]
    assert ((effect.estimate.diff()[1::2].to_numpy() - [-1, 0.2]) / slopes.std_error).abs().max() < 2.5
    assert set(hurdle.effect("gear").output) == {"amount"}
    frame["kind"] = np.array(["b", "a", "c"])[(np.outer(frame.a - 3, [-1, 0, 1]) + rng.gumbel(size=(400, 3))).argmax(1)]
    effect = VecchiaGPClassifier(formula="kind ~ a").fit(frame).effect("a", at={"a": [2, 3]})
    assert effect.output[::2].tolist() == ["a", "b", "c"] and (effect.std_error < 0.3).all()
    assert effect.estimate.diff()[1::2].tolist() == pytest.approx([0, -1, 1], abs=0.25)
    curves = VecchiaGPClassifier(formula="kind ~ s(a)").fit(frame).effect("a", at={"a": [2, 3]})
    assert_allclose(curves.groupby("a").estimate.sum(), 0, atol=1e-12)
    assert effect.estimate.between(curves.lower, curves.upper).all()


def test_mistakes_are_named():
    fitted = VecchiaGPRegressor(formula="y ~ s(depth) + field(X, Y, a)").fit(table())
    with pytest.raises(ValueError, match=r"no term 's\(dpeth\)'.*s\(depth\)"):
        fitted.effect("s(dpeth)")
    with pytest.raises(ValueError, match=r"at must have some of the columns \['depth'\]"):
        fitted.effect("depth", at={"X": [1]})
    with pytest.raises(ValueError, match="too many for a default grid"):
        fitted.effect("field(X, Y, a)")
    with pytest.raises(ValueError, match="value is for a map"):
        fitted.effect("depth", **QUICK).plot(value="lower")
    with pytest.raises(ValueError, match="has 1 panels, but ax has 2"):
        fitted.effect("depth", **QUICK).plot(plt.subplots(2)[1])
    with pytest.raises(ValueError, match="no one picture"):
        fitted.effect("field(X, Y, a)", at=table(9), **QUICK).plot()
    assert len(fitted.effect("field(X, Y, a)", at={"a": [0, 5]}, **QUICK).plot()) == 2
