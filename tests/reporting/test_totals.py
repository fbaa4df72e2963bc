import gpytorch
import pandas as pd
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpytorch_vecchia import VecchiaGP, aggregate
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.prediction import anchors
from gpytorch_vecchia.reporting import simulation

from ..models import K, Model, field, make_model, matern, rand, stock, with_values

SAMPLES = 2000


class Outputs(VecchiaGP):
    def __init__(self, x, y, likelihood, outputs):
        super().__init__(x, y, likelihood)
        self.kernel = K.MultitaskKernel(matern(), outputs)

    def forward(self, x):
        mean = x.new_zeros(len(x), self.kernel.num_tasks)
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, self.kernel(x))


def survey():
    """Two years of data in the western half, and a grid of the whole area for those and a third year."""
    x = torch.cat([rand(80, 2) * torch.tensor([0.5, 1]), torch.arange(80)[:, None] % 2], 1)
    yearly = matern(0.2, active_dims=[0, 1])
    yearly.base_kernel, yearly.active_dims = yearly.base_kernel * GroupKernel(active_dims=[2]), None
    kernel = (
        matern(active_dims=[0, 1]) + yearly + with_values(K.ScaleKernel(GroupKernel(active_dims=[2])), outputscale=0.05)
    )
    likelihood = with_values(stock.GaussianLikelihood(), noise=0.1)
    side = torch.linspace(0, 1, 18).double()
    grid = torch.cartesian_prod(side, side, torch.arange(3.0).double())
    return Model(x, field(x[:, :2]), likelihood, kernel).double(), grid[torch.randperm(len(grid))]


@torch.no_grad()
def dense(model, grid, flat_mean):
    """The mean and covariance of f under a Gaussian likelihood. A flat prior for the constant adds to the latter."""
    (x,), kernel = model.train_inputs, model.covar_module
    inverse = (kernel(x).to_dense() + model.likelihood.noise * torch.eye(len(x))).inverse()
    gain = (cross := kernel(grid, x).to_dense()) @ inverse
    rest = 1 - gain.sum(1)
    covariance = kernel(grid).to_dense() - gain @ cross.T + flat_mean * rest.outer(rest) / inverse.sum()
    return gain @ model.train_targets, covariance


def assert_normal(result, mean, covariance):
    """Within four Monte Carlo errors."""
    stddev = covariance.diagonal().sqrt()
    assert ((result.mean - mean).abs() < 4 * stddev / SAMPLES**0.5).all()
    assert_close(result.stddev, stddev, rtol=4 / (2 * SAMPLES) ** 0.5, atol=0)
    assert_close(result.samples.T.corrcoef(), covariance / stddev.outer(stddev), rtol=0, atol=4 / SAMPLES**0.5)
    for end, z in zip(result.interval(0.9), (-1.645, 1.645), strict=True):
        assert ((end - mean - z * stddev).abs() < 4 * 2.11 * stddev / SAMPLES**0.5).all()


@pytest.mark.parametrize(
    ("chunk", "flat_mean"),
    [
        (20_000, False),
        (20_000, True),
        pytest.param(100, False, marks=pytest.mark.slow),
        pytest.param(100, True, marks=pytest.mark.slow),
    ],
)
def test_totals_match_a_dense_posterior_in_a_gap_and_an_unseen_year(chunk, flat_mean, monkeypatch):
    monkeypatch.setattr(simulation, "CHUNK", chunk)
    monkeypatch.setattr(anchors, "ANCHORS", chunk)
    monkeypatch.setattr(simulation, "MOST_KEPT", 5000 * chunk)
    model, grid = survey()
    areas = 0.5 + rand(len(grid))
    options = {"num_samples": SAMPLES, "seed": 0, "mean_uncertainty": flat_mean}
    result = aggregate(model, grid, weights=areas, by=grid[:, 2], **options)
    sums, (mean, covariance) = areas * (grid[:, 2] == torch.arange(3)[:, None]), dense(model, grid, flat_mean)
    assert result.labels.tolist() == [0, 1, 2] and model.training
    assert_normal(result, sums @ mean, sums @ covariance @ sums.T)


