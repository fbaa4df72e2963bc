"""The table of models against leave-one-out by dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from gpytorch_vecchia import LaplaceMarginalLogLikelihood, compare
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.estimators.test_formulas import same, table


def left_out_scores(fitted, frame, design):
    """At the fitted variances, with the coefficients learned anew without each row."""
    listed = fitted.summary().to_frame().estimate
    prior = listed.get("(1 | g) sd", 0) ** 2 * same(frame.g) + listed["residual sd"] ** 2 * np.eye(len(frame))
    precision = np.linalg.inv(prior + 1e7 * design @ design.T)
    return stats.norm.logpdf(precision @ frame.y / precision.diagonal(), scale=precision.diagonal() ** -0.5)


def test_it_has_dense_leave_one_out_and_the_summarys_aic():
    frame, line = table(), np.column_stack([np.ones(60), table().a])
    designs = {"1": line[:, :1], "a": line, "a + (1 | g)": line}
    fits = {name: VecchiaGPRegressor(formula=f"y ~ {name}").fit(frame) for name in designs}
    found = compare(fits)
    scores = np.array([left_out_scores(fits[name], frame, designs[name]) for name in found.index])
    aic = np.array([fits[name].summary().aic for name in found.index])
    assert_allclose(found.loo, scores.sum(1), atol=0.02)
    assert_allclose(found.delta_loo, scores.sum(1).max() - scores.sum(1), atol=0.02)
    assert_allclose(found.delta_loo_error, (scores[0] - scores).std(1, ddof=1) * 60**0.5, atol=0.01)
    assert_allclose(found[["aic", "delta_aic"]], np.column_stack([aic, aic - aic.min()]))
    assert found.delta_loo.is_monotonic_increasing and found.parameters.sort_index().tolist() == [2, 3, 4]


def test_families_are_compared_in_the_targets_own_units():
    frame = table(200).assign(y=np.random.default_rng(0).lognormal(5, 1, 200))
    fits = [VecchiaGPRegressor(formula="y ~ 1", family=family).fit(frame) for family in ("gaussian", "lognormal")]
    found = compare(fits)
    densities = stats.lognorm(*stats.lognorm.fit(frame.y, floc=0)), stats.norm(*stats.norm.fit(frame.y))
    assert found.index.tolist() == [1, 0] and found.delta_loo[0] > 3 * found.delta_loo_error[0]
    assert_allclose(found.log_likelihood, [each.logpdf(frame.y).sum() for each in densities], atol=0.01)
    assert ((found.log_likelihood - found.loo).between(0.5, 1.5)).all()  # The mean's one coefficient is left out too.
    model = fits[1].model_
    own = compare([model, LaplaceMarginalLogLikelihood(model.likelihood, model)])
    assert_allclose(own[["aic", "loo"]], [found.loc[1, ["aic", "loo"]]] * 2)


def test_ordered_classes_are_compared_with_unordered_ones():
    frame = table(150)
    grades = np.digitize(frame.a + np.random.default_rng(0).logistic(size=150), [2, 4])
    frame["grade"] = pd.Categorical.from_codes(grades, ["low", "fair", "high"], ordered=True)
    fits = {kind: VecchiaGPClassifier(formula="grade ~ a", multi_class=kind).fit(frame) for kind in ("ordinal", "auto")}
    for kind, loo in compare(fits).loo.items():
        chances = fits[kind].predict_proba(frame)[np.arange(150), fits[kind].classes_.searchsorted(frame.grade)]
        assert 0 < np.log(chances).sum() - loo < 10


@pytest.mark.slow
def test_weights_that_divide_the_noise_belong_to_the_model_and_copies_to_the_data():
    frame, weights = table(), np.linspace(0.5, 5, 60)
    design = np.column_stack([np.ones(60), frame.a])
    fits = [VecchiaGPRegressor(formula="y ~ a").fit(frame, sample_weight=each) for each in (weights, None)]
    slopes = np.linalg.lstsq(design * weights[:, None] ** 0.5, frame.y * weights**0.5)[0]
    noise = np.mean(weights * (frame.y - design @ slopes) ** 2) / weights
    precision = np.linalg.inv(np.diag(noise * 60 / 58) + 1e7 * design @ design.T)  # Predictions use REML's noise.
    scores = stats.norm.logpdf(precision @ frame.y / precision.diagonal(), scale=precision.diagonal() ** -0.5)
    expected, found = stats.norm.logpdf(frame.y, design @ slopes, noise**0.5).sum(), compare(fits).loc[0]
    assert_allclose([found.log_likelihood, fits[0].summary().log_likelihood], expected, atol=1e-3)
    assert found.loo == pytest.approx(scores.sum(), abs=0.02)
    counts = VecchiaGPRegressor(formula="h ~ a", family="poisson")
    with pytest.raises(ValueError, match="weight their rows differently"):
        compare([clone(counts).fit(frame, sample_weight=each) for each in (weights, None)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The range of the field")
def test_only_fitted_models_of_the_same_rows_are_compared():
    frame = table()

    def fitted(rows, **options):
        return VecchiaGPRegressor(formula="y ~ a").fit(rows, **options)

    for other, message in [
        (fitted(frame[1:]), "'a' and 'b' have 60 and 59 rows"),
        (fitted(frame[::-1]), "another order"),
        (fitted(frame.assign(y=frame.y * 2)), "different targets"),
        (VecchiaGPRegressor(formula="y ~ field(X)", block_size=30).fit(frame), "blocks of different sizes"),
        (VecchiaGPRegressor(), "not fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare({"a": fitted(frame), "b": other})
    with pytest.raises(ValueError, match="multi_class='softmax'"):
        compare([VecchiaGPClassifier(formula="h ~ a", multi_class="dirichlet").fit(frame)])
    for wrong in ([], fitted(frame), [1]):
        with pytest.raises(TypeError, match="compare takes"):
            compare(wrong)
