"""The estimators' numbers, and their handling of tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from scipy.special import softmax
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import log_loss

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor, classifier
from gpytorch_vecchia.kernels import SphericalKernel
from tests.reference import universal_kriging

ROLES = {"coordinates": ["east", "north"], "linear": ["depth", "gear"], "groups": "vessel", "offset": "effort"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def survey(rng, n):
    columns = {
        "vessel": rng.choice(list("abcde"), n),
        "east": 5e5 + 3e4 * rng.random(n),
        "north": 6e6 + 1e4 * rng.random(n),
        "depth": rng.normal(100, 20, n),
        "gear": pd.Categorical(rng.choice(["trawl", "line"], n), ["unused", "trawl", "line"]),
        "effort": rng.normal(0, 0.3, n),
    }
    X = pd.DataFrame(columns)
    return X, (np.sin(X.east / 4e3) + 0.03 * (X.depth - 100) + (X.gear == "line") + X.effort).to_numpy()


def test_regression_equals_a_dense_computation_in_raw_units(rng):
    X, f = survey(rng, 70)
    X.loc[65:, "vessel"] = "unseen"
    y = 1000 + 5 * f + 3 * (X.vessel == "a").to_numpy() + rng.normal(size=70)
    fitted = VecchiaGPRegressor(**ROLES, num_neighbors=70).fit(X[:60], y[:60])
    model, unit, places = fitted.model_, fitted.y_scale_**2, X[["east", "north"]].to_numpy()
    field, vessels = model.covar_module.kernels
    lengthscale = field.base_kernel.lengthscale.item() * np.sqrt(places[:60].var(0).mean())
    same = np.array(X.vessel)[:, None] == np.array(X.vessel)
    prior = unit * (field.outputscale.item() * Matern(lengthscale, nu=1.5)(places) + vessels.outputscale.item() * same)
    prior += unit * model.likelihood.noise.item() * np.eye(70)
    linear = (fitted.slopes_["depth"] * X.depth + fitted.slopes_["gear[line]"] * (X.gear == "line")).to_numpy()
    mean = fitted.y_mean_ + fitted.y_scale_ * model.mean_module.constant.item() + linear - linear[:60].mean()
    mean += X.effort.to_numpy()
    gain = np.linalg.solve(prior[:60, :60], prior[:60, 60:]).T
    predicted, std = fitted.predict(X[60:], return_std=True)
    np.testing.assert_allclose(predicted, mean[60:] + gain @ (y - mean)[:60], atol=1e-4)
    design = np.column_stack([np.ones(70), X.depth, X.gear == "line"])
    np.testing.assert_allclose(std**2, universal_kriging(prior, design, 60).diagonal(), rtol=1e-4)
    np.testing.assert_allclose(fitted.predict(X[60:]), predicted)
    assert fitted.slopes_["depth"] == pytest.approx(0.15, abs=0.03)

    gears = fitted.predict(X.iloc[[0, 0, 0]].assign(gear=["trawl", "line", "unseen"]))
    assert gears[2] == pytest.approx(gears[0] + (X.gear[:60] == "line").mean() * (gears[1] - gears[0]))


def test_positions_in_a_list_of_rows_equal_names_in_a_frame(rng):
    X, f = survey(rng, 40)
    y, rows = f + 0.3 * rng.normal(size=40), X.to_numpy().tolist()
    by_position = VecchiaGPRegressor(coordinates=[1, 2], linear=[3, 4], groups=0, offset=-1).fit(rows, y)
    np.testing.assert_allclose(by_position.predict(rows), VecchiaGPRegressor(**ROLES).fit(X, y).predict(X), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    ["student_t", "poisson", "negative_binomial", "gamma", "lognormal", "tweedie", "hurdle_gamma", "hurdle_lognormal"]
    + ["hurdle_poisson", "hurdle_negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"],
)
def test_each_family_finds_the_mean_with_an_offset(family, rng):
    x = np.column_stack([rng.random(200), rng.normal(0, 0.5, 200)])
    mean = 10 * np.exp(np.sin(5 * x[:, 0]) + x[:, 1])
    y = mean * rng.gamma(10, 0.1, 200)
    if family == "student_t":
        y = (mean := np.log(mean)) + 0.3 * rng.standard_t(4, 200)
    elif family.endswith(("poisson", "binomial")):
        y = rng.poisson(mean if family.endswith("poisson") else y)
    if family.startswith(("tweedie", "hurdle", "zero")):
        y, mean = y * (rng.random(200) < 0.8), 0.8 * mean
    fitted = pickle.loads(pickle.dumps(VecchiaGPRegressor(family=family, offset=1).fit(x, y)))
    predicted, std = fitted.predict(x, return_std=True)
    assert np.abs(np.log(predicted / mean)).mean() < 0.15 and 0.7 < ((y - predicted) / std).std() < 1.3


def test_without_a_field_it_is_a_generalised_linear_model(rng):
    x = rng.normal(5, 2, (200, 2))
    y = rng.poisson(np.exp(x @ [0.3, -0.1]))
    fitted = VecchiaGPRegressor(family="poisson", linear=[0, 1]).fit(x, y)
    np.testing.assert_allclose(list(fitted.slopes_.values()), PoissonRegressor(alpha=0).fit(x, y).coef_, atol=2e-3)


@pytest.mark.parametrize("kind", [lambda: VecchiaGPRegressor(family="poisson"), VecchiaGPClassifier])
def test_integer_weights_are_repeated_rows(kind, rng):
    x, weights = rng.random((40, 1)), rng.integers(0, 4, 40)
    y = (np.sin(6 * x[:, 0]) + rng.normal(size=40) > 0) * 1.0
    fits = kind().fit(x, y, weights), kind().fit(x.repeat(weights, 0), y.repeat(weights))
    np.testing.assert_allclose(*(getattr(each, "predict_proba", each.predict)(x) for each in fits), atol=5e-3)


@pytest.mark.parametrize(("count", "most_rows"), [(3, 2000), (5, 150)])
def test_several_classes_come_near_the_true_probabilities(count, most_rows, rng, monkeypatch):
    monkeypatch.setattr(classifier, "_MOST_FITTED", 0)
    monkeypatch.setattr(classifier, "_LEAST_ROWS", most_rows)
    x = rng.random((800, 1))
    f = 3 * np.sin(6 * x + 6.3 * np.arange(count) / count)
    y = np.array(list("abcde"))[(f + rng.gumbel(size=f.shape)).argmax(1)]
    fitted = VecchiaGPClassifier().fit(x[:300], y[:300])
    assert log_loss(y[300:], fitted.predict_proba(x[300:])) < log_loss(y[300:], softmax(f[300:], 1)) + 0.08
    assert len(fitted.model_.train_targets) == 300 and (fitted.temperature_ is None) == (count == 3)


def test_a_kernel_and_a_likelihood_are_copied_and_see_only_their_own(rng):
    X, f = survey(rng, 50)
    kernel = ScaleKernel(MaternKernel(active_dims=[0])) + ScaleKernel(MaternKernel())
    likelihood = GaussianLikelihood()
    fitted = VecchiaGPRegressor(kernel, family=likelihood, **ROLES).fit(X, f + 0.2 * rng.normal(size=50))
    assert all(not p.any() and p.dtype == torch.float32 for p in (*kernel.parameters(), *likelihood.parameters()))
    assert kernel.active_dims is None and fitted.y_scale_ == 1
    with torch.no_grad():
        fields = [fitted.model_.components(fitted.model_inputs(each))[0].mean for each in (X, X.assign(vessel="z"))]
    torch.testing.assert_close(*fields)


def test_a_spherical_kernel_gets_degrees(rng):
    x = np.column_stack([rng.uniform(-180, 180, 60), rng.uniform(-60, 60, 60), rng.integers(3, size=60)])
    y = np.sin(np.radians(x[:, 0])) + 0.1 * rng.normal(size=60)
    fitted = VecchiaGPRegressor(ScaleKernel(SphericalKernel(MaternKernel())), coordinates=[0, 1], groups=2).fit(x, y)
    west, east, middle = fitted.predict([[-180, 0, 0], [180, 0, 0], [90, 0, 0]])
    assert west == pytest.approx(east, abs=1e-6) and middle == pytest.approx(1, abs=0.2)


def test_constant_columns_and_duplicated_rows(rng):
    x = np.column_stack([rng.random(20), np.full(20, 0.1), np.full(20, 7.0)]).repeat(2, 0)
    fitted = VecchiaGPRegressor(linear=2).fit(x, np.sin(5 * x[:, 0]) + 0.05 * rng.normal(size=40))
    np.testing.assert_allclose(fitted.predict(x + [0, 1, 0]), np.sin(5 * x[:, 0]), atol=0.15)
    with pytest.raises(ValueError, match="no estimable mean.*column that was constant"):
        fitted.predict(x + [0, 0, 1])


@pytest.mark.parametrize("n", [1, 2, 20])
def test_constant_targets(n, rng):
    np.testing.assert_allclose(VecchiaGPRegressor().fit(rng.random((n, 2)), np.full(n, 3.3)).predict([[0, 0]]), 3.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"offset": "vessel"}, "'vessel' must hold finite numbers.*If it holds categories"),
        ({"linear": ["dept"]}, "linear has 'dept'"),
        ({"coordinates": [1, "east"]}, "twice"),
        ({"offset": ["effort", "depth"]}, "one column"),
        ({"family": "normal"}, "family must be"),
        ({"family": "gamma"}, "train_targets"),
        ({"kernel": MaternKernel(active_dims=[2])}, "beyond its 2 inputs"),
        ({"kernel": SphericalKernel(MaternKernel()), "scale_inputs": True}, "needs degrees"),
    ],
)
def test_bad_arguments_leave_the_estimator_unfitted(change, message, rng):
    estimator = VecchiaGPRegressor(**ROLES | change)
    with pytest.raises(ValueError, match=message):
        estimator.fit(*survey(rng, 30))
    assert not [name for name in vars(estimator) if name.endswith("_")]


def test_bad_data(rng):
    X, f = survey(rng, 30)
    for table, y, message in [
        (X, ["a"] * 30, "one class"),
        (X, np.arange(30) % 3, "offset"),
        (X.assign(vessel=[None] + ["a"] * 29), f > 0, "'vessel' has missing"),
        (X.assign(depth=np.nan), f > 0, "'depth' must hold finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            VecchiaGPClassifier(**ROLES).fit(table, y)


def test_rare_counts_by_expectation_propagation(rng):
    x = rng.random((300, 1))
    y = rng.poisson(np.exp(2 * np.sin(6 * x[:, 0]) - 3))
    fitted = VecchiaGPRegressor(family="poisson", inference="ep").fit(x, y)
    assert fitted.model_.inference == "ep" and fitted.predict(x).mean() == pytest.approx(y.mean(), rel=0.1)


def test_gaussian_weights_of_mean_one_find_the_noise(rng):
    x, weights = rng.random((200, 1)), rng.uniform(0.2, 1.8, 200)
    y = np.sin(6 * x[:, 0]) + 0.3 * rng.normal(size=200) / np.sqrt(weights)
    fitted = VecchiaGPRegressor().fit(x, y, weights)
    assert fitted.y_scale_ * fitted.model_.likelihood.noise.sqrt().item() == pytest.approx(0.3, rel=0.15)
