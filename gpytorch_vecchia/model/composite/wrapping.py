"""The ways in which `DistributedDataParallel` goes wrong around a model, which it does not report itself."""

import warnings

import torch
from torch import nn

from ..._errors import UnsupportedError
from ...adapter.insides import running_wrapper, uncompiled, wrapped_float32
from .ranks import Ranks


def check_wrapper(model: nn.Module, averaged: bool) -> None:
    """Two of its options look for tensors in what the wrapped module returns, and find none in a distribution.

    Args:
        averaged: whether the ranks' gradients may differ, so that the wrapper has to average them.
    """
    if (wrapper := running_wrapper()) is None or uncompiled(wrapper.module) is not model:
        return
    if not (torch.is_grad_enabled() and wrapper.require_backward_grad_sync):
        return
    remedy = "Leave it off, and freeze any unused parameters with requires_grad_(False)."
    averaged = averaged and wrapper.process_group.size() > 1
    if averaged and wrapper.static_graph:
        raise UnsupportedError(
            f"With static_graph, DistributedDataParallel does not average a GP's gradients. {remedy}"
        )
    if averaged and wrapped_float32(wrapper) and all(p.dtype == torch.float64 for p in model.parameters()):
        raise UnsupportedError(
            "The model has become float64 since DistributedDataParallel wrapped it, which therefore does not average "
            "its gradients. Call model.double() before wrapping it."
        )
    if wrapper.find_unused_parameters and not wrapper.static_graph:
        raise UnsupportedError(
            f"With find_unused_parameters, DistributedDataParallel takes all of a GP's parameters for unused. {remedy}"
        )


def warn_of_lost_hooks() -> None:
    """A tensor that changes its dtype loses the wrapper's hooks, and does not show if it had any."""
    if Ranks().size > 1:
        warnings.warn(
            "The model has become float64, like its data. If DistributedDataParallel wraps it, that no longer averages "
            "its gradients, and a step that needs them averaged is refused. Call model.double() before wrapping "
            "or using it.",
            RuntimeWarning,
            stacklevel=2,
        )
