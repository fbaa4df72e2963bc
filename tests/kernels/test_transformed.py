"""Anisotropy and the sphere, alone and in models."""

import math
import pickle

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from gpytorch_vecchia import CholeskySolver, fit
from gpytorch_vecchia.adapter.terms import Reading
from gpytorch_vecchia.kernels import AnisotropicKernel, GeneralMaternKernel, GroupKernel, SphericalKernel
from gpytorch_vecchia.numerics.latent import Geometry, Structure
from tests.models import (
    K,
    Model,
    assert_matches_dense,
    evaluate,
    make_model,
    moments,
    objective,
    rand,
    stock,
    with_values,
)


def base(lengthscale):
    return with_values(K.MaternKernel(1.5), lengthscale=lengthscale)


def stretched(angle, ratio, lengthscale=0.3, **options):
    kernel = AnisotropicKernel(base(lengthscale), **options)
    kernel.set_ellipse(angle, ratio)
    return kernel


def degrees(points):
    return torch.stack([points[:, 1].atan2(points[:, 0]), points[:, 2].atan2(points[:, :2].norm(dim=1))], 1).rad2deg()


def geometry_of(kernel, x):
    structure = Structure(Reading(kernel(x)))
    return Geometry(structure, structure.signatures[0], None)


def regression(x, y, kernel, **options):
    return Model(x, y, with_values(stock.GaussianLikelihood(), noise=0.05), K.ScaleKernel(kernel), **options).double()


@torch.no_grad()
def draw(kernel, x):
    return torch.linalg.cholesky(kernel(x).to_dense() + 0.05 * torch.eye(len(x))) @ torch.randn_like(x[:, 0])


def test_anisotropy_is_two_lengthscales_on_turned_axes():
    kernel, x, turn = stretched(-25, 4), rand(9, 2), math.radians(-25)
    axes = x.new_tensor([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]])
    expected = with_values(K.MaternKernel(1.5, ard_num_dims=2), lengthscale=[0.6, 0.15])(x @ axes).to_dense()
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel(x, x.flip(0), diag=True), expected.flip(1).diagonal())
    kernel.angle, kernel.ratio = 130, 2
    assert (kernel.angle.item(), kernel.ratio.item()) == pytest.approx((-50, 2))


def test_a_batch_in_three_dimensions_agrees_with_its_axes():
    kernel, x = AnisotropicKernel(K.RBFKernel(batch_shape=torch.Size([2])), num_dims=3).double(), rand(6, 3)
    kernel.raw_stretch.data.normal_()
    factors, directions = kernel.axes
    assert_close(factors.prod(1), x.new_ones(2))
    assert_close(kernel(x).to_dense(), kernel.base_kernel(x @ directions / factors[:, None]).to_dense())


def test_the_sphere_uses_the_haversine_chord():
    x = (rand(12, 2) - 0.5) * torch.tensor([720, 180])
    east, north = x.deg2rad().T
    haversine = ((north - north[:, None]) / 2).sin() ** 2
    haversine += north.cos() * north.cos()[:, None] * ((east - east[:, None]) / 2).sin() ** 2
    kernel = SphericalKernel(with_values(GeneralMaternKernel(0.5), lengthscale=3000))
    assert_close(kernel(x).to_dense(), (-2 * 6371 * haversine.sqrt() / 3000).exp())


def test_spellings_of_one_place_merge_unless_another_kernel_tells_them_apart():
    x = torch.tensor([[-180, 5], [180, 5], [540, 5], [0, 90], [77, 90], [-3, -90], [100, -90], [350, 0], [-10, 0]])
    kernel, x = SphericalKernel(base(500)), x.double()
    assert len(kernel.transform(x).unique(dim=0)) == len(geometry_of(kernel, x).keys.unique(dim=0)) == 4
    assert len(geometry_of(kernel + base(1), x).keys.unique(dim=0)) == 9
    assert_matches_dense(make_model(x, "poisson", K.ScaleKernel(kernel)), x + x.new_tensor([360, 0]))


@pytest.mark.parametrize("centre", [[-1, 0, 0], [0, 0, 1]], ids=["date line", "pole"])
def test_turning_the_globe_changes_nothing(centre):
    points = torch.tensor(centre) + 0.1 * torch.randn(330, 3).double()
    turned = points @ torch.from_numpy(Rotation.from_rotvec([0.3, 1.1, -0.7]).as_matrix())
    y, results = torch.randn(300).double(), []
    for x in (degrees(points), degrees(turned)):
        model = regression(
            x[:300], y, SphericalKernel(base(400)), num_neighbors=6, ordering="given", solver=CholeskySolver()
        )
        results.append((evaluate(model), moments(model, x[300:])[0]))
    assert_close(*results)


