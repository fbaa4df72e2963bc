"""Real surveys from raw units. The full study is examples/benchmarks/surveys.py."""

import math

import pandas as pd
import pytest

from examples.benchmarks import surveys
from gpytorch_vecchia import fit
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood
from tests.models import objective


def test_cod_presence_agrees_with_sdmtmb(data_folder):
    """Within one of our standard errors."""
    frame = pd.read_csv(data_folder / "pcod.csv.gz")
    x = surveys.columns(frame, frame["depth_scaled"], frame["depth_scaled"] ** 2)
    model = surveys.SurveyGP(x, frame["present"], BernoulliLogitLikelihood()).double()
    assert fit(objective(model), progress=False).converged
    (spatial, yearly), mean = model.kernels[0].kernels, model.means[0]
    found = 2 * spatial.base_kernel.lengthscale, spatial.outputscale.sqrt(), yearly.outputscale.sqrt(), mean.bias
    published = [(49.96, 12), (1.91, 0.36), (0.95, 0.13), (1.37, 0.67), (-2.47, 0.27), (-1.83, 0.16)]
    for ours, (theirs, error) in zip((*found, *mean.weights), published, strict=True):
        assert ours.item() == pytest.approx(theirs, abs=error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")  # Quick fits are cut short.
def test_the_study_runs_and_tweedie_scores_as_gpboosts(data_folder, tmp_path):
    pytest.importorskip("gpboost")
    results = surveys.main([str(data_folder), "--quick", "--figures", str(tmp_path)])
    assert results["gpboost"][0] == pytest.approx(results["gpboost"][1], abs=0.03)
    assert all(map(math.isfinite, (*results["zeros"], *results["grades"]))) and len(list(tmp_path.glob("*.png"))) == 3
