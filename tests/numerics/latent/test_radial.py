"""The kernels that the back ends evaluate themselves, against GPyTorch's own evaluation on the pairs."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from gpytorch_vecchia import settings
from gpytorch_vecchia.adapter.terms import Reading
from gpytorch_vecchia.kernels import GeneralMaternKernel, GroupKernel, SphericalKernel
from gpytorch_vecchia.kernels.series import AutoregressiveKernel
from gpytorch_vecchia.numerics.latent import Covariance, Structure, prior_conditionals
from gpytorch_vecchia.numerics.latent.profiles import radial_form
from gpytorch_vecchia.numerics.neighbors import NeighborGraph
from tests.models import K, rand, with_values

pytestmark = pytest.mark.usefixtures("sparse")

KERNELS = {
    "rough": lambda **options: K.MaternKernel(0.5, **options),
    "usual": lambda **options: K.MaternKernel(1.5, **options),
    "smooth": lambda **options: K.MaternKernel(2.5, **options),
    "rbf": K.RBFKernel,
    "general": GeneralMaternKernel,
}


def covariance_of(kernel, x):
    return Structure(Reading(K.ScaleKernel(kernel).double()(x))).components[0].covariance


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("n", "m"), [(2, 1), (37, 36), (150, 6)])
@pytest.mark.parametrize("lengthscale", [0.2, 1e-3, [0.1, 0.3, 0.2]], ids=str)
def test_regressions_and_gradients_match_the_table_of_pairs(name, n, m, lengthscale):
    width = 3 if isinstance(lengthscale, list) else None
    kernel, x = (
        with_values(KERNELS[name](ard_num_dims=width, active_dims=[3, 0, 1]), lengthscale=lengthscale),
        rand(n, 4),
    )
    assert_paths_agree(kernel, kernel.raw_lengthscale, x, m)


def assert_paths_agree(kernel, parameter, x, m, is_product=False):
    graph, mix, results = NeighborGraph.search(x, x, m, "tiled", 0), rand(len(x), m), []
    has_table = any(isinstance(each, GeneralMaternKernel) for each in kernel.modules())

    def found(points):
        a, variances, _ = prior_conditionals(covariance_of(kernel, points), graph.pattern, graph.rows)
        leaves = [parameter, *[points] * points.requires_grad]
        return a, variances, *torch.autograd.grad((a * mix).sum() + variances.log().sum(), leaves)

    results = [found(x)]
    assert "pairs" not in vars(graph.pattern)
    with settings.backend("torch"):
        results.append(found(x.clone().requires_grad_()))
        assert ("pairs" in vars(graph.pattern)) == (has_table or is_product)
    by_table = found(x.clone().requires_grad_())  # The compiled back end has no gradient of its own in the points.
    assert "pairs" in vars(graph.pattern)
    for each in results:
        assert_close(each, by_table[: len(each)], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", KERNELS)
def test_a_field_on_the_sphere_for_each_level_matches_the_table_of_pairs(name):
    base, levels = with_values(KERNELS[name](), lengthscale=20), rand(1).new_tensor([0, 1e-12, 2024, 2024 + 1e-12])
    kernel = SphericalKernel(base, active_dims=[0, 1]) * GroupKernel(active_dims=[2])
    x = torch.cat([rand(80, 2), levels.repeat(20)[:, None]], 1)
    assert_paths_agree(kernel, base.raw_lengthscale, x, 25)
    x[0, 2] = 1e-200
    assert radial_form(covariance_of(kernel, x), x) is None


@pytest.mark.parametrize("name", ["usual", "general"])
@pytest.mark.parametrize("in_time", ["rough", "smooth", "rbf", "ar1"])
@pytest.mark.parametrize("by_level", [False, True])
def test_a_product_of_space_and_time_matches_the_table_of_pairs(name, in_time, by_level):
    space = with_values(KERNELS[name](ard_num_dims=2, active_dims=[1, 2]), lengthscale=[0.2, 0.4])
    series = KERNELS.get(in_time, partial(AutoregressiveKernel, 2.0))(active_dims=[0])
    kernel = with_values(series, lengthscale=3) * space
    kernel = kernel * GroupKernel(active_dims=[3]) if by_level else kernel
    x = torch.cat([2 * torch.randint(4, (90, 1)), rand(90, 2), torch.randint(2, (90, 1))], 1)
    for parameter in (space.raw_lengthscale, series.raw_lengthscale):
        assert_paths_agree(kernel, parameter, x, 12, is_product=True)


def test_an_autoregression_whose_sign_alternates_is_left_to_itself():
    x = torch.arange(20.0).double()[:, None]
    for lengthscale in (0.3, 0.7):
        kernel = with_values(AutoregressiveKernel(1.0), lengthscale=lengthscale)
        assert (radial_form(covariance_of(kernel, x), x) is None) == bool(kernel.rho < 0)


def test_the_exponential_is_right_to_rounding_far_from_the_origin():
    x = 2.0**20 + (1.04 ** torch.arange(230).double()).cumsum(0)[:, None]
    graph, kernel = NeighborGraph.search(x, x, 1, "given", 0), with_values(K.MaternKernel(0.5), lengthscale=32)
    a = prior_conditionals(covariance_of(kernel, x), graph.pattern, graph.rows).coefficients
    assert_close(a[1:], (-x.diff(dim=0) * (1 / kernel.lengthscale)).exp(), rtol=1e-15, atol=0)


def test_kernels_that_compute_something_else_are_left_to_themselves():
    class Doubled(K.MaternKernel):
        def forward(self, *args, **options):
            return 2 * super().forward(*args, **options)

    class Manhattan(K.MaternKernel):
        def covar_dist(self, x1, x2, **options):
            return torch.cdist(x1, x2, p=1)

    x = rand(20, 2)
    for kernel in (Doubled(), Manhattan(), K.RBFKernel() * K.RBFKernel(), K.RBFKernel() + K.MaternKernel()):
        assert radial_form(Covariance.whole(kernel(x)), x) is None
    assert radial_form(covariance_of(K.RBFKernel(), x), x) is not None
