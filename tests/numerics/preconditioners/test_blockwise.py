"""The preconditioners that join blocks, as dense matrices."""

from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

from examples.custom_preconditioner import DampedPreconditioner
from gpytorch_vecchia import CholeskySolver, IterativeSolver
from gpytorch_vecchia.likelihoods import CategoricalLogitLikelihood
from gpytorch_vecchia.model.engine import Engine
from gpytorch_vecchia.numerics.krylov import inverse_root
from gpytorch_vecchia.numerics.preconditioners.coupled import Arrangement, CoupledIncompleteCholesky, Rearranged
from gpytorch_vecchia.numerics.preconditioners.deflation import Deflated, deflated
from gpytorch_vecchia.numerics.preconditioners.gauss_seidel import GaussSeidel
from gpytorch_vecchia.numerics.preconditioners.rotation import Rotated
from gpytorch_vecchia.numerics.solvers import selection
from gpytorch_vecchia.numerics.solvers.coupled import rough_draws
from gpytorch_vecchia.numerics.solvers.selection import build_system
from gpytorch_vecchia.numerics.solvers.system import LaplaceSystem
from gpytorch_vecchia.preconditioners import VADUPreconditioner, coupled
from tests.models import evaluate, gradient, make_model, matern, rand
from tests.numerics.inference.test_components import build
from tests.structured import Outputs, labels, rows, scaled, space

pytestmark = pytest.mark.usefixtures("sparse")


def system_of(kind, device="cpu"):
    model = build(kind, rows(40), num_neighbors=5).to(device)
    engine = Engine(model)
    evidence = engine.evidence(engine.prior(*model.train_inputs), model.likelihood, model.train_targets)
    data = evidence.data
    weights = data.pooled(data.derivatives(evidence.mode.value)[2]).sparse
    return model, build_system(data.design.precision()[0].sparse, weights, "zirc")


def widened(system, interleaved):
    parts = system.precision, system.weights
    arrangement = Arrangement(*parts, interleaved)
    wide = arrangement.pattern(*parts, rough_draws(system), 1.04)
    return LaplaceSystem.build(*parts, CoupledIncompleteCholesky(wide, relaxation=float(interleaved)))


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("yearly_fields", GaussSeidel),
        ("yearly_fields", Deflated),
        ("categorical", Rotated),
        ("product_of_sums", Deflated),
        ("yearly_fields", Rearranged),
        ("classes_with_groups", Rearranged),
    ],
)
def test_the_methods_describe_one_matrix(kind, form, device):
    model, system = system_of(kind, device)
    approximation = (widened(system, kind == "yearly_fields") if form is Rearranged else system).approximation
    approximation = deflated(approximation, system.precision, system.weights) if form is Deflated else approximation
    eye, x = torch.eye(len(system)).double().to(device), rand(len(system), 3).to(device)
    matrix, root = approximation.matmul(eye), approximation.root_matmul(eye)
    assert isinstance(approximation, form)
    assert_close(approximation.solve(matrix.detach()), eye)
    assert_close(root @ root.T, matrix)
    parameters = list(model.parameters())
    for ours, dense in [
        (approximation.logdet(), matrix.logdet()),
        (approximation.quadratic_tangent(x, matrix.detach() @ x), (x * (matrix @ x)).sum()),
    ]:
        assert_close(
            *(torch.autograd.grad(v, parameters, retain_graph=True, materialize_grads=True) for v in (ours, dense))
        )
    assert_close(approximation.logdet(), matrix.logdet())


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("kind", ["nugget", "yearly_fields", "intercepts_and_slopes", "classes_with_groups"])
def test_the_wide_factor_is_near_the_matrix_and_gives_its_own_covariances(kind, interleaved, device):
    system = widened(system_of(kind, device)[1], interleaved)
    eye = torch.eye(len(system)).double().to(device)
    inverse = system.approximation.solve(eye).detach()
    assert (torch.linalg.eigvals(inverse @ system.iterated_matmul(eye).detach()).real - 1).abs().max() < 0.3
    columns, values = torch.randint(len(system), (9, 2, 4)).to(device), rand(9, 2, 4).to(device).requires_grad_()
    dense = values.new_zeros(9, 2, len(system)).scatter_add(2, columns, values)
    found, expected = system.approximation.inverse_covariances(columns, values), dense @ inverse @ dense.mT
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.sin().sum(), values) for each in (found, expected)))


