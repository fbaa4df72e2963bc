import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import preconditioners as kinds
from gpytorch_vecchia.numerics.latent import SparseFactor, Weights
from gpytorch_vecchia.numerics.preconditioners.two_level import TwoLevelFactor
from gpytorch_vecchia.numerics.preconditioners.zirc import incomplete_cholesky
from gpytorch_vecchia.numerics.solvers.exact import Exact
from gpytorch_vecchia.numerics.solvers.selection import NAMED, choose_system
from gpytorch_vecchia.operators import VecchiaPrecisionLinearOperator
from tests.models import K, make_factor, matern, rand, with_values
from tests.reference import dense_factor, dense_matrix


class TwoLevel(kinds.Preconditioner):
    def __init__(self, size):
        self.size = size

    def build(self, precision, weights):
        return TwoLevelFactor(incomplete_cholesky(precision, weights, guarded=True), precision, weights, self.size)


ALL = {**NAMED, "wide_zirc": kinds.ZIRCPreconditioner("precision"), "two_level": TwoLevel(40), "cholesky": Exact()}


def approximate(name, factor, weights):
    return ALL[name].build(factor, weights)


def iterations(system):
    return system.iterate(system.probes(4, 0), 1e-3, 100).iterations


@pytest.mark.parametrize("name", ALL)
def test_the_four_methods_describe_one_matrix(name, device):
    factor, eye = make_factor(80, device=device), torch.eye(80).double().to(device)
    approximation = approximate(name, factor, (rand(80) * (rand(80) > 0.3)).to(device))
    matrix, root = approximation.matmul(eye), approximation.root_matmul(eye)
    assert_close(root @ root.T, matrix)
    assert_close(approximation.solve(matrix), eye)
    assert_close(approximation.logdet(), matrix.logdet())


@pytest.mark.parametrize("pattern", ["factor", "precision"])
def test_zirc_equals_the_matrix_on_its_pattern(pattern, device):
    factor, weights = make_factor(120, device=device), rand(120).to(device)
    matrix = dense_matrix(factor) + weights.diag()
    kept = (matrix if pattern == "precision" else dense_factor(factor.pattern, factor.values)) != 0
    assert_close(dense_matrix(kinds.ZIRCPreconditioner(pattern).build(factor, weights))[kept], matrix[kept])


def test_a_relaxed_factor_moves_dropped_fill_to_the_diagonal(device):
    factor, weights = make_factor(120, device=device), rand(120).to(device)
    error = dense_matrix(incomplete_cholesky(factor, weights, relaxation=0.5)) - dense_matrix(factor) - weights.diag()
    beside = error - error.diagonal().diag()
    assert beside[dense_factor(factor.pattern, factor.values) != 0].abs().max() < 1e-9 < 1e-3 < beside.abs().max()
    assert_close(error.diagonal(), -0.5 * beside.sum(1))


def test_the_relaxed_reverse_sweep_matches_finite_differences(device):
    factor = make_factor(25, 3, matern(0.5), device=device)

    def build(values, scale, weights):
        precision = SparseFactor(factor.pattern, values * factor.pattern.mask, scale)
        result = incomplete_cholesky(precision, weights, relaxation=0.5)
        return result.values, result.scale

    inputs = [tensor.clone().requires_grad_() for tensor in (factor.values, factor.scale, rand(25).to(device))]
    assert torch.autograd.gradcheck(build, inputs, nondet_tol=1e-10, fast_mode=True)


def test_relaxing_saves_a_breakdown_under_max_min_ordering():
    factor = make_factor(20_000, 20, matern(0.25, nu=2.5))
    weights = torch.full_like(factor.scale, 0.2)
    system = choose_system(factor, Weights(weights))
    assert incomplete_cholesky(factor, weights) is None and isinstance(system.approximation, SparseFactor)
    assert iterations(system) <= 8


def test_a_smooth_time_series_gets_the_wide_pattern_unless_vadu_is_quick():
    kernel, x = with_values(K.RBFKernel(), lengthscale=0.004), rand(8000)
    factor = VecchiaPrecisionLinearOperator.from_kernel(kernel, x)._factor.detach()
    faint, system = (choose_system(factor, Weights(torch.full_like(factor.scale, weight))) for weight in (0.2, 1))
    assert faint.preconditioner.name == "vadu" and iterations(faint) <= 12 and system.preconditioner.wide
    assert iterations(system.with_exact_rows(512)) < iterations(system) <= 12


