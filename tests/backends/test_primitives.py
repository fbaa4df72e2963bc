import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import settings
from gpytorch_vecchia.backends import backend_for, compiled, portable
from gpytorch_vecchia.numerics.latent import SparseFactor, SparseRows
from gpytorch_vecchia.numerics.preconditioners.zirc import incomplete_cholesky
from tests.models import evaluate, gradient, make_factor, make_model, matern, moments, rand
from tests.reference import dense_factor, dense_matrix


def test_the_setting_selects_the_back_end():
    assert backend_for(rand(1)) is compiled
    assert backend_for(torch.empty(1, device="meta")) is portable
    with settings.backend("torch"):
        assert backend_for(rand(1)) is portable
    with pytest.raises(ValueError, match="'auto', 'torch' or 'triton'"):
        settings.backend("cuda")


@pytest.mark.parametrize("columns", [1, 3, 16, 40])
@pytest.mark.parametrize("m", [1, 7])
def test_products_and_solves_match_dense(device, columns, m):
    factor, x, shift = make_factor(150, m, device=device), rand(150, columns).to(device), rand(150).to(device)
    matrix, triangle = dense_matrix(factor), dense_factor(factor.pattern, factor.values)
    assert_close(factor.matmul(x, shift), (matrix + shift.diag()) @ x)
    assert_close(factor.solve(x), torch.linalg.solve(matrix, x))
    assert_close(factor.diagonal(), matrix.diagonal())
    assert_close(factor.inverse_diagonal(), matrix.inverse().diagonal())
    for transposed, dense in ((False, triangle), (True, triangle.T)):
        assert_close(factor.triangular_matmul(x, transposed), dense @ x)
        assert_close(factor.triangular_solve(x, transposed), torch.linalg.solve(dense, x))


@pytest.mark.parametrize("method", ["matmul", "solve", "root_matmul", "inverse_root_matmul"])
def test_gradients_match_finite_differences(device, method):
    factor = make_factor(12, 3, device=device)

    def apply(values, scale, x):
        return getattr(SparseFactor(factor.pattern, values * factor.pattern.mask, scale), method)(x)

    inputs = [tensor.clone().requires_grad_() for tensor in (factor.values, factor.scale, rand(12, 2).to(device))]
    assert torch.autograd.gradcheck(apply, inputs, nondet_tol=1e-10)


def test_inverse_quadratics_and_their_gradient(device):
    factor = make_factor(300, 5, device=device)
    columns = torch.randint(300, (37, 4), dtype=torch.int32).to(device)
    rows = SparseRows(columns, rand(37, 4).to(device).requires_grad_(), 300)
    dense = rows.values.new_zeros(300, 37).scatter_add(0, columns.T.long(), rows.values.T)
    expected, actual = (dense * torch.linalg.solve(dense_matrix(factor), dense)).sum(0), factor.inverse_quadratics(rows)
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(value.square().sum(), rows.values)[0] for value in (actual, expected)))


def test_the_guarded_factor_is_the_same_on_both_back_ends():
    factor = make_factor(3000, 20, matern(0.05), ordering="random")
    weights, results = (0.2 + 0 * factor.scale).requires_grad_(), []
    for name in ("auto", "torch"):
        with settings.backend(name):
            guarded = incomplete_cholesky(factor, weights, guarded=True)
            slope = torch.autograd.grad(guarded.logdet() + guarded.values.sum(), weights)[0]
            results.append((guarded.values, guarded.scale, slope))
    assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.usefixtures("two_threads")
def test_a_whole_model_is_the_same_on_every_back_end(device):
    model, x = make_model(2500, "gamma", matern(0.1)), rand(600, 2)
    with settings.backend("auto"):
        value = evaluate(model)
        expected = value, gradient(value, model), moments(model, x)
    value = evaluate(model.to(device))
    actual = value, gradient(value, model), moments(model, x.to(device))
    assert_close(actual, expected, rtol=1e-6, atol=1e-8, check_device=False)


@pytest.mark.parametrize("width", [1, 5, 32])
@pytest.mark.parametrize("has_places", [False, True])
def test_gathered_rows_are_added_in_place(width, has_places, device):
    neighbors, values, x, out = torch.randint(30, (50, 3)), rand(50, 3), rand(30, width), rand(50, width)
    places = torch.randint(50, (50,)) if has_places else torch.arange(50)
    expected = out.index_add(0, places, (values[:, :, None] * x[neighbors]).sum(1), alpha=-1)
    out, places, *given = (each.to(device) for each in (out, places.int(), neighbors.int(), values, x))
    backend_for(out).add_gathered(out, places if has_places else None, *given, -1)
    assert_close(out.cpu(), expected)
