"""What inference="auto" and num_neighbors="auto" come to, beside models that name the right answer."""

import copy
import pickle

import gpytorch
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from examples import common
from examples.benchmarks import sparse
from gpytorch_vecchia import (
    CholeskySolver,
    EPMarginalLogLikelihood,
    LaplaceMarginalLogLikelihood,
    PredictionOptions,
    VariationalMarginalLogLikelihood,
    VecchiaGP,
    aggregate,
    fit,
    leave_one_out,
    summary,
)
from gpytorch_vecchia.model.engine import Engine
from gpytorch_vecchia.model.engine.choices import most_neighbors
from tests.models import K, Model, evaluate, field, gradient, make_model, matern, moments, objective, ours, rand, stock
from tests.structured import outputs_model, rows

pytestmark = pytest.mark.usefixtures("sparse")

slow = pytest.mark.slow


def counts(level, n=200, inference="auto", **options):
    """At a `level` of −2 most are zero, and at 5 each says much."""
    torch.manual_seed(0)
    x = rand(n, 2)
    y = torch.poisson((level + field(4 * x)).exp())
    model = Model(x, y, ours.PoissonLogLinkLikelihood(), matern(0.06), inference=inference, **options).double()
    model.mean_module.constant = float(level)
    return model


def train(model, steps, batch=None):
    mll, adam = LaplaceMarginalLogLikelihood(model.likelihood, model), torch.optim.Adam(model.parameters(), 0.1)
    (x,), y = model.train().train_inputs, model.train_targets
    for _ in range(steps):
        adam.zero_grad()
        own = torch.randperm(len(y))[:batch]
        (-(mll(model(x[own], train_rows=own), y[own]) if batch else mll(model(x), y))).backward()
        adam.step()
    return model


def test_the_defaults():
    model = VecchiaGP(rand(30, 2), rand(30), stock.GaussianLikelihood())
    assert (model.inference, model.num_neighbors) == ("auto", 20)
    for name, value in (("inference", "best"), ("num_neighbors", "many"), ("num_neighbors", 0)):
        with pytest.raises(ValueError, match=f"{name}.*'auto'"):
            setattr(model, name, value)


@pytest.mark.parametrize(("level", "kind"), [(5, "laplace"), (-2, "ep")])
@pytest.mark.parametrize("block_size", [None, pytest.param(100, marks=slow)])
def test_it_is_laplace_where_that_is_right_and_else_the_better_kind(level, kind, block_size):
    model, named, x = counts(level, block_size=block_size), counts(level, 200, kind, block_size=block_size), rand(5, 2)
    assert_close(moments(copy.deepcopy(model), x), moments(named, x))
    value, expected = evaluate(model), evaluate(named)
    assert_close((value, gradient(value, model)), (expected, gradient(expected, named)), rtol=1e-3, atol=1e-5)
    assert (model.inference, model.diagnostics.inference) == ("auto", kind)


def test_large_counts_do_not_drown_out_a_sparse_region():
    x = rand(200, 2)
    y = torch.poisson(torch.where(x[:, 0] < 0.5, 500.0, 0.1).double())
    model = Model(x, y, ours.PoissonLogLinkLikelihood(), matern(0.03), inference="auto").double()
    named = Model(x, y, ours.PoissonLogLinkLikelihood(), matern(0.03), inference="ep").double()
    assert_close(moments(model, x[:9]), moments(named, x[:9]))


@slow
def test_a_likelihood_that_ep_does_not_serve_goes_over_to_variational_inference():
    model = outputs_model("categorical", rows(60), inference="auto")
    named = copy.deepcopy(model)
    named.inference = "variational"
    assert_close(evaluate(model), evaluate(named), rtol=0, atol=1e-5)
    assert model.diagnostics.inference == "variational"
    with pytest.raises(ValueError, match="own factor"):
        EPMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    assert_close(evaluate(model), evaluate(named), rtol=0, atol=1e-5)


