"""Pictures of totals and residuals show the numbers that they are given, and Matplotlib stays optional."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpytorch_vecchia import plot_residuals, quantile_residuals
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.estimators.test_formulas import table


@pytest.fixture(scope="module")
def fitted():
    yield VecchiaGPRegressor(formula="y ~ log(depth) + field(X, Y)").fit(table())
    plt.close("all")


@pytest.mark.parametrize("by", ["year", "gear", None])
def test_totals_are_drawn_with_their_intervals(fitted, by):
    totals = fitted.aggregate(table(), by=by, num_samples=100, seed=0, parameter_uncertainty=False)
    axes, shown = totals.plot(0.8), totals.to_frame(0.8)
    assert_allclose(axes.lines[0].get_ydata(), totals.estimate)
    assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 1], shown[["lower", "upper"]])
    assert_allclose(shown.upper, totals.interval(0.8)[1])
    assert axes.get_xlabel() == (by or "") and "80%" in axes.get_ylabel()
    assert by is None or shown[by].tolist() == sorted(set(table()[by]))


@pytest.mark.parametrize("kind", ["ordinal", "softmax"])
def test_a_classifiers_totals_are_its_probabilities_by_class(kind):
    frame = table(150)
    grades = np.digitize(frame.a + np.random.default_rng(0).logistic(size=150), [1, 3])
    frame["grade"] = pd.Categorical.from_codes(grades, ["low", "fair", "high"], ordered=True)
    classifier = VecchiaGPClassifier(formula="grade ~ a", multi_class=kind).fit(frame)
    totals = classifier.aggregate(frame, by="gear", average=True, seed=0, parameter_uncertainty=False)
    expected = [classifier.predict_proba(part).mean(0) for _, part in frame.groupby("gear")]
    assert_allclose(totals.mean, expected, atol=0.01)
    assert totals.to_frame().response[:3].tolist() == classifier.classes_.tolist()
    assert len(totals.plot().get_legend().get_texts()) == 3


def test_residuals_are_drawn_against_quantiles_and_a_column(fitted):
    residuals = quantile_residuals(fitted.model_, seed=0).numpy()
    left, right = fitted.plot_residuals("log(depth)", seed=0)
    assert_allclose(left.lines[-1].get_ydata(), np.sort(residuals))
    assert_allclose(right.lines[0].get_xydata(), np.column_stack([np.log(table().depth), residuals]))
    own = plt.subplots(2)[1]
    assert (plot_residuals(fitted.model_, table().gear, ax=own) == own).all() and own[1].get_xlabel() == "gear"
    with pytest.raises(ValueError, match="each of 60 training rows"):
        fitted.plot_residuals(np.ones(5))


def test_without_matplotlib_only_pictures_fail(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    effect = fitted.effect("depth")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        effect.plot()


@pytest.mark.slow
def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, gpytorch_vecchia.estimators; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False"]
