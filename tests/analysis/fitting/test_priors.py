"""Priors follow the model through `to` and `load_state_dict`. The meta device stands in for a GPU."""

import pytest
import torch
from gpytorch import Module, priors
from torch import distributions as D
from torch.testing import assert_close

from gpytorch_vecchia import fit, standard_errors
from gpytorch_vecchia.adapter.priors import log_priors
from tests.conftest import NEEDS_GPU
from tests.models import K, evaluate, make_model, objective, rand

UNCHECKED = {"validate_args": False}  # Checks read values, and the meta device has none.


class Stretched(priors.Prior, D.TransformedDistribution):
    """A user's prior, with tensors in its transforms and no buffers."""

    def __init__(self, scale):
        torch.nn.Module.__init__(self)
        transforms = [D.AffineTransform(-scale, scale).inv, D.AffineTransform(scale, scale), D.ExpTransform()]
        D.TransformedDistribution.__init__(self, D.Normal(0 * scale, scale, **UNCHECKED), transforms, **UNCHECKED)
        self._transform = None


BUFFERED = {
    "log_normal": lambda v: priors.LogNormalPrior(-v, v, **UNCHECKED),
    "half_normal": lambda v: priors.HalfNormalPrior(v, **UNCHECKED),
    "half_cauchy": lambda v: priors.HalfCauchyPrior(v, **UNCHECKED),
    "gamma": lambda v: priors.GammaPrior(v + 1, v),
    "smoothed_box": lambda v: priors.SmoothedBoxPrior(v / 10, v),
    "multivariate_normal": lambda v: priors.MultivariateNormalPrior(v, v.diag()),
}
PRIORS = BUFFERED | {
    "uniform": lambda v: priors.UniformPrior(v / 10, v + 5, **UNCHECKED),
    "lkj": lambda v: priors.LKJCholeskyFactorPrior(2, v + 1),
    "users_own": Stretched,
}
VECTOR = torch.tensor([0.5, 2.0])


def holder(name, vector=VECTOR):
    module = Module()
    module.value = torch.nn.Parameter(torch.tensor([[1.0, 0.0], [0.6, 0.8]] if name == "lkj" else [0.3, 0.7]))
    module.register_prior("prior", PRIORS[name](vector.clone()), "value")
    return module


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_follows_dtype_and_device_and_is_left_alone(name):
    module = holder(name)
    before = module.prior.log_prob(module.value).sum()
    assert_close(log_priors(module), [before], rtol=0, atol=0)
    if name not in ("smoothed_box", "multivariate_normal"):  # Their constructors round.
        expected = holder(name, VECTOR.double()).prior.log_prob(module.value.double()).sum()
        assert_close(log_priors(module.double()), [expected], rtol=0, atol=1e-7 if name == "uniform" else 1e-14)
    assert_close(module.float().prior.log_prob(module.value).sum(), before, rtol=0, atol=0)
    assert log_priors(module.to("meta"))[0].device.type == "meta"


@pytest.mark.parametrize("name", BUFFERED)
def test_a_prior_follows_a_load_after_a_conversion(name):
    saved, module = holder(name, 3 * VECTOR.double()).double(), holder(name).double()
    module.load_state_dict(saved.state_dict())
    assert_close(log_priors(module), [saved.prior.log_prob(saved.value).sum()])


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=NEEDS_GPU)])
@pytest.mark.slow
def test_the_objective_fit_and_standard_errors_use_the_loaded_priors(device):
    x = rand(60, 2)

    def with_priors(vector):
        torch.manual_seed(0)
        kernel = K.ScaleKernel(K.MaternKernel(ard_num_dims=2, lengthscale_prior=BUFFERED["log_normal"](vector)))
        model = make_model(x, "gamma", kernel, num_neighbors=3)
        model.mean_module.register_prior("prior", BUFFERED["half_cauchy"](vector[:1]), lambda m: m.constant.exp())
        model.likelihood.register_prior("prior", BUFFERED["half_normal"](9 * vector[1:]), "concentration")
        return model.double()

    expected, model = with_priors(VECTOR.double()), with_priors(3 * VECTOR).to(device)
    model.load_state_dict(expected.state_dict())
    results = []
    for each in (model, expected):
        value, result = evaluate(each).item(), fit(objective(each), progress=False)
        results.append((value, result.loss, standard_errors(objective(each))))
    assert_close(*results, rtol=1e-3, atol=1e-6, check_device=False)