@pytest.mark.parametrize("kind", ["one_group", "yearly_fields", "categorical"])
def test_a_users_matrix_of_four_methods_acts_as_the_built_in_one(kind):
    class Undamped(DampedPreconditioner):
        control_weight = VADUPreconditioner.control_weight

    model, results = build(kind, rows(40), num_neighbors=5), []
    for preconditioner in (Undamped(1.0), "vadu"):
        twin = deepcopy(model)
        twin.solver = IterativeSolver(preconditioner, tolerance=1e-10)
        value = evaluate(twin)
        results.append((value, gradient(value, twin), twin.eval()(twin.train_inputs[0][:5] + 0.01).variance))
    assert_close(*results)


@pytest.mark.slow
def test_two_fields_that_trade_their_levels_cost_few_iterations_and_little_noise(monkeypatch):
    monkeypatch.setattr(selection, "MOST_EXACT_COUPLED", 0)
    monkeypatch.setattr("gpytorch_vecchia.numerics.solvers.coupled._FEW", 1000)
    kernel = matern(0.1, active_dims=[0, 1]) + matern(0.1, active_dims=[2])
    model = make_model(rand(3000, 3), "gaussian", kernel)
    plain, exact = deepcopy(model), deepcopy(model)
    exact.solver = CholeskySolver()
    value, wanted = evaluate(model), evaluate(exact)
    monkeypatch.setattr(selection, "deflated", lambda matrix, *_: matrix)
    evaluate(plain)
    ours, theirs = model.diagnostics, plain.diagnostics
    assert 3000 * abs(value - wanted) < 3 * ours.standard_error < 2 * theirs.standard_error
    assert ours.cg_iterations < 0.7 * theirs.cg_iterations
    assert_close(3000 * gradient(value, model), 3000 * gradient(wanted, exact), rtol=0.02, atol=0.5)


def test_an_effect_for_each_row_costs_no_iterations():
    model, system = system_of("nugget")
    assert (
        system.iterate(system.probes(4, 0), 1e-3, 100).iterations <= 3
        and gradient(system.approximation.logdet(), model).any()
    )


@pytest.mark.parametrize("classes", [8, 12])
@torch.no_grad()
def test_soft_blocks_do_not_amplify_each_other(classes):
    x, batch = rows(120), torch.Size([classes])
    kernel = scaled(space(1.0), [100.0] * classes, batch_shape=batch)
    model = Outputs(
        x, labels(x, classes), CategoricalLogitLikelihood(classes), kernel, classes, solver=CholeskySolver()
    )
    exact, model.solver = evaluate(model.double()), IterativeSolver("vadu")
    assert 120 * abs(evaluate(model) - exact) < 4 * model.diagnostics.standard_error < 20


@torch.no_grad()
def test_draws_get_the_inverse_as_their_covariance():
    _, system = system_of("yearly_fields")
    eye = torch.eye(len(system)).double()
    probes = system.approximation.root_matmul(eye)
    root, converged = inverse_root(system.iterated_matmul, system.approximation.solve, probes, 1e-9, 100)
    assert converged
    assert_close(system.iterated_matmul(root @ root.T), eye, rtol=0, atol=1e-6)
    noise_root = system.root_matmul(torch.eye(system.root_width).double())
    assert_close(noise_root @ noise_root.T, system.iterated_matmul(eye), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["yearly_fields", "intercepts_and_slopes"])
@torch.no_grad()
def test_a_full_relaxation_preserves_the_mixture_that_the_data_see_least(kind, monkeypatch):
    monkeypatch.setattr(coupled, "_INTERLEAVED_RULE", (0.01, 20))
    system = system_of(kind)[1]
    arrangement, wide = Arrangement(system.precision, system.weights, True), widened(system, True).approximation
    mixture, other = torch.from_numpy(arrangement.signs[arrangement.position])[:, None], rand(len(system), 1)
    assert_close(wide.matmul(mixture), system.iterated_matmul(mixture))
    assert not torch.allclose(wide.matmul(other), system.iterated_matmul(other), atol=1e-4)
