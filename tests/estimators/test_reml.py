"""Fixed effects are integrated out, however many there are, as in the dense formula and in lme4."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linear_operator.utils.warnings import NumericalWarning
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from gpytorch_vecchia import compare, settings
from gpytorch_vecchia.analysis.fitting import unrestricted
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from gpytorch_vecchia.estimators.terms import levels


def dense_fit(y, design, groups, reml, with_parameters=False):
    """The groups' and the residual deviation, the coefficients and their covariance, and the log likelihood."""
    shared = np.equal.outer(groups, groups)

    def given(logs):
        covariance = np.exp(2 * logs[0]) * shared + np.exp(2 * logs[1]) * np.eye(len(y))
        inverse = np.linalg.inv(covariance)
        information = design.T @ inverse @ design
        slopes = np.linalg.solve(information, design.T @ inverse @ y)
        rest = y - design @ slopes
        loss = rest @ inverse @ rest + np.linalg.slogdet(2 * np.pi * covariance)[1]
        return (loss + reml * np.linalg.slogdet(information)[1]) / 2, slopes, np.linalg.inv(information)

    best = minimize(lambda logs: given(logs)[0], [0.0, 0.0], method="L-BFGS-B")
    _, slopes, covariance = given(best.x)
    if with_parameters:  # The coefficients follow the two deviations, which are uncertain too.
        steps = 0.01 * np.eye(2)
        hessian = [
            [sum(s * t * given(best.x + s * a + t * b)[0] for s in (1, -1) for t in (1, -1)) for a in steps]
            for b in steps
        ]
        moves = np.array([given(best.x + a)[1] - given(best.x - a)[1] for a in steps])
        covariance = covariance + moves.T @ np.linalg.solve(hessian, moves)
    return np.exp(best.x), slopes, covariance, -best.fun


