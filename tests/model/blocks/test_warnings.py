"""Models that blocks do not suit are pooled or refused, and the remedies work. Any other warning fails a test."""

import gpytorch
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, fit, leave_one_out, settings
from gpytorch_vecchia.model.composite import regions
from tests.model.blocks.helpers import ANY_REACH, on_rows, rough_model
from tests.models import K, Model, evaluate, make_model, matern, moments, objective, rand, stock, with_values
from tests.structured import group, rows, scaled, space, sum_model


def test_a_long_range_warns_once_in_a_loop_and_again_at_prediction():
    model = make_model(900, kernel=matern(0.4), block_size=100)
    with pytest.warns(NumericalWarning, match=r"columns \[0, 1\] is too long for the blocks.*Raise block_size"):
        evaluate(model)
    evaluate(model)
    with pytest.warns(NumericalWarning, match="too long for the blocks"):
        moments(model, rand(1, 2))
    model.block_size = 900
    assert evaluate(model).isfinite() and moments(model, rand(1, 2)).isfinite().all()


@pytest.mark.slow
def test_fit_warns_of_the_range_that_it_ends_at_and_not_of_its_start():
    with pytest.warns(NumericalWarning, match="too long for the blocks"):
        fit(objective(make_model(900, "gaussian", matern(0.02), block_size=100, num_neighbors=8)), progress=False)
    assert fit(objective(rough_model(1200, 0.5, block_size=300, num_neighbors=8)), progress=False).converged


def test_a_default_lengthscale_gets_time_to_settle():
    assert evaluate(rough_model(400, fitted=True, block_size=100)).isfinite()


SPANNING = pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: matern(1.0, active_dims=[2]), r"columns \[2\] spans the blocks.*columns \[0, 1\]"),
        (lambda: with_values(K.PeriodicKernel(active_dims=[5]), lengthscale=1), r"periodic term on the .* \[5\]"),
        (lambda: scaled(space(0.6)), "too long for the blocks"),
    ],
)


@SPANNING
def test_a_component_that_spans_the_blocks(term, message):
    model = sum_model(scaled(space(0.02)) + term(), rows(900), block_size=100, num_neighbors=8)
    with pytest.warns(NumericalWarning, match=message):
        evaluate(model)
    model.covar_module, model.mean_module = scaled(space(0.02)), gpytorch.means.LinearMean(6).double()
    model.refresh_neighbors()
    assert moments(model, rows(3)).isfinite().all()


@pytest.mark.slow
@ANY_REACH
@SPANNING
def test_such_a_component_is_predicted_from_all_the_rows(term, message):
    model, x = sum_model(scaled(space(0.02)) + term(), rows(900), block_size=100, solver=CholeskySolver()), rows(30)
    whole = on_rows(model, torch.arange(900))
    assert_close(moments(model, x), moments(whole, x))
    assert_close(model(x).covariance_matrix, whole(x).covariance_matrix)
    assert_close(leave_one_out(model).mean, leave_one_out(whole).mean)


@pytest.mark.slow
@ANY_REACH
@pytest.mark.parametrize(
    ("structure", "blocks", "is_pooled"), [("plots", 16, False), ("roaming", 1, False), ("long", 16, True)]
)
def test_many_rows_are_pooled_only_if_the_borders_show(structure, blocks, is_pooled, monkeypatch):
    monkeypatch.setattr(regions, "_SMALL", 100)
    x = rows(4000)
    x[:, 3] = (x[:, 0] * 19).floor() * 19 + (x[:, 1] * 19).floor()
    if structure == "roaming":
        x[:1000, 3] = 400 + torch.arange(1000) % 90
    kernel = scaled(space(3.0 if structure == "long" else 0.02)) + scaled(group(3), 1e-4 if structure == "long" else 1)
    f = x[:, 0] + x[:, 1] if structure == "long" else torch.randn(500).double()[x[:, 3].long()]
    likelihood = with_values(stock.GaussianLikelihood(), noise=30.0 if structure == "long" else 1.0)
    model = Model(x, likelihood(f).sample(), likelihood, kernel, block_size=250, solver=CholeskySolver()).double()
    found, expected = (moments(each, x[::20]) for each in (model, on_rows(model, torch.arange(4000))))
    assert ((found[0] - expected[0]) / expected[1].sqrt()).abs().max() < 0.3
    predictor = model._vecchia_cache.predictor
    assert len(predictor.division) == blocks and predictor.is_pooled == is_pooled


@ANY_REACH
def test_rows_that_cannot_be_pooled_are_refused():
    model = sum_model(scaled(space(0.02)) + matern(1.0, active_dims=[2]), rows(900), block_size=100, num_neighbors=8)
    with settings.memory_limit(3_000_000), pytest.raises(ValueError, match="spans the blocks.*all 900 rows at once"):
        moments(model, rows(3))


@pytest.mark.parametrize("variance", [1.0, 1e-6])
def test_levels_that_span_the_blocks_make_them_one(variance):
    kernel, x = scaled(space(0.02)) + scaled(group(3), variance), rows(30)
    model = sum_model(kernel, rows(900), block_size=100, solver=CholeskySolver())
    whole = on_rows(model, torch.arange(900))
    assert_close(evaluate(model), evaluate(whole))
    assert_close(moments(model, x), moments(whole, x))
    assert_close(model(x).covariance_matrix, whole(x).covariance_matrix)
    assert_close(leave_one_out(model).mean, leave_one_out(whole).mean)


@pytest.mark.parametrize("variance", [1.0, 0.008])  # The second is slight, but 225 rows share each value.
def test_scattered_levels_that_cannot_be_pooled_are_refused_before_a_fit(variance):
    model = sum_model(scaled(space(0.02)) + scaled(group(3), variance), rows(900), block_size=100, num_neighbors=8)
    message = r"levels of the group in the kernel's columns \[3\] span.*900 rows at once"
    with settings.memory_limit(3_000_000), pytest.raises(ValueError, match=message):
        fit(objective(model), progress=False)
    assert model.diagnostics is None


def test_components_that_lose_little_do_not_warn():
    x = rows(900)
    x[:, 3], x[:, 4] = (x[:, 0] * 15).floor() * 15 + (x[:, 1] * 15).floor(), torch.arange(900)
    faint = scaled(K.MaternKernel(1.5, active_dims=[2]), 1e-3)
    kernel = scaled(space(0.02)) + scaled(space(0.02) * group(2)) + scaled(group(3)) + scaled(group(4)) + faint
    assert evaluate(sum_model(kernel, x, block_size=225, num_neighbors=8)).isfinite()


@pytest.mark.parametrize(
    ("layer", "remedy"),
    [(torch.nn.BatchNorm1d(2), torch.nn.Identity()), (gpytorch.utils.grid.ScaleToBounds(0, 1), torch.nn.Dropout(0.0))],
)
def test_a_forward_that_mixes_rows(layer, remedy):
    model = make_model(1000, kernel=matern(0.01), network=layer, block_size=250)
    for _ in range(2):
        with pytest.raises(ValueError, match="depends on the other rows"):
            evaluate(model)
    assert evaluate(make_model(1000, kernel=matern(0.01), network=remedy, block_size=250)).isfinite()
