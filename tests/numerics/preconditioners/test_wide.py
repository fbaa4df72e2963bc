"""The wide factor of fields that can stand in for each other."""

import pickle
from copy import deepcopy

import numpy as np
import pytest
import torch
from gpytorch.means import ConstantMean
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, settings
from gpytorch_vecchia.backends.packed import PackedPattern
from gpytorch_vecchia.backends.search.widening import widened
from gpytorch_vecchia.likelihoods import PoissonLogLinkLikelihood
from gpytorch_vecchia.model.engine import Engine
from gpytorch_vecchia.numerics.preconditioners import coupled
from gpytorch_vecchia.numerics.solvers.coupled import rough_draws
from gpytorch_vecchia.numerics.solvers.selection import build_system
from gpytorch_vecchia.numerics.solvers.system import LaplaceSystem
from tests.models import K, Model, evaluate, gradient, rand
from tests.structured import group, rows, scaled, slope, space

pytestmark = pytest.mark.usefixtures("iterative")

FURTHER = {"groups": lambda: scaled(group(3), 0.2), "slope": lambda: scaled(space(0.2) * slope())}


def counts(n, further=None, **options):
    """A lasting field and one that changes over eight years, with about ten counts in a row."""
    x, likelihood = rows(n, times=8, levels=(n // 10, 2)), PoissonLogLinkLikelihood()
    years = K.MaternKernel(1.5, active_dims=[2]).initialize(lengthscale=3.0)
    kernel = scaled(space(0.1), 1) + scaled(space(0.1) * years)
    f = 2 + (9 * x[:, 0]).sin() * (7 * x[:, 1]).cos() + (9 * x[:, 0] + x[:, 2]).sin() / 2
    model = Model(x, likelihood(f).sample(), likelihood, kernel + FURTHER[further]() if further else kernel, **options)
    model.mean_module = ConstantMean().initialize(constant=2.0)
    return model.double()


def by_blocks(model):
    evidence = Engine(model).evidence(Engine(model).prior(*model.train_inputs), model.likelihood, model.train_targets)
    data = evidence.data
    weights = data.pooled(data.derivatives(evidence.mode.value)[2]).sparse
    return build_system(data.design.precision()[0].sparse, weights, "zirc")


def interleaved(system):
    parts = system.precision, system.weights
    arrangement = coupled.Arrangement(*parts, interleaved=True)
    wide = arrangement.pattern(*parts, rough_draws(system), 1.04)
    return arrangement, LaplaceSystem.build(*parts, coupled.CoupledIncompleteCholesky(wide, 1.0))


@pytest.mark.parametrize("other", ["auto", pytest.param("torch", marks=pytest.mark.slow)])
def test_packed_rows_give_what_padded_ones_do(other, monkeypatch):
    chosen, system = [], by_blocks(model := counts(150, "groups", num_neighbors=5))
    monkeypatch.setattr(coupled, "widened", lambda *given: chosen.append(widened(*given)) or chosen[0])
    arrangement, packed = interleaved(system)
    wide = coupled.WidePattern(arrangement, *chosen[0], system.precision.pattern, is_packed=False)
    x, columns, values = rand(len(system), 3), torch.randint(len(system), (9, 2, 4)), rand(9, 2, 4)

    def results(matrix):
        slopes = [
            torch.autograd.grad(each, list(model.covar_module.parameters()), retain_graph=True)
            for each in (matrix.logdet(), matrix.tangent(x, x.flip(1)), matrix.matmul(x).sin().sum())
        ]
        with torch.no_grad():
            products = matrix.solve(x), matrix.solve(x[:, :1]), matrix.matmul(x), matrix.root_matmul(x)
            return slopes, products, matrix.logdet(), matrix.inverse_covariances(columns, values)

    assert isinstance(packed.preconditioner.wide.pattern, PackedPattern) and arrangement.unrelaxed == 15
    with settings.backend(other):
        padded = coupled.CoupledIncompleteCholesky(wide, 1.0).build_coupled(system.precision, system.weights)
        assert_close(results(packed.approximation), results(padded))


def test_the_derivative_of_the_log_determinant_matches_differences_beside_unrelaxed_rows():
    system = interleaved(by_blocks(counts(60, "groups", num_neighbors=4)))[1]
    precision, weights = system.precision.detach(), system.weights.detach()

    def logdet(scale, values):
        own = precision.with_scale(precision.scale * scale), type(weights)(weights.values * values, weights.cells)
        return system.preconditioner.build_coupled(*own).logdet()

    inputs = [(1 + rand(*shape) / 10).requires_grad_() for shape in ((len(system),), (60, 1, 1))]
    assert torch.autograd.gradcheck(logdet, inputs, fast_mode=True)


@torch.no_grad()
def test_groups_leave_the_energy_of_one_field_less_the_other_as_it_is(monkeypatch, device):
    monkeypatch.setattr(coupled, "_INTERLEAVED_RULE", (0.05, 68))
    arrangement, system = interleaved(by_blocks(counts(150, "groups", num_neighbors=5).to(device)))
    signs = np.where(np.arange(len(system)) < arrangement.unrelaxed, 0, arrangement.signs)[arrangement.position]
    mixture = torch.from_numpy(signs)[:, None].to(device)
    error = system.approximation.matmul(mixture) - system.iterated_matmul(mixture)
    assert error[mixture != 0].abs().max() < 1e-8 and error[mixture == 0].abs().max() > 1e-3


def test_coarse_rows_get_the_room_that_fine_ones_leave(monkeypatch):
    monkeypatch.setattr(coupled, "_INTERLEAVED_RULE", (5e-3, 28))
    lengths = interleaved(by_blocks(counts(1000, num_neighbors=10)))[1].preconditioner.wide.pattern.counts
    assert lengths.double().mean() <= 38 < lengths.max()


@pytest.mark.slow
@pytest.mark.usefixtures("two_threads")
@torch.no_grad()
def test_threads_share_the_factor_and_change_no_digit():
    system = interleaved(by_blocks(counts(20_000)))[1]
    x, results = rand(len(system), 1), []
    assert system.preconditioner.wide.pattern.schedule.speed_up(2) > 1.5
    for threads in (2, 1):
        torch.set_num_threads(threads)
        results.append(system.preconditioner.build_coupled(system.precision, system.weights).solve(x))
    assert torch.equal(*results)


@pytest.mark.slow
@pytest.mark.parametrize("further", [None, *FURTHER])
def test_it_needs_few_iterations_and_agrees_with_the_exact_factor(further):
    model = counts(6000, further)
    exact = deepcopy(model)
    exact.solver = CholeskySolver()
    value, wanted = evaluate(model), evaluate(exact)
    assert model.diagnostics.cg_iterations <= 15
    assert 6000 * abs(value - wanted) < 3 * model.diagnostics.standard_error < 7.5
    assert_close(6000 * gradient(value, model), 6000 * gradient(wanted, exact), rtol=0.03, atol=3)


def test_a_model_and_its_response_are_pickled_without_the_factor():
    model, x = counts(400), rows(5)
    evaluate(model)
    (plan,) = (each for each in model._vecchia_cache.layout.plans.values() if each.coupled)
    assert isinstance(plan.coupled.recipe.wide.pattern, PackedPattern)
    response = model.likelihood(model.eval()(x))
    mean, (twin, again) = response.mean, pickle.loads(pickle.dumps((model, response)))
    assert_close((again.mean, twin.likelihood(twin(x)).mean), (mean, mean), rtol=1e-3, atol=0)
