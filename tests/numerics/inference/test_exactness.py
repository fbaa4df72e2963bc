"""With every point a neighbour, the model is the exact Laplace approximation."""

import gpytorch
import pytest
import torch

from gpytorch_vecchia import CholeskySolver, PredictionOptions
from tests.models import LIKELIHOODS, K, Model, assert_matches_dense, make_model, matern, rand, with_values

pytestmark = pytest.mark.usefixtures("either_form")


class Cauchy(K.Kernel):
    """A user's kernel that ignores `diag`."""

    has_lengthscale = True

    def forward(self, x1, x2, **options):
        return 1 / (1 + ((x1[..., :, None, :] - x2[..., None, :, :]) / self.lengthscale).square().sum(-1) * 9)


class Unbatched(K.Kernel):
    """A user's kernel that ignores batch dimensions too."""

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, x1, x2, **options):
        return (-self.rate * (x1[:, None, :] - x2[None, :, :]).abs().sum(2)).exp()


KERNELS = {
    "rbf": lambda: with_values(K.RBFKernel(), lengthscale=0.15),
    "matern12": lambda: matern(nu=0.5),
    "matern32": lambda: matern([0.2, 0.5, 1], ard_num_dims=3),
    "matern52": lambda: matern(nu=2.5),
    "rq": lambda: with_values(K.RQKernel(), lengthscale=0.2),
    "periodic": lambda: with_values(K.PeriodicKernel(), period_length=0.7),
    "space_times_time": lambda: matern(active_dims=[0, 1]) * K.RBFKernel(active_dims=[2]),
    "space_plus_time": lambda: K.ScaleKernel(matern(active_dims=[2, 0]) + matern(nu=0.5, active_dims=[1])),
    "plus_linear": lambda: matern(active_dims=[0, 1]) + K.LinearKernel(active_dims=[2]),
    "users_own": Cauchy,
    "unbatched": Unbatched,
}
GEOMETRIES = {
    "scattered": lambda: rand(27, 3),
    "repeated": lambda: rand(12, 3)[torch.randint(12, (30,))],
    "grid": lambda: torch.cartesian_prod(*[torch.tensor([0.0, 0.3, 0.6]).double()] * 3),
    "constant_column": lambda: rand(15, 3).index_fill(1, torch.tensor(1), 0.5),
}


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_each_likelihood_with_repeated_locations(family, device):
    assert_matches_dense(make_model(rand(25, 2)[torch.randint(25, (40,))], family), rand(7, 2), device)


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel(name, device):
    assert_matches_dense(make_model(rand(30, 3), "poisson", KERNELS[name]()), rand(6, 3), device)


@pytest.mark.parametrize("seed", range(30))
def test_random_combinations_of_kernel_likelihood_and_geometry(seed):
    torch.manual_seed(seed)
    family, kernel, geometry = (
        list(table)[torch.randint(len(table), ())] for table in (LIKELIHOODS, KERNELS, GEOMETRIES)
    )
    model = make_model(
        GEOMETRIES[geometry](), family, KERNELS[kernel](), ordering=["maxmin", "random", "given"][seed % 3]
    )
    assert_matches_dense(model, rand(4, 3))


def test_a_product_with_an_index_kernel(device):
    x = torch.cat([rand(40, 2), torch.randint(3, (40, 1))], 1)
    kernel = matern(active_dims=[0, 1]) * K.IndexKernel(3, active_dims=[2])
    assert_matches_dense(make_model(x[:33], "logit", kernel), x[33:], device)


def test_networks_in_the_kernel_and_the_mean(device):
    def network(outputs):
        return torch.nn.Sequential(torch.nn.Linear(4, 5), torch.nn.Tanh(), torch.nn.Linear(5, outputs))

    model = make_model(rand(30, 4), network=network(2), mean=torch.nn.Sequential(network(1), torch.nn.Flatten(0)))
    assert_matches_dense(model, rand(5, 4), device)


def test_a_sum_of_lazy_kernels():
    class Summed(Model):
        def forward(self, x):
            covariance = self.covar_module(x[:, :2]) + self.covar_module.base_kernel(x[:, 2:])
            return gpytorch.distributions.MultivariateNormal(self.mean_module(x), covariance)

    data = make_model(rand(25, 3))
    assert_matches_dense(Summed(data.train_inputs, data.train_targets, data.likelihood).double(), rand(5, 3))


@pytest.mark.parametrize("solver", [None, CholeskySolver()])
@pytest.mark.parametrize("condition_on", ["observed", "all"])
def test_each_solver_and_way_of_conditioning(solver, condition_on, device):
    model = make_model(30, "gamma", solver=solver)
    model.prediction_options = PredictionOptions(condition_on=condition_on)
    assert_matches_dense(model, rand(11, 2), device)
