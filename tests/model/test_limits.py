"""Absurd requests are refused at once, with the limit and a remedy."""

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import SoftmaxLikelihood

from gpytorch_vecchia import IterativeSolver, PredictionOptions, settings
from gpytorch_vecchia.estimators import VecchiaGPClassifier, VecchiaGPRegressor
from tests.models import Model, evaluate, make_model, rand


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize(("rows", "classes"), [(100_000, 100_000), (5000, 500), (100, 100), (60, 31)])
def test_identifiers_are_no_labels(rows, classes):
    classifier = VecchiaGPClassifier()
    with pytest.raises(ValueError, match=f"{classes:,} classes.*identifiers"):
        classifier.fit(np.random.default_rng(0).random((rows, 2)), np.arange(rows) % classes)
    assert not hasattr(classifier, "model_")


def test_the_rows_matrices_of_many_outputs_count_against_the_memory_limit():
    x, y = rand(3000, 2), torch.arange(3000) % 30
    with settings.memory_limit(10**7):
        with pytest.raises(MemoryError, match="30 outputs or classes in 3,000 rows"):
            VecchiaGPClassifier(multi_class="softmax").fit(x.numpy(), y.numpy())
        with pytest.raises(MemoryError, match="30 outputs or classes in 3,000 rows"):
            Model(x, y, SoftmaxLikelihood(30, 30))


def test_absurd_numbers_of_neighbours():
    with pytest.raises(ValueError, match="1,000 points on 999 neighbours.*Lower num_neighbors"):
        make_model(1000, num_neighbors=10**6, solver=IterativeSolver("vadu"))
    with pytest.raises(MemoryError, match="exact prior of 100,000 rows.*Lower num_neighbors"):
        make_model(100_000, num_neighbors=10**6)
    model = make_model(1000, solver=IterativeSolver("vadu"))
    model.num_neighbors = 10**6
    with pytest.raises(ValueError, match="too long"):
        evaluate(model)
    model.num_neighbors, model.prediction_options = 20, PredictionOptions(num_neighbors=999)
    with pytest.raises(ValueError, match="too long"):
        model.eval()(rand(2000, 2))
    model = make_model(10_000, num_neighbors=2)
    model.prediction_options = PredictionOptions(num_neighbors=10**6)
    with pytest.raises(MemoryError, match="all of 10,000 locations"):
        model.eval()(rand(2, 2))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "hurdle_poisson"])
def test_counts_beyond_the_digits_of_float64_are_refused(family):
    x = np.random.default_rng(0).random((50, 2))
    with pytest.raises(ValueError, match="row 0.*GammaLikelihood"):
        VecchiaGPRegressor(family=family).fit(x, np.round(1e15 * np.exp(x[:, 0])))


def test_the_mode_is_found_under_huge_counts():
    model = make_model(100, "poisson")
    model.set_train_data(targets=(1e11 * model.train_inputs[0][:, 0].exp()).round())
    assert evaluate(model).isfinite() and model.diagnostics.converged and model.diagnostics.newton_iterations < 30
