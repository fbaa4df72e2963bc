"""`fit`, and all that follows it, on a model in blocks."""

import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

import gpytorch_vecchia as vecchia
from gpytorch_vecchia import CholeskySolver, fit, standard_errors
from gpytorch_vecchia.model.composite import blocks as engine
from gpytorch_vecchia.model.composite import engine_of, pilot, regions
from tests.model.blocks.helpers import ANY_REACH, on_rows, rough_model
from tests.models import evaluate, gradient, make_model, matern, objective, rand
from tests.structured import batch, outputs_model, rows


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr(pilot, "_FEWEST", 100)


@pytest.fixture(scope="module")
def fitted():
    torch.manual_seed(0)
    model = rough_model(3200, fitted=True, block_size=800, num_neighbors=10)
    whole = copy.deepcopy(on_rows(model, torch.arange(3200)))
    assert fit(objective(model), progress=False).converged and fit(objective(whole), progress=False).converged
    return model, whole


def test_estimates_and_their_errors_are_near_the_whole_models(fitted):
    ours, whole = (vecchia.summary(objective(model)) for model in fitted)
    for name, error in whole.standard_errors.items():
        assert (ours.estimates[name] - whole.estimates[name]).abs() < error
        assert_close(ours.standard_errors[name], error, rtol=0.15, atol=0)
    assert_close(standard_errors(objective(fitted[0])), ours.standard_errors, rtol=1e-2, atol=0)
    assert ours.num_rows == 3200 and "blocks of about 800" in str(ours) and "blocks" not in str(whole)


def test_leave_one_out_residuals_and_the_neighbour_check(fitted):
    model, whole = fitted[0], on_rows(fitted[0], torch.arange(3200))
    found, expected = map(vecchia.leave_one_out, (model, whole))
    assert ((found.mean - expected.mean) / expected.stddev).square().mean().sqrt() < 0.15
    residuals = vecchia.quantile_residuals(model, seed=1)
    assert_close(torch.std_mean(residuals), torch.std_mean(vecchia.quantile_residuals(whole)), rtol=0, atol=0.06)
    assert torch.equal(residuals, vecchia.quantile_residuals(model, seed=1))
    before = evaluate(model)
    found, expected = map(vecchia.check_neighbors, (model, whole))
    assert found.mean_shift == pytest.approx(expected.mean_shift, rel=0.3)
    assert_close(evaluate(model), before, rtol=1e-6, atol=0)


def test_totals_over_many_blocks_share_the_means_uncertainty(monkeypatch):
    """The points lie far from the data, so the coefficient's error is most of the total's."""
    monkeypatch.setattr(regions, "_SMALL", 100)
    model = rough_model(1200, 0.01, "gaussian", block_size=150, solver=CholeskySolver())
    x, models = 9 * rand(4000, 2) - 4, (model, on_rows(model, torch.arange(1200)))
    found, expected = (vecchia.aggregate(each, x, by=x[:, 0] > 0.5, seed=0) for each in models)
    assert vecchia.aggregate(model, x[:30], by=torch.arange(30), num_samples=5).labels.size == 30  # None is parted.
    assert_close(found.stddev, expected.stddev, rtol=0.1, atol=0)
    assert ((found.mean - expected.mean).abs() < 0.15 * expected.stddev).all()
    assert found.samples.T.corrcoef()[0, 1] > 0.5


@pytest.mark.slow
def test_a_level_that_the_pilot_lacks_is_fitted_and_a_duplicate_is_not_identified():
    model = rough_model(2000, family="gaussian", block_size=250, num_neighbors=8, solver=CholeskySolver())
    unseen = torch.ones(2000, dtype=torch.bool).index_fill(0, engine_of(model).pilot().rows, False)
    level = torch.zeros(2000).double().index_fill(0, unseen.nonzero()[:3, 0], 1)
    x = torch.cat([model.train_inputs[0], 1000 * level[:, None], rand(2000, 1).expand(-1, 2)], 1)
    model.mean_module, model.covar_module = gpytorch.means.LinearMean(5).double(), matern(0.03, active_dims=[0, 1])
    model.set_train_data(x, model.train_targets + 20 * level, strict=False)
    assert fit(objective(model), progress=False).converged
    errors = standard_errors(objective(model))["mean_module.weights"].flatten()
    assert errors.isinf().tolist() == [False, False, False, True, True]
    assert abs(model.mean_module.weights[2] - 0.02) < 3 * errors[2] < 0.002


@pytest.mark.slow
@ANY_REACH
@pytest.mark.parametrize("name", ["ep", "categorical", "families"])
def test_fit_reaches_a_stationary_point(name):
    options = {"block_size": 200, "num_neighbors": 8, "solver": CholeskySolver()}
    model = make_model(600, inference="ep", **options) if name == "ep" else outputs_model(name, rows(600), **options)
    if name == "categorical":
        model.kernel = batch(0.1)
    assert fit(objective(model), progress=False).converged
    assert 600 * gradient(evaluate(model), model).abs().max() < 0.3


def test_a_plain_loop_trains():
    model = rough_model(800, 0.01, block_size=200, num_neighbors=8)
    optimizer, losses = torch.optim.Adam(model.parameters(), lr=0.2), []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append(-evaluate(model))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 0.02


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(engine, "_LEAST_SAMPLE", 0)
    monkeypatch.setattr(engine, "_LEAST_BLOCKS", 2)
    monkeypatch.setattr(engine, "_GROWTH", 4)


@pytest.mark.slow
def test_a_start_on_a_sample_of_the_blocks_saves_evaluations(request):
    model = rough_model(3200, fitted=True, block_size=400, num_neighbors=8, solver=CholeskySolver())
    model.covar_module.outputscale = 4.0
    expected = fit(objective(copy.deepcopy(model)), progress=False)
    request.getfixturevalue("small_samples")
    result = fit(objective(model), progress=False)
    assert result.converged and result.evaluations < expected.evaluations
    assert 3200 * abs(result.loss - expected.loss) < 0.01 and result.loss == pytest.approx(-evaluate(model).item())
    again = fit(objective(model), progress=False)
    assert again.history[0] == pytest.approx(result.loss) and again.evaluations <= 2


@pytest.mark.slow
@ANY_REACH
def test_what_a_sample_lacks_is_not_lost(small_samples):
    """In the sample's blocks, there is no field and a level has no events."""
    model = rough_model(1600, block_size=200, num_neighbors=8, solver=CholeskySolver())
    (x,), y, division = model.train_inputs, model.train_targets, engine_of(model).division({}, None)
    sample, level = torch.cat([*map(division.rows, division.some_blocks(0.25))]), (rand(1600) < 0.1).double()
    y[sample] = 1 - level[sample]
    model.mean_module, model.covar_module = gpytorch.means.LinearMean(3).double(), matern(0.03, active_dims=[0, 1])
    model.set_train_data(torch.cat([x, level[:, None]], 1), y, strict=False)
    result = fit(objective(model), progress=False)
    assert result.converged and result.evaluations < 20
    assert model.covar_module.outputscale > 0.3 and model.mean_module.weights[2].abs() < 1
