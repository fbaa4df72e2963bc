"""The classifier with many classes, and both estimators with many columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from gpytorch_vecchia.model.engine import Engine


@pytest.mark.parametrize("classes", [5, pytest.param(26, marks=pytest.mark.slow)])
def test_slopes_are_those_of_a_multinomial_regression(classes):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=1500)})
    y = (d.to_numpy() * np.linspace(-2, 2, classes) + rng.gumbel(size=(1500, classes))).argmax(1)
    ours, peer = (
        VecchiaGPClassifier(formula="~ x").fit(d, y),
        LogisticRegression(C=1e9, tol=1e-8, max_iter=999).fit(d, y),
    )
    slopes = np.array(ours.slopes_["x"])
    assert slopes - slopes.mean() == pytest.approx(peer.coef_[:, 0], abs=0.01)
    assert ours.predict_proba(d[:50]) == pytest.approx(peer.predict_proba(d[:50]), abs=0.01)


def test_classes_share_one_covariance():
    x = np.random.default_rng(0).random((600, 2))
    classifier = VecchiaGPClassifier().fit(x, (6 * x[:, 0]).astype(int))
    components = Engine(classifier.model_).structure().components
    assert len(components) == 6 and len({each.covariance for each in components}) == 1
    assert classifier.score(x, (6 * x[:, 0]).astype(int)) > 0.95 and len(classifier.summary().to_frame()) >= 3


def lengthscales(estimator):
    return estimator.model_.covar_module.base_kernel.lengthscale.detach().flatten()


def test_embeddings_share_a_lengthscale_and_are_calibrated():
    rng = np.random.default_rng(1)
    y = rng.integers(5, size=2200)
    X = (0.6 * rng.normal(size=(5, 30))[y] + rng.normal(size=(2200, 30))) @ rng.normal(size=(30, 128))
    X += 4 * rng.normal(size=X.shape)
    classifier = VecchiaGPClassifier().fit(X[:200], y[:200])
    p = pickle.loads(pickle.dumps(classifier)).predict_proba(X[200:])
    peer = LogisticRegression(C=0.003).fit(X[:200], y[:200]).predict_proba(X[200:])
    assert len(lengthscales(classifier)) == 1 and log_loss(y[200:], p) < 1.15 * log_loss(y[200:], peer)
    assert p.max(1).mean() == pytest.approx(np.mean(p.argmax(1) == y[200:]), abs=0.05)
    assert sum("range" in name for name in classifier.summary().estimates) == 1


@pytest.mark.parametrize("n", [300, pytest.param(1200, marks=pytest.mark.slow)])
def test_a_few_columns_among_many_get_their_own(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 500, 60))
    f = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]
    regressor = VecchiaGPRegressor().fit(X[:n], f[:n] + 0.1 * rng.normal(size=n))
    assert sorted(lengthscales(regressor).argsort()[:3].tolist()) == [0, 1, 2]
    assert np.sqrt(np.mean((regressor.predict(X[n:]) - f[n:]) ** 2)) < 0.3