def test_a_log_link_averages_the_mean_of_the_response(device):
    model, grid = make_model(40, "poisson", num_neighbors=80).to(device).eval(), rand(30, 2).to(device)
    latent = model(grid)
    covariance = latent.covariance_matrix
    means = (latent.mean + covariance.diagonal() / 2).exp()
    stddev = float(means @ covariance.expm1() @ means) ** 0.5 / 30
    result = aggregate(model, grid, average=True, num_samples=SAMPLES, seed=1, mean_uncertainty=False)
    assert float(result.mean) == pytest.approx(float(means.mean()), abs=4 * stddev / SAMPLES**0.5)
    assert float(result.stddev) == pytest.approx(stddev, rel=0.08) and result.labels is None


def test_frames_text_labels_trials_and_seeds(monkeypatch):
    monkeypatch.setattr(simulation, "CHUNK", 7)
    model = make_model(50, "binomial")
    model.set_train_data(pd.DataFrame(model.train_inputs[0].numpy(), columns=["a", "b"]))
    grid = pd.DataFrame(rand(20, 2).numpy(), columns=["a", "b"]).assign(zone=["west", "east"] * 10, trials=range(20))
    options, state = {"by": grid.zone, "num_samples": 10, "seed": 3}, torch.get_rng_state()
    result = aggregate(model, grid[["zone", "b", "a"]], trials=grid.trials, **options)
    assert_close(result.samples, aggregate(model, grid, trials=1, weights=grid.trials, **options).samples)
    assert result.labels.tolist() == ["east", "west"] and torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="trials"):
        aggregate(model, grid)


def test_several_outputs_and_classes():
    x, grid = rand(40, 2), rand(25, 2)
    model = Outputs(x, torch.stack([field(x), -field(x)], 1), stock.MultitaskGaussianLikelihood(2), 2).double().eval()
    model.num_neighbors, sums = 70, torch.eye(2).double().repeat(1, 25)
    latent, result = model(grid), aggregate(model, grid, num_samples=SAMPLES, seed=0)
    assert_normal(result, latent.mean.sum(0), sums @ latent.covariance_matrix @ sums.T)
    model = Outputs(x, (3 * x[:, 0]).long(), ours.CategoricalLogitLikelihood(3), 3).double()
    counts = aggregate(model, grid, by=[0] * 5 + [1] * 20, num_samples=4).samples
    assert counts.shape == (4, 2, 3) and torch.allclose(counts.sum(2), torch.tensor([5, 20]).double())


def test_a_coefficient_that_training_never_saw_is_announced():
    model = make_model(rand(30, 2) * torch.tensor([1, 0]), "poisson", mean=gpytorch.means.LinearMean(2))
    with pytest.warns(NumericalWarning, match="no training row"):
        aggregate(model, rand(5, 2), num_samples=2)


def test_so_is_a_combination_that_training_never_saw():
    years = torch.eye(3).double()[torch.arange(30) % 3]
    model = make_model(years[:, 1:][years[:, 0] == 0], "poisson", mean=gpytorch.means.LinearMean(2))
    aggregate(model, years[1:3, 1:], num_samples=2)
    with pytest.warns(NumericalWarning, match="baseline year"):
        aggregate(model, years[:3, 1:], num_samples=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, "each of the 3 points"),
        ({"weights": [1, float("nan"), 1]}, "NaN"),
        ({"weights": [0, 1, 1], "by": [0, 1, 1], "average": True}, "not all 0"),
        ({"by": [1, 2]}, "one label for each"),
        ({"by": [1, float("nan"), 2]}, "missing"),
        ({"by": ["a", None, "b"]}, "cannot be sorted"),
        ({"num_samples": 1}, "num_samples"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        aggregate(make_model(10), rand(3, 2), **options)
