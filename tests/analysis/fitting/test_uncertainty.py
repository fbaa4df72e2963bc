import copy

import gpytorch
import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.testing import assert_close

from gpytorch_vecchia import fit, standard_errors, summary
from gpytorch_vecchia.analysis.fitting.information import average_information
from gpytorch_vecchia.analysis.fitting.problem import Problem
from gpytorch_vecchia.analysis.uncertainty.curvature import differences
from tests.analysis.fitting.test_bad_ends import Covariates
from tests.models import K, Model, gradient, make_model, matern, moments, objective, rand
from tests.reference import DenseLaplace


def fitted(columns, prior=None, zero_where=None):
    x = torch.cat([rand(len(columns), 2), columns], 1)
    torch.manual_seed(1)
    model = make_model(x[:, :2], "poisson", matern(active_dims=[0, 1]), mean=Covariates(columns.shape[1]))
    model.set_train_data(x, model.train_targets * (1 if zero_where is None else ~zero_where), strict=False)
    if prior is not None:
        model.mean_module.register_prior("prior", gpytorch.priors.NormalPrior(0.0, prior), "weights")
    fit(objective(model), progress=False)
    return model, standard_errors(objective(model))


@pytest.mark.parametrize(
    ("extend", "unidentified", "bias_too"),
    [
        (lambda z: z[:, 0], [0, 3], False),
        (lambda z: 0 * z[:, 0], [3], False),
        (lambda z: 0 * z[:, 0] + 7, [3], True),
        (lambda z: 1e3 * z[:, 0] - z[:, 1], [0, 1, 3], False),
    ],
)
@pytest.mark.slow
def test_coefficients_that_are_not_identified_have_infinite_errors_and_the_rest_keep_theirs(
    extend, unidentified, bias_too
):
    z = rand(300, 3)
    state = torch.get_rng_state()
    errors = fitted(torch.cat([z, extend(z)[:, None]], 1))[1]
    torch.set_rng_state(state)
    expected = fitted(z)[1]
    assert errors["mean_module.weights"].flatten().isinf().nonzero()[:, 0].tolist() == unidentified
    assert errors["mean_module.bias"].isinf().item() == bias_too
    assert_close(errors["mean_module.weights"][2], expected["mean_module.weights"][2], rtol=0.02, atol=0)


@pytest.mark.slow
def test_a_prior_identifies_an_empty_column():
    errors = fitted(torch.cat([rand(200, 1), torch.zeros(200, 1)], 1), prior=3.0)[1]
    assert errors["mean_module.weights"][1].item() == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_a_level_with_zero_counts_only_has_the_error_of_its_plateau():
    level = torch.arange(300) < 25
    model, errors = fitted(torch.stack([rand(300), level.double()], 1), zero_where=level)
    expected_counts = moments(model, model.train_inputs[0][level])[0].exp().sum()
    assert errors["mean_module.weights"][1].item() == pytest.approx(expected_counts.rsqrt().item(), rel=0.15)
    assert errors["mean_module.weights"][1] > 10 > 1 > errors["mean_module.weights"][0]


def test_standard_errors_match_the_dense_hessian():
    model, x = make_model(45, "gamma", num_neighbors=45), rand(3, 2)
    fit(objective(model), progress=False)
    before, errors = moments(model, x), standard_errors(objective(model))
    assert not model.training and torch.equal(moments(model, x), before)
    raw = parameters_to_vector(model.parameters()).detach()

    def slope(values):
        vector_to_parameters(values, model.parameters())
        return -45 * gradient(DenseLaplace(model).value, model)

    hessian = torch.stack([slope(raw + step) - slope(raw - step) for step in 1e-4 * torch.eye(4)]) / 2e-4
    expected = hessian.inverse().diagonal().sqrt() * torch.where(torch.arange(4) == 1, 1, raw.sigmoid())
    assert list(errors)[:2] == ["likelihood.concentration", "mean_module.constant"]
    assert_close(torch.cat([error.flatten() for error in errors.values()]), expected, rtol=0.01, atol=0)