def test_each_objective_uses_its_own_kind():
    model, x = counts(5, 60), rand(3, 2)
    kinds = {"ep": EPMarginalLogLikelihood, "variational": VariationalMarginalLogLikelihood}
    for name, kind in (kinds | {"laplace": LaplaceMarginalLogLikelihood}).items():
        value = kind(model.likelihood, model.train())(model(*model.train_inputs), model.train_targets)
        assert model.diagnostics.inference == name
        assert_close((value, moments(model, x)), (evaluate(named := counts(5, 60, name)), moments(named, x)))


def test_the_switch_is_for_good_and_is_saved():
    model, x = counts(-2, 60), rand(3, 2)
    evaluate(model)
    model.covar_module.outputscale = 1e-3  # Here the check would pass.
    loaded = counts(-2, 60)
    loaded.load_state_dict(model.state_dict())
    for each in (model, loaded, pickle.loads(pickle.dumps(model))):
        assert each.diagnostics.inference == "ep" and torch.equal(moments(each, x), moments(model, x))
        evaluate(each)
        assert (each.inference, each.diagnostics.inference) == ("auto", "ep")
    model.inference = "auto"
    evaluate(model)
    assert model.diagnostics.inference == "laplace"


@slow
@pytest.mark.parametrize("batch", [None, 100])
def test_a_loop_switches_once_its_parameters_call_for_that(batch):
    model = counts(-1, 300)
    model.covar_module.outputscale = 1e-2
    assert train(model, 1, batch).diagnostics.inference == "laplace"
    assert train(model, 47, batch).diagnostics.inference == "ep"


@slow
@pytest.mark.filterwarnings("ignore:.*the borders cut")
@pytest.mark.parametrize("block_size", [None, 300])
def test_a_fit_that_switches_ends_as_one_under_ep_and_resumes_so(block_size, tmp_path):
    model, named, resumed = (counts(-1, 600, kind, block_size=block_size) for kind in ("auto", "ep", "auto"))
    losses = [
        fit(objective(each), progress=False, checkpoint=tmp_path / each.inference).loss for each in (model, named)
    ]
    result = fit(objective(resumed), progress=False, checkpoint=tmp_path / "auto")
    assert losses + [result.loss] == pytest.approx(3 * losses[1:], abs=0.02 / 600) and result.evaluations <= 3
    assert resumed.diagnostics.inference == "ep" and "expectation propagation" in str(summary(objective(model)))


@slow
def test_all_that_follows_a_prediction_shares_its_switch():
    model, named, x = counts(-2), counts(-2, inference="ep"), rand(20, 2)
    uses = [
        lambda each: leave_one_out(each).mean,
        lambda each: each.eval().get_fantasy_model(x[:3], torch.ones(3))(x).mean,
        lambda each: aggregate(each, x, seed=0, parameter_uncertainty=False).samples,
    ]
    for use in uses:
        assert_close(use(copy.deepcopy(model)), use(named))


@slow
@pytest.mark.parametrize("family", ["poisson", "two classes", "tweedie", "hurdle_gamma"])
@pytest.mark.parametrize("steps", [None, 40])
@pytest.mark.filterwarnings("ignore:.*(white noise|has shrunk)")
def test_mean_predictions_of_sparse_data_are_eps(family, steps):
    data, _, _ = sparse.simulate(family, 0.5 if "gamma" in family else 0.9, 300, 0)
    (_, own), (_, right) = (sparse.trained(data, family, kind, steps) for kind in ("auto", "ep"))
    assert own == pytest.approx(right, rel=0.05)


@slow
def test_the_papers_simulation_stays_with_laplace_and_has_sound_variances():
    model = common.binary_model(common.simulate(20_000), common.matern(), inference="auto", num_neighbors="auto")
    assert fit(objective(model), progress=False).converged
    assert (model.diagnostics.inference, model.num_neighbors) == ("laplace", 20)
    assert [each.num_neighbors for each in Engine(model.eval()).predictor({}).posterior.lookups.values()] == [40]
    estimate, model.solver = leave_one_out(model), CholeskySolver()
    assert (estimate.variance / leave_one_out(model).variance - 1).abs().max() < 0.1


