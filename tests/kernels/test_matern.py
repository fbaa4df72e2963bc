"""The Matérn kernel of any smoothness, against SciPy's Bessel function and GPyTorch's closed forms."""

import math

import gpytorch
import numpy as np
import pytest
import torch
from scipy import special
from torch.testing import assert_close

from gpytorch_vecchia import fit
from gpytorch_vecchia.kernels import GeneralMaternKernel
from tests.models import K, Model, assert_matches_dense, evaluate, make_model, objective, rand, stock, with_values


def bessel_form(nu, distances):
    r = math.sqrt(2 * nu) * np.asarray(distances).clip(1e-30)
    return torch.from_numpy(2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r))


def at(kernel, distances):
    return kernel(kernel.lengthscale * distances[:, None], torch.zeros_like(distances)[:, None], diag=True)


@pytest.mark.parametrize("nu", [0.02, 0.3, 1.0, 2.0, 3.7, 12.0])
def test_values_match_scipy(nu):
    distances = torch.logspace(-15, 4, 4000, dtype=torch.float64)
    assert_close(at(GeneralMaternKernel(nu).double(), distances), bessel_form(nu, distances), rtol=0, atol=1e-13)


def test_closed_forms_are_met_to_rounding():
    d = torch.cat([torch.zeros(1), torch.logspace(-18, 30, 20000), 3 * rand(20000)])
    forms = {0.5: (-d).exp(), 1.5: (1 + 3**0.5 * d) * (-(3**0.5) * d).exp()}
    for nu, expected in forms.items():
        assert_close(at(GeneralMaternKernel(nu).double(), d), expected, rtol=0, atol=1e-15)
    assert_close(at(GeneralMaternKernel(1e7).double(), d), (-d * d / 2).exp(), rtol=0, atol=1e-7)
    assert at(GeneralMaternKernel().double(), d.new_tensor([math.nan])).isnan()


@pytest.mark.parametrize("learn_nu", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"ard_num_dims": 6, "batch_shape": torch.Size([3])}, {"ard_num_dims": 2, "active_dims": [4, 1]}],
    ids=["plain", "batch", "columns"],
)
def test_it_stands_in_for_the_stock_kernel(options, learn_nu):
    theirs = K.MaternKernel(2.5, **options).double()
    theirs.lengthscale = 0.5 + rand(*theirs.lengthscale.shape)
    ours = with_values(GeneralMaternKernel(1, learn_nu, **options), lengthscale=theirs.lengthscale, nu=2.5)
    x1, x2 = rand(7, 6), rand(3, 5, 6)
    for call in (lambda k: k(x1).to_dense(), lambda k: k(x1, x2).to_dense(), lambda k: k(x1, diag=True)):
        assert_close(call(ours), call(theirs))
    assert ours.float()(x1.float()).to_dense().dtype == torch.float32


def test_each_member_of_a_batch_has_its_own_smoothness():
    kernel = with_values(GeneralMaternKernel(learn_nu=True, batch_shape=torch.Size([2])), nu=[0.7, 3], lengthscale=1)
    x = rand(6, 2)
    expected = torch.stack([bessel_form(nu, torch.cdist(x, x)) for nu in (0.7, 3.0)])
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel[1](x).to_dense(), expected[1])


@pytest.mark.parametrize("nu", [0.1, 1.0, 6.0])
def test_derivatives_match_finite_differences_and_are_finite_at_distance_zero(nu):
    kernel, x = GeneralMaternKernel(nu, learn_nu=True, ard_num_dims=2).double(), rand(4, 2).requires_grad_()
    inputs = x, kernel.raw_nu, kernel.raw_lengthscale
    assert torch.autograd.gradcheck(lambda *_: kernel.forward(x, x), inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *_: kernel.forward(x, x), inputs, fast_mode=True)


@pytest.mark.parametrize("learn_nu", [False, True])
def test_a_model_matches_the_dense_reference(learn_nu, device):
    kernel = K.ScaleKernel(with_values(GeneralMaternKernel(0.8, learn_nu, ard_num_dims=2), lengthscale=[0.2, 0.4]))
    assert_matches_dense(make_model(30, "poisson", kernel), rand(5, 2), device)


def test_close_points_factor():
    x = rand(40, 2)
    model = make_model(torch.cat([x, x + 1e-5 * rand(40, 2)]), kernel=GeneralMaternKernel())
    assert_matches_dense(model, rand(3, 2), tolerance=1e-6)


def test_an_exact_gp_takes_it():
    class Exact(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    x, y, x_test, results = rand(20, 2), rand(20), rand(4, 2), []
    for kernel in (GeneralMaternKernel(1.5), K.MaternKernel(1.5)):
        model = Exact(x, y, stock.GaussianLikelihood())
        model.kernel = kernel
        value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.double())(model(x), y)
        latent = model.eval()(x_test)
        results.append((value, torch.autograd.grad(value, kernel.raw_lengthscale), latent.mean, latent.variance))
    assert_close(*results)


@pytest.mark.parametrize("nu", [0.5, 1.6])
def test_fit_finds_the_smoothness_and_a_saved_state_keeps_it(nu):
    x = rand(500, 2)
    y = (
        torch.linalg.cholesky(bessel_form(nu, torch.cdist(x, x) / 0.2) + 1e-3 * torch.eye(500))
        @ torch.randn(500).double()
    )
    model, loaded = (
        Model(
            x,
            y,
            stock.FixedNoiseGaussianLikelihood(torch.full_like(y, 1e-3)),
            K.ScaleKernel(GeneralMaternKernel(learn_nu=True)),
            num_neighbors=12,
        ).double()
        for _ in range(2)
    )
    assert fit(objective(model), progress=False).converged
    assert model.covar_module.base_kernel.nu.item() == pytest.approx(nu, rel=0.25)
    loaded.load_state_dict(model.state_dict())
    assert_close(evaluate(loaded), evaluate(model))


def test_bad_smoothness_is_refused():
    for nu in (0, -1, math.inf, math.nan):
        with pytest.raises(ValueError, match="positive and finite"):
            GeneralMaternKernel(nu)
    with pytest.raises(ValueError, match="learn_nu=True"):
        GeneralMaternKernel(nu_constraint=gpytorch.constraints.Interval(0.5, 3))
    with pytest.raises(ValueError, match="inside its constraint"):
        GeneralMaternKernel(4, learn_nu=True, nu_constraint=gpytorch.constraints.Interval(0.5, 3))
