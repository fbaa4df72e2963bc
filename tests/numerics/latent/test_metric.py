import torch
from torch.testing import assert_close

from gpytorch_vecchia.adapter.metric import KernelMetric
from gpytorch_vecchia.numerics.latent import Covariance
from tests.models import K, matern, rand, with_values


def metric(kernel, x):
    covariance = Covariance.whole(kernel.double()(x))
    return KernelMetric(covariance.features, covariance.leaves), covariance.features


def test_an_isotropic_metric_ignores_the_lengthscale_exactly():
    x = rand(20, 2)
    for kernel in (matern(0.37), matern(11) + matern(0.2)):
        assert torch.equal(metric(kernel, x)[0](x), x)


def test_space_and_time_are_each_divided_by_their_lengthscale():
    x = rand(20, 4)
    embed, _ = metric(matern(0.1, active_dims=[0, 1]) * matern(5, active_dims=[3]), x)
    assert_close(embed(x), x[:, [0, 1, 3]] * torch.tensor([1, 1, 0.02], dtype=x.dtype))
    assert embed.used.tolist() == [True, True, False, True]


def test_a_linear_term_separates_locations_but_does_not_move_them():
    x = rand(20, 3)
    embed, _ = metric(matern(active_dims=[0, 1]) + K.LinearKernel(active_dims=[2]), x)
    assert torch.equal(embed(x), x[:, :2]) and embed.used.all()


def test_points_a_period_apart_are_near():
    x = torch.tensor([[0.1], [2.1], [1.1]]).double()
    same, shifted, opposite = metric(with_values(K.PeriodicKernel(), period_length=2), x)[0](x)
    assert (same - shifted).norm() < 1e-6 < 1 < (same - opposite).norm()


def test_correlated_tasks_are_near():
    kernel = with_values(K.IndexKernel(3), var=[0.01] * 3)
    kernel.covar_factor.data = torch.tensor([[1.0], [2.0], [0.0]]).double()
    x = torch.arange(3.0).double()[:, None]
    first, alike, unrelated = metric(kernel, x)[0](x)
    assert (first - alike).norm() < 0.2 < 1 < (first - unrelated).norm()
