"""Formulas on real data, beside published results."""

import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import log_loss

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor

pytestmark = pytest.mark.slow


def test_the_lectures_have_lme4s_deviance(data_folder):
    lectures = VecchiaGPRegressor(formula="y ~ service + (1 | s) + (1 | d) + (1 | dept)")
    table = lectures.fit(pd.read_csv(data_folder / "insteval.csv.gz")).summary()
    print(-2 * table.log_likelihood)
    assert -2 * table.log_likelihood == pytest.approx(237_721.77, abs=2)


def test_lip_cancer_has_inlas_slope(data_folder):
    lips = pd.read_csv(data_folder / "scotland_lip.csv.gz")
    borders = {row.district: [int(each) for each in row.neighbours.split()] for row in lips.fillna("").itertuples()}
    formula = "cases ~ I(outdoor / 10) + offset(log(expected)) + areal(district)"
    fitted = VecchiaGPRegressor(formula=formula, family="poisson", adjacency=borders).fit(lips)
    print(fitted.intercept_, fitted.slopes_)
    assert [fitted.intercept_, *fitted.slopes_.values()] == pytest.approx([-0.222, 0.371], abs=0.05)


@pytest.mark.parametrize(
    ("name", "start"), [("dogfish", "catch_weight ~ offset(log(area_swept))"), ("pcod", "density ~ 1")]
)
def test_surveys_fit_with_a_smooth_and_yearly_fields(name, start, data_folder):
    hauls = pd.read_csv(data_folder / f"{name}.csv.gz")
    formula = f"{start} + C(year) + s(log(depth)) + field(X, Y) + field(X, Y, by=year)"
    survey = VecchiaGPRegressor(formula=formula, family="tweedie").fit(hauls)
    print(survey.n_iter_, survey.predict(hauls).mean() / hauls[start.split()[0]].mean())
    assert survey.converged_ and survey.predict(hauls).mean() == pytest.approx(hauls[start.split()[0]].mean(), rel=0.15)


def test_a_satellites_winds_persist(data_folder):
    """The bound is the log likelihood at ρ = 0.97 an hour. Another optimum, at ρ = 0, is about 100 below it."""
    winds = pd.read_csv(data_folder / "jason3.csv.gz")[::3][:2400]
    fitted = VecchiaGPRegressor(formula="windspeed ~ field(lon, lat, sphere=True, ar1=time / 3600)").fit(winds)
    assert fitted.summary().log_likelihood > -4412


def test_credit_scores_as_well_as_boosting_from_the_raw_table(data_folder):
    loans = pd.read_csv(data_folder / "credit.csv.gz")
    y, train = loans.pop("Status"), loans.index % 5 > 0
    categories = loans.astype({name: "category" for name in loans if loans[name].dtype.kind == "O"})
    ours, boosting = (
        log_loss(y[~train], each.fit(X[train], y[train]).predict_proba(X[~train]))
        for each, X in ((VecchiaGPClassifier(), loans), (HistGradientBoostingClassifier(random_state=0), categories))
    )
    print(ours, boosting)
    assert ours <= boosting
