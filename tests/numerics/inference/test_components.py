"""Sums of kernels, groups and several outputs, against dense computations."""

import copy

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, IterativeSolver, PredictionOptions
from tests.models import K, evaluate, gradient, stock, with_values
from tests.structured import (
    OUTPUTS,
    SUMS,
    DenseJointLaplace,
    dense_prior,
    outputs_model,
    rows,
    scaled,
    space,
    sum_model,
)

pytestmark = pytest.mark.usefixtures("either_form")

KINDS = [*SUMS, *OUTPUTS]
CLOSE = {"rtol": 2e-5, "atol": 2e-5, "check_device": False}


def build(kind, x, **options):
    return sum_model(SUMS[kind](), x, **options) if kind in SUMS else outputs_model(kind, x, **options)


def total(model):
    return evaluate(model) * model.train_targets.isfinite().sum()


def new_rows(x):
    """Fresh rows, two of them at levels that training never saw, and a training row."""
    result = torch.cat([rows(6), x[:1]])
    result[:2, 2:5] = 99
    return result


@pytest.mark.parametrize("kind", KINDS)
def test_with_every_point_a_neighbour_it_is_the_dense_approximation(kind, device):
    x = rows(40, sites=25)
    model, x_test = build(kind, x, num_neighbors=40), new_rows(x)
    original = copy.deepcopy(model)
    dense, value = DenseJointLaplace(original, x_test), total(model.to(device))
    assert model.diagnostics.converged
    assert_close(value, dense.value, **CLOSE)
    assert_close(gradient(value, model), gradient(dense.value, original), rtol=1e-4, atol=1e-4)
    latent = model.eval()(x_test.to(device))
    assert_close(latent.mean, dense.mean, **CLOSE)
    assert_close(latent.variance.flatten(), dense.covariance.diagonal(), **CLOSE)
    assert_close(latent.covariance_matrix, dense.covariance, **CLOSE)


@pytest.mark.parametrize("kind", ["intercepts_and_slopes", "yearly_fields", "classes_with_groups", "lcm", "two_ranges"])
def test_components_are_the_summands_posteriors(kind, monkeypatch):
    monkeypatch.setitem(SUMS, "two_ranges", lambda: SUMS["nugget"](0.1).kernels[0] + SUMS["nugget"](0.6).kernels[0])
    x = rows(40, sites=25)
    model, x_test = build(kind, x, num_neighbors=40), new_rows(x)
    dense, parts = DenseJointLaplace(model, x_test), model.eval().components(x_test)
    name = "covar_module" if kind in SUMS else "kernel"
    whole = getattr(model, name)
    summands = whole.covar_module_list if kind == "lcm" else whole.kernels
    for part, summand in zip(parts, summands, strict=True):
        other = copy.deepcopy(model)
        setattr(other, name, summand)
        mean, covariance = dense.conditioned(dense_prior(other.forward(torch.cat([x, x_test])))[1].detach())
        assert_close(part.mean.flatten(), mean, **CLOSE)
        assert_close(part.variance.flatten(), covariance.diagonal(), **CLOSE)
        assert_close(part.covariance_matrix, covariance, **CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["space_and_time", "varying_slope", "yearly_fields", "intercepts_and_slopes"])
def test_the_defaults_are_near_the_dense_approximation(kind):
    x = rows(2100, times=10, levels=(50, 2))
    model = sum_model(SUMS[kind](0.1), x)
    model.set_train_data(x[:2000], model.train_targets[:2000], strict=False)
    dense = DenseJointLaplace(model.requires_grad_(False), x[2000:])
    assert abs(total(model) - dense.value) < 3
    errors = (model.eval()(x[2000:]).variance / dense.covariance.diagonal() - 1).abs()
    assert errors.quantile(0.95) < 0.05 and errors.max() < 0.1