def paired(pairs, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"pair": np.arange(2 * pairs) // 2, "x": rng.normal(size=2 * pairs)})
    rows["g"] = rng.integers(12, size=2 * pairs)
    level = rng.normal(size=pairs)[rows.pair] + 0.8 * rng.normal(size=12)[rows.g]
    return rows.assign(y=level + 0.5 * rows.x + rng.normal(size=2 * pairs))


@pytest.mark.parametrize(("pairs", "reml"), [(60, True), (60, False), pytest.param(505, True, marks=pytest.mark.slow)])
def test_a_paired_design_matches_the_dense_formula(pairs, reml):
    """The larger number of levels is held sparsely."""
    rows = paired(pairs)
    design = np.column_stack([np.ones(len(rows)), rows.x, np.eye(pairs)[rows.pair][:, 1:]])
    deviations, slopes, covariance, _ = dense_fit(rows.y.to_numpy(), design, rows.g.to_numpy(), reml, True)
    fitted = VecchiaGPRegressor(formula="y ~ x + C(pair) + (1 | g)", reml=reml).fit(rows)
    names = ["Intercept", "x", *(f"C(pair)[T.{k}]" for k in range(1, pairs))]
    for each in (fitted, pickle.loads(pickle.dumps(fitted))):
        table = (summary := each.summary()).to_frame()
        assert_allclose(table.estimate[["(1 | g) sd", "residual sd"]], deviations, rtol=0.01)
        assert_allclose(table.estimate[names], slopes, atol=0.005)
        assert_allclose(table.std_error[names], covariance.diagonal() ** 0.5, rtol=0.02)
        assert_allclose([each.intercept_, *(each.slopes_[name] for name in names[1:])], slopes, atol=0.005)
    highest = dense_fit(rows.y.to_numpy(), design, rows.g.to_numpy(), False)[-1]
    assert summary.log_likelihood == pytest.approx(highest, abs=0.02)
    assert summary.aic == pytest.approx(2 * (pairs + 3) - 2 * highest, abs=0.04)


def test_a_hurdles_amounts_get_the_restricted_noise():
    """The bound on each coefficient's spread takes about 1% off, where maximum likelihood takes 30%."""
    rows = paired(40)
    design = np.column_stack([np.ones(80), rows.x, np.eye(40)[rows.pair][:, 1:]])
    right = dense_fit(rows.y.to_numpy(), design, rows.g.to_numpy(), True)[0]
    rows = pd.concat([rows.assign(y=np.exp(rows.y)), rows[::2].assign(y=0.0)])
    fitted = VecchiaGPRegressor(formula="y ~ x + C(pair) + (1 | g)", zero_formula="~ 1", family="hurdle_lognormal")
    assert fitted.fit(rows).model_.likelihood.positive.noise.item() ** 0.5 == pytest.approx(right[1], rel=0.02)


def test_fixed_effects_that_do_not_fit_in_memory_are_refused():
    with settings.memory_limit(400_000), pytest.raises(MemoryError, match="101 coefficients"):
        VecchiaGPRegressor(formula="y ~ x + C(pair) + (1 | g)").fit(paired(100))


def test_a_descent_that_is_cut_short_says_so(monkeypatch):
    rows = paired(20)
    fitted = VecchiaGPRegressor(formula="y ~ x + C(pair) + (1 | g)").fit(rows)
    monkeypatch.setattr(unrestricted, "_MOST_ITERATIONS", 1)
    table = fitted.summary()
    assert np.isnan(table.aic) and "maximum likelihood did not converge" in str(table)
    assert table.to_frame().std_error.notna().all()
    with pytest.raises(ValueError, match="'paired' cannot be compared"):
        compare({"paired": fitted})
    with pytest.warns(NumericalWarning, match="fixed effects did not settle"):
        assert not fitted.set_params(family="poisson").fit(rows.assign(y=(rows.y**2).round())).converged_


def test_counts_match_the_dense_laplace_integral():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(120) // 10, "x": rng.normal(size=120)})
    rows["z"] = rng.normal(size=12)[rows.g]
    rows["y"] = rng.poisson(np.exp(1 + 0.3 * rows.x + 0.4 * rows.z + 0.6 * rng.normal(size=12)[rows.g]))
    columns, y = np.column_stack([np.ones(120), rows.x, rows.z, np.eye(12)[rows.g]]), rows.y.to_numpy()

    def loss(log):
        prior, c = np.diag([0, 0, 0] + [np.exp(-2 * log[0])] * 12), np.eye(15)[0] * 2
        for _ in range(40):
            system = prior + columns.T @ (np.exp(f := columns @ c)[:, None] * columns)
            c = c + np.linalg.solve(system, columns.T @ (y - np.exp(f)) - prior @ c)
        return np.exp(f).sum() - y @ f + (c @ prior @ c + np.linalg.slogdet(system)[1]) / 2 + 12 * log[0]

    fitted = VecchiaGPRegressor(formula="y ~ x + z + (1 | g)", family="poisson", inference="laplace").fit(rows)
    assert fitted.summary().estimates["(1 | g) sd"] == pytest.approx(np.exp(minimize(loss, [0.0]).x[0]), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["1", "0"])
def test_sparse_levels_give_the_results_of_dense_ones(first, monkeypatch):
    rng = np.random.default_rng(0)
    rows = paired(40).loc[np.arange(480) % 80].reset_index(drop=True)
    rows["y"] = rng.poisson(np.exp(1.5 + rows.y / 4))
    arguments = {"formula": f"y ~ {first} + C(pair) + x + (1 | g)", "family": "poisson"}
    dense = VecchiaGPRegressor(**arguments).fit(rows)
    monkeypatch.setattr(levels, "MOST_LEVELS", 20)
    sparse = VecchiaGPRegressor(**arguments).fit(rows)
    assert sparse.model_inputs(rows).shape[1] < 5 < dense.model_inputs(rows).shape[1]
    right = dense.summary().to_frame()
    assert_allclose((table := sparse.summary().to_frame()).loc[right.index].std_error, right.std_error, rtol=0.03)
    assert len(table) == len(right) and ((table.estimate - right.estimate) / right.std_error).abs().max() < 0.15
    assert_allclose(*(each.predict(rows, return_std=True) for each in (sparse, dense)), rtol=0.02)
    assert_allclose(*(each.effect("C(pair)").estimate for each in (sparse, dense)), atol=0.03)
    with pytest.raises(ValueError, match="pair"):
        sparse.predict(rows.assign(pair=77))
    for name, value in [("block_size", 200), ("reml", False)]:
        with pytest.raises(ValueError, match=f"too many levels.*{name}"):
            VecchiaGPRegressor(**arguments, **{name: value}).fit(rows)


def test_sleepstudy_agrees_with_lme4(data_folder):
    rows = pd.read_csv(data_folder / "sleepstudy.csv.gz")
    summary = VecchiaGPRegressor(formula="Reaction ~ Days + (Days | Subject)").fit(rows).summary()
    table = summary.to_frame()
    assert_allclose(
        table.estimate[~table.index.str.contains("corr")], [251.405, 10.467, 24.74, 5.922, 25.59], rtol=0.01
    )
    assert table.estimate[table.index.str.contains("corr")].item() == pytest.approx(0.066, abs=0.01)
    assert_allclose(table.std_error[:2], [6.825, 1.546], rtol=0.01)
    assert summary.log_likelihood == pytest.approx(-875.970, abs=0.02)


def test_oats_agree_with_lme4(data_folder):
    rows = pd.read_csv(data_folder / "oats.csv.gz")
    table = VecchiaGPRegressor(formula="Y ~ N + V + (1 | B/V)").fit(rows).summary().to_frame()
    assert_allclose(table.estimate[-3:], [14.645, 10.473, 12.750], rtol=0.01)
