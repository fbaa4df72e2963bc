"""Formulas on real data, beside published results."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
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


def test_a_helmets_noise_predicts_better_than_mgcvs(data_folder):
    """On the same ten folds, gaulss with 20 and 10 basis functions has a log score of −573.0. Its noise at time 5 is
    1.6 of our standard errors below ours, since its curve goes on falling where ours turns back to its trend."""
    rows, folds = pd.read_csv(data_folder / "mcycle.csv.gz"), np.arange(133) % 10
    crash, score = VecchiaGPRegressor(formula="accel ~ s(times)", dispersion_formula="~ s(times)"), 0.0
    for fold in range(10):
        left = rows[folds == fold]
        score += stats.norm(*crash.fit(rows[folds != fold]).predict(left, return_std=True)).logpdf(left.accel).sum()
    f = crash.fit(rows).model_(crash.model_inputs({"times": [5, 20, 30]}))
    gaps = (f.mean[:, 1] - (f.mean.new_tensor([0.77, 26.4, 30.7]) / crash.y_scale_).log()) / f.stddev[:, 1]
    print(score, gaps)
    assert score > -573 and gaps[1:].abs().max() < 1 and gaps[0].abs() < 2


@pytest.mark.parametrize("options", [{}, {"inference": "laplace", "reml": False}])
def test_salamanders_have_glmmtmbs_dispersion(options, data_folder):
    formulas = {"formula": "count ~ spp * mined + (1 | site)", "dispersion_formula": "~ DOY"}
    counts = VecchiaGPRegressor(family="negative_binomial", **formulas, **options)
    table = counts.fit(pd.read_csv(data_folder / "salamanders.csv.gz")).summary()
    slope, slack = table.to_frame().loc["dispersion: DOY"], 0.006 if options else 0.05
    assert table.log_likelihood == pytest.approx(-815.43, abs=slack)
    assert [slope.estimate, slope.std_error] == pytest.approx([-0.107, 0.155], abs=slack / 5)


def test_glasgows_admissions_have_the_published_slope(data_folder):
    borders = pd.read_csv(data_folder / "glasgow_borders.csv.gz").groupby("IZ.x")["IZ.y"].apply(list).to_dict()
    formula = "observed ~ jsa + price + pm10 + offset(log(expected)) + ar1(year) + areal(IZ, ar1=year)"
    fitted = VecchiaGPRegressor(formula=formula, family="poisson", adjacency=borders)
    slope = fitted.fit(pd.read_csv(data_folder / "glasgow.csv.gz")).summary().to_frame().loc["jsa"]
    print(slope)
    assert abs(slope.estimate - 0.067) < slope.std_error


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
