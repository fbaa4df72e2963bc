"""Priors and held values by their names in the table, against dense optima."""

import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior, UniformPrior
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Matern

from gpytorch_vecchia.estimators import PCRangePrior, PCSdPrior, VecchiaGPClassifier, VecchiaGPRegressor
from tests.estimators.test_formulas import same, table
from tests.kernels.test_areal import lattice


def restricted(y, design, covariance):
    solved = np.linalg.solve(covariance, design)
    rest = y - design @ np.linalg.solve(design.T @ solved, solved.T @ y)
    return stats.multivariate_normal(cov=covariance).logpdf(rest) - np.linalg.slogdet(design.T @ solved)[1] / 2


def test_complexity_priors_have_the_stated_tails():
    def mass(prior, *ends):
        return integrate.quad(lambda x: prior.log_prob(torch.tensor(x).double()).exp().item(), *ends)[0]

    assert mass(PCSdPrior(2, 0.1), 2, np.inf) == pytest.approx(0.1) and mass(PCSdPrior(2), 0, np.inf) == pytest.approx(
        1
    )
    for dims in (1, 2, 3):
        assert mass(PCRangePrior(5, 0.2, dims), 0, 5) == pytest.approx(0.2, abs=1e-5)
    with pytest.raises(ValueError, match="strictly between"):
        PCRangePrior(5, 1)


def test_a_fields_priors_give_the_dense_optimum():
    frame, priors = table(), {"field(X,Y) range": PCRangePrior(60, 0.05), "field(X, Y) sd": PCSdPrior(4, 0.01)}
    fitted = clone(VecchiaGPRegressor(formula="y ~ a + field(X, Y)", priors=priors)).fit(frame)

    def loss(logs):
        deviation, reach, noise = np.exp(logs)
        covariance = deviation**2 * Matern(reach / 2, nu=1.5)(frame[["X", "Y"]]) + noise**2 * np.eye(60)
        prior = -2 * np.log(reach) + np.log(0.05) * 60 / reach + np.log(0.01) * deviation / 4
        return -restricted(frame.y, np.column_stack([np.ones(60), frame.a]), covariance) - prior

    best = np.exp(optimize.minimize(loss, [1, 5, 0], method="Nelder-Mead").x)
    for each in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert_allclose(each.summary().to_frame().estimate[2:], best, rtol=0.01)
    assert fitted.aggregate(frame, seed=0).stddev > 0


def test_a_slopes_prior_gives_the_joint_mode_and_its_error():
    frame, priors = table(), {"a": NormalPrior(2.0, 0.1), "(1 | g) sd": 1.5, "residual sd": 3}
    fitted = VecchiaGPRegressor(formula="y ~ a + (1 | g)", priors=priors).fit(frame)
    design, inverse = np.column_stack([np.ones(60), frame.a]), np.linalg.inv(2.25 * same(frame.g) + 9 * np.eye(60))
    covariance, found = np.linalg.inv(design.T @ inverse @ design + np.diag([0, 100])), fitted.summary().to_frame()
    assert_allclose(found.estimate[:2], covariance @ (design.T @ inverse @ frame.y + [0, 200]), rtol=1e-3)
    assert_allclose(found.std_error[:2], covariance.diagonal() ** 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    ("held", "rest"), [({"a": 0.7}, "offset(0.7 * a)"), ({"Intercept": 48}, "0 + a + offset(48 + 0 * a)")]
)
def test_a_held_coefficient_is_an_offset(held, rest):
    frame = table()
    first = VecchiaGPRegressor(formula="y ~ a + (1 | g)", priors=held).fit(frame)
    second = VecchiaGPRegressor(formula=f"y ~ {rest} + (1 | g)").fit(frame)
    assert_allclose(first.predict(frame, return_std=True), second.predict(frame, return_std=True), rtol=2e-3)
    assert first.summary().aic == pytest.approx(second.summary().aic, abs=0.01)


