import pytest
import torch
from linear_operator.utils.errors import NotPSDError
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, IterativeSolver, PredictionOptions, leave_one_out
from gpytorch_vecchia.model.prediction import posterior, projection
from gpytorch_vecchia.numerics.inference import loop
from gpytorch_vecchia.numerics.preconditioners.two_level import TwoLevelFactor
from gpytorch_vecchia.numerics.solvers import exact as exact_solver
from tests.models import K, make_model, matern, moments, rand, with_values
from tests.reference import DenseLaplace
from tests.structured import SUMS, rows, sum_model

pytestmark = pytest.mark.usefixtures("sparse")


def relative_error(actual, expected):
    return (actual / expected - 1).square().mean().sqrt().item()


@pytest.mark.parametrize("solver", [IterativeSolver(), IterativeSolver("vadu"), IterativeSolver("lrac")])
@pytest.mark.parametrize("condition_on", ["observed", "all"])
def test_default_variances_are_close_to_choleskys(solver, condition_on):
    model, x = make_model(2000, kernel=matern(0.1), solver=solver), rand(300, 2)
    model.prediction_options = PredictionOptions(condition_on=condition_on)
    estimate = moments(model, x)
    model.solver = CholeskySolver()
    exact = moments(model, x)
    assert_close(estimate[0], exact[0], rtol=0, atol=1e-4)
    assert 0 < relative_error(estimate[1], exact[1]) < 0.015


@pytest.mark.parametrize("condition_on", ["observed", "all"])
def test_variances_stay_precise_where_incomplete_cholesky_breaks_down(condition_on):
    model = make_model(3000, kernel=with_values(K.RBFKernel(), lengthscale=0.15), ordering="random")
    model.prediction_options = PredictionOptions(condition_on=condition_on)
    latent = model.eval()(rand(100, 2))
    assert isinstance(model._vecchia_cache.predictor[1].system.sparse.approximation, TwoLevelFactor)
    assert relative_error(latent.variance, latent.covariance_matrix.diagonal()) < 0.015


@pytest.mark.parametrize(
    ("variance", "tolerance"), [("simulation", 0.06), ("lanczos", 1e-6), ("lanczos_l1", 1e-6), ("lanczos_l2", 1e-6)]
)
def test_the_papers_estimators_converge_to_the_exact_covariance(variance, tolerance, device):
    model, x = make_model(120, kernel=matern(nu=0.5), num_neighbors=8).to(device), rand(30, 2).to(device)
    exact = model.eval()(x).covariance_matrix
    model.prediction_options = PredictionOptions(variance=variance, rank=120, num_samples=4000)
    latent = model(x)
    assert relative_error(latent.variance, exact.diagonal()) < tolerance
    assert (latent.covariance_matrix - exact).abs().max() < tolerance * exact.max()
    assert_close(latent.covariance_matrix.diagonal(), latent.variance)


@pytest.mark.parametrize("result", [leave_one_out, lambda model: model.eval()(model.train_inputs[0][:9] + 0.01)])
def test_a_small_system_that_does_not_factor_is_estimated_instead(result, monkeypatch):
    model = sum_model(SUMS["intercepts_and_slopes"](), rows(80), num_neighbors=6, solver=CholeskySolver())
    expected, attempts = result(model).variance, []

    def refuse(*args, **_):
        attempts.append(args)
        raise NotPSDError("too ill-conditioned")

    monkeypatch.setattr(exact_solver, "CholeskyFactor", refuse)
    model.solver = IterativeSolver(num_probes=1024)
    assert 0 < relative_error(result(model).variance, expected) < 0.05 and attempts
    model.solver = CholeskySolver()
    with pytest.raises(NotPSDError):
        _ = result(model).variance


def test_truncated_lanczos_underestimates():
    model, x = make_model(500), rand(30, 2)
    exact = moments(model, x)[1]
    model.prediction_options = PredictionOptions(variance="lanczos", rank=10)
    assert (moments(model, x)[1] < exact).all()


def test_the_approximation_is_close_to_the_exact_posterior():
    model, x = make_model(200, "poisson"), rand(20, 2)
    dense = DenseLaplace(model, x)
    assert_close(moments(model, x), torch.stack([dense.mean, dense.covariance.diagonal()]), rtol=0.03, atol=0.02)


