"""BYM2 against a dense pseudo-inverse."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from gpytorch.priors import UniformPrior
from torch.testing import assert_close

from gpytorch_vecchia import IterativeSolver, fit
from gpytorch_vecchia.adapter.vectors import flatten
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from gpytorch_vecchia.kernels import ArealKernel, GroupKernel, area_graph
from gpytorch_vecchia.kernels.series import AutoregressiveKernel
from gpytorch_vecchia.likelihoods import PoissonLogLinkLikelihood
from tests.models import K, Model, assert_matches_dense, evaluate, objective, stock, with_values
from tests.reference import DenseLaplace


def lattice(side):
    path = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return scipy.sparse.kronsum(path, path)


def intrinsic(adjacency):
    inverse = np.linalg.pinv(np.diag(adjacency.sum(1)) - adjacency.toarray(), hermitian=True, rcond=1e-10)
    return torch.from_numpy(inverse / np.exp(np.log(inverse.diagonal()).mean()))


def model_of(adjacency, areas, **options):
    x, kernel = areas.double()[:, None], K.ScaleKernel(with_values(ArealKernel(adjacency), mixing=0.7))
    return Model(x, (x[:, 0] / 40).sin() + 0.3 * torch.randn(len(x)), stock.GaussianLikelihood(), kernel, **options)


def test_each_part_is_scaled_by_itself_and_an_island_is_independent():
    whole = scipy.sparse.block_diag([lattice(4), [[0]], lattice(2)], "csr")
    expected = 0.7 * torch.block_diag(intrinsic(lattice(4)), torch.ones(1, 1), intrinsic(lattice(2)))
    x, expected = torch.arange(21).double(), expected + 0.3 * torch.eye(21).double()
    for adjacency in (whole, {area: row.nonzero()[0].tolist() for area, row in enumerate(whole.toarray())}):
        kernel = pickle.loads(pickle.dumps(with_values(ArealKernel(adjacency), mixing=0.7)))
        assert_close(kernel(x).to_dense(), expected)
        assert_close(kernel(x, diag=True), expected.diagonal())
    model = model_of(whole, torch.arange(40) % 19).double()
    assert_matches_dense(model, torch.tensor([[3.0], [16.0], [20.0]]).double())


@pytest.mark.slow
def test_twenty_neighbours_come_near_the_exact_model():
    model, x = model_of(lattice(20), torch.randperm(400)[:350]).double(), torch.arange(400).double()[:, None]
    model.mean_module.constant = model.train_targets.mean()
    model.covar_module.outputscale, model.likelihood.noise = 0.3, 0.1
    dense, value = DenseLaplace(model, x), evaluate(model)
    assert abs(350 * (value - dense.value)) < 0.5
    assert ((model.eval()(x).mean - dense.mean) / dense.covariance.diagonal().sqrt()).std() < 0.05


def test_selected_inversion_gives_the_entries_of_the_solves(monkeypatch):
    whole, rng = scipy.sparse.block_diag([lattice(15), [[0]], lattice(3)], "csr"), np.random.default_rng(0)
    expected, pairs = (
        torch.block_diag(intrinsic(lattice(15)), torch.ones(1, 1), intrinsic(lattice(3))),
        rng.integers(235, size=(2, 300)),
    )
    monkeypatch.setattr(area_graph, "_FEW_SOLVED", 0)
    monkeypatch.setattr(area_graph, "_COLUMNS", None)  # Solves would fail.
    assert_close(torch.from_numpy(area_graph.AreaGraph(whole).entries(*pairs)), expected[tuple(pairs)])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, IterativeSolver("zirc", num_probes=200)])
def test_a_panel_on_two_maps_sums_to_zero_at_each_time(solver):
    """Without the ties, the levels drift by about 0.1 and the likelihood is off by several units."""
    whole = scipy.sparse.block_diag([lattice(9), lattice(7)], "csr")
    x = torch.cartesian_prod(torch.arange(4.0), torch.arange(130.0)).double()
    time = with_values(AutoregressiveKernel(1.0, active_dims=[0]), lengthscale=0.15)
    kernel = K.ScaleKernel(with_values(ArealKernel(whole, active_dims=[1]), mixing=0.9) * time).double()
    y = torch.poisson((1 + torch.linalg.cholesky(kernel(x).to_dense().detach()) @ torch.randn(520).double()).exp())
    options = {"inference": "laplace", "num_neighbors": 20} | ({"solver": solver} if solver else {})
    model = Model(x, y, PoissonLogLinkLikelihood(), kernel, **options).double()
    model.mean_module.constant = 1.0
    dense, value = DenseLaplace(model, x), evaluate(model)
    assert time.rho < -0.5 and abs(520 * (value - dense.value)) < 0.5 + 3 * model.diagnostics.standard_error
    slopes = [flatten(torch.autograd.grad(520 * each, list(model.parameters()))) for each in (value, dense.value)]
    assert_close(*slopes, rtol=0.05, atol=0.5)
    with torch.no_grad():
        found, deviations = model.eval()(x), dense.covariance.diagonal().sqrt()
        errors = (found.mean - dense.mean) / deviations
        assert errors.abs().max() < 0.2 and errors.std() < 0.05
        assert (found.stddev / deviations - 1).abs().max() < 0.05
        level = found.sample(torch.Size([2000]))[:, :81].mean(1).std()
    assert level == pytest.approx(dense.covariance[:81, :81].mean().sqrt().item(), rel=0.1)


@pytest.mark.slow
def test_a_large_panel_is_saved_and_predicts_further_times_areas_and_totals():
    rng, term = np.random.default_rng(0), "areal(area, ar1=t)"
    rows = pd.DataFrame({"area": np.tile(np.arange(143), 4), "t": np.repeat([0, 1, 2, 5], 143)})[3:]
    rows["y"] = rng.poisson(np.exp(1 + np.sin(rows.area / 25) + 0.2 * rng.normal(size=len(rows))))
    options = {"adjacency": lattice(12), "priors": {f"{term} rho": UniformPrior(0.0, 1.0)}}
    fitted = VecchiaGPRegressor(formula=f"y ~ {term}", family="poisson", **options).fit(rows)
    new = pd.DataFrame({"area": np.tile(np.arange(144), 2), "t": np.repeat([5, 6], 144)})
    means = fitted.predict(new)
    assert_close(pickle.loads(pickle.dumps(fitted)).predict(new), means, rtol=1e-4, atol=0)
    assert np.corrcoef(means, np.exp(np.sin(new.area / 25)))[0, 1] > 0.9
    assert fitted.aggregate(new, by="t", seed=0).estimate == pytest.approx(means.reshape(2, -1).sum(1), rel=0.02)
    assert len(fitted.effect(term, num_samples=50)) == 4 * 144


@pytest.mark.slow
def test_five_thousand_areas_keep_far_fewer_entries_than_their_square():
    row, column = np.divmod(np.arange(71**2), 71)
    truth = torch.from_numpy(np.sin(row / 7) + np.cos(column / 9))
    x, kernel = torch.arange(71**2).double(), K.ScaleKernel(ArealKernel(lattice(71)))
    likelihood = stock.FixedNoiseGaussianLikelihood(torch.ones_like(x))
    model = Model(x, truth + torch.randn(len(x)), likelihood, kernel).double()
    fit(objective(model), progress=False)
    assert (model.eval()(x).mean - truth).std() < 0.3
    assert len(kernel.base_kernel.structured.graph._known[0]) < len(x) ** 2 / 20


@pytest.mark.parametrize(
    ("adjacency", "message"),
    [
        ({0: [1], 1: []}, "0 borders on 1"),
        ({"a": []}, "whole numbers"),
        (np.ones((2, 3)), "square"),
        ({0: []}, "area 1"),
    ],
)
def test_bad_maps_and_areas_are_named(adjacency, message):
    with pytest.raises(ValueError, match=message):
        ArealKernel(adjacency)(torch.arange(2.0)).to_dense()


def maps_in_blocks(likelihood, **options):
    """A map to each block, and a slope that they share. The data's level is kept from the maps by their ties."""
    x = torch.cartesian_prod(torch.arange(4.0), torch.arange(400.0)).double()
    x = torch.cat([x, (x[:, 1:] / 50).cos() + x[:, :1] / 4], 1)
    maps = with_values(ArealKernel(lattice(20), active_dims=[1]), mixing=0.9) * GroupKernel(active_dims=[0])
    kernel = (K.ScaleKernel(maps) + K.LinearKernel(active_dims=[2])).double()
    f = 0.5 + torch.linalg.cholesky(kernel(x).to_dense().detach()) @ torch.randn(1600).double()
    return Model(x, likelihood.double()(f).sample(), likelihood, kernel, block_size=400, **options).double(), x


