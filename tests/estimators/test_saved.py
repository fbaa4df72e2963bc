import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose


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
