"""Tables as they come: each gives the clean table's result, or a message that names the column."""

import datetime

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from gpytorch_vecchia.kernels import GroupKernel
from tests.estimators.test_formulas import table
from tests.models import evaluate, make_model, rand


def estimators(column, role="linear"):
    formula = {"linear": f"~ {column}", "groups": f"~ (1 | {column})"}[role]
    return VecchiaGPRegressor(**{role: column}), VecchiaGPRegressor(formula=formula)


@pytest.mark.parametrize("way", [0, 1])
def test_dates_and_durations_are_days_in_any_unit_or_zone(way):
    days = np.arange(0, 400, 10)
    y, dates = 0.01 * days + np.sin(days), pd.Series(np.datetime64("2020-01-01") + days).astype("M8[s]")
    zoned, spans = dates.dt.tz_localize("UTC"), pd.Series(days.astype("m8[D]"))
    for training, others in [
        (dates, [dates.astype("M8[ns]"), dates.dt.date, dates.dt.to_period("D")]),
        (zoned, [zoned.dt.tz_convert("Asia/Tokyo")]),
        (spans, [spans.astype("m8[us]"), pd.Series([datetime.timedelta(int(day)) for day in days], dtype=object)]),
    ]:
        fitted = estimators("t")[way].fit(training.to_frame("t"), y)
        expected = fitted.predict(training.to_frame("t"))
        assert fitted.slopes_["t"] == pytest.approx(np.polyfit(days, y, 1)[0], rel=1e-3)
        for frame in [*(other.to_frame("t") for other in others), polars.DataFrame({"t": training.tolist()})]:
            assert_allclose(fitted.predict(frame), expected)
        for wrong in (training.mask(days == 10), pd.Series(days), dates if training is zoned else zoned):
            with pytest.raises(ValueError, match="Column 't'"):
                fitted.predict(wrong.to_frame("t"))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda cells: cells.astype(object).mask(cells.index == 7, "-"),
        lambda cells: cells.astype(str).mask(cells.index == 7, "see notes"),
        lambda cells: cells.astype(str).str.replace(".", ","),
        lambda cells: (cells * 1000).map("{:,.0f}".format),
        lambda cells: (cells > 200).astype(int).astype(str).mask(cells.index == 7, "?"),
        lambda cells: pd.to_datetime(cells.round(), unit="D").dt.strftime("%d/%m/%Y"),
    ],
)
def test_spoilt_numbers_are_refused_by_name(spoil):
    frame = table()
    for estimator in (*estimators("depth"), VecchiaGPRegressor()):
        with pytest.raises(ValueError, match="Column 'depth' (looks numeric|holds dates as text)"):
            estimator.fit(spoil(frame.depth.round(1)).to_frame(), frame.y)


def test_plain_numbers_as_text_are_numbers():
    frame = table()
    for estimator in estimators("a"):
        expected = estimator.fit(frame[["a"]], frame.y).slopes_
        assert estimator.fit(frame[["a"]].astype(str), frame.y).slopes_ == pytest.approx(expected)
        with pytest.raises(ValueError, match="'a' holds 20 whole numbers as text"):
            estimator.fit(pd.DataFrame({"a": [f"{k % 20}\u00a0" for k in range(60)]}), frame.y)


@pytest.mark.parametrize("way", [0, 1])
def test_labels_match_whatever_their_type_case_or_spaces(way):
    frame = table().assign(h=lambda rows: rows.h + 2**60)
    fitted = estimators("h", "groups")[way].fit(frame[["h"]], frame.y)
    expected = fitted.predict(frame[["h"]])
    assert len(np.unique(expected.round(6))) == 3
    assert_allclose(fitted.predict(frame[["h"]].astype(str)), expected)
    with pytest.raises(ValueError, match="'h' has labels too large"):
        fitted.predict(frame[["h"]].astype(float))
    for role in ("linear", "groups"):
        fitted = estimators("g", role)[way].fit(frame[["g"]], frame.y)
        with pytest.warns(UserWarning, match="'g' has labels that differ from training's"):
            found = fitted.predict((frame.g.str.upper() + " ").to_frame())
        assert_allclose(found, fitted.predict(frame[["g"]]))
        with pytest.raises(ValueError, match="'P' and 'p'.*categorical dtype"):
            fitted.fit(mixed := frame[["g"]].assign(g=["P", *frame.g[1:]]), frame.y)
        with pytest.raises(ValueError, match=r"'p' and 'p\.'"):
            fitted.fit(frame[["g"]].assign(g=["p.", *frame.g[1:]]), frame.y)
    with pytest.warns(UserWarning, match="'P' and 'p'.*count as two"):
        assert len(np.unique(fitted.fit(mixed.astype("category"), frame.y).model_inputs(mixed))) == 7


def test_a_model_of_ones_own_refuses_levels_that_merge():
    with pytest.raises(ValueError, match="one and the same"):
        evaluate(make_model(2.0**60 * rand(20, 1), kernel=GroupKernel()))


@pytest.mark.parametrize("convert", [list, pd.Series, pd.Categorical, lambda y: np.array(y, object)])
@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_missing_class_label_is_refused(convert, gap):
    with pytest.raises(ValueError, match="missing value.*in row 2|contains NaN"):
        VecchiaGPClassifier().fit(np.arange(5.0)[:, None], convert(["a", "b", gap, "a", "b"]))


def test_without_roles_text_and_gaps_are_used():
    frame, rng = table(500), np.random.default_rng(3)
    site, gap = rng.integers(30, size=500), rng.random(500) < 0.2
    X = pd.DataFrame({"a": frame.a.mask(gap), "gear": frame.gear.mask(frame.h == 0), "site": [f"s{k}" for k in site]})
    f = np.where(gap, 3, np.sin(frame.a) * np.where(X.gear == "net", 1, -1)) + rng.normal(size=30)[site] + X.gear.isna()
    fitted = VecchiaGPRegressor().fit(X[:400], f[:400] + 0.1 * rng.normal(size=400))
    assert (fitted.predict(X[400:]) - f[400:]).std() < 0.4
    assert np.isfinite(fitted.predict(X[:2].assign(a=None, gear="other", site=None))).all()


def test_columns_whose_labels_are_not_text_are_never_swapped():
    frame = pd.DataFrame(np.random.default_rng(0).random((8, 2)), columns=[2020, 2021])
    fitted = VecchiaGPRegressor(linear=[0, 1]).fit(frame, frame[2020] + np.arange(8) % 2)
    assert_allclose(fitted.predict(pd.DataFrame(frame.to_numpy())), fitted.predict(frame))
    for other in (frame[[2021, 2020]], frame.rename(columns={2020: 2022})):
        with pytest.raises(ValueError, match="but training had"):
            fitted.predict(other)


@pytest.mark.filterwarnings("ignore:fit did not converge")
def test_coordinates_that_float32_has_merged_are_refused():
    plot = pd.DataFrame(20 * np.random.default_rng(0).random((100, 2)), columns=["east", "north"]).assign(y=range(100))
    estimator = VecchiaGPRegressor(formula="y ~ field(east, north)", max_iter=0)
    for dtype in ("float32", "Float32"):
        with pytest.raises(ValueError, match=r"Column 1 of .*'north'.*nearby points merge"):
            estimator.fit((plot + [0, 5e6, 0]).astype(dtype))
    assert estimator.fit(plot.astype("float32")).n_features_in_ == 3