@pytest.mark.slow
def test_maps_in_blocks_sum_to_zero():
    model, x = maps_in_blocks(stock.GaussianLikelihood())
    with torch.no_grad():
        prior, y = model.covar_module(x).to_dense(), model.train_targets
        noisy = prior + model.likelihood.noise * torch.eye(1600)
        assert abs(1600 * evaluate(model) - torch.distributions.MultivariateNormal(0 * y, noisy).log_prob(y)) < 2
        found, gain = model.eval()(x[:400]), torch.linalg.solve(noisy, prior[:, :400]).T
        deviations = (prior[:400, :400] - gain @ prior[:, :400]).diagonal().sqrt()
        assert ((found.mean - gain @ y) / deviations).abs().max() < 0.2
        assert (found.stddev / deviations - 1).abs().max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["laplace", "ep"])
def test_the_gradient_of_maps_in_blocks_is_that_of_their_value(inference):
    model, _ = maps_in_blocks(PoissonLogLinkLikelihood(), inference=inference, solver=IterativeSolver(tolerance=1e-6))
    slopes, ends = torch.autograd.grad(1600 * evaluate(model), parameters := list(model.parameters())), []
    for parameter in parameters:
        for step in (0.005, -0.01, 0.005):
            parameter.detach().add_(step)
            ends.append(1600 * evaluate(model).detach())
    assert_close(flatten(slopes), -torch.stack(ends).view(-1, 3).diff()[:, 0] / 0.01, rtol=2e-3, atol=0.02)


@pytest.mark.slow
def test_each_of_many_small_maps_sums_to_zero():
    """A sparse factor alone would leave each level a variance near 0.04."""
    x = torch.cartesian_prod(torch.arange(300.0), torch.arange(25.0)).double()
    maps = with_values(ArealKernel(lattice(5), active_dims=[1]), mixing=0.99) * GroupKernel(active_dims=[0])
    likelihood = with_values(stock.GaussianLikelihood(), noise=0.1)
    model = Model(x, 3 + torch.randn(7500).double(), likelihood, maps, num_neighbors=10).double().eval()
    with torch.no_grad():
        levels = model(x).mean.view(300, 25).mean(1)
    assert (levels - 3 * 0.01 / 0.11).abs().max() < 0.15  # Only the independent part can follow the data's mean.
