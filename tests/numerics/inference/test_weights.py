"""Without a noise or dispersion, whole-number weights equal repeated rows."""

import copy
import pickle

import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.utils.warnings import GPInputWarning
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, fit, standard_errors
from gpytorch_vecchia import likelihoods as ours
from tests.models import Model, evaluate, gradient, make_model, moments, objective, rand
from tests.numerics.inference.test_components import build
from tests.structured import rows

pytestmark = pytest.mark.usefixtures("either_form")


def weighted_and_repeated(model, counts):
    """With every point a neighbour, since a row of weight zero still has its place in the graph."""
    model.num_neighbors, model.solver = len(counts), CholeskySolver()
    (x,), y, repeated = model.train_inputs, model.train_targets, copy.deepcopy(model)
    repeated.set_train_data(x.repeat_interleave(counts, 0), y.repeat_interleave(counts, 0), strict=False)
    model.set_train_data(weights=counts)
    return model, repeated


def total(model):
    value = objective(model.train()).total(model(*model.train_inputs), model.train_targets).value
    return value, gradient(value, model)


def assert_equals_repeated_rows(model, x_test, tolerance=1e-6):
    pair = weighted_and_repeated(model, torch.randint(0, 5, (len(model.train_targets),)))
    assert_close(*((total(each), moments(each, x_test)) for each in pair), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("family", ["logit", "poisson", "users_own"])
def test_one_output(family):
    assert_equals_repeated_rows(make_model(40, family), rand(5, 2))


@pytest.mark.parametrize("family", ["gamma", "gaussian", "beta", "student_t", "negative_binomial"])
def test_a_likelihood_with_a_dispersion_can_ask_for_copies(family):
    model = make_model(40, family)
    model.likelihood.weights_are_copies = True
    assert_equals_repeated_rows(model, rand(5, 2))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_expectation_propagation(family):
    assert_equals_repeated_rows(make_model(40, family, inference="ep"), rand(5, 2), tolerance=2e-5)


class TwoParts(Model):
    def forward(self, x):
        return MultitaskMultivariateNormal.from_independent_mvns([super().forward(x), super().forward(2 * x)])


FAMILIES = {
    "binomial": lambda: ours.BinomialLogitLikelihood(9),
    "ordinal": lambda: ours.OrdinalLikelihood(4),
    "hurdle": lambda: ours.HurdleLikelihood(ours.PoissonLogLinkLikelihood()),
    "zero_inflated": lambda: ours.ZeroInflatedLikelihood(ours.PoissonLogLinkLikelihood()),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_mixed_and_ordered_responses(family):
    x, x_test, counts = rand(30, 2), rand(4, 2), torch.randint(0, 4, (30,))
    kind, shape = (TwoParts, (30, 2)) if family in ("hurdle", "zero_inflated") else (Model, (30,))
    y, results = FAMILIES[family]().double()(rand(*shape)).sample(), []
    for index, weights in ((torch.arange(30), counts), (torch.arange(30).repeat_interleave(counts), None)):
        options = {"num_neighbors": 30, "solver": CholeskySolver(), "weights": weights}
        model = kind(x[index], y[index], FAMILIES[family](), **options).double()
        results.append((total(model), moments(model, x_test)))
    assert_close(*results, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("kind", ["intercepts_and_slopes", "categorical"])
def test_groups_and_classes(kind):
    assert_equals_repeated_rows(build(kind, rows(30)), rows(4))


@pytest.mark.parametrize("inference", ["laplace", "ep"])
def test_fractions_and_huge_weights_have_the_gradient_of_their_value(inference):
    model = make_model(40, "gamma", inference=inference, solver=CholeskySolver(), weights=10 ** (5 * rand(40) - 2))
    slope, raw, sides = total(model)[1][0], model.likelihood.raw_concentration, []
    for step in (1e-4, -2e-4):
        raw.data += step
        sides.append(total(model)[0])
    assert model.diagnostics.converged
    assert_close(slope, (sides[0] - sides[1]) / 2e-4, rtol=1e-4, atol=0)


def test_the_objective_divides_by_the_rows_and_ignores_overflow_at_weight_zero():
    model = make_model(30, "poisson", weights=2 * (torch.arange(30) > 0))
    expected = total(model)[0] / 30
    model.mean_module.register_forward_hook(lambda _, __, mean: mean + 1e4 * (torch.arange(30) == 0))
    assert_close(evaluate(model), expected)


def test_fit_and_standard_errors_equal_those_of_repeated_rows():
    model, results = make_model(60, "poisson"), []
    for each in weighted_and_repeated(model, torch.randint(0, 4, (60,))):
        assert fit(objective(each), progress=False).converged
        results.append((each.covar_module.outputscale, standard_errors(objective(each))))
    assert_close(*results, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, -1, 1], "at least 0.*row 1"), ([1, 1], "one for each row"), ([0, 0, 0], "all zero"), ([1, 1, None], "NaN")],
)
def test_bad_weights_leave_the_model_as_it_was(weights, message):
    model = make_model(3, weights=[1, 2, 3])
    before = evaluate(model)
    with pytest.raises(ValueError, match=message):
        model.set_train_data(weights=weights)
    with pytest.raises(ValueError, match="weights has shape"):
        model.set_train_data(rand(4, 2), torch.ones(4), strict=False)
    assert_close(evaluate(model), before)


def test_weights_are_pickled_and_a_state_saved_with_others_is_noticed():
    model, x = make_model(30, weights=3 * rand(30)), rand(4, 2)
    expected, state = moments(model, x), model.state_dict()
    assert torch.equal(moments(pickle.loads(pickle.dumps(model)), x), expected)
    model.set_train_data(weights=torch.ones(30))
    assert not torch.allclose(moments(model, x), expected)
    with pytest.warns(GPInputWarning, match="different training data"):
        model.load_state_dict(state)
