"""The estimators and `fit` on rows that say little, and on ends that help nobody."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from linear_operator.utils.warnings import NumericalWarning
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import balanced_accuracy_score

from examples import common
from examples.benchmarks import sparse
from gpytorch_vecchia import EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood, fit, summary
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.models import Model, objective, ours


def table(family, share, n=300):
    data = sparse.simulate(family, share, n, 0)[0]
    return data.x.numpy(), data.y.numpy()


@pytest.mark.parametrize(
    ("family", "inference"),
    [
        *((family, "laplace") for family in ("gaussian", "lognormal")),
        *((family, "ep") for family in ("poisson", "tweedie", "hurdle_gamma", "hurdle_poisson")),
        *((family, "variational") for family in ("student_t", "hurdle_negative_binomial", "zero_inflated_poisson")),
    ],
)
@pytest.mark.filterwarnings("ignore:fit did not converge")
def test_the_default_inference_follows_the_family(family, inference):
    assert VecchiaGPRegressor(family=family, max_iter=0).fit(*table(family, 0.5, 40)).model_.inference == inference


def test_a_default_estimators_model_keeps_its_kind_under_laplaces_objective():
    fitted = VecchiaGPRegressor(family="poisson", coordinates=[0, 1]).fit(*table("poisson", 0.5, 150))
    model = pickle.loads(pickle.dumps(fitted)).model_
    assert (fitted.num_neighbors, model.num_neighbors, model.diagnostics.inference) == ("auto", 20, "ep")
    kinds = EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood
    own, other = (summary(kind(model.likelihood, model)).log_likelihood for kind in kinds)
    assert own == pytest.approx(other, abs=1e-4) and model.inference == "ep"
    model.inference = "ep"
    with pytest.raises(ValueError, match="use EPMarginalLogLikelihood"):
        LaplaceMarginalLogLikelihood(model.likelihood, model)
    with pytest.raises(ValueError, match="inference must be 'auto'"):
        fitted.set_params(inference="best").fit(*table("poisson", 0.5, 150))


def counts(inference):
    data = common.simulate(1, 500, 1)
    y = torch.poisson((1.5 * data.f_test - 1).exp())
    return Model(data.x_test, y, ours.PoissonLogLinkLikelihood(), common.matern(), inference=inference).double()


def test_ep_matches_the_total_where_laplace_does_not():
    fit(objective(laplace := counts("laplace")), progress=False)
    assert fit(objective(model := counts("ep")), progress=False).converged
    totals = [each.likelihood(each.eval()(*each.train_inputs)).mean.sum() for each in (laplace, model)]
    assert totals[0] > 1.05 * model.train_targets.sum() and abs(totals[1] / model.train_targets.sum() - 1) < 0.02


def test_mostly_censored_targets_get_their_noise():
    data, likelihood, _ = sparse.simulate("censored", 0.9, 400, 0)
    options = {"family": ours.CensoredGaussianLikelihood(likelihood.lower), "coordinates": [0, 1]}
    assert 0.3 < VecchiaGPRegressor(**options).fit(data.x.numpy(), data.y.numpy()).model_.likelihood.noise < 3


@pytest.mark.slow
def test_smooth_targets_of_many_inputs_get_more_neighbours():
    x = np.random.default_rng(0).random((900, 6))
    y = np.sin(3 * x).sum(1) + np.cos(4 * x[:, 0] * x[:, 1])
    kernel = ScaleKernel(RBFKernel())
    chosen = VecchiaGPRegressor(kernel).fit(x[:600], y[:600])
    with pytest.warns(NumericalWarning, match="20 neighbours are too few"):
        fixed = VecchiaGPRegressor(kernel, num_neighbors=20).fit(x[:600], y[:600])
    assert chosen.model_.num_neighbors > 20 == fixed.model_.num_neighbors
    assert_allclose(pickle.loads(pickle.dumps(chosen)).predict(x[600:]), chosen.predict(x[600:]), atol=1e-4)
    assert chosen.score(x[600:], y[600:]) > 0.99


def test_tweedie_on_counts_stops_and_its_remedies_work():
    x, y = table("negative_binomial", 0.3, 200)
    with pytest.warns(NumericalWarning, match="power is running to 1"):
        fitted = VecchiaGPRegressor(family="tweedie", coordinates=[0, 1]).fit(x, y)
    assert not fitted.converged_ and fitted.n_iter_ < 20
    bounded = ours.TweedieLikelihood(power_constraint=Interval(1.2, 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ended on its lower bound")
        assert all(fitted.set_params(family=each).fit(x, y).converged_ for each in ("negative_binomial", bounded))


@pytest.mark.slow
def test_a_field_that_stands_in_for_a_nugget_gets_one(data_folder):
    hauls = pd.read_csv(data_folder / "dogfish.csv.gz")
    x = hauls[["X", "Y"]].assign(year=hauls.year.astype(str), depth=np.log(hauls.depth), area=np.log(hauls.area_swept))
    estimator = VecchiaGPRegressor(family="tweedie", coordinates=["X", "Y"], linear=["year", "depth"], offset="area")
    low, high = np.quantile(estimator.fit(x, hauls.catch_weight).predict(x.assign(X=x.X + 3, depth=5.0)), [0.25, 0.75])
    assert estimator.converged_ and len(estimator.model_.covar_module.kernels) == 2 and high > 5 * low
    with pytest.warns(NumericalWarning, match="add a nugget"):
        estimator.set_params(kernel=common.matern()).fit(x, hauls.catch_weight)


def test_class_weights_tilt_the_probabilities():
    x, y = table("two classes", 0.9, 400)
    plain = VecchiaGPClassifier(coordinates=[0, 1]).fit(x, y)
    balanced, odds = clone(plain).set_params(class_weight="balanced").fit(x, y), (1 - y.mean()) / y.mean()
    ratios = [np.divide(*each.predict_proba(x).T[::-1]) for each in (plain, balanced)]
    assert ratios[1] == pytest.approx(odds * ratios[0])
    assert balanced_accuracy_score(y, balanced.predict(x)) > balanced_accuracy_score(y, plain.predict(x)) + 0.1
    assert (clone(plain).set_params(class_weight={0: 0}).fit(x, y).predict(x) == 1).all()
    for bad in ("even", {"cat": 2}, {1: -1}):
        with pytest.raises(ValueError, match="class_weight"):
            clone(plain).set_params(class_weight=bad).fit(x, y)


@pytest.mark.filterwarnings("ignore:The kernel ended")
def test_a_rare_class_among_many_gets_its_frequency():
    rng = np.random.default_rng(0)
    x = rng.random((1000, 2))
    y = (3 * np.sin(5 * x[:, :1] + np.arange(6)) + [0, 0, 0, 0, 0, -4] + rng.gumbel(size=(1000, 6))).argmax(1)
    predicted = VecchiaGPClassifier().fit(x, y).predict_proba(rng.random((2000, 2))).mean(0)
    assert (y == 5).mean() < 0.02 and predicted == pytest.approx(np.bincount(y) / 1000, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("family", sparse.FAMILIES)
def test_the_study_of_mostly_zeros(family):
    """Its hardest corner. `python -m examples.benchmarks.sparse` runs all of it."""
    arguments = ["--studies", "grid", "--families", family, "--rows", "300", "--shares", "0.95"]
    ((converged, ratio, cover),) = sparse.main(arguments)["grid"]
    assert (2 / 3 < ratio < 4 / 3 or not converged) and 0.9 < cover < 0.98


@pytest.mark.slow
def test_wine_and_iris():
    assert all(losses.mean() < 0.13 for losses in sparse.main(["--studies", "classes"])["classes"].values())


@pytest.mark.slow
def test_the_speed_study_runs(capsys):
    sparse.main(["--quick", "--studies", "speed", "--families", "poisson"])
    assert "three classes | variational" in capsys.readouterr().out
