import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpytorch_vecchia import PredictionOptions


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_pickled_in_format_3_still_open():
    """The file holds their predictions too. Never regenerate it: add another for a new format."""
    saved = (Path(__file__).parent / "saved" / "format_3.pickle").read_bytes()
    classifier, regressor, x, probabilities, moments = pickle.loads(saved)
    assert classifier.classes_.tolist() == ["no", "yes"]
    assert_allclose(classifier.predict_proba(x), probabilities, rtol=1e-4)
    assert_allclose(regressor.predict(x, return_std=True), moments, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_hurdle_with_every_role_from_format_4_opens_and_is_saved_again():
    regressor, rows, moments = pickle.loads((Path(__file__).parent / "saved" / "format_4.pickle").read_bytes())
    for each in (regressor, pickle.loads(pickle.dumps(regressor))):
        assert_allclose(each.predict(rows, return_std=True), moments, rtol=1e-4)
    assert regressor.get_params()["formula"] is None and regressor.summary().num_rows == 30


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_formula_saved_without_its_columns_ranges_predicts_as_it_did_and_gives_effects():
    regressor, rows, moments = pickle.loads((Path(__file__).parent / "saved" / "format_4_formula.pickle").read_bytes())
    rows = pd.DataFrame(rows)
    assert_allclose(regressor.predict(rows, return_std=True), moments, rtol=1e-4)
    assert "C(year)[T.2021]" in regressor.summary().to_frame().index
    with pytest.raises(ValueError, match="Give points as at="):
        regressor.effect("depth")
    curve = regressor.effect("depth", at={"depth": [30, 95]}, num_samples=200)
    assert curve.lower[0] > curve.upper[1]  # The truth is sin(depth / 20).
    regressor.model_.prediction_options = PredictionOptions(mean_uncertainty=True)
    assert np.mean(regressor.predict(rows, return_std=True)[1]) > np.mean(moments[1])