def arm(n, **options):
    """A smooth function of eight inputs, at about its fitted parameters."""
    torch.manual_seed(0)
    x = 2 * rand(n + 200, 8) - 1
    y = x.cumsum(1).cos().sum(1) / 2 - 2
    model = Model(x[:n], y[:n], stock.GaussianLikelihood(), matern(4.0, nu=2.5), **options).double()
    model.likelihood.noise = 2e-4
    return model, x[n:], y[n:]


@slow
@pytest.mark.parametrize("block_size", [None, 1000])
def test_many_inputs_get_more_neighbours_and_the_exact_error(block_size):
    (model, x, y), (few, _, _) = arm(900, block_size=block_size), arm(900, num_neighbors=20)
    kernel, (seen,) = model.covar_module, model.train_inputs
    exact = kernel(x, seen) @ torch.linalg.solve(kernel(seen).to_dense() + 2e-4 * torch.eye(900), model.train_targets)
    own, plain, right = ((each - y).norm() for each in (model.eval()(x).mean, few.eval()(x).mean, exact))
    assert own < 1.15 * right and plain > 1.5 * right and (model.num_neighbors, few.num_neighbors) == (80, 20)
    few.prediction_options = PredictionOptions(num_neighbors="auto")
    assert (few(x).mean - y).norm() < 0.8 * plain
    (loaded := arm(900)[0]).load_state_dict(model.state_dict())
    assert loaded.num_neighbors == 80 and torch.equal(loaded.eval()(x).mean, model(x).mean)


def test_the_budget_of_neighbours():
    assert [most_neighbors(n) for n in (500, 39_000, 100_000, 300_000, 10**7)] == [80, 80, 50, 40, 20]


@slow
def test_the_error_on_kin40k(data_folder):
    table = torch.tensor(pd.read_csv(data_folder / "kin40k.csv.gz").to_numpy())
    x, y, kernel = table[:, :8], table[:, 8], K.ScaleKernel(K.MaternKernel(2.5, ard_num_dims=8))
    model = Model(x[:10_000], y[:10_000], stock.GaussianLikelihood(), kernel, inference="auto").double()
    assert fit(objective(model), progress=False).converged
    assert (model.eval()(x[-2000:]).mean - y[-2000:]).square().mean().sqrt() < 0.14 * y.std()


@slow
@pytest.mark.parametrize("unit", [1e3, 1e6])
@pytest.mark.parametrize("batch", [None, 150])
def test_a_loop_that_never_leaves_white_noise_is_refused(unit, batch):
    model = make_model(300, "gaussian", K.ScaleKernel(K.MaternKernel(1.5)))
    model.set_train_data(unit * model.train_inputs[0])
    with pytest.raises(ValueError, match="white noise.*base_kernel.lengthscale"):
        train(model, 5, batch).eval()(unit * rand(3, 2))
    assert fit(objective(model), progress=False).converged
    assert (model.eval()(unit * (x := rand(50, 2))).mean - field(x)).std() < 0.15


@slow
def test_white_noise_is_no_fault_where_the_mean_holds_the_pattern():
    x = 1e4 * rand(1500, 2)
    y = torch.poisson((x[:, 0] / 4e3 - 3 + torch.randn(1500)).exp())
    model = Model(x, y, ours.PoissonLogLinkLikelihood(), mean=lambda x: x[:, 0] / 4e3 - 3, inference="auto").double()
    assert train(model, 4).eval()(x[:3] + 9).mean.tolist() == pytest.approx((x[:3, 0] / 4e3 - 3).tolist(), abs=0.01)


def test_white_noise_is_no_fault_where_the_data_are_so():
    model = Model(1e4 * rand(200, 2), torch.randn(200), gpytorch.likelihoods.GaussianLikelihood()).double()
    assert train(model, 4).eval()(rand(3, 2)).mean.abs().max() < 0.5
