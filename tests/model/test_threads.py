import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import metrics
from gpytorch_vecchia.model.engine import Engine
from tests.models import K, evaluate, gradient, make_model, make_precision, moments, rand


def composite():
    shared = K.MaternKernel(1.5, active_dims=[0], lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0))
    return K.ScaleKernel(shared * K.MaternKernel(0.5, active_dims=[1]) + shared)


def test_concurrent_predictions_are_the_serial_ones():
    model, batches = make_model(300, "gamma", composite()).float().eval(), torch.rand(24, 30, 2)
    serial, parameters = copy.deepcopy(model), list(model.parameters())

    def predict(model, x):
        response = model.likelihood(model(x))
        return torch.cat([response.mean, response.variance, metrics.crps(response, x[:, 0], num_samples=200)[None]])

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x: predict(model, x), batches))
    assert torch.equal(torch.stack(results), torch.stack([predict(serial, x) for x in batches]))
    assert all(old is new for old, new in zip(parameters, model.parameters(), strict=True))


def test_threads_train_separate_models_and_enter_no_setting(monkeypatch):
    models = [make_model(150, kernel=composite()).float() for _ in range(3)]
    monkeypatch.setattr(gpytorch.settings.lazily_evaluate_kernels, "_set_state", None)

    def train(model):
        return torch.stack([gradient(evaluate(model), model) for _ in range(4)])

    expected = [train(copy.deepcopy(model)) for model in models]
    with ThreadPoolExecutor(3) as pool:
        assert_close(list(pool.map(train, models)), expected, rtol=0, atol=0)


def test_lazy_evaluation_may_be_off():
    model, x = make_model(80, kernel=composite()), rand(5, 2)
    other = copy.deepcopy(model)
    expected = gradient(evaluate(other), other), moments(other, x)
    with gpytorch.settings.lazily_evaluate_kernels(False):
        assert_close((gradient(evaluate(model), model), moments(model, x)), expected)
        assert Engine(model).prior(x).lazy_covariance_matrix.kernel is model.covar_module
        make_precision(30)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("wrap", [torch.nn.utils.parametrizations.weight_norm, torch.jit.script])
def test_float32_modules_inside_a_kernel(wrap):
    class Warped(K.MaternKernel):
        def forward(self, x1, x2, **options):
            return super().forward(self.warp(x1), self.warp(x2), **options)

    kernel = Warped(0.5, lengthscale_constraint=gpytorch.constraints.Interval(0.1, 2))
    kernel.warp = wrap(torch.nn.Linear(2, 2))
    model = make_model(40, kernel=kernel, num_neighbors=40).float()
    single = gradient(evaluate(model), model)
    assert_close(single, gradient(evaluate(model.double()), model).float())


def test_a_prediction_can_be_pickled():
    latent = make_model(60, kernel=composite()).eval()(rand(5, 2))
    assert torch.equal(pickle.loads(pickle.dumps(latent)).variance, latent.variance)


def test_what_a_kernel_draws_on_its_first_call_is_kept():
    model = make_model(40, kernel=K.RFFKernel(50) + K.MaternKernel(0.5))
    assert_close(evaluate(model), evaluate(model))
