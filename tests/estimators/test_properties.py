"""Random formulas on random tables: what must change nothing."""

import pickle

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpytorch_vecchia.estimators import VecchiaGPRegressor
from tests.estimators.test_formulas import table
from tests.kernels.test_areal import lattice

FIXED = ["a", "gear", "a:gear", "C(year)", "log(depth)", "poly(a, 2)", "scale(X)", "C(year // 4)", "bs(depth, df=4)"]
TERMS = [
    "(1 | g)",
    "(1 + a | g)",
    "(0 + a || h)",
    "s(depth)",
    "s(a, by=gear)",
    "s(a, k=4)",
    "s(X, by=a)",
    "te(a, depth)",
]
TERMS += ["field(X, Y)", "field(X, Y, by=gear)", "field(X, Y, ar1=year)", "ar1(year, by=g)", "rw(depth)", "areal(area)"]
TERMS += ["areal(area, ar1=year)", "areal(area, slope=a)"]


def check(fixed, terms, family, dispersion, seed):
    frame, rng = table(80, seed), np.random.default_rng(seed)
    frame["y"] = frame.y if family == "gaussian" else rng.negative_binomial(3, 3 / (3 + np.exp((frame.y - 45) / 4)))
    options = {"formula": " + ".join(["y ~ 1", *fixed, *terms]), "family": family, "dispersion_formula": dispersion}
    options |= {"adjacency": lattice(3)} if "areal" in options["formula"] else {}

    def predictions(training, new):
        return np.array(VecchiaGPRegressor(**options).fit(training).predict(new, return_std=True))

    fitted, new = VecchiaGPRegressor(**options).fit(frame), frame[:12].assign(g=["new", *frame.g[1:12]], a=frame.a / 2)
    expected, some = np.array(fitted.predict(new, return_std=True)), rng.permutation(12)[:4]
    assert_allclose(fitted.predict(new.iloc[some], return_std=True), expected[:, some], rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(new, return_std=True), expected, rtol=1e-6)
    rescaled = (
        each.assign(a=1000 * each.a, depth=each.depth / 50, X=each.X * 7, Y=each.Y * 7) for each in (frame, new)
    )
    for found in (predictions(frame.sample(frac=1, random_state=seed), new), predictions(*rescaled)):
        assert_allclose((found - expected) / expected[1], 0, atol=0.02)


def draws(count):
    options = settings(
        max_examples=count, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    parts = (st.lists(st.sampled_from(each), max_size=2, unique=True) for each in (FIXED, TERMS))
    choices = st.sampled_from(["gaussian", "negative_binomial"]), st.sampled_from([None, None, "~ gear"])
    return options(
        given(*parts, *choices, st.integers(0, 1000))(
            lambda fixed, terms, family, dispersion, seed: check(fixed, terms, family, dispersion, seed)
        )
    )


@pytest.mark.parametrize("count", [5, pytest.param(40, marks=pytest.mark.slow)])
def test_order_subsets_units_and_pickling_change_nothing(count):
    draws(count)()
