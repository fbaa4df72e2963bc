"""Each private name of torch, GPyTorch or linear_operator that the adapter reads. A failure says which has moved."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import nn

from gpytorch_vecchia.adapter import insides
from gpytorch_vecchia.adapter.graph import leaves_of
from gpytorch_vecchia.adapter.promotion import is_dtype_clash
from tests.models import K, stock


@pytest.mark.parametrize(
    ("base", "kinds"),
    [
        (insides.BatchNorm, (nn.BatchNorm1d, nn.BatchNorm2d, nn.SyncBatchNorm)),
        (insides.Dropout, (nn.Dropout, nn.Dropout2d, nn.AlphaDropout)),
        (insides.GaussianLikelihoodBase, (stock.GaussianLikelihood, stock.FixedNoiseGaussianLikelihood)),
        (insides.MultitaskGaussianLikelihoodBase, (stock.MultitaskGaussianLikelihood,)),
        (insides.OneDimensionalLikelihood, (stock.BernoulliLikelihood, stock.StudentTLikelihood)),
        (insides.FlagSetting, (gpytorch.settings.fast_computations.solves,)),
        (insides.ValueSetting, (gpytorch.settings.cg_tolerance,)),
    ],
)
def test_private_bases_have_their_public_subclasses(base, kinds):
    assert all(issubclass(kind, base) for kind in kinds)


def test_a_module_keeps_its_parts_in_tables():
    kernel = K.ScaleKernel(K.RBFKernel(active_dims=[0]))
    kernel.register_prior("prior", gpytorch.priors.LogNormalPrior(0.0, 1.0), "outputscale")
    parameters, buffers, plain = insides.attribute_tables(kernel)
    assert parameters["raw_outputscale"] is kernel.raw_outputscale and "active_dims" in buffers and plain["training"]
    assert insides.submodule(kernel, "base_kernel") is kernel.base_kernel and insides.submodule(kernel, "x") is None
    assert insides.constraint_of(kernel, "raw_outputscale") is kernel.raw_outputscale_constraint
    assert insides.constraint_of(nn.Linear(1, 1), "weight") is None


def test_a_kernel_keeps_its_own_batch_shape():
    kernel = K.ScaleKernel(K.RBFKernel(batch_shape=torch.Size([3])))
    assert kernel._batch_shape == () and kernel.base_kernel._batch_shape == (3,)


def test_a_prior_buffers_its_base_distribution_and_a_transform_remembers_its_inverse():
    assert {"_buffered_loc", "_buffered_scale"} <= set(dict(gpytorch.priors.LogNormalPrior(0.0, 1.0).named_buffers()))
    transform = torch.distributions.ExpTransform()
    assert vars(transform)["_inv"] is None and transform.inv is not None and vars(transform)["_inv"] is not None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compiled_modules_and_functions():
    network = nn.Linear(1, 1)
    assert insides.uncompiled(torch.compile(network, backend="eager")) is network is insides.uncompiled(network)
    assert insides.compiler_is_loaded() and insides.untraced(lambda: 3)() == 3
    network.compile(backend="eager")
    assert "_compiled_call_impl" in vars(network)


def test_no_wrapper_runs_outside_its_forward():
    """`tests/model/blocks/ranks.py` checks that one is found inside it, and that its dtypes are read."""
    assert insides.running_wrapper() is None


@pytest.mark.parametrize("normalise", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_spectral_normalisation_is_recognised(normalise):
    assert sum(map(insides.is_spectral_norm, normalise(nn.Linear(2, 2)).modules())) == 1
    assert not insides.is_spectral_norm(nn.BatchNorm1d(2))


def test_tensors_count_changes_and_graphs_name_their_leaves():
    leaf, values = torch.ones(2, requires_grad=True), torch.ones(2)
    assert insides.version_of(values) + 1 == insides.version_of(values.mul_(2))
    assert leaves_of((leaf * values).sum()) == {leaf}


def test_distributions_and_operators():
    covariance = DiagLinearOperator(torch.ones(4))
    assert insides.stored_covariance(MultivariateNormal(torch.zeros(4), covariance)) is covariance
    for order in (True, False):
        normal = MultitaskMultivariateNormal(torch.zeros(2, 2), covariance, interleaved=order)
        assert insides.is_interleaved(normal) is order
    assert insides.selects_everything(slice(None)) and not insides.selects_everything(slice(1))


@pytest.mark.parametrize("layer", [nn.Linear(2, 2), nn.Conv1d(3, 1, 1), nn.LayerNorm(2), nn.BatchNorm1d(2)])
def test_a_clash_of_dtypes_is_recognised(layer):
    with pytest.raises(RuntimeError) as clash:
        layer(torch.rand(3, 2).double())
    with pytest.raises(RuntimeError) as other:
        layer(torch.rand(4, 5))
    assert is_dtype_clash(clash.value) and not is_dtype_clash(other.value)
