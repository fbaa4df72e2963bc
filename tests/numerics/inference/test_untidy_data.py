import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import likelihoods as ours
from tests.models import (
    K,
    Model,
    assert_matches_dense,
    evaluate,
    field,
    make_model,
    matern,
    moments,
    objective,
    rand,
    with_values,
)
from tests.reference import DenseLaplace


class Exposure(gpytorch.means.ConstantMean):
    def forward(self, x):
        return super().forward(x) + x[..., 2].log()


def test_many_rows_at_one_location_with_different_covariates():
    x = torch.cat([rand(4, 2).repeat(15, 1), rand(60, 1)], 1)
    model = make_model(x, "poisson", matern(active_dims=[0, 1]), mean=gpytorch.means.LinearMean(3))
    assert_matches_dense(model, torch.cat([x[:2, :2], rand(2, 1)], 1))
    assert len(model._vecchia_cache.largest_graph.rows) == 4 and model.diagnostics.jitter == 0


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_points_a_billionth_apart(nu, device):
    x = rand(15, 2)
    assert_matches_dense(make_model(torch.cat([x, x + 1e-9]), kernel=matern(nu=nu)), rand(4, 2), device, 1e-6)


def test_points_on_a_line():
    assert_matches_dense(make_model(rand(25, 1) * torch.tensor([1.0, 2.0])), rand(4, 2))


def test_inputs_of_shape_n():
    x, new = rand(25), rand(4)
    model = make_model(x, kernel=matern(nu=0.5))
    assert_matches_dense(model, new[:, None])
    assert torch.equal(moments(model, new), moments(model, new[:, None]))


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("family", ["logit", "gaussian"])
def test_very_few_points(n, family, device):
    assert_matches_dense(make_model(n, family), rand(3, 2), device)


def test_test_points_on_top_of_training_points():
    model = make_model(30, "gamma")
    assert_matches_dense(model, model.train_inputs[0][[3, 3, 7]])
    first, again, _ = model(model.train_inputs[0][[3, 3, 7]]).sample()
    assert first.item() == pytest.approx(again.item(), abs=1e-3)
    large = make_model(500)
    assert (moments(large, large.train_inputs[0])[1] > 1e-4).all()


def test_no_test_points():
    model = make_model(50).eval()
    latent = model(rand(0, 2))
    response = model.likelihood(latent)
    assert latent.mean.shape == latent.variance.shape == latent.rsample().shape == response.mean.shape == (0,)
    assert response.log_prob(rand(0)).shape == response.quantile(0.5).shape == (0,)


def test_a_very_smooth_kernel_with_a_long_range():
    model = make_model(40, kernel=K.ScaleKernel(with_values(K.RBFKernel(), lengthscale=3)))
    assert_matches_dense(model, rand(5, 2), tolerance=1e-6)
    assert 0 < model.diagnostics.jitter <= 1e-11
    model, x = make_model(300, kernel=K.ScaleKernel(with_values(K.RBFKernel(), lengthscale=1.5))), rand(20, 2)
    with torch.enable_grad():
        dense = DenseLaplace(model, x)
    assert evaluate(model).item() == pytest.approx(dense.value.item(), abs=1e-3)
    assert_close(moments(model, x)[0], dense.mean, rtol=0, atol=0.02)


@pytest.mark.parametrize("change", ["shift", "rescale", "shuffle", "float32_utm"])
def test_the_answer_ignores_origin_units_and_row_order(change, iterative):
    x, new = (rand(800, 2) * 4096).round() / 4096, (rand(50, 2) * 4096).round() / 4096
    model = make_model(x, kernel=matern(0.1))
    rows, scale, shift, dtype = torch.arange(800), 1, 0, torch.float64
    if change == "shuffle":
        rows = torch.randperm(800)
    elif change == "float32_utm":
        scale, shift, dtype = 4096, torch.tensor([5e5, 4.5e6]), torch.float32
    else:
        scale, shift = (1, 1e6) if change == "shift" else (1e5, 0)
    moved = Model((x * scale + shift)[rows], model.train_targets[rows], model.likelihood, matern(0.1 * scale)).to(dtype)
    assert abs(evaluate(moved) - evaluate(model)) * 800 < 5 * model.diagnostics.standard_error
    assert_close(moments(moved, (new * scale + shift).to(dtype)).double(), moments(model, new), rtol=0.02, atol=1e-3)


