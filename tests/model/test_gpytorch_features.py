"""GPyTorch's kernels and tools: each works, or says that it does not."""

import os
import subprocess
import sys

import gpytorch
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from torch.testing import assert_close

from gpytorch_vecchia import LaplaceMarginalLogLikelihood, VecchiaGP, _linalg, fit
from gpytorch_vecchia._errors import UnsupportedError
from tests.models import K, Model, evaluate, make_model, matern, moments, objective, rand, stock, with_values
from tests.reference import DenseLaplace


@pytest.mark.parametrize(("kernel", "d"), [(K.LinearKernel, 40), (lambda: K.PolynomialKernel(3), 5)])
def test_kernels_of_low_rank_are_exact(kernel, d):
    model, x = make_model(rand(150, d), "gaussian", kernel()), rand(5, d)
    dense = DenseLaplace(model, x)
    assert_close(evaluate(model), dense.value)
    assert_close(model.eval()(x).covariance_matrix, dense.covariance)
    assert_close(model(x).mean, dense.mean)


def test_a_field_with_few_locations_is_exact():
    x = torch.arange(300).double()[:, None] % 60
    model = make_model(x, "gaussian", K.IndexKernel(60, rank=30))
    assert_close(evaluate(model), DenseLaplace(model, x[:2]).value)


class Additive(K.Kernel):
    def forward(self, x1, x2, diag=False, **_):
        return (-(x1 - x2 if diag else x1[..., None, :] - x2[..., None, :, :]).square()).exp().sum(-1)


def test_fit_warns_where_the_given_neighbours_do_not_screen_and_its_remedy_works():
    x = rand(300, 8)
    y = (3 * x).sin().sum(1) + 0.05 * torch.randn(300)
    with pytest.warns(NumericalWarning, match="20 neighbours are too few"):
        fit(
            objective(Model(x, y, stock.GaussianLikelihood(), K.ScaleKernel(Additive()), num_neighbors=20).double()),
            progress=False,
        )
    kernel = K.ScaleKernel(K.AdditiveKernel(*(K.RBFKernel(active_dims=[j]).requires_grad_(False) for j in range(8))))
    assert fit(objective(model := Model(x, y, stock.GaussianLikelihood(), kernel).double()), progress=False).converged
    assert (model.eval()(new := rand(50, 8)).mean - (3 * new).sin().sum(1)).std() < 0.05


@pytest.mark.parametrize("step", [lambda x: (x - x.mean(0)) / x.std(0), lambda x: x / x.amax(0), lambda x: x - x.min()])
def test_a_forward_whose_rows_interact_is_refused(step):
    with pytest.raises(ValueError, match="other rows"):
        make_model(100, network=step).eval()(rand(5, 2))
    with pytest.raises(ValueError, match="the mean of a row"):
        make_model(100, mean=lambda x: step(x)[:, 0]).eval()(rand(5, 2))


def test_an_offset_for_the_training_rows_alone_is_allowed():
    offset, x = rand(100), rand(5, 2)
    model = make_model(100, "gaussian", mean=lambda x: offset if len(x) == 100 else 0 * x[:, 0])
    plain = Model(*model.train_inputs, model.train_targets - offset, model.likelihood).double()
    assert_close(moments(model, x), moments(plain, x))


def test_active_dims_count_inside_a_multitask_kernel_or_outside_or_both():
    class Tasks(VecchiaGP):
        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.kernel(x))

    x, y, results = rand(50, 3), rand(50, 2), []
    for inside, outside in [([1, 2], None), (None, [1, 2]), ([1, 2], [1, 2])]:
        torch.manual_seed(0)
        model = Tasks(x, y, stock.MultitaskGaussianLikelihood(2))
        model.kernel = K.MultitaskKernel(K.MaternKernel(active_dims=inside), 2, active_dims=outside)
        results.append(moments(model.double(), x[:3] + 0.1))
    assert_close(results[:2], results[1:])


def test_a_list_of_models_needs_our_objective():
    models = gpytorch.models.IndependentModelList(make_model(40, "gaussian"), make_model(50, "gaussian"))
    arguments = models(*models.train_inputs), models.train_targets
    ours = gpytorch.mlls.SumMarginalLogLikelihood(models.likelihood, models, LaplaceMarginalLogLikelihood)(*arguments)
    with pytest.warns(PerformanceWarning, match="mll_cls"):
        exact = gpytorch.mlls.SumMarginalLogLikelihood(models.likelihood, models)(*arguments)
    assert_close(ours, exact, rtol=0, atol=0.01)


@pytest.mark.parametrize("name", ["GridInterpolationKernel", "InducingPointKernel"])
def test_other_approximations_are_refused(name):
    arguments = (10, 2) if name.startswith("Grid") else (rand(5, 2), stock.GaussianLikelihood())
    with pytest.raises(UnsupportedError, match=name):
        evaluate(make_model(50, "gaussian", K.ScaleKernel(getattr(K, name)(K.RBFKernel(), *arguments))))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:likelihood.num_data")
@pytest.mark.parametrize("capture", [torch.jit.trace, torch.export.export])
def test_tracing_and_export_are_refused(capture):
    class Mean(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = make_model(30).eval()

        def forward(self, x):
            return self.model(x).mean

    with pytest.raises(UnsupportedError, match="traced or exported"):
        capture(Mean(), (rand(3, 2),))


@pytest.mark.slow
def test_nuts_in_float32_agrees_with_quadrature():
    pyro = pytest.importorskip("pyro")
    kernel = with_values(K.MaternKernel(1.5), lengthscale=0.3)
    kernel.register_prior("scale", gpytorch.priors.LogNormalPrior(-1.0, 0.5), "lengthscale")
    model = make_model(100, "poisson", kernel).float()
    (x,), y, grid, logs = model.train_inputs, model.train_targets, torch.linspace(0.05, 2, 60), []
    for value in grid:
        kernel.lengthscale = value
        logs.append(100 * evaluate(model).detach())

    def joint():
        sampled = model.pyro_sample_from_prior()
        objective(sampled).pyro_factor(sampled(x), y)

    pyro.set_rng_seed(0)
    run = pyro.infer.MCMC(pyro.infer.NUTS(joint, max_tree_depth=3), 150, 40, disable_progbar=True)
    run.run()
    assert_close(run.get_samples()["covar_module.scale"].mean(), torch.stack(logs).softmax(0) @ grid, rtol=0.1, atol=0)


def test_eigenvalues_of_a_large_batch_go_in_parts(monkeypatch):
    monkeypatch.setattr(_linalg, "_MOST_MATRICES", 4)
    matrices = rand(3, 5, 2, 2)
    assert_close(_linalg.batched_eigh(matrices), tuple(torch.linalg.eigh(matrices)))


@pytest.mark.slow
def test_numbas_switch_for_debugging_and_threads_without_openmp_change_no_result(tmp_path):
    script = """
from tests.models import *
from gpytorch_vecchia.backends import threads
threads._SHARES_OPENMP = False
torch.set_num_threads(2)
torch.manual_seed(0)
print(evaluate(make_model(5000, kernel=matern(0.1))).item())
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    found = float(subprocess.check_output([sys.executable, "-c", script], env=environment))
    assert found == pytest.approx(evaluate(make_model(5000, kernel=matern(0.1))).item(), rel=1e-9)