@pytest.mark.parametrize("preconditioner", ["zirc", "vadu"])
@pytest.mark.parametrize("kind", ["intercepts_and_slopes", "nugget", "categorical", "classes_with_groups", "multitask"])
def test_iterative_methods_agree_with_cholesky(kind, preconditioner, device):
    x = rows(150)
    model, x_test = build(kind, x, num_neighbors=6, solver=CholeskySolver()).to(device), new_rows(x).to(device)
    value = total(model)
    latent = model.eval()(x_test)
    model.solver = IterativeSolver(preconditioner, num_probes=256)
    estimate = total(model)
    assert (
        abs(estimate - value) < 4 * model.diagnostics.standard_error + 1e-3 < (1.5 if preconditioner == "zirc" else 3)
    )
    assert_close(model.eval()(x_test).mean, latent.mean, rtol=0, atol=1e-3)
    assert_close(model(x_test).variance, latent.variance, rtol=0.2, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["zirc", "vadu"])
@pytest.mark.parametrize("kind", ["intercepts_and_slopes", "nugget", "categorical", "classes_with_groups", "multitask"])
def test_iterative_gradients_scatter_about_choleskys(kind, preconditioner, device):
    model, slopes = build(kind, rows(150), num_neighbors=6, solver=CholeskySolver()).to(device), []
    exact, model.solver = gradient(total(model), model), IterativeSolver(preconditioner, num_probes=512)
    for model.seed in range(16):
        slopes.append(gradient(total(model), model))
    errors, noise = (torch.stack(slopes).mean(0) - exact).abs(), torch.stack(slopes).std(0) / 4
    assert (errors < 4 * noise + 0.003).all() and errors.max() < (0.07 if preconditioner == "zirc" else 0.3)


@pytest.mark.slow
def test_districts_beside_a_field_get_a_wide_factor(device, iterative):
    x = rows(700)
    x[:, 3] = (5 * x[:, 0]).floor() * 5 + (5 * x[:, 1]).floor()
    likelihood = with_values(stock.GaussianLikelihood(), noise=0.05)
    model = sum_model(SUMS["intercepts_and_slopes"](), x, likelihood, num_neighbors=10).to(device)
    results, x_test = [], new_rows(x).to(device)
    for model.solver in (CholeskySolver(), IterativeSolver("zirc"), IterativeSolver()):
        value, parts = total(model), model.eval().components(x_test)
        results.append((value, gradient(value, model), [part.variance for part in parts], model.diagnostics))
    exact, plain, auto = results
    assert auto[3].cg_iterations < plain[3].cg_iterations / 3
    assert abs(auto[0] - exact[0]) < 4 * auto[3].standard_error < plain[3].standard_error * 2
    assert_close(auto[2], exact[2], rtol=0.04, atol=0)
    slopes = []
    for model.seed in range(8):
        slopes.append(gradient(total(model), model))
    slopes = torch.stack(slopes)
    assert ((slopes.mean(0) - exact[1]).abs() < 4 * slopes.std(0) / 8**0.5 + 0.01).all() and slopes.std(0).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["intercepts_and_slopes", "categorical"])
def test_the_reported_error_is_the_spread_over_seeds(kind, iterative):
    model, values, errors = build(kind, rows(700), num_neighbors=10).requires_grad_(False), [], []
    for model.seed in range(40):
        values.append(total(model))
        errors.append(model.diagnostics.standard_error)
    assert torch.stack(values).std().item() == pytest.approx(sum(errors) / 40, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"num_samples": 2048},
        {"num_samples": 2048, "condition_on": "all"},
        {"variance": "simulation", "num_samples": 8192},
    ],
)
@pytest.mark.parametrize("kind", ["intercepts_and_slopes", "categorical"])
def test_estimated_covariances_are_those_of_exact_solves(kind, options):
    x = rows(200)
    model = build(kind, x, num_neighbors=8, solver=IterativeSolver("zirc")).eval()
    model.prediction_options, x_test = PredictionOptions(**options), new_rows(x)
    estimated = [each.lazy_covariance_matrix.point_covariances() for each in (model(x_test), *model.components(x_test))]
    model.solver = CholeskySolver()
    model.prediction_options = PredictionOptions(condition_on=model.prediction_options.condition_on)
    for blocks, latent in zip(estimated, (model(x_test), *model.components(x_test)), strict=True):
        size = blocks.shape[1]
        exact = latent.covariance_matrix.view(7, size, 7, size).diagonal(0, 0, 2).movedim(2, 0)
        assert_close(latent.lazy_covariance_matrix.point_covariances(), exact)
        assert ((blocks - exact).norm(dim=(1, 2)) <= 0.09 * exact.norm(dim=(1, 2))).all()


