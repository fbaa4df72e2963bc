import copy

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.priors import LogNormalPrior
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpytorch_vecchia import VecchiaGP, aggregate, fit
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia._warnings import warn_numerical
from gpytorch_vecchia.analysis.uncertainty import integration
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.model.prediction import anchors, sampler
from tests.models import K, Model, evaluate, field, make_model, matern, objective, rand, stock, with_values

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
    monkeypatch.setattr(sampler, "CHUNK", chunk)
    monkeypatch.setattr(anchors, "ANCHORS", chunk)
    monkeypatch.setattr(sampler, "MOST_KEPT", 5000 * chunk)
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


@pytest.mark.parametrize("options", [{}, {"block_size": 150}])
def test_the_estimate_is_not_raised_by_the_uncertainty_of_a_level(options):
    """With a coefficient for each year, a Poisson fit returns each year's catch. Its logarithm has variance 1/catch."""
    rng = np.random.default_rng(0)
    hauls = pd.DataFrame({"X": rng.random(300), "Y": rng.random(300), "year": np.arange(300) % 2})
    hauls["y"] = rng.poisson(np.exp(np.sin(25 * hauls.X)) * np.where(hauls.year, 3, 0.08))
    fitted = VecchiaGPRegressor(formula="y ~ 0 + C(year) + field(X, Y)", family="poisson", **options).fit(hauls)
    index = fitted.aggregate(hauls, by="year", num_samples=4000, seed=0)
    catches = torch.tensor(hauls.groupby("year").y.sum().tolist()).double()
    assert 6 < catches[0] < 14
    assert_close(index.estimate, catches, rtol=0.02, atol=0)
    assert_close(index.mean, catches * (0.5 / catches).exp(), rtol=0.02, atol=0)
    assert index.samples.shape == (4000, 2) and index.to_frame().estimate.tolist() == index.estimate.tolist()
    known = fitted.aggregate(hauls, mean_uncertainty=False, parameter_uncertainty=False, num_samples=10)
    assert known.estimate == known.mean


def test_frames_text_labels_trials_and_seeds(monkeypatch):
    monkeypatch.setattr(sampler, "CHUNK", 7)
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


def test_a_coefficient_that_training_never_saw_is_refused():
    model = make_model(rand(30, 2) * torch.tensor([1, 0]), "poisson", mean=gpytorch.means.LinearMean(2))
    with pytest.raises(ValueError, match="no training row"):
        aggregate(model, rand(5, 2), num_samples=2)


