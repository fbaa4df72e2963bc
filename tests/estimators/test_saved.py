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
