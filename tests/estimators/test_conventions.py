"""scikit-learn's own checks, and its tools."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from examples.benchmarks import classifier as benchmark
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor

EXPECTED_FAILED_CHECKS = {
    "check_sample_weight_equivalence_on_dense_data": "A regressor's weight divides the noise. A classifier's is "
    "a repeated row, but the optimiser stops at about four digits, and the check wants seven."
}
UNFINISHED = pytest.mark.filterwarnings("ignore:fit did not converge")
BRIEF = [VecchiaGPClassifier(max_iter=1), VecchiaGPRegressor(max_iter=1)]  # Whole fits would take minutes.


@pytest.mark.slow
@UNFINISHED
@parametrize_with_checks(BRIEF, expected_failed_checks=lambda _: EXPECTED_FAILED_CHECKS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@UNFINISHED
@pytest.mark.parametrize("estimator", BRIEF)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.slow
def test_importing_the_package_leaves_scikit_learn_alone():
    subprocess.run(
        [sys.executable, "-c", "import gpytorch_vecchia, sys; assert 'sklearn' not in sys.modules"], check=True
    )


@pytest.mark.slow
def test_searches_and_pipelines():
    x = np.random.default_rng(0).random((80, 1))
    y = np.sin(6 * x[:, 0]) + 0.1 * np.cos(999 * x[:, 0])
    pipeline = make_pipeline(StandardScaler(), VecchiaGPRegressor(ScaleKernel(MaternKernel())))
    search = GridSearchCV(pipeline, {"vecchiagpregressor__num_neighbors": [5]}, cv=2).fit(x, y)
    assert search.best_score_ > 0.9 and search.best_estimator_[-1].model_.num_neighbors == 5
    assert cross_val_score(VecchiaGPClassifier(), x, y > 0, cv=2).min() > 0.8


def test_a_fit_is_silent_reproducible_and_survives_pickling(capsys):
    rng = np.random.default_rng(0)
    x = rng.random((600, 3))
    y = np.where(3 * np.sin(6 * x[:, 0]) + rng.logistic(size=600) > 0, "yes", "no")
    state = torch.get_rng_state()
    first = VecchiaGPClassifier(coordinates=[0, 1], linear=2).fit(x, y)
    expected = first.predict_proba(x[:20])
    np.testing.assert_array_equal(clone(first).fit(x, y).predict_proba(x[:20]), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(first)).predict_proba(x[:20]), expected, atol=1e-9)
    output = capsys.readouterr()
    assert torch.equal(state, torch.get_rng_state()) and not output.out and "Fitting" not in output.err


def test_the_modules_that_pickles_name_stay():
    fitted = VecchiaGPRegressor(linear=0).fit([[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 1.0, 3.0])
    classes = VecchiaGPClassifier, VecchiaGPRegressor, type(fitted.encoding_), type(fitted.model_)
    assert [f"{each.__module__}.{each.__name__}".removeprefix("gpytorch_vecchia.estimators.") for each in classes] == [
        "classifier.VecchiaGPClassifier",
        "regressor.VecchiaGPRegressor",
        "encoding.Encoding",
        "models.TableGP",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [[], ["--limit", "0"]])
def test_the_benchmark(limit, capsys):
    rows = benchmark.main(["--quick", *limit])
    assert rows["ours"][0] == pytest.approx(rows["GaussianProcessClassifier"][0], abs=0.02)
    assert ("at least" in capsys.readouterr().out) == bool(limit)