@pytest.mark.parametrize("pattern", ["factor", "precision"])
def test_zircs_reverse_sweep_matches_finite_differences(pattern, device):
    factor = make_factor(14, 3, device=device)

    def build(values, scale, weights):
        precision = SparseFactor(factor.pattern, values * factor.pattern.mask, scale)
        result = kinds.ZIRCPreconditioner(pattern).build(precision, weights)
        return result.values, result.scale

    inputs = [tensor.clone().requires_grad_() for tensor in (factor.values, factor.scale, rand(14).to(device))]
    assert torch.autograd.gradcheck(build, inputs, nondet_tol=1e-10, fast_mode=True)


def test_the_guard_saves_a_breakdown(device):
    factor = make_factor(3000, 20, with_values(K.RBFKernel(), lengthscale=0.2), device=device, ordering="random")
    weights = torch.full_like(factor.scale, 0.2)
    assert incomplete_cholesky(factor, weights) is None
    assert (kinds.ZIRCPreconditioner().build(factor, weights).factor.scale >= factor.scale + weights).all()


@pytest.mark.parametrize("size", [10, 40, 80])
def test_a_two_level_factor_is_an_unbiased_control_and_exact_at_full_size(size, device):
    factor, eye = make_factor(80, device=device), torch.eye(80).double().to(device)
    inputs = [tensor.clone().requires_grad_() for tensor in (factor.values, factor.scale, rand(80).to(device))]
    precision = SparseFactor(factor.pattern, inputs[0] * factor.pattern.mask, inputs[1])
    approximation = TwoLevel(size).build(precision, inputs[2])

    def slope(value):
        return torch.autograd.grad(value, inputs, retain_graph=True)

    assert_close(slope(approximation.logdet()), slope(approximation.matmul(eye).logdet()))
    fine, coarse = approximation.inverse_parts()
    assert_close(fine.detach().solve(eye) + sum(block @ block.T for block in coarse), approximation.solve(eye))
    if size == 80:
        matrix = dense_matrix(precision) + inputs[2].diag()
        assert_close(approximation.matmul(eye), matrix)
        assert_close(slope(approximation.logdet()), slope(matrix.logdet()))


def test_lrac_at_full_rank_is_exact():
    factor, weights, eye = make_factor(40), rand(40), torch.eye(40).double()
    expected = eye + weights.sqrt()[:, None] * dense_matrix(factor).inverse() * weights.sqrt()
    assert_close(kinds.LRACPreconditioner(rank=60).build(factor, weights).matmul(eye), expected)


@pytest.mark.parametrize("name", ["pivoted_precision", "row_subset"])
def test_low_rank_precisions_at_full_rank_are_exact(name):
    factor, weights = make_factor(40), 0.1 + rand(40)
    assert_close(
        approximate(name, factor, weights).matmul(torch.eye(40).double()), dense_matrix(factor) + weights.diag()
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_eigenvalue_bounds_of_the_papers_first_theorem(seed):
    torch.manual_seed(seed)
    factor = make_factor(60, 2 + seed, matern(0.02 * 20 ** rand(()).item(), [0.5, 1.5, 2.5][seed % 3]))
    weights = 10 ** (4 * rand(60) - 3)
    precision, damping = dense_matrix(factor), 1 / (weights / factor.scale + 1)
    bound = torch.linalg.eigvalsh(precision.inverse()) * weights.max() + 1

    def spectrum(name):
        whiten = ALL[name].build(factor, weights).inverse_root_matmul(torch.eye(60).double())
        return torch.linalg.eigvalsh(whiten.T @ (precision + weights.diag()) @ whiten)

    slack = 1 + 1e-7
    assert spectrum("vadu")[0] * slack > damping.min() and (spectrum("vadu") <= bound * damping.max() * slack).all()
    assert spectrum("lva")[0] * slack > 1 and (spectrum("lva") <= bound * slack).all()


@pytest.mark.parametrize(
    ("kernel", "ordering", "expected"),
    [(matern(0.05), "maxmin", "zirc"), (matern(0.4, 2.5), "random", "zirc"), (matern(0.4, 2.5), "given", "lrac")],
)
def test_auto_picks_a_preconditioner_that_converges_quickly(kernel, ordering, expected):
    x = rand(8000, 2)
    factor = VecchiaPrecisionLinearOperator.from_kernel(kernel, x[x[:, 0].argsort()], 20, ordering)._factor.detach()
    system = choose_system(factor, Weights(torch.full_like(factor.scale, 0.2)))
    assert system.preconditioner.name == expected
    assert iterations(system) <= 6


@pytest.mark.parametrize("build", [lambda: kinds.LRACPreconditioner(0), lambda: kinds.LRACPreconditioner(5000)])
def test_a_bad_rank_is_refused(build):
    with pytest.raises(ValueError, match="rank"):
        build()
