"""The private names of torch, GPyTorch and linear_operator that the package relies on.

Only this package's modules may read such a name. `tests/adapter/test_insides.py` says which has moved in a new version.
Overriding the private methods that `LinearOperator` and `Module` offer to their subclasses does not count as reading.
"""

import sys
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import likelihoods
from gpytorch.constraints import Interval
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import settings
from linear_operator.operators import LinearOperator, _linear_operator
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

BatchNorm = nn.modules.batchnorm._BatchNorm
Dropout = nn.modules.dropout._DropoutNd
GaussianLikelihoodBase: Any = likelihoods._GaussianLikelihoodBase
MultitaskGaussianLikelihoodBase: Any = likelihoods._MultitaskGaussianLikelihoodBase
OneDimensionalLikelihood: Any = likelihoods._OneDimensionalLikelihood
FlagSetting: Any = settings._feature_flag
ValueSetting: Any = settings._value_context
selects_everything = _linear_operator._is_noop_index  # Whether an index is `:`


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `torch.compiler.disable`, except that the compiler is imported only when the result is called."""
    return torch._disable_dynamo(function)


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def is_exporting() -> bool:
    """Older versions of torch cannot say."""
    return getattr(torch.compiler, "is_exporting", bool)()


def uncompiled(module: nn.Module) -> Any:
    """The module inside a wrapper from `torch.compile`, or else the module itself."""
    return module._modules.get("_orig_mod", module)


def running_wrapper() -> Any:
    """The `DistributedDataParallel` whose `forward` is running, or None."""
    return DistributedDataParallel._active_ddp_module


def wrapped_float32(wrapper: Any) -> bool:
    """Whether a `DistributedDataParallel` found any float32 parameters when it was built."""
    return "float" in wrapper._get_ddp_logging_data()["dtypes"].split(", ")


def version_of(tensor: Tensor) -> int | None:
    """How often the tensor has been changed in place. None for an inference tensor, which keeps no count."""
    return None if tensor.is_inference() else tensor._version


def attribute_tables(module: nn.Module) -> list[dict[str, Any]]:
    """The dictionaries that hold the module's own parameters, its buffers and its plain attributes."""
    return [module._parameters, module._buffers, vars(module)]


def submodule(module: nn.Module, name: str) -> Any:
    """The child of this name, even if a class attribute hides it. None if there is none."""
    return module._modules.get(name)


def replace_children(module: nn.Module, **children: nn.Module) -> None:
    """In a shallow copy, without touching the table that it shares with the original."""
    vars(module)["_modules"] = module._modules | children


def constraint_of(module: nn.Module, name: str) -> Interval | None:
    """The constraint on the module's own parameter of this name."""
    return getattr(module, "_constraints", {}).get(name + "_constraint")


def remove_prior(module: Any, name: str) -> None:
    """Without touching the tables that a shallow copy shares with its original."""
    for table in ("_priors", "_modules"):
        vars(module)[table] = {key: each for key, each in vars(module)[table].items() if key != name}


def is_spectral_norm(module: nn.Module) -> bool:
    """Whether the module holds the vectors of either of torch's two kinds of spectral normalisation."""
    return any(name.endswith("_u") for name, _ in module.named_buffers(recurse=False))


def is_interleaved(distribution: MultitaskMultivariateNormal) -> bool:
    """Whether the covariance lists each point's outputs together."""
    return distribution._interleaved


def stored_covariance(distribution: MultivariateNormal) -> LinearOperator | None:
    """The lazy covariance if the distribution holds one already. Nothing is computed."""
    return vars(distribution).get("_covar")
