"""What can be shown about a GPU's code path without a GPU."""

import pickle
from functools import partial

import pandas as pd
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning

from examples.benchmarks.counting import OperatorCount
from gpytorch_vecchia import CholeskySolver, IterativeSolver, PredictionOptions, fit, leave_one_out, metrics, settings
from gpytorch_vecchia.backends import portable
from gpytorch_vecchia.backends.layered import LayeredPattern
from gpytorch_vecchia.estimators import VecchiaGPRegressor
from gpytorch_vecchia.likelihoods import CategoricalLogitLikelihood
from gpytorch_vecchia.model import intake
from gpytorch_vecchia.model.engine import Engine, graphs
from gpytorch_vecchia.numerics.krylov import conjugate_gradients
from gpytorch_vecchia.numerics.latent import Weights
from gpytorch_vecchia.numerics.solvers import exact, selection
from tests.models import K, evaluate, gradient, make_factor, make_model, matern, moments, objective, rand
from tests.numerics.inference.test_components import build
from tests.structured import Outputs, rows


@pytest.fixture(autouse=True)
def torch_back_end():
    with settings.backend("torch"):
        yield


# A tensor made without `device=` lands on the meta device, and fails when it meets the model's CPU tensors.
@pytest.mark.parametrize(
    "preconditioner",
    [
        "auto",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("vadu", "lrac")),
        "diagonal",
        "pivoted_precision",
        "row_subset",
    ],
)
def test_training_puts_every_tensor_on_the_models_device(preconditioner):
    model = make_model(120, "gamma", matern(0.1, 0.5), solver=IterativeSolver(preconditioner))
    with torch.device("meta"):
        value = evaluate(model)
        value.backward()
    assert value.item() == pytest.approx(evaluate(model).item(), abs=1e-7)
    assert all(p.grad.isfinite().all() for p in model.parameters())


@pytest.mark.parametrize("condition_on", ["observed", "all"])
@pytest.mark.parametrize("variance", ["auto", "simulation", "lanczos_l2"])
def test_prediction_puts_every_tensor_on_the_models_device(condition_on, variance):
    model, x, y = make_model(120).eval(), rand(9, 2).requires_grad_(), rand(9).round()
    model.prediction_options = PredictionOptions(condition_on=condition_on, variance=variance, num_samples=32, rank=5)
    with torch.device("meta"):
        latent = model(x)
        response = model.likelihood(latent)
        results = [latent.variance, latent.rsample(), latent.covariance_matrix, response.mean, response.quantile(0.5)]
        results.append(metrics.log_score(response, y))
        sum(result.sum() for result in results).backward()
    assert all(tensor.device.type == "cpu" and tensor.isfinite().all() for tensor in [*results, x.grad])


@pytest.mark.slow
def test_fit_puts_every_tensor_on_the_models_device():
    model = make_model(100, "poisson", K.ScaleKernel(K.MaternKernel(ard_num_dims=2)), inference="auto")
    with torch.device("meta"):
        assert fit(objective(model), progress=False).converged


def test_an_estimators_nugget_goes_to_the_models_device():
    frame = pd.DataFrame(rand(30, 3).numpy(), columns=["X", "Y", "y"])
    with pytest.warns(NumericalWarning, match="did not converge"):
        model = VecchiaGPRegressor(formula="y ~ field(X, Y)", max_iter=1).fit(frame).model_
    before = len(list(model.parameters()))
    for part in model.children():
        part.to("meta")
    model.add_nugget([[0, 1]])
    assert [p.device.type for p in model.parameters()] == ["meta"] * (before + 1)


def test_a_new_table_goes_where_the_training_inputs_are(monkeypatch):
    monkeypatch.setattr(intake, "as_inputs", lambda tensors, _: tuple(tensors))  # It would read the values.
    x, old = rand(5, 2), (torch.empty(5, 2, device="meta"),)
    moved = intake.read_inputs((pd.DataFrame(x.numpy()), x.numpy(), x), False, old)
    assert [each.device.type for each in moved] == ["meta", "meta", "cpu"]


def test_cg_waits_for_the_device_once_an_iteration():
    factor, weights, rhs = make_factor(300), rand(300), rand(300, 4)
    factor.solve(rhs)
    with OperatorCount() as count:
        result = conjugate_gradients(lambda x: factor.matmul(x, weights), factor.solve, rhs, 1e-8, 100)
    assert result.iterations > 10
    assert count.synchronisations <= result.iterations + 2


@pytest.mark.slow
def test_nothing_of_size_n_goes_to_the_host_once_neighbours_are_found():
    model = make_model(3000, kernel=matern(0.1))
    evaluate(model)
    with OperatorCount() as training:
        evaluate(model).backward()
    moments(model, rand(1, 2))
    with OperatorCount() as prediction:
        moments(model, rand(10, 2))
    assert training.largest_download <= 2 * 256
    assert 0 < prediction.largest_download <= 2 * 256


