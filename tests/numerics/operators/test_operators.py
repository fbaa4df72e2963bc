import contextlib
import math

import gpytorch
import linear_operator
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpytorch_vecchia.operators import (
    LaplacePrecisionLinearOperator,
    VecchiaCovarianceLinearOperator,
    VecchiaPrecisionLinearOperator,
)
from gpytorch_vecchia.preconditioners import VADUPreconditioner
from tests.models import make_precision, matern, rand

settings = gpytorch.settings


@contextlib.contextmanager
def as_after_importing_botorch():
    with settings.fast_computations(False, False, False), settings.max_cholesky_size(4096):
        yield


class Plain(VADUPreconditioner):
    differentiable = False


def grads(value, inputs):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, inputs, retain_graph=True)])


def test_with_every_neighbour_the_covariance_is_the_kernel_in_the_users_order(device):
    kernel, x = matern().to(device), rand(30, 2).to(device).requires_grad_()
    covariance, dense = VecchiaCovarianceLinearOperator.from_kernel(kernel, x, 30), kernel(x).to_dense()
    assert_close(covariance.to_dense(), dense)
    assert_close(covariance.inverse().diagonal(), dense.inverse().diagonal())
    inputs = [x, *kernel.parameters()]
    for reduce in (torch.logdet, lambda matrix: matrix.diagonal(dim1=-2, dim2=-1).square().sum()):
        assert_close(grads(reduce(covariance), inputs), grads(reduce(dense), inputs), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("preconditioner", ["auto", "vadu", "lva", "lrac"])
def test_solves_and_their_gradients_with_zeros_in_w(preconditioner, device):
    kernel, rhs = matern(0.1), rand(200, 2).to(device).requires_grad_()
    weights = (5 * rand(200) * (rand(200) > 0.3)).to(device).requires_grad_()
    operator = LaplacePrecisionLinearOperator(make_precision(kernel=kernel, device=device), weights, preconditioner)
    inputs = [rhs, weights, *kernel.parameters()]
    actual, expected = operator.solve(rhs), torch.linalg.solve(operator.to_dense(), rhs)
    assert_close(actual, expected, rtol=1e-6, atol=1e-6)
    assert_close(grads(actual.sum(), inputs), grads(expected.sum(), inputs), rtol=1e-5, atol=1e-6)
    assert_close(operator.inv_quad(rhs), (rhs * expected).sum())


@pytest.mark.parametrize("preconditioner", ["zirc", "vadu", "lrac"])
def test_the_logdets_gradient_in_w_is_the_inverse_diagonal_even_where_w_is_zero(preconditioner):
    weights = ((1 + rand(200)) * (rand(200) > 0.3)).requires_grad_()
    operator = LaplacePrecisionLinearOperator(make_precision(), weights, preconditioner, num_probes=4096)
    assert_close(grads(operator.logdet(), [weights]), operator.to_dense().inverse().diagonal(), rtol=0.15, atol=0)


@pytest.mark.parametrize(
    ("preconditioner", "form"), [("vadu", "A"), ("zirc", "A"), ("lrac", "A"), ("lrac", "M"), (Plain(), "A")]
)
def test_the_stock_machinery_runs_on_our_hooks(preconditioner, form):
    kernel, weights, rhs = matern(0.1, 0.5), (0.5 + rand(200)).requires_grad_(), rand(200, 1)
    operator = LaplacePrecisionLinearOperator(make_precision(kernel=kernel), weights, preconditioner)
    operator = operator.covariance_form() if form == "M" else operator
    dense, (closure, matrix, logdet) = operator.to_dense(), operator._preconditioner()
    assert_close(closure(matrix @ rhs), rhs)
    assert_close(logdet, matrix.to_dense().logdet())
    with torch.no_grad():
        solved = linear_operator.utils.linear_cg(operator._matmul, rhs, tolerance=1e-5, preconditioner=closure)
    assert_close(solved, torch.linalg.solve(dense, rhs), rtol=1e-3, atol=1e-3)

    with settings.max_cholesky_size(0), settings.num_trace_samples(1024):
        quadratic, estimate = LinearOperator.inv_quad_logdet(operator, rhs, logdet=True)
        assert_close(LinearOperator.solve(operator, rhs), torch.linalg.solve(dense, rhs), rtol=1e-6, atol=1e-6)
    assert_close(quadratic, (rhs * torch.linalg.solve(dense, rhs)).sum())
    assert estimate.item() == pytest.approx(dense.logdet().item(), abs=1.5)
    inputs = list(kernel.parameters())
    assert_close(grads(estimate, inputs), grads(dense.logdet(), inputs), rtol=0.03, atol=0)


def test_adding_a_diagonal_gives_the_laplace_precision():
    precision, weights = make_precision(), rand(200)
    total = (precision + DiagLinearOperator(weights)).add_jitter(0.5)
    assert isinstance(total.evaluate_kernel(), LaplacePrecisionLinearOperator)
    assert_close(total.diagonal(), precision.to_dense().diagonal() + weights + 0.5)


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_the_normal_log_density_is_exact_with_fast_computations_on_or_off(shape):
    kernel, value = matern(), rand(*shape, 50)
    covariance = make_precision(50, kernel=kernel).inverse()
    expected = torch.distributions.MultivariateNormal(0 * rand(50), covariance.to_dense()).log_prob(value)
    for fast in (True, False):
        with settings.fast_computations(fast, fast, fast), settings.max_cholesky_size(10):
            actual = MultivariateNormal(0 * rand(50), covariance).log_prob(value)
        assert_close(actual, expected)
        assert_close(*(grads(result.sum(), list(kernel.parameters())) for result in (actual, expected)))


def test_wide_roots_reproduce_the_matrix_and_its_inverse():
    operator = make_precision(60) + DiagLinearOperator(rand(60))
    with settings.max_cholesky_size(0):
        assert_close(operator.root_decomposition().to_dense(), operator.to_dense())
        assert_close(operator.root_inv_decomposition().to_dense(), operator.to_dense().inverse())


@pytest.mark.parametrize("context", [contextlib.nullcontext, as_after_importing_botorch])
def test_nothing_goes_dense_at_100_000_points(context):
    n, kernel = 100_000, matern(0.01, 0.5)
    precision, rhs = make_precision(n, 4, kernel), rand(n, 1)
    laplace = LaplacePrecisionLinearOperator(precision, rand(n), num_probes=2, tolerance=1e-3)
    with context():
        normal = MultivariateNormal(0 * rand(n), precision.inverse())
        total = normal.log_prob(normal.rsample()) + precision.diagonal().sum() + laplace.diagonal().sum()
        for operator in (precision, precision.inverse(), laplace):
            total = total + sum(operator.inv_quad_logdet(rhs, logdet=True)) + operator.zero_mean_mvn_samples(1).sum()
        assert grads(total, list(kernel.parameters())).isfinite().all()
        with pytest.raises(MemoryError, match="memory limit"):
            precision.to_dense()


def test_gpytorchs_settings_take_effect():
    operator, rhs = LaplacePrecisionLinearOperator(make_precision(), rand(200), "lva"), rand(200, 1)

    def error():
        return (operator.solve(rhs) - torch.linalg.solve(operator.to_dense(), rhs)).norm()

    with settings.cg_tolerance(1e-2):
        assert error() > 1e-4
    assert error() < 1e-6
    with settings.max_cg_iterations(2), pytest.warns(NumericalWarning, match="Raise max_iterations"):
        operator.solve(rhs)
    with settings.num_trace_samples(7):
        assert operator._probe_vectors_and_norms()[0].shape == (200, 7)


def test_a_weight_changed_in_place_is_noticed():
    weights, rhs = rand(200), rand(200)
    operator = LaplacePrecisionLinearOperator(make_precision(), weights)
    operator.solve(rhs)
    weights.mul_(5)
    assert_close(operator @ operator.solve(rhs), rhs, rtol=1e-5, atol=1e-5)


def test_conversions_keep_the_indices_and_move_everything():
    operator = make_precision(30) + DiagLinearOperator(rand(30))
    assert_close(operator.to(torch.float32).to_dense(), operator.to_dense().float())
    moved = operator.to("meta")
    assert moved.device.type == moved.frame.pattern.neighbors.device.type == moved.frame.rows.device.type == "meta"


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="repeats row"):
        VecchiaPrecisionLinearOperator.from_kernel(matern(), rand(5, 2).repeat(2, 1))
    with pytest.raises(ValueError, match=r"shape \(200,\)"):
        LaplacePrecisionLinearOperator(make_precision(), rand(3))
    with pytest.raises(ValueError, match="preconditioner must be"):
        LaplacePrecisionLinearOperator(make_precision(), rand(200), "jacobi")
    with pytest.raises(ValueError, match="row 4"):
        LaplacePrecisionLinearOperator(make_precision(), rand(200).index_fill(0, torch.tensor(4), -math.inf)).logdet()


@pytest.mark.parametrize("form", ["precision", "covariance"])
def test_the_stock_functions_work_through_the_hooks_on_a_batch(form):
    x, rhs = rand(60, 2), rand(2, 3, 60, 2)
    single = LaplacePrecisionLinearOperator(VecchiaPrecisionLinearOperator.from_kernel(matern(), x, 8), 1 + x[:, 0])
    single = single.covariance_form() if form == "covariance" else single
    batch, dense = single.expand(2, 3, 60, 60), single.to_dense().detach()
    with settings.max_cholesky_size(0), settings.num_trace_samples(200):
        assert_close(LinearOperator.solve(batch, rhs), torch.linalg.solve(dense, rhs), rtol=1e-3, atol=1e-5)
        quadratic, logdet = LinearOperator.inv_quad_logdet(batch, rhs, logdet=True)
    assert_close(quadratic, (rhs * torch.linalg.solve(dense, rhs)).sum((2, 3)), rtol=1e-3, atol=0)
    assert_close(logdet, dense.logdet().expand(2, 3), rtol=0.02, atol=0)
