"""Expectation propagation against a dense sequential one, and leave-one-out against refitting."""

import copy
import math
import pickle

import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpytorch_vecchia import (
    CholeskySolver,
    EPMarginalLogLikelihood,
    IterativeSolver,
    LaplaceMarginalLogLikelihood,
    leave_one_out,
    metrics,
)
from gpytorch_vecchia.likelihoods import ResponseDistribution
from gpytorch_vecchia.numerics.inference import loop
from tests.models import (
    Model,
    evaluate,
    field,
    gradient,
    make_model,
    matern,
    moments,
    ours,
    rand,
    slope_and_difference,
    stock,
    with_values,
)
from tests.reference import log_density
from tests.structured import SUMS, DenseJointLaplace, outputs_model, rows, sum_model


@torch.no_grad()
def dense_ep(model, x_test):
    """One site at a time (Rasmussen and Williams, section 3.6), on a fine grid: the value, and test moments."""
    (x,), y = model.train_inputs, model.train_targets
    n, prior = len(x), model.forward(torch.cat([x, x_test]))
    full, mean, eye = prior.covariance_matrix, prior.mean[:n], torch.eye(n).double()
    kernel, grid = full[:n, :n], torch.linspace(-9, 9, 401).double()
    tau, nu, masses = torch.zeros(3, n).double()
    sigma = kernel.clone()
    for _ in range(12):
        for i in range(n):
            s = 1 / (1 / sigma[i, i] - tau[i])
            c = s * (sigma[i] @ nu / sigma[i, i] - nu[i])
            f, weights = c + s.sqrt() * grid, (-grid.square() / 2).softmax(0)
            tilted = weights * log_density(model.likelihood, mean[i] + f, y[i]).nan_to_num(-math.inf).exp()
            centre = tilted @ f / tilted.sum()
            variance = tilted @ (f - centre).square() / tilted.sum()
            change, nu[i] = 1 / variance - 1 / s - tau[i], centre / variance - c / s
            tau[i] += change
            sigma -= change / (1 + change * sigma[i, i]) * torch.outer(sigma[i], sigma[i])
            masses[i] = tilted.sum().log() - (weights @ (nu[i] * f - tau[i] * f.square() / 2).exp()).log()
    system, cross = eye + tau[:, None] * kernel, full[n:, :n]
    value = masses.sum() + nu @ sigma @ nu / 2 - system.logdet() / 2
    covariance = full[n:, n:] - cross @ torch.linalg.solve(system, tau[:, None] * cross.T)
    return value / n, torch.stack([prior.mean[n:] + cross @ torch.linalg.solve(system, nu), covariance.diagonal()])


FAMILIES = ["logit", "probit", "poisson", "negative_binomial", "gamma", "users_own"]
KINDS = [*FAMILIES, "intercepts_and_slopes", "yearly_fields"]


def small(kind):
    x = rows(30, sites=22)
    if kind in SUMS:
        return sum_model(SUMS[kind](), x, ours.BernoulliLogitLikelihood(), num_neighbors=30, inference="ep")
    return make_model(x, kind, matern(active_dims=[0, 1]), num_neighbors=30, inference="ep")


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_dense_sequential_algorithm(kind, device):
    model, x_test = small(kind), rows(4)
    value, expected = dense_ep(model, x_test)
    assert_close(evaluate(model.to(device)).cpu(), value, rtol=0, atol=1e-5)
    assert_close(moments(model, x_test.to(device)).cpu(), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["gamma", "users_own", "intercepts_and_slopes", "network"])
def test_gradients_match_finite_differences(kind):
    model = (
        small(kind)
        if kind in KINDS
        else make_model(30, network=torch.nn.Linear(2, 2), num_neighbors=30, inference="ep")
    )
    slope, difference = slope_and_difference(model, 1e-3)
    assert slope == pytest.approx(difference, rel=1e-3, abs=2e-5)


def test_gaussian_noise_is_exact():
    for model in (small("gaussian"), outputs_model("multitask", rows(30), num_neighbors=30, inference="ep")):
        dense = DenseJointLaplace(model, x := rows(3))
        assert_close(evaluate(model) * model.train_targets.isfinite().sum(), dense.value, rtol=1e-6, atol=0)
        assert_close(model.eval()(x).mean, dense.mean, rtol=1e-5, atol=1e-5)


