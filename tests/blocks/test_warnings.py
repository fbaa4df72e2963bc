"""Models that blocks do not suit say so, and the remedies work. Any other warning fails a test."""

import gpytorch
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_vecchia import fit
from tests.blocks.helpers import rough_model
from tests.models import FEW_ROWS, K, evaluate, make_model, matern, moments, objective, rand, with_values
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
@FEW_ROWS
def test_fit_warns_of_the_range_that_it_ends_at_and_not_of_its_start():
    with pytest.warns(NumericalWarning, match="too long for the blocks"):
        fit(objective(make_model(900, "gaussian", matern(0.02), block_size=100, num_neighbors=8)), progress=False)
    assert fit(objective(rough_model(1200, 0.5, block_size=300, num_neighbors=8)), progress=False).converged


def test_a_default_lengthscale_gets_time_to_settle():
    assert evaluate(rough_model(400, fitted=True, block_size=100)).isfinite()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: scaled(group(3)), r"levels of the group in the kernel's columns \[3\] span"),
        (lambda: matern(1.0, active_dims=[2]), r"columns \[2\] spans the blocks.*columns \[0, 1\]"),
        (lambda: K.LinearKernel(active_dims=[5]), "constant or linear term"),
        (lambda: scaled(group(3), 0.008), r"levels of the group"),  # It is slight, but 225 rows share each value.
        (lambda: with_values(K.PeriodicKernel(active_dims=[5]), lengthscale=1), r"periodic term on the .* \[5\]"),
        (lambda: scaled(space(0.6)), "too long for the blocks"),
    ],
)
def test_a_component_that_spans_the_blocks(term, message):
    model = sum_model(scaled(space(0.02)) + term(), rows(900), block_size=100, num_neighbors=8)
    with pytest.warns(NumericalWarning, match=message):
        evaluate(model)
    model.covar_module, model.mean_module = scaled(space(0.02)), gpytorch.means.LinearMean(6).double()
    model.refresh_neighbors()
    assert moments(model, rows(3)).isfinite().all()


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
    with pytest.warns(NumericalWarning, match="depends on the other rows"):
        evaluate(make_model(1000, kernel=matern(0.01), network=layer, block_size=250))
    assert evaluate(make_model(1000, kernel=matern(0.01), network=remedy, block_size=250)).isfinite()
