import gpytorch
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from examples import common
from gpytorch_vecchia import CholeskySolver, IterativeSolver
from gpytorch_vecchia.numerics.latent import SparseFactor, SparseRows, Weights
from gpytorch_vecchia.numerics.solvers.exact import CholeskyFactor
from gpytorch_vecchia.preconditioners import ZIRCPreconditioner
from tests.models import K, evaluate, gradient, make_factor, make_model, matern, rand, slope_and_difference
from tests.reference import dense_matrix

pytestmark = pytest.mark.usefixtures("sparse")

NAMES = ["auto", "zirc", "vadu", "lva", "lrac", "diagonal", "pivoted_precision", "row_subset", "none"]


@pytest.mark.parametrize("lengthscale", [0.1, 1e-3, 2e-4, 1e-5])  # At the short ones, entries underflow to zero.
def test_the_cholesky_factor_matches_dense(lengthscale):
    factor = make_factor(400, 8, matern(lengthscale))
    inputs = [tensor.clone().requires_grad_() for tensor in (factor.values, factor.scale, rand(400))]
    precision = SparseFactor(factor.pattern, *inputs[:2])
    cholesky, dense = CholeskyFactor(precision, Weights(inputs[2])), dense_matrix(precision) + inputs[2].diag()
    assert_close(cholesky.logdet(), dense.logdet())
    assert_close(torch.autograd.grad(cholesky.logdet(), inputs), torch.autograd.grad(dense.logdet(), inputs))
    rows = SparseRows(torch.randint(400, (300, 5), dtype=torch.int32), rand(300, 5), 400)
    columns = rows.values.new_zeros(400, 300).scatter_add(0, rows.columns.T.long(), rows.values.T)
    assert_close(
        cholesky.inverse_covariances(rows.columns[:, None], rows.values[:, None]).flatten(),
        (columns * torch.linalg.solve(dense, columns)).sum(0),
    )


def test_the_cholesky_factor_is_the_same_on_any_number_of_threads(two_threads):
    factor, weights, x, results = make_factor(3000, 15), Weights(rand(3000).requires_grad_()), rand(3000, 40), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        cholesky = CholeskyFactor(factor, weights)
        results.append([*torch.autograd.grad(cholesky.logdet(), weights.values), cholesky.solve(x)])
        assert_close(cholesky.matmul(results[-1][1]), x)
        assert cholesky._structure.plan(downward=True).tasks == threads
        cholesky._structure.last = None
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize(
    ("n", "dimensions", "exact"), [(400, 8, True), (1500, 2, True), (1500, 8, False), (2500, 2, False)]
)
def test_the_automatic_choice_is_exact_where_that_is_cheap(n, dimensions, exact):
    evaluate(model := make_model(rand(n, dimensions)))
    assert (model.diagnostics.preconditioner == "cholesky") == (model.diagnostics.standard_error == 0) == exact


@pytest.mark.parametrize("family", ["logit", "gamma", "student_t", "beta", "stock_negative_binomial"])
def test_the_exact_gradient_matches_finite_differences_of_the_value(family):
    model = make_model(150, family, num_neighbors=5, solver=CholeskySolver())
    slope, difference = slope_and_difference(model, 1e-5)
    assert difference == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_the_exact_gradient_holds_along_a_long_smooth_series():
    model = make_model(rand(10_000), kernel=common.scaled(K.RBFKernel(), 0.01), solver=CholeskySolver())
    raw, values = model.covar_module.base_kernel.raw_lengthscale, []
    slope = torch.autograd.grad(evaluate(model), raw)[0].item()
    with torch.no_grad():
        for step in (0.01, -0.02):
            raw += step
            values.append(evaluate(model).item())
    assert slope == pytest.approx((values[0] - values[1]) / 0.02, rel=0.01)


@pytest.mark.parametrize("preconditioner", [*NAMES, ZIRCPreconditioner("precision")], ids=[*NAMES, "wide_zirc"])
@pytest.mark.slow
def test_each_preconditioner_agrees_with_cholesky_within_its_reported_error(preconditioner, iterative):
    n, seeds = 400, 48
    model = make_model(n, "poisson", matern(0.1, 0.5), num_neighbors=6, solver=CholeskySolver())

    def measure():
        value = evaluate(model)
        return n * torch.cat([value.detach()[None], gradient(value, model)])

    exact, runs, errors = measure(), [], []
    model.solver = IterativeSolver(preconditioner)
    for model.seed in range(seeds):
        runs.append(measure())
        errors.append(model.diagnostics.standard_error)
    runs = torch.stack(runs)
    assert ((runs.mean(0) - exact).abs() < 4 * runs.std(0) / seeds**0.5).all()
    assert 0.6 < runs[:, 0].std() / (sum(errors) / seeds) < 1.5