EXTREMES = {
    "all_zero_counts": lambda x: (ours.PoissonLogLinkLikelihood(), 0 * field(x)),
    "counts_near_a_million": lambda x: (ours.PoissonLogLinkLikelihood(), torch.poisson(1e6 * field(x).exp())),
    "zeros_beside_millions": lambda x: (ours.PoissonLogLinkLikelihood(), 1e6 * (x[:, 0] > 0.5)),
    "separable_classes": lambda x: (ours.BernoulliLogitLikelihood(), x[:, 0] > 0.5),
    "gamma_shape_0.05": lambda x: drawn(with_values(ours.GammaLikelihood(), concentration=0.05), x),
    "gamma_shape_1e6": lambda x: drawn(with_values(ours.GammaLikelihood(), concentration=1e6), x),
    "noise_near_zero": lambda x: drawn(
        with_values(
            gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()), noise=1e-10
        ),
        x,
    ),
}


def drawn(likelihood, x):
    return likelihood, likelihood(field(x)).sample()


@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_data(name):
    x = rand(1500, 2)
    likelihood, y = EXTREMES[name](x)
    assert_matches_dense(Model(x[:30], y[:30], likelihood).double(), rand(4, 2), tolerance=1e-6)
    model = Model(x, y, likelihood).double()
    assert evaluate(model).isfinite() and model.diagnostics.converged
    assert (moments(model, rand(20, 2))[1] > 0).all()


def test_newton_does_not_creep_under_heavy_tails():
    model = make_model(rand(300, 3), "student_t", matern(0.175, nu=0.5))
    with_values(model.likelihood, noise=0.02, deg_free=2.03)
    evaluate(model)
    assert model.diagnostics.converged and model.diagnostics.newton_iterations < 60


def test_probit_curvature_holds_in_the_tails():
    model = make_model(30, "probit")
    model.mean_module.constant = -9.0
    assert_matches_dense(model, rand(4, 2))


def test_an_exposure_offset_in_training_and_prediction():
    x = torch.cat([rand(30, 2), 1 + 9 * rand(30, 1)], 1)
    model = make_model(x, "poisson", matern(active_dims=[0, 1]), mean=Exposure())
    new = torch.tensor([[0.5, 0.5, 1.0], [0.5, 0.5, 7.0]]).double()
    assert_matches_dense(model, new)
    once, sevenfold = model.likelihood(model(new)).mean
    assert_close(sevenfold, 7 * once)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x, y: (x, y.long()),
        lambda x, y: (x, y.bool()),
        lambda x, y: (x, y[:, None]),
        lambda x, y: (x.T.contiguous().T, y.repeat_interleave(2)[::2]),
        lambda x, y: (x.numpy(), y.numpy().astype(np.uint8)),
        lambda x, y: (x.flip(0).numpy()[::-1], y.tolist()),
        lambda x, y: (pd.DataFrame(x.numpy()), pd.Series(y.numpy(), index=range(100, 0, -1)).astype("Int64")),
    ],
)
def test_other_containers_and_dtypes(convert):
    model = make_model(100)
    x, y = convert(model.train_inputs[0], model.train_targets)
    other = Model(x, y, model.likelihood).double()
    assert evaluate(other) == evaluate(model)
    assert_close(objective(other)(other(x), y), evaluate(model))
    assert torch.equal(moments(other, x), moments(model, model.train_inputs[0]))
