"""Which of a model's layers train during a fit, and which of its buffers they may change."""

import gpytorch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor, nn

from ...adapter.insides import Dropout, uncompiled
from ...model.objective import Objective

_FROZEN = "_frozen_for_fit"  # The attribute that marks a layer as frozen, since `model.eval()` would erase the fact


def start_training(mll: Objective) -> None:
    """Training mode, except for the layers that the user has frozen. `fit` states the rule."""
    layers = list(mll.model.modules()) if mll.model.training else []
    # All of GPyTorch's constraints share one Softplus, whose mode is that of the last model to be switched.
    shared = {part for layer in layers if isinstance(layer, Interval) for part in layer.modules()}
    for layer in layers:
        if layer.training or layer in shared or isinstance(layer, Kernel | Likelihood):
            vars(layer).pop(_FROZEN, None)
        else:
            vars(layer)[_FROZEN] = True
    mll.train()
    modes = {layer: layer.training and _FROZEN not in vars(layer) for layer in mll.modules()}
    for layer, mode in modes.items():  # Parents come first, since `train` also sets their children.
        if layer.training != mode:
            layer.train(mode)


def running_statistics(model: nn.Module) -> dict[str, Tensor]:
    """The buffers of plain torch layers, by name. Those of GPyTorch's modules are bounds, priors and data."""
    stock = gpytorch.Module | gpytorch.priors.Prior | Interval
    layers = ((prefix, layer) for prefix, layer in model.named_modules() if not isinstance(layer, stock))
    return {name: buffer for prefix, layer in layers for name, buffer in layer.named_buffers(prefix, recurse=False)}


def train_like(twin: Objective, original: Objective) -> None:
    """Put a working copy in the modes in which `fit` would run the original, but without dropout."""
    for name, buffer in running_statistics(twin).items():  # The copy shares them with the original.
        owner, _, leaf = name.rpartition(".")
        setattr(twin.get_submodule(owner), leaf, buffer.clone())
    layers = (layer for layer in original.modules() if uncompiled(layer) is layer)
    for own, layer in zip(twin.modules(), layers, strict=True):
        own.training = layer.training
    start_training(twin)
    for own in twin.modules():
        own.training &= not isinstance(own, Dropout)
