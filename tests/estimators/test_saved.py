"""Pickles that earlier releases wrote, with their results. Never regenerate one: add another for a new format."""

import gzip
import pickle
import pickletools
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from gpytorch_vecchia import PredictionOptions
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
RELEASED = ["roles", "transforms", "dates", "smooths", "hurdle", "classifier", "ordinal", "dirichlet", "blocks"]
RELEASED += [f"weighted_{name}" for name in ("gaussian", "student_t", "gamma", "counts")]
QUICK = "transforms", "classifier", "weighted_student_t"


def load(name):
    content = (Path(__file__).parent / "saved" / name).read_bytes()
    return pickle.loads(gzip.decompress(content) if name.endswith(".gz") else content)


@cache
def released():
    return load("release_3ac0f1d.pickle.gz")


def unstable_modules(content):
    """Those that a pickle names and that may not load in their library's next version."""
    words = {each for _, each, _ in pickletools.genops(content) if isinstance(each, str)}
    return {word for word in words if word.split(".")[0].split(" ")[0] in ("formulaic", "pandas", "scipy")}


def predictions(estimator, rows):
    if isinstance(estimator, VecchiaGPClassifier):
        return estimator.predict_proba(rows)
    return np.array(estimator.predict(rows, return_std=True))


@cache
def new_fit(kind):
    return kind(linear="a").fit(pd.DataFrame({"a": [0.0, 1, 2, 3]}), [0, 1, 1, 0])


def assert_laid_out_as_today(old):
    """It has every attribute of a new fit, and no other."""
    new = new_fit(type(old))
    assert set(vars(old)) ^ set(vars(new)) <= {"feature_names_in_"}
    assert vars(old.encoding_).keys() == vars(new.encoding_).keys()
    assert clone(old).get_params().keys() == new.get_params().keys()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in RELEASED]
)
def test_estimators_of_release_3ac0f1d_predict_as_they_did(name):
    table, case = pd.DataFrame(released()[0]), released()[1][name]
    rows, old = table[case["columns"] or list(table)], pickle.loads(case["pickle"])
    assert not unstable_modules(again := pickle.dumps(old))
    for each in (old, pickle.loads(again)):
        assert_allclose(predictions(each, rows), case["predictions"], rtol=1e-4)
        assert (each.model_.inference, each.model_.num_neighbors, each.num_neighbors) == (case["inference"], 20, 20)


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_estimators_of_release_3ac0f1d_give_their_tables(name):
    case = released()[1][name]
    old, rows = pickle.loads(case["pickle"]), pd.DataFrame(released()[0])
    predictions(old, rows[case["columns"] or list(rows)])  # As the release did, so that the sites start alike
    table = (summary := old.summary()).to_frame()
    assert table.estimate.to_dict() == pytest.approx(case["estimates"], rel=1e-4)
    assert_allclose(table.std_error, case["errors"], rtol=0.02)
    assert summary.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
    assert_laid_out_as_today(old)


def test_an_estimators_summary_of_release_3ac0f1d_opens():
    summary, printed = load("release_3ac0f1d_summary.pickle")
    assert str(summary) == printed and list(summary.estimates) == list(summary.to_frame().index)


@pytest.mark.slow
def test_an_estimator_of_the_first_numbered_format_opens():
    """It has an areal term, a spline, dates and intervals as levels, and was fitted with weights by class."""
    classifier, columns, probabilities = load("estimator_1.pickle.gz")
    rows = pd.DataFrame(columns)
    assert_allclose(classifier.predict_proba(rows.assign(band=pd.cut(rows.Y, [0, 25, 50]))), probabilities, rtol=1e-4)
    assert_laid_out_as_today(classifier)


@pytest.mark.slow
def test_an_estimator_of_the_second_numbered_format_opens():
    """It has splines, a centred field and a fixed effect of sparse levels."""
    regressor, columns, moments, slopes = load("estimator_2.pickle.gz")
    assert_allclose(regressor.predict(pd.DataFrame(columns), return_std=True), moments, rtol=1e-4)
    assert regressor.reml and regressor.slopes_ == slopes
    assert regressor.summary().estimates["a"].item() == pytest.approx(slopes["a"], rel=1e-3)
    assert_laid_out_as_today(regressor)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*levels that training had not")
def test_an_estimator_of_the_third_numbered_format_opens():
    """It has terms in time, a surface, areas that persist, a computed factor, priors and a dispersion."""
    regressor, columns, moments, estimates = load("estimator_3.pickle.gz")
    assert_allclose(regressor.predict(pd.DataFrame(columns), return_std=True), moments, rtol=1e-4)
    assert regressor.summary().to_frame().estimate.to_dict() == pytest.approx(estimates, rel=1e-3)
    assert_laid_out_as_today(regressor)