@pytest.mark.parametrize(
    ("right", "held"),
    [
        ("te(a, X)", {"te(a, X) range[a]": 7}),
        ("(1 + a || g)", {"(1 + a || g) sd[a]": 0.25}),
        (
            "field(X, Y, ar1=year)",
            {"field(X, Y, ar1=year) rho": -0.3, "field(X, Y, ar1=year) range": 30, "Intercept": 50},
        ),
        ("ar1(year, by=g)", {"ar1(year, by=g) rho": 0}),
        ("s(X) + (1 | g)", {"s(X) sd": 2, "s(X) range": 40, "X": 0, "(1 | g) sd": 0}),
        ("field(X, Y)", {"nugget sd": 0.5}),
        ("areal(area)", {"areal(area) mixing": 1}),
    ],
)
def test_held_values_are_in_the_table_and_not_in_aic(right, held):
    options = {"formula": f"y ~ {right}"} | ({"adjacency": lattice(3)} if "areal" in right else {})
    fitted = pickle.loads(pickle.dumps(VecchiaGPRegressor(priors=held, **options).fit(table())))
    rows = (summary := fitted.summary()).to_frame()
    assert_allclose(rows.estimate[list(held)], list(held.values()), atol=1e-3 if "areal" in right else 1e-9)
    assert (rows.remark[list(held)] == "fixed").all() and summary.num_parameters == len(rows) - len(held)
    assert rows.std_error["residual sd"] > 0 and np.isfinite(fitted.predict(table(5, 1), return_std=True)).all()


def test_a_held_range_outlasts_new_knots():
    frame = table(400).assign(y=lambda d: np.sin(d.X) + 0.1 * np.cos(d.Y * 99))
    fitted = VecchiaGPRegressor(formula="y ~ s(X)", priors={"s(X) range": 5}).fit(frame)
    assert fitted.summary().estimates["s(X) range"] == pytest.approx(5) and fitted.score(frame) > 0.95


def test_a_bounded_prior_bounds_the_estimate():
    priors = {"field(X, Y) range": UniformPrior(5.0, 12.0), "a": LogNormalPrior(0.0, 0.3)}
    found = VecchiaGPRegressor(formula="y ~ a + field(X, Y)", priors=priors).fit(table()).summary().estimates
    assert 11.5 < found["field(X, Y) range"] <= 12 and found["a"] > 0


def test_families_classes_and_a_users_kernel_take_them_too():
    frame = table(150).assign(count=lambda d: (d.y - 50).clip(0).round(), kind=lambda d: np.digitize(d.y, [50, 54]))
    held = {"likelihood.positive.concentration": 4, "presence: a": 0.2, "presence: (1 | g) sd": 0.5}
    counts = VecchiaGPRegressor(formula="count ~ a + (1 | g)", family="hurdle_negative_binomial", priors=held).fit(
        frame
    )
    classes = VecchiaGPClassifier(formula="kind ~ a + (1 | g)", priors={"0: a": 0.0}).fit(frame)
    own = VecchiaGPRegressor(ScaleKernel(MaternKernel()), priors={"lengthscale": 0.8}).fit(frame[["X"]], frame.y)
    assert_allclose(counts.summary().to_frame().estimate[list(held)], list(held.values()))
    assert classes.slopes_["a"][0] == pytest.approx(0, abs=1e-9) and classes.slopes_["a"][2] > 0.1
    assert own.model_.covar_module.base_kernel.lengthscale.item() == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"(1 + a | g) sdd[a]": 1}, ValueError, r"Did you mean '\(1 \+ a \| g\) sd\[a\]'"),
        ({"residual sd": -1}, ValueError, "outside the values"),
        ({"(1 + a | g) corr[Intercept, a]": 0.5}, ValueError, "shares its parameters"),
        ({"a": "flat"}, TypeError, "GPyTorch prior on one number"),
        ([1], TypeError, "dictionary"),
    ],
)
def test_wrong_priors_are_named(priors, error, message):
    with pytest.raises(error, match=message):
        (estimator := VecchiaGPRegressor(formula="y ~ a + (1 + a | g)", priors=priors)).fit(table())
    assert not hasattr(estimator, "model_")