def test_the_iterative_value_is_choleskys_and_ignores_the_start():
    model = make_model(900, kernel=with_values(matern(0.05), outputscale=9.0), inference="ep")
    cold, sweeps = evaluate(model), model.diagnostics.newton_iterations
    with torch.inference_mode():
        assert 900 * abs(evaluate(model) - cold) < 0.01 and model.diagnostics.newton_iterations < sweeps
    with_values(model.covar_module, outputscale=0.3)
    evaluate(model)
    with_values(model.covar_module, outputscale=9.0)
    assert 900 * abs(evaluate(model) - cold) < 0.01
    error, model.solver = model.diagnostics.standard_error, CholeskySolver()
    exact = evaluate(model)
    assert 900 * abs(exact - cold) < 4 * error + 0.01
    assert_close(900 * gradient(cold, model), 900 * gradient(exact, model), rtol=0.03, atol=0.1)


def test_sites_that_do_not_settle_are_announced(monkeypatch):
    model = make_model(300, inference="ep", solver=IterativeSolver(max_iterations=1), num_neighbors=5)
    monkeypatch.setattr(loop, "_MAX_SWEEPS", 2)
    with pytest.warns(NumericalWarning) as caught:
        evaluate(model)
    assert any("did not settle" in str(each.message) for each in caught) and not model.diagnostics.converged
    monkeypatch.undo()
    model.solver = IterativeSolver()
    assert evaluate(model).isfinite() and model.diagnostics.converged


def test_refusals():
    with pytest.raises(ValueError, match="log-concave"):
        make_model(20, "student_t", inference="ep")
    with pytest.raises(ValueError, match="several outputs"):
        outputs_model("categorical", rows(20), inference="ep")
    with pytest.raises(ValueError, match="inference must be"):
        make_model(20, inference="mcmc")
    for kind, inference in ((EPMarginalLogLikelihood, "laplace"), (LaplaceMarginalLogLikelihood, "ep")):
        model = make_model(20, inference=inference)
        with pytest.raises(ValueError, match="needs a model with inference"):
            kind(model.likelihood, model)


def test_the_kind_of_inference_is_saved():
    model, x = small("logit"), rows(3)
    other = copy.deepcopy(model)
    other.inference = "laplace"
    assert not torch.allclose(moments(other, x), moments(model, x))
    other.load_state_dict(model.state_dict())
    for loaded in (other, pickle.loads(pickle.dumps(model))):
        assert torch.equal(moments(loaded, x), moments(model, x))


@pytest.mark.parametrize(
    ("family", "inference"),
    [("gaussian", "laplace"), *((f, i) for f in ("poisson", "logit") for i in ("laplace", "ep"))],
)
def test_leaving_one_out_is_refitting_without_the_row(family, inference):
    model = make_model(60, family, num_neighbors=60, inference=inference)
    (x,), y = model.train_inputs, model.train_targets
    response = ResponseDistribution(model.likelihood, leave_one_out(model))
    assert model.training and metrics.log_score(response, y) == -response.log_prob(y).mean()
    for i in range(6):
        other, kept = copy.deepcopy(model), torch.arange(60) != i
        other.set_train_data(x[kept], y[kept], strict=False)
        refitted = ResponseDistribution(other.likelihood, other.eval()(x[i : i + 1])).log_prob(y[i : i + 1])
        assert refitted.item() == pytest.approx(
            response.log_prob(y)[i].item(), abs=1e-5 if family == "gaussian" else 0.02
        )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logit"])
def test_leaving_one_out_is_accurate_where_a_datum_dominates(family):
    x = rand(700, 2)
    likelihood, shift = {
        "gaussian": (with_values(stock.GaussianLikelihood(), noise=2e-4), 0),
        "poisson": (ours.PoissonLogLinkLikelihood(), 8),
        "logit": (ours.BernoulliLogitLikelihood(), 0),
    }[family]
    model = Model(x, likelihood(field(x) + shift).sample(), likelihood, matern(0.1, nu=0.5)).double()
    estimate, model.solver = leave_one_out(model), CholeskySolver()
    exact = leave_one_out(model)
    assert (estimate.variance / exact.variance - 1).square().mean().sqrt() < 0.02
    assert ((estimate.mean - exact.mean) / exact.stddev).square().mean().sqrt() < 0.02


def test_leaving_out_a_row_of_several_outputs():
    x = rows(30)
    model = outputs_model("multitask", x, num_neighbors=30)
    left_out = leave_one_out(model)
    model.set_train_data(x[1:], model.train_targets[1:], strict=False)
    latent = model.eval()(x[:1])
    assert_close(
        (left_out.mean[:1], left_out.covariance_matrix[:3, :3]),
        (latent.mean, latent.covariance_matrix),
        rtol=1e-4,
        atol=1e-5,
    )


def test_sites_settle_on_separable_labels_under_a_huge_variance():
    x = rand(600, 2)
    kernel = with_values(matern(0.2), outputscale=400.0)
    model = Model(x, (field(x) > 0).double(), ours.BernoulliLogitLikelihood(), kernel, inference="ep").double()
    assert evaluate(model).isfinite() and model.diagnostics.converged and model.diagnostics.newton_iterations < 25
