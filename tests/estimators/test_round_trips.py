"""Whatever its terms and family, a saved estimator gives what the original gives."""

import copy
import io
import pickle
from itertools import cycle

import formulaic
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import PeriodicKernel, RBFKernel, ScaleKernel
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from gpytorch_vecchia.estimators.regressor import _FAMILIES
from gpytorch_vecchia.model.migration import estimators as migration
from tests.estimators.test_formulas import table
from tests.estimators.test_saved import predictions, unstable_modules


def through_torch(value):
    torch.save(value, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=False)


SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=4)
WAYS = {"pickle": lambda value: pickle.loads(pickle.dumps(value)), "deepcopy": copy.deepcopy, "torch": through_torch}
TERMS = [
    "scale(a) + center(X):gear",
    "bs(depth, df=4) + poly(a, 2)",
    "cr(X, df=3, constraints='center') + standardize(Y)",
    "C(year, contr.sum) + C(a > 3) + C(day)",
    "band + month",
    "(1 | g/h)",
    "(1 | day) + (1 | wait) + (1 | band:month)",
    "(1 + scale(a) | g)",
    "(1 + gear || g)",
    "s(log(depth))",
    "s(a, by=gear)",
    "s(day, period=100)",
    "field(X, Y, nu=1)",
    "field(X, Y, anisotropic=True)",
    "field(X, Y, sphere=True)",
    "field(X, Y, by=year)",
    "field(X, ar1=day)",
    "field(X, slope=a)",
    "areal(area)",
    "s(a, by=depth) + s(X, by=gear:h)",
    "day.dt.month + I(~cut & (a > 3))",
    "roles",
    "own kernel",
]
CLASSES = ["two classes", "softmax", "dirichlet", "ordinal"]
FAMILIES = [*_FAMILIES, *CLASSES]


def rows(n, seed):
    frame, rng = table(n, seed), np.random.default_rng(seed)
    frame["wait"] = pd.to_timedelta(30 * frame.h, unit="D")
    frame["day"] = pd.Timestamp("2021-03-01", tz="Europe/Oslo") + frame.wait
    frame["month"] = pd.period_range("2020-01", periods=2, freq="M")[np.arange(n) % 2].astype("category")
    return frame.assign(band=pd.cut(frame.Y, [0, 25, 50]), tries=9, cut=rng.integers(4, size=n) // 3, e=rng.random(n))


def targets(family, frame):
    if family == "beta":
        return frame.y / 100
    counts = (frame.y - frame.y.min()).clip(upper=9).round()
    if family in CLASSES:
        return pd.qcut(frame.y, 2 if family == "two classes" else 3, labels=False)
    return counts if any(word in family for word in ("poisson", "binomial", "hurdle", "tweedie")) else frame.y / 50


def fitted(term, family, weighted, block_size):
    frame, options = rows(30, 0), {"max_iter": 1, "block_size": block_size, "num_neighbors": 5}
    own = {"trials": "tries"} if family in ("binomial", "beta_binomial") else {}
    own |= {"censored": "cut"} if family in ("censored_gaussian", "weibull") else {}
    columns = list(frame)
    if term == "roles":
        options |= {"coordinates": ["X", "Y"], "linear": ["day", "band"], "groups": "g"}
        columns = ["X", "Y", "day", "band", "g", "gear", "a", *own.values()]
    elif term == "own kernel":
        options["kernel"], columns = ScaleKernel(RBFKernel() * PeriodicKernel()), ["X", *own.values()]
    else:
        options["formula"] = f"~ {term}" + " + offset(e / 10)" * (family not in CLASSES)
        options["adjacency"] = {k: [(k + 1) % 9, (k - 1) % 9] for k in range(9)} if "areal" in term else None
        own |= {"zero_formula": "~ scale(depth)"} if family.startswith("hurdle") and weighted else {}
    if family in CLASSES:
        estimator = VecchiaGPClassifier(multi_class=family.replace("two classes", "auto"), **options)
    else:
        estimator = VecchiaGPRegressor(family=family, **options, **own)
    weights = 0.5 + frame.e if weighted else None
    return estimator.fit(frame[columns], targets(family, frame), sample_weight=weights), frame[columns][::8]


def with_every_term_and_family(test):
    for k, (term, family, way) in enumerate(zip(TERMS, cycle(FAMILIES), cycle(WAYS))):
        test = example(term, family, way, k % 2 == 1, 16 if k % 7 == 6 else None)(test)
    assert len(TERMS) >= len(FAMILIES)
    return test


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")  # The fits take one step.
@SEEDED
@with_every_term_and_family
@given(*map(st.sampled_from, (TERMS, FAMILIES, list(WAYS))), st.booleans(), st.sampled_from([None, 16]))
def test_a_saved_estimator_is_the_same(term, family, way, weighted, block_size):
    original, new = fitted(term, family, weighted, block_size)
    assert not unstable_modules(pickle.dumps(original))
    loaded = WAYS[way](original)
    assert_allclose(predictions(loaded, new), predictions(original, new), rtol=1e-3, atol=1e-6)
    assert (loaded.intercept_, loaded.slopes_) == (original.intercept_, original.slopes_)
    assert (loaded.model_.inference, loaded.model_.block_size) == (original.model_.inference, block_size)
    assert vars(loaded).keys() == vars(original).keys() and not loaded.model_.training
    assert torch.equal(loaded.model_inputs(new), original.model_inputs(new))


@pytest.mark.slow
def test_a_saved_estimator_gives_the_same_table_effects_and_totals():
    frame, borders = rows(40, 0), {k: [(k + 1) % 9, (k - 1) % 9] for k in range(9)}
    original = VecchiaGPRegressor(formula="y ~ poly(a, 2) + (1 | day) + areal(area)", adjacency=borders).fit(frame)
    loaded, draws = through_torch(original), {"num_samples": 20, "seed": 0, "parameter_uncertainty": False}
    for result in (
        lambda each: each.summary().to_frame(),
        lambda each: pd.DataFrame(each.effect("a")),
        lambda each: pd.DataFrame(each.effect("day", **draws)),
        lambda each: each.aggregate(frame, by="gear", **draws).to_frame(),
    ):
        pd.testing.assert_frame_equal(result(loaded), result(original), rtol=1e-4)


def test_a_newer_format_is_refused_before_its_classes_are_looked_up(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(migration, "FORMAT_VERSION", migration.FORMAT_VERSION + 1)
        content = pickle.dumps(VecchiaGPRegressor(RBFKernel())).replace(b"RBFKernel", b"NewKernel")
    with pytest.raises(ValueError, match=r"format version \d+, and this release reads up to \d+. Upgrade"):
        pickle.loads(content)


@pytest.mark.slow
def test_another_formulaic_must_compute_the_same_columns(monkeypatch):
    frame = table(20)
    content = pickle.dumps(original := VecchiaGPRegressor(formula="y ~ center(a) + gear").fit(frame))
    monkeypatch.setattr(formulaic, "__version__", "99")
    assert_allclose(pickle.loads(content).predict(frame[:2]), original.predict(frame[:2]))
    monkeypatch.setitem(formulaic.transforms.TRANSFORMS, "center", lambda x: x - x.mean())  # It has lost the state.
    with pytest.raises(ValueError, match="99 computes other columns"):
        pickle.loads(content)
