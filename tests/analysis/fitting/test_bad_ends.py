"""`fit` reaches the optimum from GPyTorch's defaults, or says that it has not."""

import copy
import math
import warnings

import gpytorch
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, Positive
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpytorch_vecchia import fit
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.analysis.fitting.problem import Problem
from gpytorch_vecchia.analysis.fitting.start import start_from_data
from tests.models import K, Model, evaluate, field, make_model, objective, rand, stock, with_values


def quiet_fit(model, **options):
    return fit(objective(model), progress=False, **options)


def default_kernel(**options):
    return K.ScaleKernel(K.MaternKernel(1.5, **options)).double()


def log_uniform(low, high):
    return low * (high / low) ** rand(()).item()


def draw_field(x, lengthscale):
    r = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist") * 3**0.5 / lengthscale
    return torch.linalg.cholesky((1 + r) * (-r).exp() + 1e-8 * torch.eye(len(x))) @ torch.randn(len(x)).double()


def sites(layout, n):
    """Points, and a lengthscale that they can resolve."""
    if layout == "scattered":
        return rand(n, 2), log_uniform(0.03, 0.4)
    if layout == "revisited":
        return rand(n // 5, 2).repeat(5, 1), log_uniform(0.06, 0.4)
    count, apart = int(log_uniform(3, 15)), log_uniform(10, 3000)
    shape = torch.tensor([1.0, 1.0] if layout == "plots" else [3.0, 0.0])
    return apart * rand(count, 2)[torch.randint(count, (n,))] + shape * rand(n, 2), log_uniform(0.08, 0.5)


def random_problem(seed, n=600):
    """A model at GPyTorch's defaults, and the same model at the truth."""
    torch.manual_seed(seed)
    x, lengthscale = sites(["scattered", "plots", "transects", "revisited"][seed % 4], n)
    variance, unit, size = log_uniform(0.5, 4), log_uniform(1e-3, 1e6), 1.0
    family = ["logit", "poisson", "gaussian", "gamma", "negative_binomial"][seed % 5]
    if family == "gaussian":
        size = log_uniform(1e-4, 1e5)
        mean, blank = 5 * size, stock.GaussianLikelihood()
        true = with_values(stock.GaussianLikelihood(noise_constraint=Positive()), noise=log_uniform(0.01, 2) * size**2)
    elif family in ("logit", "poisson"):
        mean = math.log(log_uniform(0.005, 1 if family == "logit" else 300))
        true = blank = ours.BernoulliLogitLikelihood() if family == "logit" else ours.PoissonLogLinkLikelihood()
    else:
        kind = ours.GammaLikelihood if family == "gamma" else ours.NegativeBinomialLogLinkLikelihood
        mean, blank, true = (
            math.log(log_uniform(0.1, 1e3)),
            kind(),
            with_values(kind(), concentration=log_uniform(1, 20)),
        )
    y = true(mean + size * variance**0.5 * draw_field(x, lengthscale)).sample()
    x = unit * (x + 100)
    truth = Model(x, y, true, default_kernel(), num_neighbors=10).double()
    with_values(truth.covar_module, outputscale=variance * size**2)
    with_values(truth.covar_module.base_kernel, lengthscale=lengthscale * unit)
    truth.mean_module.constant = mean
    return Model(x, y, blank, default_kernel(), num_neighbors=10).double(), truth


RARE_EVENTS = {10, 11, 14, 20, 21, 26, 30, 34}


@pytest.mark.parametrize("seed", [pytest.param(s, marks=() if s in (0, 2, 3) else pytest.mark.slow) for s in range(40)])
@pytest.mark.filterwarnings("ignore:The field has shrunk")
def test_a_fit_from_the_defaults_ends_where_one_from_the_truth_does(seed):
    """Any warning is an error. Seeds 2, 7 and 12 have a noise below GPyTorch's floor."""
    model, truth = random_problem(seed)
    model.inference, losses = "auto", []
    for each in (model, truth):
        result = quiet_fit(each)
        truth.inference = model.diagnostics.inference
        assert truth.inference == "ep" or seed not in RARE_EVENTS
        assert result.converged
        losses.append(600 * result.loss)
    # With its few events, seed 10 has a second and better optimum, which a start from the truth misses.
    assert losses[0] < losses[1] + 0.05 if seed == 10 else losses[0] == pytest.approx(losses[1], abs=0.05)


class InMetres(K.Kernel):
    """Its inputs are in units of 100 km."""

    has_lengthscale = True

    def forward(self, x1, x2, **options):
        return (-1e5 * self.covar_dist(x1, x2, **options) / self.lengthscale.squeeze()).exp()


class OwnParameter(K.Kernel):
    def __init__(self, name, value):
        super().__init__()
        self.name = name
        self.register_parameter(name, torch.nn.Parameter(torch.tensor(value)))

    def forward(self, x1, x2, **options):
        return (-1e5 * self.covar_dist(x1, x2, **options) * (-getattr(self, self.name)).exp()).exp()


class OwnScale(OwnParameter):
    def forward(self, x1, x2, **options):
        return (-1e5 * self.covar_dist(x1, x2, **options) / getattr(self, self.name)).exp()


@pytest.mark.parametrize("name", ["log_range", "range"])
@pytest.mark.parametrize("kind", [OwnParameter, OwnScale])
@pytest.mark.parametrize("unit", [1e-5, 1.0])
def test_a_logarithm_is_known_by_the_kernels_response_and_not_by_its_name(kind, name, unit):
    model = make_model(100, "poisson", K.ScaleKernel(kind(name, 2.0)))
    model.set_train_data(unit * model.train_inputs[0])
    (scan,) = start_from_data(Problem(objective(model))).scans
    assert scan.parameter.is_logarithm == (kind is OwnParameter) and len(scan.trials) > 3


@pytest.mark.parametrize(
    "kernel",
    [
        InMetres,
        lambda: OwnParameter("log_range", 0.0),
        lambda: OwnParameter("log_range", 1.0),
        lambda: OwnParameter("theta", 1.0),
        lambda: with_values(K.MaternKernel(0.5), lengthscale=1e-6),
        lambda: with_values(K.MaternKernel(0.5), lengthscale=1e9),
    ],
)
@pytest.mark.slow
def test_a_range_in_other_units_or_set_far_off_is_found(kernel):
    reference = make_model(400, "poisson", K.ScaleKernel(K.MaternKernel(0.5)), num_neighbors=10)
    model = copy.deepcopy(reference)
    model.covar_module = K.ScaleKernel(kernel()).double()
    result, expected = quiet_fit(model), quiet_fit(reference)
    assert result.converged and expected.converged and 400 * abs(result.loss - expected.loss) < 0.3
    assert evaluate(model).item() == pytest.approx(-result.loss, abs=1e-7)
    assert len(result.history) == result.iterations + 1


@pytest.mark.slow
def test_a_start_in_the_basin_of_the_plots_is_left_for_that_of_the_sites():
    x = 1000 * rand(6, 2)[torch.randint(6, (900,))] + rand(900, 2)
    y = torch.poisson(draw_field(x, 0.1).exp())
    model = Model(x, y, ours.PoissonLogLinkLikelihood(), default_kernel(), num_neighbors=10).double()
    model.covar_module.base_kernel.lengthscale = 300.0
    assert quiet_fit(model).converged
    assert model.covar_module.base_kernel.lengthscale.item() == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize(("bounds", "symptom"), [((0.01, 2), "white noise"), ((1e12, 1e13), "a constant")])
def test_a_constraint_that_forces_a_dead_end_is_named(bounds, symptom):
    x = 1e5 * rand(400, 2)
    y = torch.poisson((1 + field(x / 1e5)).exp())
    model = Model(x, y, ours.PoissonLogLinkLikelihood(), default_kernel(lengthscale_constraint=Interval(*bounds)))
    with pytest.warns(NumericalWarning, match=f"did not converge.*{symptom}.*base_kernel.lengthscale"):
        assert not quiet_fit(model.double()).converged


def test_data_without_any_structure_converge_in_silence():
    y = torch.randint(2, (500,)).double()
    result = quiet_fit(Model(rand(500, 2), y, ours.BernoulliLogitLikelihood(), default_kernel()).double())
    no_field = -torch.distributions.Bernoulli(y.mean()).log_prob(y).sum()
    assert result.converged and -3 < 500 * result.loss - no_field < 0.1


@pytest.mark.parametrize("size", [1e-4, 1e-3, 1e-2])
@pytest.mark.slow
def test_small_targets_get_their_small_noise(size):
    x, new = rand(500, 2), rand(50, 2)
    y = size * (100 + field(x) + 0.2 * torch.randn(500))
    model = Model(x, y, stock.GaussianLikelihood(), default_kernel()).double()
    assert quiet_fit(model).converged and model.likelihood.noise.sqrt().item() == pytest.approx(0.2 * size, rel=0.15)
    loaded = Model(x, y, stock.GaussianLikelihood(), default_kernel()).double()
    loaded.load_state_dict(model.state_dict())
    assert (loaded.eval()(new).mean / size - 100 - field(new)).square().mean().sqrt() < 0.1


@pytest.mark.slow
def test_a_loop_takes_the_noise_below_gpytorchs_floor():
    x = rand(200, 2)
    model = Model(x, 1e-2 * (field(x) + 0.2 * torch.randn(200)), stock.GaussianLikelihood(), default_kernel()).double()
    model.mean_module.requires_grad_(False)
    adam = torch.optim.Adam(model.parameters(), 0.3, betas=(0.8, 0.9))
    for _ in range(100):
        adam.zero_grad()
        (-evaluate(model)).backward()
        adam.step()
    assert model.likelihood.noise.sqrt().item() == pytest.approx(2e-3, rel=0.25)


@pytest.mark.slow
def test_a_noise_floor_of_the_users_own_that_matters_is_named():
    x = rand(500, 2)
    likelihood = stock.GaussianLikelihood(noise_constraint=GreaterThan(1.0))
    model = Model(x, field(x) + 0.2 * torch.randn(500), likelihood, default_kernel()).double()
    with pytest.warns(NumericalWarning, match=r"noise ended on its lower bound.*noise_constraint=Positive\(\)"):
        assert not quiet_fit(model).converged


def test_a_noise_floor_far_below_the_signal_is_harmless():
    x = rand(300, 2)
    model = Model(x, field(x), stock.GaussianLikelihood(), default_kernel()).double()
    assert quiet_fit(model).converged and model.likelihood.noise < 1.1e-4


def rare_events(family, flipped, **options):
    x = rand(2000, 2)
    likelihood = ours.BernoulliLogitLikelihood() if family == "logit" else ours.PoissonLogLinkLikelihood()
    y = likelihood((9 * x).sin().prod(1) - 4.6).sample()
    kernel = K.ScaleKernel(K.MaternKernel(1.5), **options)
    return Model(x, 1 - y if flipped else y, likelihood, kernel, num_neighbors=10, inference="auto").double()


@pytest.mark.parametrize(("family", "flipped"), [("logit", False), ("logit", True), ("poisson", False)])
@pytest.mark.slow
def test_a_posterior_that_would_contradict_rare_events_gives_way(family, flipped):
    model = rare_events(family, flipped)
    with_values(model.covar_module, outputscale=200.0).base_kernel.lengthscale = 0.005
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(white noise|has shrunk)")
        assert quiet_fit(model).converged and model.diagnostics.inference == "ep"
    assert abs(model.likelihood(model.eval()(rand(500, 2))).mean.mean() - model.train_targets.mean()) < 0.004
    model = rare_events(family, flipped, outputscale_constraint=Interval(0, 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(upper bound|white noise|has shrunk)")
        assert quiet_fit(model).converged
    predicted = model.likelihood(model.eval()(rand(500, 2))).mean.mean()
    assert abs(predicted - model.train_targets.mean()) < 0.01


class Covariates(gpytorch.means.LinearMean):
    def forward(self, x):
        return super().forward(x[..., 2:])


@pytest.mark.parametrize("prior", [None, 0.0, 0.7])
@pytest.mark.parametrize("columns", [2, 200, 1100])
@pytest.mark.slow
def test_a_coefficient_without_data_goes_to_its_prior_or_to_zero(prior, columns):
    x = torch.cat([rand(150, 3), torch.zeros(150, columns - 1)], 1)
    model = make_model(x, "poisson", default_kernel(active_dims=[0, 1]), mean=Covariates(columns), num_neighbors=5)
    if prior is not None:
        model.mean_module.register_prior("prior", gpytorch.priors.NormalPrior(prior, 1.0), "weights")
    assert quiet_fit(model).converged
    assert (model.mean_module.weights[1:] - (prior or 0)).abs().max() < 0.02


@pytest.mark.slow
def test_collinear_columns_give_the_same_coefficients_from_any_random_start():
    x = rand(200, 3)[:, [0, 1, 2, 2]]
    data, weights = make_model(x, "poisson"), []
    for _ in range(3):
        model = Model(
            x, data.train_targets, data.likelihood, default_kernel(active_dims=[0, 1]), Covariates(2)
        ).double()
        quiet_fit(model)
        weights.append(model.mean_module.weights.detach().flatten())
    assert_close(torch.stack(weights), weights[0].mean().expand(3, 2), rtol=0, atol=0.01)


@pytest.mark.slow
def test_fit_follows_a_step_with_a_compiled_network():
    network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    model = make_model(100, "poisson", network=torch.compile(network, backend="aot_eager"))
    evaluate(model).backward()
    with pytest.warns(NumericalWarning, match="max_iterations"):
        result = quiet_fit(model, max_iterations=3)
    assert result.history[-1] < result.history[0]
