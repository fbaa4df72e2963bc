"""Pickles follow `map_location`. The meta device stands in for the other one."""

import io
import pickle

import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from torch.testing import assert_close

from gpytorch_vecchia import IterativeSolver, PredictionOptions
from gpytorch_vecchia.backends import Pattern
from gpytorch_vecchia.likelihoods import PoissonLogLinkLikelihood, ResponseDistribution
from gpytorch_vecchia.model.engine import Engine
from gpytorch_vecchia.numerics.operators.base import FramedOperator
from gpytorch_vecchia.numerics.operators.system import SystemLinearOperator
from gpytorch_vecchia.numerics.operators.vecchia import _LazyCholesky
from tests.models import make_model, make_precision, rand
from tests.numerics.inference.test_components import build
from tests.structured import rows

pytestmark = pytest.mark.usefixtures("sparse")


def precision():
    return make_precision(30).detach()


def laplace():
    return precision().add_diagonal(rand(30))


def stacked():
    """The posterior precision of three components, whose pattern is a stack and whose weights are in cells."""
    model = build("intercepts_and_slopes", rows(30), num_neighbors=4, solver=IterativeSolver("zirc"))
    with torch.no_grad():
        evidence = Engine(model).evidence(model(*model.train_inputs), model.likelihood, model.train_targets)
    system = evidence.mode.system.sparse
    assert len(system.precision.pattern.parts) > 1
    return SystemLinearOperator.in_layout(system.precision, system.weights, model.solver, 0)


def lazy_cholesky():
    covariance = precision().inverse()
    return _LazyCholesky(*covariance._args, **covariance._kwargs, of_inverse=True)


OPERATORS = {
    "precision": precision,
    "covariance": lambda: precision().inverse(),
    "batch": lambda: precision().expand(2, 30, 30),
    "root": lambda: precision().root_decomposition().root,
    "cholesky": lazy_cholesky,
    "laplace": laplace,
    "inverse": lambda: laplace().inverse(),
    "covariance_form": lambda: laplace().covariance_form(),
    "preconditioner": lambda: laplace()._preconditioner()[1],
    "wide_root": lambda: laplace()._root(),
    "stacked": stacked,
    "stacked_inverse": lambda: stacked().inverse(),
}


def reloaded(value, device):
    torch.save(value, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, map_location=device, weights_only=False)


def contents(value):
    """The objects that a pickle of `value` holds, down to its tensors."""
    found = []

    class Recorder(pickle.Pickler):
        def persistent_id(self, part):
            found.append(part)
            return "tensor" if isinstance(part, torch.Tensor) else None

    Recorder(io.BytesIO()).dump(value)
    return found


def assert_follows_map_location(value):
    assert not [part for part in contents(value) if isinstance(part, torch.device)]
    parts = contents(loaded := reloaded(value, "meta"))
    patterns = [part for part in parts if isinstance(part, Pattern)]
    tensors = [part for part in parts if isinstance(part, torch.Tensor)] + [each.neighbors for each in patterns]
    assert {part.device.type for part in tensors + patterns} == {"meta"}
    return loaded


@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name):
    operator = OPERATORS[name]()
    x = rand(operator.size(-1), 2)
    product = operator @ x  # Fills the caches.
    assert assert_follows_map_location(operator).device.type == "meta"
    loaded = reloaded(operator, "cpu")
    assert_close(loaded @ x, product)
    if isinstance(operator, FramedOperator):
        assert list(map(len, loaded.frame.pattern.parts)) == list(map(len, operator.frame.pattern.parts))


@pytest.mark.parametrize("condition_on", ["observed", "all"])
@pytest.mark.parametrize("kind", ["one_field", "intercepts_and_slopes", "categorical"])
def test_predictions_and_responses(kind, condition_on):
    x, options = rows(30), {"num_neighbors": 4, "solver": IterativeSolver("zirc")}
    model = make_model(x, **options) if kind == "one_field" else build(kind, x, **options)
    model.prediction_options = PredictionOptions(condition_on=condition_on)
    with torch.no_grad():
        latent = model.eval()(rows(3))
        response = model.likelihood(latent)
        assert_follows_map_location(response)
        assert_follows_map_location(latent.lazy_covariance_matrix)
        assert_close(reloaded(latent, "cpu").covariance_matrix, latent.covariance_matrix)
        assert_close(reloaded(response, "cpu").mean, response.mean)
    assert not [part for part in contents(model) if isinstance(part, torch.device)]


def test_a_prediction_that_used_a_cholesky_factor_pickles():
    latent = build("intercepts_and_slopes", rows(30), num_neighbors=4).eval()(rows(3))
    expected = latent.covariance_matrix
    assert_close(reloaded(latent, "cpu").covariance_matrix, expected)


def test_a_stacked_operator_moves_whole():
    moved = stacked().to("meta")
    assert {part.device.type for part in contents(moved) if isinstance(part, torch.Tensor | Pattern)} == {"meta"}
    assert len(moved.frame.pattern.parts) > 1


def test_the_device_in_an_earlier_responses_pickle_is_ignored():
    response = ResponseDistribution(PoissonLogLinkLikelihood(), MultivariateNormal(3 * rand(4), rand(4).diag()))
    expected = response.quantile([0.1, 0.9])
    response._device = torch.device("cuda:7")
    assert_close(reloaded(response, "cpu").quantile([0.1, 0.9]), expected)


def test_a_pattern_as_earlier_releases_pickled_it():
    pattern = precision().frame.pattern

    class Earlier:
        def __reduce__(self):
            return Pattern, (pattern.host, torch.device("cpu"), pattern.offset, pattern.landmarks)

    assert torch.equal(reloaded(Earlier(), "cpu").neighbors, pattern.neighbors)