def test_the_period_of_many_cycles_has_the_error_of_a_sinusoids():
    x = 120 * rand(150, 1)
    torch.manual_seed(0)
    kernel, phases = K.ScaleKernel(K.PeriodicKernel()), 2 * torch.pi * x[:, 0]
    kernel.base_kernel.period_length = 1.0
    model = Model(x, phases.sin() + 0.2 * torch.randn(150), gpytorch.likelihoods.GaussianLikelihood(), kernel).double()
    model.num_neighbors = 150
    fit(objective(model), progress=False)
    expected = model.likelihood.noise.sqrt() / ((phases - phases.mean()) * phases.cos()).norm()
    error = standard_errors(objective(model))["covar_module.base_kernel.period_length"]
    assert error.item() == pytest.approx(expected.item(), rel=0.05)


def test_the_means_coefficients_take_no_evaluations():
    model = make_model(rand(200, 12), "gamma", matern(active_dims=[0, 1]), mean=Covariates(10))
    problem = Problem(objective(model))
    coordinates = problem.coordinates()
    rows, _ = differences(problem, coordinates, problem.evaluate(coordinates, coordinates.start))
    assert rows.shape == (3, 14) and problem.evaluations == 1 + 2 * 3


def test_the_average_information_is_that_of_a_dense_gaussian_model():
    model = make_model(40, "gaussian", num_neighbors=40)
    (x,), y, problem = model.train_inputs, model.train_targets, Problem(objective(model))
    coordinates = problem.coordinates()
    found = average_information(problem, coordinates, problem.evaluate(coordinates, coordinates.start))

    def covariance(logs):
        r = 3**0.5 * torch.cdist(x, x) / logs[2].exp()
        return logs[1].exp() * (1 + r) * (-r).exp() + logs[0].exp() * torch.eye(40)

    logs = torch.tensor([0.1, 1.2, 0.3]).double().log()
    inverse = covariance(logs).inverse()
    variates = torch.autograd.functional.jacobian(lambda at: covariance(at) @ (inverse @ y), logs)
    assert_close(found, variates.T @ inverse @ variates / 2, rtol=0.03, atol=0.03)


def test_standard_errors_of_redundant_parameters_are_refused():
    model = make_model(100, kernel=K.ScaleKernel(matern()))
    model.unused = torch.nn.Parameter(torch.zeros(1).double())
    with pytest.raises(ValueError, match="strict maximum"):
        standard_errors(objective(model))


@pytest.mark.parametrize("trainable", [True, False])
@pytest.mark.parametrize("training", [True, False])
def test_the_model_is_left_as_it_was(trainable, training):
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(2, affine=False), torch.nn.Dropout(0.0))
    model = make_model(60, "poisson", network=network)
    fit(objective(model), progress=False)
    model.requires_grad_(trainable).train(training).network[1].eval()
    state, modes = copy.deepcopy(model.state_dict()), [each.training for each in model.modules()]
    diagnostics = model.diagnostics
    assert len(standard_errors(objective(model))) == 3 * trainable
    assert [each.training for each in model.modules()] == modes and model.diagnostics is diagnostics
    assert_close(model.state_dict(), state, rtol=0, atol=0)


def test_a_batch_norm_that_was_fitted_on_batch_statistics_keeps_to_them():
    model = make_model(60, "poisson", network=torch.nn.BatchNorm1d(2, affine=False, momentum=0.0))
    fit(objective(model), progress=False)
    errors, (x,) = standard_errors(objective(model.eval())), model.train_inputs
    model.network = torch.nn.Identity()
    model.set_train_data((x - x.mean(0)) / (x.var(0, correction=0) + 1e-5).sqrt())
    assert_close(errors, standard_errors(objective(model)), rtol=1e-3, atol=0)


@pytest.mark.parametrize("block_size", [None, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("through", ["prior", "forward"])
@pytest.mark.filterwarnings("ignore:.*block")
def test_closures_that_reach_the_original_give_the_same_errors(through, block_size):
    model = make_model(80, "poisson", block_size=block_size)
    kernel, mean, prior = model.covar_module, model.mean_module, gpytorch.priors.GammaPrior(20.0, 20.0)
    kernel.register_prior("prior", prior, "outputscale")
    fit(mll := objective(model), progress=False)
    expected, before = standard_errors(mll), parameters_to_vector(model.parameters())
    if through == "prior":
        kernel.register_prior("prior", prior, lambda _: kernel.outputscale)
    else:
        model.forward = lambda x: gpytorch.distributions.MultivariateNormal(mean(x), kernel(x))
    assert_close(standard_errors(mll), expected, rtol=1e-4, atol=0)
    assert_close(summary(mll).standard_errors, expected, rtol=1e-4, atol=0)
    assert torch.equal(parameters_to_vector(model.parameters()), before)
