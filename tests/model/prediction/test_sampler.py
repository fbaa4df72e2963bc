"""Joint samples of many points, against dense posteriors."""

import pickle

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import PredictionOptions
from gpytorch_vecchia.likelihoods import CategoricalLogitLikelihood, PoissonLogLinkLikelihood
from gpytorch_vecchia.model.prediction import anchors, projection, residuals
from tests.analysis.reporting.test_totals import Outputs, dense
from tests.models import K, Model, field, make_model, matern, rand, stock, with_values

pytestmark = pytest.mark.usefixtures("sparse")

DRAWS = torch.Size([2000])


@pytest.fixture
def _sparse(monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_DENSE", 0)


def gaussian(x, kernel, noise=0.1, **options):
    likelihood = with_values(stock.GaussianLikelihood(), noise=noise)
    return Model(x, field(x[:, :2]), likelihood, kernel, **options).double().eval()


def persistent(in_space=0.2, in_time=3.0):
    time = with_values(K.MaternKernel(0.5, active_dims=[2]), lengthscale=in_time)
    return matern(in_space, active_dims=[0, 1]) * time


def years_with_a_gap(cells, years=(3.0,)):
    x = torch.cat([rand(600, 2), torch.tensor([0.0, 1, 2, 4, 5, 6]).repeat(100)[:, None]], 1)
    side = torch.linspace(0, 1, cells).double()
    return x, torch.cartesian_prod(side, side, side.new_tensor(years))


def assert_sums_match(draws, sums, covariance):
    expected = sums @ covariance @ sums.T
    deviations, totals = expected.diagonal().sqrt(), draws @ sums.T
    assert_close(totals.std(0), deviations, rtol=0.07, atol=0)
    assert_close(totals.T.corrcoef().view_as(expected), expected / deviations.outer(deviations), rtol=0, atol=0.09)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [persistent, lambda: persistent() + persistent(0.5, 8.0)])
def test_years_without_data_vary_as_a_whole(kernel):
    x, grid = years_with_a_gap(36, (3.0, 8.0))
    model, sums = gaussian(x, kernel()), (grid[:, 2] == torch.tensor([[3], [8]])).double()
    model.prediction_options = PredictionOptions(mean_uncertainty=True)
    latent, covariance = model(grid), dense(model, grid, True)[1]
    draws, expected = latent.sample(DRAWS), sums @ covariance @ sums.T
    assert_sums_match(draws, sums, covariance)
    assert_close(draws.var(0), covariance.diagonal(), rtol=0.2, atol=0)
    assert_close(sums @ (latent.lazy_covariance_matrix @ sums.T), expected, rtol=0.05, atol=0.01 * expected.max())
    assert_close(sums @ latent.covariance_matrix @ sums.T, expected, rtol=0.05, atol=0.01 * expected.max())


@pytest.mark.slow
@pytest.mark.usefixtures("_sparse")
def test_samples_are_independent_and_follow_torchs_generator():
    x, grid = years_with_a_gap(6)
    latent = gaussian(x, persistent())(grid)
    pairs = torch.stack([(latent.sample(torch.Size([2])) - latent.mean).mean(1) for _ in range(600)])
    assert pairs.T.corrcoef()[0, 1].abs() < 0.13 and pairs.square().T.corrcoef()[0, 1].abs() < 0.13
    twice = [torch.manual_seed(seed) and latent.sample(torch.Size([3])) for seed in (1, 1, 2)]
    assert torch.equal(twice[0], twice[1]) and not torch.allclose(twice[0], twice[2])
    assert pickle.loads(pickle.dumps(latent)).sample().shape == (36,)