def test_an_estimator_of_the_fourth_numbered_format_opens():
    regressor, p_values, means = load("estimator_4.pickle.gz")
    assert regressor.tests().p_value.to_dict() == pytest.approx(p_values, rel=1e-2, abs=0)
    assert regressor.marginal_means("kind").estimate.tolist() == pytest.approx(means, rel=1e-4)
    assert_laid_out_as_today(regressor)


def test_estimators_pickled_in_format_3_still_open():
    classifier, regressor, x, probabilities, moments = load("format_3.pickle")
    assert classifier.classes_.tolist() == ["no", "yes"]
    assert_allclose(classifier.predict_proba(x), probabilities, rtol=1e-4)
    assert_allclose(regressor.predict(x, return_std=True), moments, rtol=1e-4)


@pytest.mark.slow
def test_the_earliest_estimators_gain_all_that_a_new_fit_has():
    for old in (*load("format_3.pickle")[:2], load("format_4.pickle")[0], load("format_4_formula.pickle")[0]):
        assert_laid_out_as_today(old)
        assert np.ravel(old.intercept_)[-1] == pytest.approx(old.summary().estimates["Intercept"].item())


def test_a_hurdle_with_every_role_from_format_4_opens_and_is_saved_again():
    regressor, rows, moments = load("format_4.pickle")
    for each in (regressor, pickle.loads(pickle.dumps(regressor))):
        found = np.array(each.predict(rows, return_std=True))
        assert_allclose(found[:, 1:], np.array(moments)[:, 1:], rtol=1e-4)
        assert moments[1][0] < found[1, 0] < 1.1 * moments[1][0]  # A new level of a fixed effect has gained a spread.
    assert regressor.get_params()["formula"] is None and regressor.summary().num_rows == 30


def test_a_formula_saved_without_its_columns_ranges_predicts_as_it_did_and_gives_effects():
    regressor, rows, moments = load("format_4_formula.pickle")
    rows = pd.DataFrame(rows)
    assert_allclose(regressor.predict(rows, return_std=True), moments, rtol=1e-4)
    assert "C(year)[T.2021]" in regressor.summary().to_frame().index
    with pytest.raises(ValueError, match="Give points as at="):  # The model saw only a transform of it.
        regressor.effect("depth")
    curve = regressor.effect("depth", at={"depth": [30, 95]}, num_samples=200)
    assert curve.lower[0] > curve.upper[1]  # The truth is sin(depth / 20).
    regressor.model_.prediction_options = PredictionOptions(mean_uncertainty=True)
    assert np.mean(regressor.predict(rows, return_std=True)[1]) > np.mean(moments[1])


@pytest.mark.parametrize("name", ["slope", "unscaled", "saved_again"])
def test_an_unrecorded_unit_of_dates_follows_from_training_and_not_from_the_rows_asked_about(name):
    """Training is in 2020. The last two dates are in 1973 and in January 1970."""
    content, dates, expected = load("format_4_dates.pickle.gz")[name]
    old = pickle.loads(pickle.dumps(pickle.loads(content)))
    for k, unit in enumerate(["s", "ms", "ns", "us"]):
        assert_allclose(old.predict(pd.DataFrame({"t": dates[[k]].astype(f"M8[{unit}]")})), expected[k], rtol=1e-4)
    with pytest.raises(ValueError, match="1970-01-15.*did not record the unit of time"):
        old.predict(pd.DataFrame({"t": dates}))
    assert_allclose(old.predict(pd.DataFrame({"t": dates.astype("int64")})), expected, rtol=1e-4)


def test_an_unrecorded_unit_of_durations_is_refused():
    content, durations, expected = load("format_4_dates.pickle.gz")["durations"]
    with pytest.raises(ValueError, match="holds durations.*did not record the unit of time"):
        pickle.loads(content).predict(pd.DataFrame({"t": durations}))
    assert_allclose(pickle.loads(content).predict(pd.DataFrame({"t": durations.astype("int64")})), expected, rtol=1e-4)


def test_an_unfitted_estimator_gains_the_arguments_that_it_lacked():
    for kind, later in [(VecchiaGPClassifier, ["inference", "class_weight"]), (VecchiaGPRegressor, ["trials"])]:
        old = kind.__new__(kind)
        old.__setstate__({k: v for k, v in vars(kind()).items() if k not in ("formula", "device", *later)})
        assert old.get_params() == kind().get_params()
