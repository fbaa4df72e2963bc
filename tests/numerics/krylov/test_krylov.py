import torch
from torch.testing import assert_close

from gpytorch_vecchia.numerics.krylov import conjugate_gradients, lanczos, rademacher
from tests.models import rand


def definite(n=30):
    root = rand(n, n) - 0.5
    return root @ root.T + torch.eye(n)


def test_cg_solves_columns_of_any_scale_and_zero_columns():
    matrix, rhs = 1e12 * definite(), rand(30, 3) * torch.tensor([1e-20, 0, 1e20])
    result = conjugate_gradients(matrix.matmul, torch.clone, rhs, 1e-12, 100)
    assert result.converged
    assert_close(result.solution, torch.linalg.solve(matrix, rhs), rtol=1e-8, atol=0)


def test_quadrature_gives_each_columns_log_form():
    matrix, scale, z = definite(), 1 + rand(30, 1), rand(30, 4)
    values, vectors = torch.linalg.eigh(matrix / scale.sqrt() / scale.sqrt().T)
    z[:, 0] = scale.sqrt()[:, 0] * vectors[:, 0]  # This column converges at once, and the others go on.
    result = conjugate_gradients(matrix.matmul, lambda x: x / scale, z, 1e-10, 100)
    assert_close(result.log_quadrature(), values.log() @ (vectors.T @ (z / scale.sqrt())).square())


def test_failures_are_reported():
    assert not conjugate_gradients(definite().matmul, torch.clone, rand(30, 1), 1e-10, 2).converged
    result = conjugate_gradients(torch.neg, torch.clone, rand(30, 1), 1e-10, 20)
    assert result.indefinite and not result.converged and result.solution.isfinite().all()


def test_lanczos_at_full_rank_recovers_the_matrix():
    matrix = definite()
    basis, projected = lanczos(matrix.matmul, rand(30, 1), 50)
    assert_close(basis @ projected @ basis.T, matrix)


def test_probes_are_seeded_signs():
    first, again, other = (rademacher(1001, 7, seed, torch.device("cpu")) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert (first.abs() == 1).all() and first.mean().abs() < 0.05


def test_a_frugal_solve_gives_the_same_result():
    matrix, scale, z = definite(), 1 + rand(30, 1), rand(30, 4)
    kept = conjugate_gradients(matrix.matmul, lambda x: x / scale, z, 1e-10, 100)
    again = conjugate_gradients(matrix.matmul, lambda x: x / scale, z.clone(), 1e-10, 100, is_frugal=True)
    assert torch.equal(again.solution, kept.solution) and torch.equal(kept.preconditioned, z / scale)
    assert torch.equal(again.log_quadrature(), kept.log_quadrature())