@pytest.mark.slow
def test_launches_barely_grow_with_n():
    launches = []
    for n in (600, 6000):
        model = make_model(n, kernel=matern(0.1), num_neighbors=10)
        model.refresh_neighbors()
        with OperatorCount() as count:
            evaluate(model).backward()
        launches.append(count.launches)
    assert launches[1] < 3 * launches[0]


@pytest.mark.parametrize(
    "kind",
    [
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("intercepts_and_slopes", "classes_with_groups")),
        "multitask",
        "ep",
    ],
)
def test_components_and_sites_stay_on_the_models_device(kind):
    x, options = rows(50), {"num_neighbors": 4, "solver": IterativeSolver("zirc")}
    model = make_model(x, inference="ep", **options) if kind == "ep" else build(kind, x, **options)
    with settings.backend("torch"), torch.device("meta"):
        results = [gradient(evaluate(model), model), moments(model, x[:3]), model(x[:3]).sample()]
        results += [model.components(x[:3])[0].variance, leave_one_out(model).variance]
    assert all(result.isfinite().all() for result in results)


@pytest.fixture
def remote(monkeypatch, sparse):
    """Plain torch on the CPU takes the paths that it would on a GPU, from 100 rows on."""
    monkeypatch.setattr(portable, "IS_REMOTE", True)
    monkeypatch.setattr(graphs, "_LEAST_ON_DEVICE", 100)
    return partial(settings.backend, "torch")


def test_on_a_device_cg_looks_less_often_and_ends_alike(remote):
    factor, weights, rhs = make_factor(300), rand(300), rand(300, 4) * torch.tensor([1, 0, 1, 1e-9])
    solve = partial(conjugate_gradients, lambda x: factor.matmul(x, weights), factor.solve, rhs, 1e-8, 100)
    expected = solve()
    with remote(), OperatorCount() as count:
        result = solve()
    assert result.converged and result.iterations == expected.iterations > 2 * count.synchronisations
    torch.testing.assert_close((result.solution, result.steps), (expected.solution, expected.steps))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ep", "classes"])
def test_a_graph_from_the_device_serves_as_it_does_on_the_host(kind, remote):
    x, options = rand(300, 5), {"num_neighbors": 8, "inference": "ep" if kind == "ep" else "variational"}
    options["solver"] = IterativeSolver(num_probes=512)
    if kind == "ep":
        model = make_model(x, **options)
    else:
        kernel = K.ScaleKernel(K.MaternKernel(), batch_shape=torch.Size([10]))
        model = Outputs(x, torch.arange(300) % 10, CategoricalLogitLikelihood(10), kernel, 10, **options).double()
    model.prediction_options = PredictionOptions(num_samples=1024)
    with remote(), torch.device("meta"):
        value = evaluate(model)
        slopes, error = gradient(value, model), model.diagnostics.standard_error
        assert "host" not in vars(pattern := model._vecchia_cache.layout.pattern) and isinstance(
            pattern, LayeredPattern
        )
        found = moments(model, x[:20] + 0.05)
    twin = pickle.loads(pickle.dumps(model))
    twin.solver = CholeskySolver()
    right = evaluate(twin)
    assert abs(value - right) * 300 < 4 * error and (slopes - gradient(right, twin)).norm() < 0.2 * slopes.norm()
    torch.testing.assert_close(found, moments(twin, x[:20] + 0.05), rtol=0.05, atol=0.01)


@pytest.mark.parametrize("name", ["vadu", "lrac"])
def test_a_named_preconditioner_serves_the_sites_and_keeps_off_the_exact_factor(name, monkeypatch, sparse):
    model = make_model(150, inference="ep", num_neighbors=8, solver=IterativeSolver(name, num_probes=128))
    with monkeypatch.context() as patched:
        patched.setattr(exact.CholeskyFactor, "__init__", None)
        evidence = Engine(model).quiet_evidence({})
    assert evidence.mode.system.preconditioner.name == evidence.diagnostics.preconditioner == name
    model.solver = CholeskySolver()
    torch.testing.assert_close(evidence.sites.centre, Engine(model).quiet_evidence({}).sites.centre, rtol=0, atol=0.01)


def test_the_automatic_choice_spares_a_device_the_hosts_exact_factor(monkeypatch):
    factor, weights = make_factor(2000, 20), rand(2000)
    assert selection.exact_system(factor, Weights(weights), 3) is not None
    monkeypatch.setattr(portable, "IS_REMOTE", True)
    assert selection.exact_system(factor, Weights(weights), 3) is None
