import copy
import itertools

import gpytorch
import pytest
import scipy.optimize
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.testing import assert_close

from examples.benchmarks import datasets
from gpytorch_vecchia import fit
from gpytorch_vecchia import likelihoods as ours
from gpytorch_vecchia.model.engine import Engine
from tests.models import LIKELIHOODS, K, Model, evaluate, field, gradient, make_model, matern, objective, rand
from tests.reference import DenseLaplace
from tests.structured import OUTPUTS, Outputs, rows


def quiet_fit(model, **options):
    return fit(objective(model), progress=False, **options)


def default_kernel(**options):
    return K.ScaleKernel(K.MaternKernel(1.5, **options))


@pytest.mark.slow
def test_it_reaches_the_optimum_of_the_dense_approximation(device):
    model = make_model(50, "gamma", num_neighbors=50)
    result = quiet_fit(model.to(device))

    def dense_loss(values):
        vector_to_parameters(torch.tensor(values), model.parameters())
        loss = -DenseLaplace(model).value
        return loss.item(), gradient(loss, model).numpy()

    start = parameters_to_vector(model.cpu().parameters()).detach().numpy()
    best = scipy.optimize.minimize(dense_loss, start, jac=True, options={"maxiter": 5})
    assert result.converged and result.loss == pytest.approx(best.fun, abs=1e-6)
    assert len(result.history) == result.iterations + 1 <= result.evaluations and result.history[-1] == result.loss


@pytest.mark.parametrize("family", LIKELIHOODS)
@pytest.mark.slow
def test_raw_units_and_default_parameters_reach_the_same_optimum(family):
    unit = rand(600, 3)
    raw = unit * torch.tensor([3e4, 3e4, 900.0]) + torch.tensor([5e5, 4.5e6, 2000.0])
    likelihood = LIKELIHOODS[family](600).double().requires_grad_(family != "users_own")
    y, start, losses = likelihood(field(unit[:, :2]) + unit[:, 2]).sample(), copy.deepcopy(likelihood), []
    for x, kernel in ((unit, matern(active_dims=[0, 1])), (raw, default_kernel(active_dims=[0, 1]))):
        model = Model(x, y, copy.deepcopy(start), kernel, gpytorch.means.LinearMean(3), num_neighbors=10).double()
        result = quiet_fit(model)
        assert result.converged
        losses.append(600 * result.loss)
    assert losses[0] == pytest.approx(losses[1], abs=0.1 + 4 * model.diagnostics.standard_error)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_gaussian_targets_in_the_millions(dtype):
    x = rand(800, 2)
    y = 3e6 + 1e5 * (field(x) + 0.2 * torch.randn(800))
    model = Model(x, y, gpytorch.likelihoods.GaussianLikelihood(), default_kernel()).to(dtype)
    assert quiet_fit(model).converged
    assert model.likelihood.noise.sqrt().item() == pytest.approx(2e4, rel=0.1)


@pytest.mark.parametrize(
    ("likelihood", "targets"),
    [
        (ours.PoissonLogLinkLikelihood(), lambda x: 0 * x[:, 0]),
        (ours.BernoulliLogitLikelihood(), lambda x: x[:, 0] > 0.5),
    ],
)
@pytest.mark.filterwarnings("ignore:fit did not converge")  # The optimum may lie at infinity.
@pytest.mark.slow
def test_degenerate_data_end_with_sound_predictions(likelihood, targets):
    x, new = rand(300, 2), torch.tensor([[0.1, 0.5], [0.9, 0.5]]).double()
    model = Model(x, targets(x), likelihood, default_kernel()).double()
    quiet_fit(model)
    latent = model.eval()(new)
    assert_close(likelihood(latent.mean).mean, targets(new).double(), rtol=0, atol=0.01)
    assert torch.equal(likelihood(latent).quantile(0.5), targets(new).double())


def test_values_that_the_user_set_or_froze_are_respected():
    model = make_model(300, "gamma", default_kernel(), mean=gpytorch.means.LinearMean(2))
    model.covar_module.base_kernel.lengthscale = 0.123
    model.covar_module.raw_outputscale.requires_grad_(False)
    model.mean_module.initialize(weights=torch.tensor([[2.1], [1.5]]), bias=1.0)
    start = -evaluate(model).item()
    assert quiet_fit(model).history[0] == pytest.approx(start, abs=1e-7)
    assert model.covar_module.raw_outputscale == 0


