"""Coefficients about which the data say little, against the profile likelihood in closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.means import LinearMean
from gpytorch.priors import NormalPrior
from linear_operator.utils.warnings import NumericalWarning
from scipy import optimize, special, stats

from gpytorch_vecchia import aggregate, fit, summary
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from gpytorch_vecchia.model.composite import regions
from tests.model.blocks.helpers import ANY_REACH
from tests.models import K, Model, objective, with_values

HALF = stats.norm.ppf(0.975) ** 2 / 2  # The loss of log likelihood at the ends of a 95% interval
ONE_SIDE = "limit on only one side of "


def levels(totals, rows=20):
    """So many rows for each level, with these totals of counts."""
    counts = [np.bincount(np.arange(total) % rows, minlength=rows) for total in totals]
    return pd.DataFrame({"year": np.repeat(range(len(totals)), rows), "y": np.concatenate(counts)})


def poisson_limits(count):
    def excess(mean):
        return special.xlogy(count, count / mean) + mean - count - HALF

    return count and optimize.brentq(excess, 1e-9, count), optimize.brentq(excess, count + 1e-9, 5 * count + 9)


@pytest.mark.parametrize("inference", ["laplace", "ep", pytest.param("variational", marks=pytest.mark.slow)])
def test_counts_get_the_limits_of_their_profile_likelihood(inference):
    frame = levels(totals := [40, 0, 1, 3, 0])
    fitted = VecchiaGPRegressor(formula="y ~ 0 + C(year)", family="poisson", inference=inference).fit(frame)
    expected, table = np.array([*map(poisson_limits, totals)]), fitted.summary().to_frame()
    np.testing.assert_allclose(20 * np.exp(table[["lower", "upper"]]), expected, rtol=0.03)
    assert table.remark.tolist() == ["", "no lower limit", "", "", "no lower limit"]
    with pytest.warns(NumericalWarning, match=ONE_SIDE + r"C\(year\)\[[14]\], C\(year\)\[[14]\], as"):
        index = fitted.aggregate(frame, by="year", seed=0, num_samples=20_000)
    np.testing.assert_allclose(torch.stack(index.interval(), 1), expected, rtol=0.08, atol=1e-3)
    assert index.mean[1].item() == pytest.approx(0.25, rel=0.07)  # Half of a χ² over two
    fitted.aggregate(frame[frame.year.isin([0, 2])], by="year", num_samples=10)
    mean, deviation = fitted.predict(frame[::20], return_std=True)
    assert mean[1] < 1e-3 and deviation.max() < 2 and 1 < 20 * mean[2] < 1.5


def test_an_empty_baseline_takes_every_contrast_with_it_but_no_other_total():
    frame = levels([0, 50, 80])
    fitted = VecchiaGPRegressor(formula="y ~ C(year)", family="poisson").fit(frame)
    assert fitted.summary().to_frame().remark.tolist() == ["no lower limit", "no upper limit", "no upper limit"]
    with pytest.warns(NumericalWarning, match=ONE_SIDE + "Intercept"):
        index = fitted.aggregate(frame, by="year", seed=0, num_samples=8000)
    expected = [*map(poisson_limits, [0, 50, 80])]
    np.testing.assert_allclose(torch.stack(index.interval(), 1), expected, rtol=0.1, atol=1e-3)


@pytest.mark.slow
def test_many_empty_levels():
    frame = levels([0, 0, 30] * 30, rows=5)
    fitted = VecchiaGPRegressor(formula="y ~ 0 + C(year)", family="poisson").fit(frame)
    with pytest.warns(NumericalWarning, match="and 52 more"):
        index = fitted.aggregate(frame, by=frame.year % 3, seed=0)
    np.testing.assert_allclose(index.mean, [7.5, 7.5, 900], rtol=0.06)


def test_the_limit_of_an_empty_year_does_not_depend_on_its_fields_level():
    """An effect that the whole year shares cancels in its total."""
    frame = levels([30, 0, 45, 12, 70, 25])
    x = torch.tensor(np.column_stack([np.eye(6)[frame.year], frame.year]))
    kernel = with_values(K.ScaleKernel(K.RBFKernel(active_dims=[6])), outputscale=2.0).requires_grad_(False)

    class Years(LinearMean):
        def forward(self, x):
            return super().forward(x[:, :6])

    model = Model(x, frame.y, ours.PoissonLogLinkLikelihood(), kernel, Years(6, bias=False), inference="ep").double()
    fit(objective(model), progress=False)
    with pytest.warns(NumericalWarning, match=ONE_SIDE + r"mean.weights\[1\], as"):
        index = aggregate(model, x, by=frame.year, seed=0, num_samples=8000)
    assert index.interval()[1][1].item() == pytest.approx(HALF, rel=0.1)


def test_a_prior_gives_both_sides_a_limit():
    frame = levels([30, 0])
    mean, kernel = LinearMean(2, bias=False), with_values(K.ConstantKernel(), constant=1e-9).requires_grad_(False)
    mean.register_prior("prior", NormalPrior(0.0, 5.0), "weights")
    model = Model(np.eye(2)[frame.year], frame.y, ours.PoissonLogLinkLikelihood(), kernel, mean).double()
    fit(objective(model), progress=False)
    low, high = summary(objective(model)).interval()["mean_module.weights"]
    best = mean.weights[1].item()

    def excess(value):
        return 20 * (np.exp(value) - np.exp(best)) + (value**2 - best**2) / 50 - HALF

    expected = optimize.brentq(excess, -40, best), optimize.brentq(excess, best, 5)
    assert (low[1].item(), high[1].item()) == pytest.approx(expected, abs=0.1)


def hauls(seed=0, n=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"X": rng.random(n), "Y": rng.random(n), "year": np.arange(n) % 3})
    return rng, frame.assign(mean=np.exp(2 + 0.5 * np.sin(5 * frame.X)))


def test_a_hurdle_year_with_a_catch_in_every_haul_and_one_with_none():
    rng, frame = hauls()
    frame["y"] = rng.gamma(4, frame["mean"] / 4) * (rng.random(300) < np.array([0.5, 1, 0])[frame.year])
    fitted = VecchiaGPRegressor(formula="y ~ 0 + C(year) + X", zero_formula="~ 0 + C(year)", family="hurdle_gamma")
    remarks = fitted.fit(frame).summary().to_frame().remark
    assert remarks[remarks != ""].to_dict() == {
        "presence: C(year)[1]": "no upper limit",
        "presence: C(year)[2]": "no lower limit",
        "C(year)[2]": "no limits",
    }
    with pytest.raises(ValueError, match=r"nothing about C\(year\)\[2\],"):
        fitted.aggregate(frame, by="year", num_samples=2)
    with pytest.warns(NumericalWarning, match=r"presence: C\(year\)\[1\]"):
        index = fitted.aggregate(frame[frame.year < 2], by="year", average=True, seed=0)
    observed = frame.groupby("year").y.mean()
    assert index.mean[1].item() == pytest.approx(observed[1], rel=0.03) and index.interval()[0][1] > 0.85 * observed[1]


@pytest.mark.slow
def test_a_needless_zero_inflation_leaves_the_total_alone():
    rng, frame = hauls(1)
    frame["y"] = rng.poisson(frame["mean"])
    formulas = {"formula": "y ~ field(X, Y)", "zero_formula": "~ 1"}
    fitted = VecchiaGPRegressor(**formulas, family="zero_inflated_poisson").fit(frame)
    with pytest.warns(NumericalWarning, match=ONE_SIDE + "zero: Intercept"):
        total = fitted.aggregate(frame, seed=0)
    np.testing.assert_allclose(total.interval(), poisson_limits(frame.y.sum()), rtol=0.015)


def test_classes_that_a_slope_separates():
    frame = pd.DataFrame({"a": np.linspace(-1, 1, 30)})
    fitted = VecchiaGPClassifier(formula="~ a").fit(frame, frame.a > 0)
    row = fitted.summary().to_frame().loc["a"]
    assert row.remark == "no upper limit" and 2 < row.lower < 30
    assert np.abs(fitted.predict_proba(frame)[:, 1] - (frame.a > 0)).max() < 0.05


@pytest.mark.slow
@ANY_REACH
def test_an_empty_year_in_blocks(monkeypatch):
    monkeypatch.setattr(regions, "_SMALL", 100)
    rng, frame = hauls(n=1500)
    frame["y"] = rng.poisson(frame["mean"] * (frame.year != 1))
    fitted = VecchiaGPRegressor(formula="y ~ 0 + C(year) + field(X, Y)", family="poisson", block_size=250).fit(frame)
    with pytest.warns(NumericalWarning, match=ONE_SIDE + r"C\(year\)\[1\], as"):
        index = fitted.aggregate(frame, by="year", seed=0, num_samples=2000)
    expected = [*map(poisson_limits, frame.groupby("year").y.sum())]
    np.testing.assert_allclose(torch.stack(index.interval(), 1)[[0, 2]], np.array(expected)[[0, 2]], rtol=0.02)
    assert index.interval()[1][1].item() == pytest.approx(HALF, rel=0.25)