def test_so_is_a_combination_that_training_never_saw():
    years = torch.eye(3).double()[torch.arange(30) % 3]
    model = make_model(years[:, 1:][years[:, 0] == 0], "poisson", mean=gpytorch.means.LinearMean(2))
    aggregate(model, years[1:3, 1:], num_samples=2)
    with pytest.raises(ValueError, match="Point 0 has no estimable mean"):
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
        ({"function": lambda f: f.sum(1)}, "for each sample and point"),
        ({"function": lambda f: f / 0}, "what function returns"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        aggregate(make_model(10), rand(3, 2), parameter_uncertainty=False, **options)


@pytest.mark.parametrize(
    ("times", "chunk"),
    [
        ("years", 20_000),
        pytest.param("years", 300, marks=pytest.mark.slow),
        pytest.param("days", 20_000, marks=pytest.mark.slow),
    ],
)
def test_a_field_that_persists_in_a_gap_a_forecast_and_a_half_surveyed_year(times, chunk, monkeypatch):
    monkeypatch.setattr(sampler, "CHUNK", chunk)
    monkeypatch.setattr(anchors, "ANCHORS", chunk)
    x = torch.cat([rand(600, 2), torch.tensor([0.0, 1, 4, 5]).repeat(150)[:, None]], 1)
    x[:, 0] *= 1 - 0.5 * (x[:, 2] == 5)
    x[:, 2] += 0.3 * rand(600) * (times == "days")
    kernel = matern(0.25, active_dims=[0, 1]) * with_values(K.MaternKernel(0.5, active_dims=[2]), lengthscale=8.0)
    model = Model(x, field(x[:, :2]), with_values(stock.GaussianLikelihood(), noise=0.1), kernel).double()
    side, years = torch.linspace(0, 1, 20).double(), torch.tensor([1.0, 2, 3, 5, 7]).double()
    grid = torch.cartesian_prod(side, side, years)
    result = aggregate(model, grid, by=grid[:, 2], num_samples=SAMPLES, seed=0, mean_uncertainty=False)
    sums, (_, covariance) = (grid[:, 2] == years[:, None]).double(), dense(model, grid, False)
    if times == "days":  # The neighbours themselves take 8% off the first year's deviation, and sampling must add none.
        covariance = model.eval()(grid).covariance_matrix.detach()
    covariance = sums @ covariance @ sums.T
    stddev = covariance.diagonal().sqrt()
    assert_close(result.stddev, stddev, rtol=0.08, atol=0)
    assert_close(result.samples.T.corrcoef(), covariance / stddev.outer(stddev), rtol=0, atol=0.1)


def test_a_function_gives_the_area_occupied():
    model, grid = make_model(40, "poisson").eval(), rand(60, 2)
    latent, options = model(grid), {"num_samples": SAMPLES, "seed": 0, "mean_uncertainty": False}
    area = aggregate(model, grid, weights=2, function=lambda f: f > 0.5, **options)
    expected = 2 * torch.special.ndtr((latent.mean - 0.5) / latent.stddev).sum()
    assert abs(area.mean - expected) < 4 * area.stddev / SAMPLES**0.5
    both = aggregate(model, grid, function=lambda f: np.stack([f.exp(), f], -1), **options)
    assert_close(both.samples[:, 0], aggregate(model, grid, **options).samples)
    assert both.to_frame().response.tolist() == [0, 1]


def test_parameter_uncertainty_matches_a_quadrature_over_the_parameters():
    """The mean has a flat prior, and the variance and the lengthscale log-normal ones."""
    x, cells = rand(25, 2), torch.cat([rand(10, 2), 1.5 + rand(10, 2)])
    kernel = matern(lengthscale_prior=LogNormalPrior(-1.0, 0.7))
    kernel.register_prior("prior", LogNormalPrior(0.0, 1.0), "outputscale")
    likelihood = with_values(stock.GaussianLikelihood(), noise=0.1).requires_grad_(False)
    model = Model(x, y := field(x) + 0.3 * torch.randn(25), likelihood, kernel, num_neighbors=50).double()
    fit(objective(model), progress=False)
    both, sums, parts = torch.cat([x, cells]), torch.eye(2).double().repeat_interleave(10, 1), []
    for a, b in torch.cartesian_prod(torch.linspace(-3, 4, 30), torch.linspace(-3.5, 1.5, 30)).double():
        r = 3**0.5 * torch.cdist(both, both) / b.exp()
        prior = 1e6 + a.exp() * (1 + r) * (-r).exp() + 0.1 * (torch.arange(45) < 25).double().diag()
        gain = sums @ torch.linalg.solve(prior[:25, :25], prior[:25, 25:]).T
        variance = (sums @ prior[25:, 25:] @ sums.T - gain @ prior[:25, 25:] @ sums.T).diagonal()
        density = torch.distributions.MultivariateNormal(0 * y, prior[:25, :25]).log_prob(y)
        parts.append((density - a**2 / 2 - ((b + 1) / 0.7) ** 2 / 2, gain @ y, variance.sqrt()))
    weights, means, deviations = map(torch.stack, zip(*parts, strict=True))
    values = torch.linspace(-80, 80, 4001).double()[:, None, None]
    below = (weights.softmax(0)[:, None] * torch.special.ndtr((values - means) / deviations)).sum(1)
    expected = torch.stack([values.flatten()[(below < share).sum(0)] for share in (0.025, 0.975)])
    options, state = {"by": [0] * 10 + [1] * 10, "num_samples": 20_000, "seed": 0}, copy.deepcopy(model.state_dict())
    found, known = (
        (torch.stack(aggregate(model, cells, parameter_uncertainty=flag, **options).interval()) - expected).abs()
        / expected.diff(dim=0)
        for flag in (True, False)
    )
    assert found.max() < 0.1 and known[:, 1].min() > 0.1
    assert_close(model.state_dict(), state, rtol=0, atol=0)


def test_parameters_that_cannot_be_integrated_over():
    model, x = make_model(200, "gaussian"), rand(3, 2)
    model.likelihood.noise = 3.0
    with pytest.warns(NumericalWarning, match="count as known: the objective is not at a maximum"):
        found = aggregate(model, x, parameter_uncertainty=True, num_samples=5, seed=0)
    assert_close(found.samples, aggregate(model, x, num_samples=5, seed=0).samples)
    fit(objective(model), progress=False)
    assert aggregate(model, x, parameter_uncertainty=True, num_samples=2).samples.isfinite().all()
    kernel = model.covar_module
    model.forward = lambda x: gpytorch.distributions.MultivariateNormal(0.1 + 0 * x[:, 0], kernel(x))
    with pytest.raises(ValueError, match="closure"):
        aggregate(model, x, num_samples=2)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["fit", "loop", "short loop", "network", "frozen", "copied", "by hand"])