@pytest.mark.slow
def test_more_points_than_are_kept_have_no_seams(monkeypatch):
    for module in (projection, anchors):
        monkeypatch.setattr(module, "MOST_KEPT", 500)
    side = torch.linspace(0, 2, 48).double()
    model, grid = gaussian(rand(700, 2), matern(0.2)), torch.cartesian_prod(side, side)
    model.prediction_options = PredictionOptions(num_neighbors=40, progress=False)
    draws, covariance = model(grid).sample(DRAWS), dense(model, grid, False)[1]
    for step in (1, 48):
        variances = covariance.diagonal()[step:] + covariance.diagonal()[:-step] - 2 * covariance.diagonal(step)
        assert_close((draws[:, step:] - draws[:, :-step]).var(0), variances, rtol=0.25, atol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("_sparse")
def test_samples_keep_their_variances_where_many_neighbours_leave_little_open():
    model = gaussian(rand(800, 8), matern(1.5, 2.5), 1e-3)
    model.prediction_options = PredictionOptions(num_neighbors=200)
    latent = model(rand(300, 8))
    assert_close(latent.sample(torch.Size([4000])).var(0), latent.variance, rtol=0.2, atol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("_sparse")
@pytest.mark.parametrize("part", ["outputs", "component", "fantasy"])
def test_sparse_samples_have_the_dense_covariance(part):
    x, grid = years_with_a_gap(18)
    if part == "outputs":
        y = torch.stack([field(x[:, :2]), -field(x[:, :2])], 1)
        latent = Outputs(x[:, :2], y, stock.MultitaskGaussianLikelihood(2), 2).double().eval()(1.5 * grid[:, :2])
    elif part == "component":
        latent = gaussian(x, matern(active_dims=[0, 1]) + persistent()).components(grid)[1]
    else:
        latent = gaussian(x, persistent()).get_fantasy_model(grid[::50] + 0.01, rand(7))(grid)
    halves = torch.eye(2).double().repeat_interleave(latent.mean.numel() // 2, 1)
    assert_sums_match(latent.sample(DRAWS).flatten(1), halves, latent.covariance_matrix)


@pytest.mark.usefixtures("_sparse")
@pytest.mark.parametrize("kernel", [lambda: matern(active_dims=[0, 1]), persistent])
def test_sparse_samples_have_gradients_in_the_points(kernel, monkeypatch):
    monkeypatch.setattr(residuals.SparseResiduals, "_measured", lambda self, _: torch.ones(1, 1))
    model, x = gaussian(years_with_a_gap(1)[0][:120], kernel()), (1 + rand(12, 3)).requires_grad_()
    step = 1e-7 * rand(12, 3) * torch.tensor([1, 1, 0])

    def drawn(x):
        (latent := model(x)).sample()  # This leaves what is kept with its gradient.
        torch.manual_seed(0)
        return latent.rsample(torch.Size([2])).square().sum()

    slope = (torch.autograd.grad(drawn(x), x)[0] * step).sum()
    assert_close(slope, (drawn(x + step) - drawn(x - step)) / 2, rtol=1e-3, atol=0)


@pytest.mark.usefixtures("_sparse")
def test_points_that_share_a_place_get_the_gradients_of_their_variances():
    x, grid = years_with_a_gap(2, (3.0, 8.0))
    latent = gaussian(x[:120], persistent())(grid := (grid + 0.01).requires_grad_())
    squares = (latent.rsample(torch.Size([3000])) - latent.mean).square().mean(0)
    found, expected = (
        torch.autograd.grad(each.sum(), grid, retain_graph=True)[0] for each in (squares, latent.variance)
    )
    assert_close(found, expected, rtol=0, atol=0.15 * expected.abs().max())


@pytest.mark.slow
@pytest.mark.parametrize("rank", [None, 0, 1])
def test_gaussian_responses_at_many_points_keep_their_variance(rank):
    x, grid = rand(200, 2), 3 * rand(1000, 2)
    if rank is None:
        model = gaussian(x, matern(0.05))
    else:
        model = Outputs(x, rand(200, 2), stock.MultitaskGaussianLikelihood(2, rank=rank), 2).double().eval()
    response = model.likelihood(model(grid))
    assert_close(response.sample(DRAWS).var(0), response.variance, rtol=0.17, atol=0)


@pytest.mark.slow
def test_counts_covary_as_their_means_do():
    model, x = make_model(50, "poisson").eval(), 2 + 0.2 * rand(3, 2)
    latent = model(x)
    means = (latent.mean + latent.variance / 2).exp()
    expected = means.outer(means) * latent.covariance_matrix.expm1() + means.diag()
    assert_close(model.likelihood(latent).sample(torch.Size([200_000])).T.cov(), expected, rtol=0.12, atol=0)


def test_classes_agree_where_their_latent_values_do():
    x = rand(30, 2)
    model = Outputs(x, (3 * x[:, 0]).long(), CategoricalLogitLikelihood(3), 3).double().eval()
    model.kernel.data_covar_module.outputscale = 50.0
    labels = model.likelihood(model(torch.full((2, 2), 3.0).double())).sample(DRAWS)
    assert (labels[:, 0] == labels[:, 1]).double().mean() > 0.7 > (labels[1:, 0] == labels[:-1, 1]).double().mean()


@pytest.mark.slow
def test_responses_to_a_large_dense_prior_keep_their_variance():
    prior = gpytorch.distributions.MultivariateNormal(torch.zeros(900).double(), matern(0.01)(rand(900, 2)))
    response = PoissonLogLinkLikelihood()(prior)
    assert_close(response.sample(torch.Size([200])).mean(), response.mean.mean(), rtol=0.03, atol=0)