def test_neighbours_follow_the_direction():
    x, y, kernel = rand(330, 2), torch.randn(300).double(), stretched(40, 9)
    results = []
    for inputs, each in ((x, kernel), (kernel.transform(x).detach(), base(0.3))):
        model = regression(inputs[:300], y, each, num_neighbors=5, ordering="given", solver=CholeskySolver())
        results.append((evaluate(model), moments(model, inputs[300:])[0]))
    assert_close(*results)


def test_training_searches_again_when_the_direction_turns():
    x, y, kernel = rand(300, 2), torch.randn(300).double(), stretched(45, 9)
    turned, fresh = (regression(x, y, k, num_neighbors=5) for k in (kernel, stretched(-45, 9)))
    evaluate(turned)
    kernel.angle = -45
    assert_close(evaluate(turned), evaluate(fresh))


@pytest.mark.parametrize(
    "field",
    [
        pytest.param(lambda: stretched(30, 3, active_dims=[2, 0]), marks=pytest.mark.slow),
        pytest.param(
            lambda: AnisotropicKernel(K.ScaleKernel(GeneralMaternKernel(active_dims=[0, 2]))), marks=pytest.mark.slow
        ),
        lambda: SphericalKernel(base(40), active_dims=[2, 0]),
        lambda: SphericalKernel(base(1) + K.RBFKernel(), radius=100, active_dims=[0, 2]),
    ],
    ids=["stretched", "isotropic", "sphere", "sum on the sphere"],
)
def test_sums_and_products_match_the_dense_reference(field, device):
    x = rand(35, 3)
    x[:, 1] = torch.arange(35) % 3
    kernel = K.ScaleKernel(field()) + K.ScaleKernel(field() * GroupKernel(active_dims=[1]))
    assert_matches_dense(make_model(x[:30], "poisson", kernel), x[30:], device)


@pytest.mark.parametrize("angle", [45, 90])
@pytest.mark.slow
def test_fit_finds_a_direction_from_metres(angle):
    x = 5e6 + 1e5 * rand(500, 2)
    y, kernel = draw(stretched(angle, 4, 1.5e4), x), AnisotropicKernel(K.MaternKernel(1.5))
    model = regression(x, y, kernel, num_neighbors=12)
    assert fit(objective(model), progress=False).converged
    assert abs((kernel.angle.item() - angle + 90) % 180 - 90) < 6 and 3 < kernel.ratio < 5.5
    assert 1e4 < kernel.base_kernel.lengthscale < 2.2e4
    loaded = regression(x, y, AnisotropicKernel(K.MaternKernel(1.5)), num_neighbors=12)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        assert_close(moments(other, x[:5] + 100), moments(model, x[:5] + 100))


def test_fit_finds_a_lengthscale_in_metres_across_the_date_line():
    x = degrees(torch.tensor([-1, 0, 1]) + 0.3 * (rand(400, 3) - 0.5))
    kernel = SphericalKernel(K.MaternKernel(1.5), radius=6371e3)
    model = regression(x, draw(SphericalKernel(base(200)), x), kernel, num_neighbors=12)
    assert fit(objective(model), progress=False).converged and 1.4e5 < kernel.base_kernel.lengthscale < 2.8e5


def test_mistakes_are_named():
    swapped = rand(20, 2) + torch.tensor([50, -130])
    with pytest.raises(ValueError, match="swapped"):
        fit(objective(regression(swapped, rand(20), SphericalKernel(base(50)))), progress=False)
    assert evaluate(regression(swapped, rand(20), SphericalKernel(base(50), active_dims=[1, 0]))).isfinite()
    for kind in (SphericalKernel, AnisotropicKernel):
        with pytest.raises(ValueError, match="but got 3"):
            kind(base(1))(rand(4, 3)).to_dense()
        with pytest.raises(ValueError, match="ard_num_dims"):
            kind(K.RBFKernel(ard_num_dims=2))
        with pytest.raises(ValueError, match="cannot choose columns"):
            kind(K.RBFKernel(active_dims=[0, 1]) * GroupKernel(active_dims=[2]))
    with pytest.raises(ValueError, match="no direction"):
        AnisotropicKernel(base(1)).angle = 30
    with pytest.raises(ValueError, match="at least 1"):
        stretched(0, 0.5)