def test_a_fitted_models_total_includes_its_parameters_by_default(way, monkeypatch):
    monkeypatch.setattr(integration, "_MOST_POINTS", 8)
    layers = torch.nn.Linear(2, 30), torch.nn.Tanh(), torch.nn.Linear(30, 2)
    model = make_model(60, "gaussian", network=torch.nn.Sequential(*layers) if way == "network" else None)
    model.likelihood.noise = 3.0
    if way in ("loop", "short loop", "network"):
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(80 if way == "loop" else 3):
            optimizer.zero_grad()
            (-evaluate(model)).backward()
            optimizer.step()
    elif way != "by hand":
        fit(objective(model), progress=False)
    if way == "copied":
        fitted, model = model, Model(*model.train_inputs, model.train_targets, stock.GaussianLikelihood()).double()
        torch.nn.utils.vector_to_parameters(
            torch.nn.utils.parameters_to_vector(fitted.parameters()), model.parameters()
        )
    model.requires_grad_(way != "frozen").eval()
    x, options = 2 + rand(10, 2), {"num_samples": 2000, "seed": 0}
    found, known = aggregate(model, x, **options), aggregate(model, x, parameter_uncertainty=False, **options)
    if way in ("frozen", "by hand"):
        assert_close(found.samples, known.samples)
    else:
        assert_close(found.samples, aggregate(model, x, parameter_uncertainty=True, **options).samples)
        assert 0.9 * known.stddev < found.stddev < 3 * known.stddev and found.stddev != known.stddev


@pytest.mark.slow
def test_many_weak_lengthscales_do_not_turn_the_field_into_noise():
    """Together, steps that each lengthscale's curvature allows would leave no correlation."""
    model = make_model(rand(300, 20), "gaussian", K.ScaleKernel(K.MaternKernel(1.5, ard_num_dims=20)))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(20):
        optimizer.zero_grad()
        (-evaluate(model)).backward()
        optimizer.step()
    x = rand(3000, 20)
    x, options = x[field(x) > 1][:100], {"seed": 0, "num_samples": 400}
    found, known = aggregate(model, x, **options), aggregate(model, x, parameter_uncertainty=False, **options)
    assert found.interval()[0] < known.mean < found.interval()[1] and found.stddev > 0.8 * known.stddev


@pytest.mark.slow
def test_each_distinct_warning_of_the_parameters_points_is_shown_once():
    fit(objective(model := make_model(30, "gaussian")), progress=False)
    fitted = model.covar_module.outputscale.item()

    class Complaining(Model):
        def forward(self, x):
            if (scale := self.covar_module.outputscale.item()) != fitted and not torch.is_grad_enabled():
                warn_numerical(f"The scale of {scale:.3f} is {'high' if scale > fitted else 'low'}.")
            return super().forward(x)

    model.__class__ = Complaining
    with pytest.warns(NumericalWarning) as caught:
        aggregate(model, rand(3, 2), num_samples=16)
    assert sorted(str(each.message).split()[-1] for each in caught) == ["high.", "low."]