@pytest.mark.parametrize(("n", "condition_on"), [(200, "observed"), (200, "all"), (30, "observed")])
def test_samples_have_the_predictive_mean_and_covariance(n, condition_on, device):
    model = make_model(n).to(device).eval()
    model.prediction_options = PredictionOptions(condition_on=condition_on)
    latent = model(0.3 * rand(6, 2).to(device))
    samples, covariance = latent.rsample(torch.Size([8000])), latent.covariance_matrix
    assert_close(samples.mean(0), latent.mean, rtol=0, atol=0.05)
    assert_close(samples.T.cov(), covariance, rtol=0, atol=0.07 * covariance.max().item())


@pytest.mark.parametrize(("condition_on", "points"), [("observed", 300), ("observed", 3000), ("all", 300)])
def test_samples_of_a_fine_map_are_smooth(condition_on, points):
    model, line = make_model(100).eval(), torch.linspace(0.4, 0.5, points).double()[:, None].expand(-1, 2)
    model.prediction_options = PredictionOptions(condition_on=condition_on)
    assert model(line).sample().diff().diff().abs().median() < 0.002


def test_a_point_ignores_the_rest_of_its_batch(device):
    model, x = make_model(800).to(device), 1.4 * rand(60, 2).to(device)  # Half of them are beyond the data.
    together = moments(model, x)
    assert_close(moments(model, x[7:8]), together[:, 7:8], rtol=1e-9, atol=1e-11)
    assert_close(moments(model, x.view(3, 4, 5, 2)).flatten(1), together, rtol=1e-9, atol=1e-11)


def test_batches_and_slices_have_their_parts_of_the_covariance():
    model, x = make_model(300).eval(), rand(4, 3, 2)
    latent, whole = model(x), model(x.flatten(0, 1))
    joint = whole.covariance_matrix
    assert_close(latent.covariance_matrix[2], joint[6:9, 6:9])
    assert_close(latent[1].covariance_matrix, joint[3:6, 3:6])
    assert_close(whole[2:5].covariance_matrix, joint[2:5, 2:5])
    assert_close(whole.lazy_covariance_matrix[torch.tensor([1, 5]), torch.tensor([2, 2])], joint[[1, 5], 2])
    assert latent.rsample(torch.Size([5])).shape == (5, 4, 3)
    assert latent.log_prob(latent.mean).shape == (4,)


@pytest.mark.parametrize("solver", [IterativeSolver(), CholeskySolver()])
@pytest.mark.parametrize("condition_on", ["observed", "all"])
def test_predictions_are_differentiable_in_the_test_inputs(solver, condition_on, device):
    model = make_model(200, solver=solver, num_neighbors=6).to(device).eval()
    model.prediction_options = PredictionOptions(condition_on=condition_on)

    def outputs(x):
        latent = model(x)
        noisy = latent.lazy_covariance_matrix.add_jitter(0.1)
        return latent.mean, latent.variance, latent.covariance_matrix, noisy @ torch.ones_like(latent.mean)

    x = rand(3, 2).to(device).requires_grad_()
    assert torch.autograd.gradcheck(outputs, x, eps=1e-5, atol=1e-3, rtol=1e-3, nondet_tol=1e-8, fast_mode=True)


def test_a_second_prediction_reuses_the_first_ones_work(monkeypatch):
    calls = []
    for module, name in ((loop, "find_mode"), (posterior, "make_estimator")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, f=original: calls.append(f) or f(*args))
    model = make_model(200)
    for _ in range(3):
        moments(model, rand(5, 2))
    assert len(calls) == 2


def test_many_points_go_in_chunks_with_a_progress_bar(monkeypatch, capsys):
    model, x = make_model(300), rand(100, 2)
    expected = moments(model, x)
    monkeypatch.setattr(projection, "MOST_KEPT", 50)
    monkeypatch.setattr(projection, "_PAIRS_PER_CHUNK", 20_000)
    latent = model(x)
    model.covar_module.outputscale = 9.0  # A prediction already made must not follow.
    assert_close(torch.stack([latent.mean, latent.variance]), expected)
    assert "Predicting" in capsys.readouterr().err


def test_a_far_point_gets_the_prior():
    assert_close(moments(make_model(200), 1e6 + rand(1, 2))[:, 0], torch.tensor([0.0, 1.2], dtype=torch.float64))


def test_a_huge_dense_covariance_is_refused():
    latent = make_model(100, num_neighbors=2).eval()(rand(30_000, 2))
    with pytest.raises(MemoryError, match="memory limit of 4 GiB"):
        _ = latent.covariance_matrix


@pytest.mark.parametrize("options", [{"variance": "love"}, {"condition_on": "test"}, {"num_neighbors": 0}, {"rank": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        PredictionOptions(**options)
