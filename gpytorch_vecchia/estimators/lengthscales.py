"""One lengthscale or one for each, for a field of very many inputs such as an embedding's."""

from collections.abc import Callable

from gpytorch.kernels import Kernel
from torch import nn

from ..model.engine import Engine
from .models import TableGP
from .terms.field import MANY_INPUTS

TRIAL_ITERATIONS = 8


def shared_lengthscales(model: TableGP, inputs: list[int]) -> list[Kernel]:
    """The default kernels in which these `inputs` have one, for being many."""
    found = (each for each in model.modules() if isinstance(each, Kernel) and each.has_lengthscale)
    own = [each for each in found if each.active_dims is not None and each.active_dims.tolist() == inputs]
    return [each for each in own if each.ard_num_dims is None and len(inputs) > MANY_INPUTS]


def separate_if_better(model: TableGP, kernels: list[Kernel], descend: Callable[[], float], evidence: float) -> bool:
    """Give each input its own, if that raises the `evidence` by more than one for each new parameter.

    By Akaike's argument, that is where they start to predict left-out rows better. Otherwise the model stays as it was.

    Args:
        descend: takes a few steps of a fit, and gives the evidence at their end.
    """
    width, before = len(kernels[0].active_dims), [(each, each.detach().clone()) for each in model.parameters()]
    shared, choices = [each.raw_lengthscale for each in kernels], model._choices
    go_back = Engine(model).bookmark()
    for kernel, raw in zip(kernels, shared, strict=True):
        kernel.ard_num_dims, kernel.raw_lengthscale = width, nn.Parameter(raw.detach().repeat(1, width))
    if descend() - evidence > len(kernels) * (width - 1):
        return True
    for kernel, raw in zip(kernels, shared, strict=True):
        kernel.ard_num_dims, kernel.raw_lengthscale = None, raw
    for parameter, value in before:
        parameter.detach().copy_(value)
    model._choices = choices
    go_back()
    return False