@pytest.mark.parametrize("options", [{"kernel": common.scaled(K.RBFKernel(), 0.15)}, {"ordering": "random"}])
def test_gradients_stay_precise_for_smooth_kernels_and_random_orders(options):
    data, slopes = common.simulate(3000, kernel=common.matern(0.03)), []
    for solver in (None, CholeskySolver()):
        model = common.binary_model(data, solver=solver, **options)
        slopes.append(gradient(evaluate(model), model))
    assert (slopes[0] - slopes[1]).norm() < 0.03 * slopes[1].norm()


@pytest.mark.slow
def test_gradients_stay_precise_where_plain_incomplete_cholesky_breaks_down():
    model = make_model(10_000, "gaussian", common.scaled(K.RBFKernel(), 0.15), solver=CholeskySolver())
    model.likelihood.noise = 0.01
    model.likelihood.requires_grad_(False)
    exact = gradient(evaluate(model), model)
    for model.solver in (IterativeSolver(), IterativeSolver("zirc")):
        assert (gradient(evaluate(model), model) - exact).norm() < 0.03 * exact.norm()


def test_arguments_beat_settings_and_settings_beat_defaults():
    def run(solver):
        torch.manual_seed(0)
        model = make_model(300, solver=solver)
        evaluate(model)
        return model.diagnostics

    default = run(IterativeSolver("vadu"))
    with gpytorch.settings.num_trace_samples(512), gpytorch.settings.cg_tolerance(1e-7):
        moved, fixed = run(IterativeSolver("vadu")), run(IterativeSolver("vadu", num_probes=32, tolerance=1e-3))
    assert moved.standard_error < default.standard_error / 2 and moved.cg_iterations > default.cg_iterations
    assert fixed == default


def test_too_few_iterations_warn_and_say_what_to_do():
    model = make_model(300, "gamma", solver=IterativeSolver("none", max_iterations=2))
    with pytest.warns(NumericalWarning, match="max_iterations"):
        evaluate(model)
    assert not model.diagnostics.converged


@pytest.mark.parametrize(
    "options", [{"preconditioner": "ilu"}, {"num_probes": 0}, {"tolerance": -1}, {"max_iterations": 2.5}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        IterativeSolver(**options)


@pytest.fixture(scope="module")
def simulation():
    return common.simulate(20_000, 2000)


@pytest.mark.slow
def test_defaults_against_cholesky_on_the_papers_simulation(simulation):
    model, exact = (common.binary_model(simulation, common.matern(0.08), solver=s) for s in (None, CholeskySolver()))
    assert_close(gradient(evaluate(model), model), gradient(evaluate(exact), exact), rtol=0.01, atol=0)
    variances = [common.moments(each, simulation.x_test[:500])[1] for each in (model, exact)]
    assert common.rmse(variances[0] / variances[1] - 1) < 0.015


@pytest.mark.slow
def test_the_default_spread_over_seeds_on_the_papers_simulation(simulation):
    model, values = common.binary_model(simulation), []
    with torch.no_grad():
        for model.seed in range(12):
            values.append(common.total_loss(model))
    assert torch.stack(values).std() < 0.5


@pytest.mark.slow
def test_the_value_matches_gpboosts_cholesky(simulation):
    gpboost = pytest.importorskip("gpboost")
    peer = gpboost.GPModel(
        gp_coords=simulation.x.numpy(),
        cov_function="matern",
        cov_fct_shape=1.5,
        likelihood="bernoulli_logit",
        gp_approx="vecchia",
        num_neighbors=20,
        vecchia_ordering="none",
        matrix_inversion_method="cholesky",
        num_parallel_threads=torch.get_num_threads(),
    )
    expected = peer.neg_log_likelihood(
        torch.tensor([1, common.RANGE], dtype=torch.float64).numpy(), simulation.y.numpy()
    )
    model = common.binary_model(simulation, ordering="given")
    assert abs(common.total_loss(model).item() - expected) < 3 * model.diagnostics.standard_error