@pytest.mark.parametrize("transform", [{}, {"transform": None, "initial_value": 0.03}])
def test_constraints_hold_whether_or_not_they_transform(transform):
    constraint = gpytorch.constraints.Interval(0.01, 0.05, **transform)
    model = make_model(300, "poisson", default_kernel(lengthscale_constraint=constraint))
    with pytest.warns(NumericalWarning, match="lengthscale ended on its upper bound of 0.05"):
        assert quiet_fit(model).converged
    assert 0.049 < model.covar_module.base_kernel.lengthscale.item() <= 0.05 + 1e-8


def test_a_prior_that_excludes_the_suggested_start():
    model = make_model(200, "poisson", default_kernel(lengthscale_prior=gpytorch.priors.UniformPrior(0.2, 5.0)))
    assert quiet_fit(model).converged
    assert 0.2 <= model.covar_module.base_kernel.lengthscale.item() <= 5


def test_a_second_fit_has_nothing_to_do():
    model = make_model(500, "poisson", default_kernel(), mean=gpytorch.means.LinearMean(2))
    first, second = quiet_fit(model), quiet_fit(model)
    assert second.converged and second.evaluations <= 4 and second.loss == pytest.approx(first.loss, abs=1e-5)


def test_only_a_mean_or_nothing_to_fit():
    model = make_model(200, "poisson")
    model.covar_module.requires_grad_(False)
    assert quiet_fit(model).converged and gradient(evaluate(model), model).abs().max() < 1e-4
    assert quiet_fit(model.requires_grad_(False)).iterations == 0


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_interrupted_fit_leaves_the_best_parameters(error, monkeypatch):
    model, values, evidence = make_model(300, "gamma", matern(0.02)), [], Engine.evidence

    def interrupted(*args):
        if len(values) == 4:
            raise error
        result = evidence(*args)
        values.append(result.value.item() / 300)
        return result

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Engine, "evidence", interrupted)
        quiet_fit(model)
    assert evaluate(model).item() == pytest.approx(max(values), abs=1e-7) and max(values) > values[0]
    assert not model._vecchia_cache.held


def test_a_fit_whose_every_trial_fails_stays_at_its_start(monkeypatch):
    model, evidence, calls = make_model(100, "poisson"), Engine.evidence, itertools.count()
    model.mean_module.constant = 0.5
    before = parameters_to_vector(model.parameters())

    def failing(*args):
        if next(calls):
            raise ValueError("outside the domain")
        return evidence(*args)

    monkeypatch.setattr(Engine, "evidence", failing)
    with pytest.warns(NumericalWarning, match="No step lowers the loss"):
        assert not quiet_fit(model).converged
    assert torch.equal(parameters_to_vector(model.parameters()), before)


def test_running_out_of_iterations_warns_and_the_bar_shows(capsys):
    with pytest.warns(NumericalWarning, match="Raise max_iterations"):
        result = fit(objective(make_model(200, "gamma", matern(0.02))), max_iterations=1)
    assert not result.converged and result.iterations == 1
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.slow
def test_water_vapour_from_raw_coordinates(data_folder):
    data = datasets.load(data_folder, "modis_water_vapor")
    model = data.model()
    assert quiet_fit(model).converged
    fitted = model.covar_module.outputscale, model.covar_module.base_kernel.lengthscale, model.likelihood.concentration
    assert [value.item() for value in fitted] == pytest.approx([0.30, 15.35, 28.13], rel=0.1)  # The paper's estimates
    errors = model.likelihood(model.eval()(data.x_test)).mean - data.y_test
    assert errors.square().mean().sqrt() < 1.01 * 0.1037  # GPBoost 1.8.0's


def test_the_loss_is_minus_the_objective_for_dirichlet_labels():
    x = rows(30)
    table, *rest = OUTPUTS["dirichlet"](x)
    model = Outputs(x, table.argmax(1), *rest, num_neighbors=4).double()
    with pytest.warns(NumericalWarning, match="max_iterations"):
        result = fit(objective(model), max_iterations=1, progress=False)
    assert result.loss == result.history[-1] == pytest.approx(-evaluate(model).item(), abs=1e-6)