@pytest.mark.parametrize("kind", ["intercepts_and_slopes", "classes_with_groups"])
def test_samples_have_the_joint_covariance(kind):
    x = rows(60)
    latent = build(kind, x, num_neighbors=8).eval()(new_rows(x))
    draws, covariance = latent.sample(torch.Size([6000])).flatten(1), latent.covariance_matrix
    sizes = covariance.diagonal().sqrt()
    assert ((draws.mean(0) - latent.mean.flatten()).abs() < 0.06 * sizes).all()
    assert ((draws.T.cov() - covariance).abs() < 0.08 * sizes * sizes[:, None]).all()


@pytest.mark.parametrize("kind", ["varying_slope", "categorical"])
def test_predictions_are_differentiable_in_the_inputs(kind):
    model, fixed = build(kind, rows(50), num_neighbors=50).eval(), rows(2)

    def outputs(moving):
        latent = model(torch.cat([moving[:, :2], fixed[:, 2:5], moving[:, 2:]], 1))
        return latent.mean, latent.variance

    assert torch.autograd.gradcheck(outputs, fixed[:, [0, 1, 5]].requires_grad_(), atol=1e-4, fast_mode=True)


def test_several_outputs_can_be_indexed_and_batched():
    model, x = build("categorical", rows(50), solver=CholeskySolver()).eval(), rows(6)
    latent, batched = model(x), model(x.view(2, 3, -1))
    assert_close(latent[:, 1].variance, latent.variance[:, 1])
    assert_close(latent[2:4].covariance_matrix, latent.covariance_matrix[6:12, 6:12])
    assert_close(batched.variance.flatten(0, 1), latent.variance)
    assert_close(batched.covariance_matrix[1], latent.covariance_matrix[9:, 9:])
    assert model(x[:0]).mean.shape == (0, 3)


def test_what_serves_one_field_only_says_so():
    model = build("yearly_fields", rows(60), solver=IterativeSolver("lrac"))
    with pytest.raises(ValueError, match="'lrac' preconditioner serves a single latent field"):
        evaluate(model)
    model.solver, model.prediction_options = IterativeSolver("vadu"), PredictionOptions(variance="lanczos_l2")
    with pytest.raises(ValueError, match="serves a single latent field"):
        model.eval()(rows(2)).variance.sum()
    model.prediction_options = PredictionOptions(variance="lanczos_l1")
    assert (model(rows(2)).variance > 0).all()


@pytest.mark.parametrize("condition_on", ["observed", "all"])
def test_fields_that_stand_in_for_each_other_get_a_wide_factor(condition_on, iterative):
    x = rows(600, times=4)
    kernel = scaled(space(0.3)) + scaled(space(0.3) * with_values(K.MaternKernel(0.5, active_dims=[2]), lengthscale=20))
    model = sum_model(kernel, x, with_values(stock.GaussianLikelihood(), noise=0.05), num_neighbors=10)
    model.prediction_options, results, x_test = PredictionOptions(condition_on=condition_on), [], rows(30, times=4)
    for model.solver in (CholeskySolver(), IterativeSolver("zirc"), IterativeSolver()):
        value = total(model)
        results.append((value, gradient(value, model), model.diagnostics))
        if model.solver.choice != "zirc":
            results[-1] += (model.eval()(x_test).variance,)
    exact, plain, auto = results
    assert auto[2].cg_iterations < plain[2].cg_iterations / 3
    assert abs(auto[0] - exact[0]) < 4 * auto[2].standard_error + 1e-3 < plain[2].standard_error * 2
    assert_close(auto[1], exact[1], rtol=0.02, atol=0.2)
    assert_close(auto[3], exact[3], rtol=0.04 if condition_on == "observed" else 0.2, atol=0)
