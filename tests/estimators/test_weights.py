"""What `sample_weight` means."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.utils.class_weight import compute_sample_weight

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from gpytorch_vecchia.estimators.class_weights import class_factors


def labelled(classes, n, seed=0):
    """The last class is rare. It also gives each class's probability."""
    rng = np.random.default_rng(seed)
    x = rng.random((n, 2))
    logits = 1.5 * np.sin(6 * x[:, :1] + 2 * np.pi * np.arange(classes) / classes) - np.linspace(0, 3, classes)
    return x, (logits + rng.gumbel(size=logits.shape)).argmax(1), softmax(logits, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "mixed"), [(2, False), (2, True), (3, True), (5, False)])
def test_balanced_weights_give_nearly_the_best_balanced_accuracy(classes, mixed):
    (x, y, _), (new, truth, chances) = labelled(classes, 300), labelled(classes, 3000, seed=1)
    weights = compute_sample_weight("balanced", y) * (1 + mixed * np.random.default_rng(0).integers(3, size=300))
    fitted = VecchiaGPClassifier().fit(x, y, sample_weight=weights)
    best = balanced_accuracy_score(truth, (chances / chances.mean(0)).argmax(1))
    assert fitted.converged_ and balanced_accuracy_score(truth, fitted.predict(new)) > best - 0.06


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_weights_by_class_move_the_intercepts_and_all_that_follows_from_them(classes):
    x, y, _ = labelled(classes, 120)
    frame, factors = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y}), np.array([20.0, 3, 7])[:classes]
    plain, weighted = (
        VecchiaGPClassifier(formula="y ~ b + field(a)").fit(frame, sample_weight=each) for each in (None, factors[y])
    )
    gain = np.append([0.0] * (classes == 2), np.subtract(weighted.intercept_, plain.intercept_))
    assert_allclose(gain - gain[0], np.log(factors / factors[0]), atol=0.02)
    assert_allclose(weighted.slopes_["b"], plain.slopes_["b"], atol=0.02)
    chances = pickle.loads(pickle.dumps(weighted)).predict_proba(frame)
    totals = weighted.aggregate(frame, average=True, parameter_uncertainty=False, seed=0).mean
    assert_allclose(np.ravel(totals)[-1], chances[:, -1].mean(), rtol=0.1)
    curves = [each.effect("field(a)", at={"a": [0.25]}, parameter_uncertainty=False) for each in (weighted, plain)]
    assert_allclose(curves[0].estimate, curves[1].estimate, atol=0.05)


def test_only_weights_that_follow_the_labels_are_taken_for_the_classes():
    rng, (x, y, _) = np.random.default_rng(1), labelled(2, 400)
    balanced = compute_sample_weight("balanced", y)
    for weights in (balanced, balanced / 400, np.where(y, 10.0, 1), balanced * rng.lognormal(0, 0.5, 400)):
        assert class_factors(x, y, weights, 0) is not None
    assert class_factors(x.round(1), y, np.where(y, 10.0, 1), 0) is not None
    for weights in (np.full(400, 3.0), rng.integers(1, 5, 400), np.exp(2 * np.sin(6 * x[:, 0]))):
        assert class_factors(x, y, weights, 0) is None
    cells, counts = np.unique(np.column_stack([x.round(1), y]), axis=0, return_counts=True)
    assert class_factors(cells[:, :2], cells[:, 2].astype(int), counts, 0) is None
    assert class_factors(np.tile(x, (2, 1)), np.repeat([0, 1], 400), np.repeat([0.9, 0.1], 400), 0) is None


@pytest.mark.slow
def test_a_table_of_counts_is_its_repeated_rows():
    x, y, _ = labelled(2, 400)
    cells, counts = np.unique(np.column_stack([x[:, :1].round(1), y]), axis=0, return_counts=True)
    table = VecchiaGPClassifier().fit(cells[:, :1], cells[:, 1], sample_weight=counts)
    rows = VecchiaGPClassifier().fit(x[:, :1].round(1), y)
    assert_allclose(table.predict_proba(x[:, :1]), rows.predict_proba(x[:, :1]), atol=0.01)


def test_without_random_terms_weights_by_class_are_a_logistic_regressions():
    x, y, _ = labelled(2, 200)
    weights = compute_sample_weight("balanced", y)
    fitted = VecchiaGPClassifier(linear=[0, 1]).fit(x, y, sample_weight=weights)
    peer = LogisticRegression(C=1e9, tol=1e-8).fit(x, y, sample_weight=weights)
    assert_allclose([fitted.intercept_, *fitted.slopes_.values()], [*peer.intercept_, *peer.coef_[0]], atol=0.02)


def test_weights_by_ordered_class_are_refused():
    x, y, _ = labelled(3, 60)
    with pytest.raises(ValueError, match="pass class_weight"):
        VecchiaGPClassifier(multi_class="ordinal").fit(x, y, sample_weight=compute_sample_weight("balanced", y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:likelihood.deg_free ended")
@pytest.mark.parametrize("family", ["gaussian", "student_t", "gamma"])
def test_the_weights_scale_changes_only_the_dispersion(family):
    rng = np.random.default_rng(0)
    x, weights = rng.random((60, 1)), rng.uniform(1, 4, 60)
    y = np.exp(np.sin(6 * x[:, 0]) + 0.1 * rng.standard_t(4, 60))
    fits = [VecchiaGPRegressor(family=family).fit(x, y, sample_weight=size * weights) for size in (1, 1e-8, 1e8)]
    for each in fits[1:]:
        assert_allclose(each.predict(x), fits[0].predict(x), rtol=1e-3)
        assert each.summary().log_likelihood == pytest.approx(fits[0].summary().log_likelihood, abs=0.01)
