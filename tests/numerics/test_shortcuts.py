"""Work that is spared for speed leaves the results as they were."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.distributions import NegativeBinomial
from torch.testing import assert_close

from gpytorch_vecchia import IterativeSolver, fit, summary
from gpytorch_vecchia.analysis.fitting.fit import _Search
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from gpytorch_vecchia.kernels import GroupKernel
from gpytorch_vecchia.likelihoods import BernoulliLogitLikelihood
from gpytorch_vecchia.likelihoods._distribution import log_density
from gpytorch_vecchia.likelihoods.families.closed import Logit
from gpytorch_vecchia.numerics.inference.loop import Loop
from gpytorch_vecchia.numerics.latent import SparseRows
from gpytorch_vecchia.numerics.preconditioners.coupled import CoupledIncompleteCholesky
from gpytorch_vecchia.numerics.solvers import selection, system
from tests.models import evaluate, make_model, matern, objective, rand


def counted(monkeypatch, kind, name):
    calls, original = [], getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda *arguments: calls.append(name) or original(*arguments))
    return calls


@pytest.mark.parametrize(("negligible", "error"), [(1e-15, 1e-8), (1e-12, 1e-6), (1e-4, 0.01)])
@pytest.mark.parametrize("lengthscale", [0.02, 0.3])
def test_pruned_solves_keep_their_digits_in_the_worst_row(negligible, error, lengthscale):
    model = make_model(3000, kernel=matern(lengthscale), inference="laplace").eval()
    posterior = model(rand(1, 2)).lazy_covariance_matrix._source._first.posterior
    (factor,) = posterior.system.sparse.approximation.sparse_factors()
    rows = SparseRows(torch.arange(3000).int()[:, None], 1e6 * rand(3000, 1), 3000)
    found, some = factor.pruned_quadratics(rows, negligible), torch.randperm(3000)[:100]
    assert_close(found, factor.inverse_quadratics(rows), rtol=error, atol=0)
    assert torch.equal(factor.pruned_quadratics(rows.select(some), negligible, in_order=True), found[some])


@pytest.mark.slow
@pytest.mark.parametrize("n", [1500, 3000])  # With the exact factor, and without
def test_a_fit_that_spares_sweeps_ends_where_a_careful_one_does(n, monkeypatch):
    quick = make_model(n, inference="ep")
    careful, sweeps = copy.deepcopy(quick), counted(monkeypatch, Loop, "measure")
    careful.solver = IterativeSolver(tolerance=1e-5)
    loss, count = fit(objective(quick), progress=False).loss, len(sweeps)
    assert n * abs(fit(objective(careful), progress=False).loss - loss) < 0.03 and count < len(sweeps) - count
    ours, wanted = (summary(objective(each)).to_frame() for each in (quick, careful))
    assert ((ours.estimate - wanted.estimate).abs() < 0.15 * wanted.std_error).all()


@pytest.mark.slow
def test_newtons_steps_on_the_last_wide_factor_reach_the_same_value(monkeypatch):
    monkeypatch.setattr(selection, "MOST_EXACT_COUPLED", 0)
    kernel = matern(0.1, active_dims=[0, 1]) + ScaleKernel(MaternKernel(1.5))
    model = make_model(rand(1500, 3), "poisson", kernel, inference="laplace")
    model.refresh_schedule = None
    evaluate(model)
    for parameter in kernel.parameters():
        parameter.detach().add_(0.05)
    factors = counted(monkeypatch, CoupledIncompleteCholesky, "build_coupled")
    value = evaluate(model)
    assert len(factors) == 1
    model.set_train_data(targets=model.train_targets)
    monkeypatch.setattr("gpytorch_vecchia.numerics.latent.plan._STALE", 0)
    assert 1500 * abs(evaluate(model) - value) < 1e-3 and len(factors) > 2


@pytest.mark.slow
def test_a_survey_with_a_short_memory_is_fitted_from_one_start(monkeypatch):
    rng, restarts = np.random.default_rng(0), counted(monkeypatch, _Search, "_restart")
    rows = pd.DataFrame({"X": rng.random(800), "Y": rng.random(800), "year": np.arange(800) % 8})
    rows["y"] = np.sin(7 * rows.X + rng.uniform(0, 7, 8)[rows.year]) + 0.3 * rng.normal(size=800)
    assert VecchiaGPRegressor(formula="y ~ field(X, Y, ar1=year)").fit(rows).converged_ and not restarts


def test_nodes_share_a_negative_binomials_gamma_functions():
    size, y = (3 * rand(5)).requires_grad_(), torch.tensor([0, 1, 4, 30, 1e4]).double()
    given = NegativeBinomial(size, logits=4 * rand(7, 5) - 2)
    ours, theirs = log_density(given, y), given.log_prob(y)
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(each.sum(), size, retain_graph=True) for each in (ours, theirs)))


@pytest.mark.slow
@pytest.mark.parametrize(("inference", "choice"), [("laplace", "auto"), ("ep", "auto"), ("laplace", "zirc")])
def test_probes_in_batches_give_the_same_value_and_gradient(inference, choice, monkeypatch):
    monkeypatch.setattr(system, "_ENTRIES_AT_ONCE", 2**30)
    whole = make_model(9000, inference=inference, solver=IterativeSolver(choice))
    batched, runs = copy.deepcopy(whole), counted(monkeypatch, system.LaplaceSystem, "_drawn_again")
    value = evaluate(whole)
    assert not runs
    monkeypatch.setattr(system, "_ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(system, "_MOST_KEPT", 1)
    sweeps = counted(monkeypatch, Loop, "measure")  # Each has one batch of its own.
    assert abs(evaluate(batched) - value) < 1e-13 and len(runs) == 2 + len(sweeps)
    assert_close(*([p.grad for p in each.parameters()] for each in (whole, batched)), rtol=1e-8, atol=1e-14)


@pytest.mark.slow
def test_a_nugget_comes_last_in_the_wide_factor_where_it_costs_no_iterations(monkeypatch):
    monkeypatch.setattr(selection, "MOST_EXACT_COUPLED", 0)
    x, iterations = torch.cat([rand(2500, 3), torch.arange(2500.0)[:, None]], 1), []
    for has_nugget in (False, True):
        kernel = matern(0.1, active_dims=[0, 1]) + matern(0.3, active_dims=[0, 1, 2])
        kernel = kernel + ScaleKernel(GroupKernel(active_dims=[3])) if has_nugget else kernel
        evaluate(model := make_model(x, "poisson", kernel, inference="laplace"))
        iterations.append(model.diagnostics.cg_iterations)
    assert iterations[1] <= iterations[0]


@pytest.mark.slow
@pytest.mark.parametrize("levels", [lambda x: torch.arange(len(x)) % 30, lambda x: (10 * x[:, 2]).floor()])
def test_a_group_beside_two_fields_does_not_break_the_wide_factor(levels, monkeypatch):
    """A factor for each component takes some sixty iterations."""
    monkeypatch.setattr(selection, "MOST_EXACT_COUPLED", 0)
    x, fields = rand(3000, 3), matern(0.1, active_dims=[0, 1]) + matern(0.3, active_dims=[0, 1, 2])
    kernel = fields + ScaleKernel(GroupKernel(active_dims=[3]))
    evaluate(model := make_model(torch.cat([x, levels(x)[:, None]], 1), "poisson", kernel, inference="laplace"))
    assert model.diagnostics.cg_iterations < 15


def test_the_logits_derivatives_keep_their_digits_in_the_tails():
    f = torch.tensor([-40.0, -3, 0, 0.5, 40]).double().repeat(2)
    y = (torch.arange(10) >= 5).double()
    score, curvature = Logit(BernoulliLogitLikelihood()).derivatives(f, y)
    signs = 2 * y - 1
    assert_close(score, signs / (1 + (signs * f).exp()), rtol=1e-14, atol=0)
    assert_close(curvature, 0.25 / (f / 2).cosh().square(), rtol=1e-14, atol=0)
