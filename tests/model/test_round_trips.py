"""Whatever its kernel and likelihood, a saved model gives what the original gives."""

from itertools import cycle

import gpytorch
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from torch.testing import assert_close

from gpytorch_vecchia import kernels
from gpytorch_vecchia import likelihoods as ours
from tests.estimators.test_round_trips import SEEDED, WAYS, through_torch
from tests.kernels.test_areal import lattice
from tests.likelihoods.test_families import FAMILIES
from tests.models import LIKELIHOODS, Model, evaluate, field, moments, rand
from tests.structured import OUTPUTS, SUMS, Outputs, outputs_model, rows, scaled

K, PLANE = gpytorch.kernels, {"active_dims": [0, 1]}
KERNELS = SUMS | {
    "general": lambda: scaled(kernels.GeneralMaternKernel(1.0, **PLANE)),
    "learned_nu": lambda: kernels.GeneralMaternKernel(1.2, nu_prior=gpytorch.priors.GammaPrior(2, 1), learn_nu=True),
    "anisotropic": lambda: kernels.AnisotropicKernel(K.MaternKernel(), **PLANE),
    "spherical": lambda: kernels.SphericalKernel(K.MaternKernel(), **PLANE),
    "areal": lambda: scaled(kernels.ArealKernel(lattice(3), active_dims=[4])),
    "ard": lambda: K.RBFKernel(ard_num_dims=6, lengthscale_prior=gpytorch.priors.LogNormalPrior(0, 1)),
    "periodic": lambda: K.PeriodicKernel(active_dims=[0]) * K.RQKernel(**PLANE),
    "spectral": lambda: K.SpectralMixtureKernel(2, ard_num_dims=2, **PLANE),
    "polynomial": lambda: K.PolynomialKernel(2, **PLANE) + K.PiecewisePolynomialKernel(**PLANE),
}
SCALAR = LIKELIHOODS | {name: lambda n, make=make: make() for name, (make, *_) in FAMILIES.items()}
TWO_PART = {
    "hurdle": lambda: ours.HurdleLikelihood(ours.GammaLikelihood()),
    "zero_inflated": lambda: ours.ZeroInflatedLikelihood(ours.PoissonLogLinkLikelihood()),
}
ALL_FAMILIES, ALL_WAYS = [*SCALAR, *TWO_PART, *OUTPUTS], [*WAYS, "state_dict"]


def built(kernel, family, weighted, **options):
    """The same data and start at each call. A family of several outputs brings its own kernel."""
    torch.manual_seed(0)
    x, options["weights"] = rows(24), 1 - rand(24) / 2 if weighted else None
    if family in OUTPUTS:
        return outputs_model(family, x, **options)
    if family in TWO_PART:
        both = torch.nn.ModuleList([KERNELS[kernel](), KERNELS[kernel]()])
        return Outputs(x, torch.poisson(field(x[:, :2]).exp()), TWO_PART[family](), both, 2, **options).double()
    likelihood = SCALAR[family](24).double()
    return Model(x, likelihood(field(x[:, :2])).sample(), likelihood, KERNELS[kernel](), **options).double()


def with_every_kernel_and_family(test):
    for k, (family, kernel, way) in enumerate(zip(ALL_FAMILIES, cycle(KERNELS), cycle(ALL_WAYS))):
        test = example(kernel, family, way, k % 3 == 2, 12 if k % 5 == 4 else None, "auto" if k % 2 else "laplace")(
            test
        )
    assert len(SCALAR) >= len(KERNELS)
    return test


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")  # The blocks are tiny.
@SEEDED
@with_every_kernel_and_family
@given(
    *map(st.sampled_from, (list(KERNELS), ALL_FAMILIES, ALL_WAYS)),
    st.booleans(),
    st.sampled_from([None, 12]),
    st.sampled_from(["auto", "laplace"]),
)
def test_a_saved_model_is_the_same(kernel, family, way, weighted, block_size, inference):
    options = {"num_neighbors": 3, "seed": 5, "block_size": block_size, "inference": inference}
    original, new = built(kernel, family, weighted, **options), rows(3)
    for _ in range(2):  # The second step keeps neighbours that its own parameters would not choose.
        with torch.no_grad():
            for parameter in original.parameters():
                parameter += 0.05 * torch.randn_like(parameter)
        evaluate(original)
    expected = moments(original, new)
    if way == "state_dict":
        (loaded := built(kernel, family, weighted)).load_state_dict(through_torch(original.state_dict()))
    else:
        loaded = WAYS[way](original)
    assert_close(moments(loaded, new), expected, rtol=1e-3, atol=1e-3)
    assert_close(evaluate(loaded), evaluate(original), rtol=1e-4, atol=1e-4)
    assert (loaded.inference, loaded.num_neighbors, loaded.block_size) == (inference, 3, block_size)
    assert loaded.diagnostics.inference == original.diagnostics.inference
