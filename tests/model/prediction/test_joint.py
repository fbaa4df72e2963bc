"""Joint predictions and their gradients, against dense ones."""

import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, PredictionOptions
from gpytorch_vecchia._errors import UnsupportedError
from gpytorch_vecchia.model.prediction import projection, residuals
from tests.models import gradient, make_model, matern, moments, rand
from tests.reference import DenseLaplace
from tests.structured import SUMS, rows, sum_model

pytestmark = pytest.mark.usefixtures("sparse")


def correlations(covariance):
    deviations = covariance.diagonal().sqrt()
    return covariance / deviations / deviations[:, None]


@pytest.mark.parametrize("way", ["dense", "linked", "smooth"])
def test_covariances_and_samples_are_right_among_the_data_and_far_from_them(way, monkeypatch):
    monkeypatch.setattr(residuals, "_MOST_DENSE", 0 if way == "linked" else 100)
    monkeypatch.setattr(projection, "_ALL_IF_SMOOTH", 0)
    model, line = make_model(300, "gaussian", matern(0.05)), torch.linspace(0, 0.03, 6).double()[:, None]
    model.prediction_options = PredictionOptions(num_neighbors=40, smooth=way == "smooth")
    x = torch.cat([0.5 + line, 3 + line]).expand(-1, 2)
    latent, expected = model.eval()(x), DenseLaplace(model, x).covariance.detach()
    assert_close(correlations(latent.covariance_matrix), correlations(expected), rtol=0, atol=0.02)
    assert_close(latent.covariance_matrix.diagonal(), latent.variance)
    assert_close(latent.lazy_covariance_matrix[:, :1].to_dense(), expected[:, :1], rtol=0, atol=0.01)
    assert_close(latent.sample(torch.Size([4000])).T.corrcoef(), correlations(expected), rtol=0, atol=0.07)


@pytest.mark.parametrize("most", [0, 512])
def test_smooth_predictions_have_no_jumps_and_true_slopes(most, monkeypatch):
    monkeypatch.setattr(projection, "_ALL_IF_SMOOTH", most)
    model, jumps = make_model(rand(300, 6), "gaussian", matern(0.7, 2.5)).eval(), []
    line = 0.4 + torch.linspace(0, 0.1, 500).double()[:, None] * torch.eye(6)[0]
    for smooth in (False, True):
        model.prediction_options = PredictionOptions(num_neighbors=40, smooth=smooth)
        jumps.append(moments(model, line).diff().diff().abs().max())
    assert jumps[1] < jumps[0] / 20
    x = rand(2, 6).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: (moments(model, x), model(x).covariance_matrix), x, fast_mode=True)


def test_by_default_a_prediction_leaves_the_parameters_without_gradients():
    model, x = make_model(100, network=torch.nn.Linear(2, 2)), rand(5, 2).requires_grad_()
    moments(model, x).sum().backward()
    assert x.grad.all() and all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "student_t", "yearly_fields"])
def test_without_detached_caches_the_parameters_get_true_gradients(kind):
    options = {"solver": CholeskySolver(), "num_neighbors": 6}
    if kind in SUMS:
        model, x = sum_model(SUMS[kind](), rows(60), **options), rows(4)
    else:
        model, x = make_model(60, kind, network=torch.nn.Linear(2, 2), **options), rand(4, 2)

    def loss(model):
        return model.eval()(x).log_prob(torch.ones(4).double())

    with gpytorch.settings.detach_test_caches(False):
        slope = gradient(loss(model), model)
    start, values = torch.nn.utils.parameters_to_vector(model.parameters()).detach(), []
    direction = torch.randn_like(start)
    for step in (1e-6, -1e-6):
        twin = copy.deepcopy(model)
        twin.refresh_schedule = None
        torch.nn.utils.vector_to_parameters(start + step * direction, twin.parameters())
        values.append(loss(twin).item())
    assert (slope @ direction).item() == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-3)


def test_gradients_that_are_not_known_are_refused():
    with gpytorch.settings.detach_test_caches(False):
        latent = make_model(100, block_size=200).eval()(x := rand(3, 2).requires_grad_())
    assert torch.autograd.grad(latent.mean.sum(), x, retain_graph=True)[0].all()
    with pytest.raises(UnsupportedError, match="gradients in the parameters"):
        latent.mean.sum().backward()
