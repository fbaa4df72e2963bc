"""GPyTorch's lower bound of 1e-4 on a noise, which is meant for targets of variance one."""

from collections.abc import Iterator

import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor, nn

from ...adapter.copies import original
from .data import TrainingData

NOISES = "raw_noise", "raw_task_noises"  # The parameters that a likelihood's `noise_constraint` bounds
_STOCK = 1e-4
_SMALL = 0.1  # A variance of the targets
_ROWS = 4096


def _under_stock_floor(likelihood: nn.Module) -> Iterator[tuple[Tensor, GreaterThan]]:
    """A copy shares the noise but not the bound, so only the user's own likelihood counts."""
    for module in likelihood.modules():
        for name in NOISES:
            raw, floor = getattr(module, name, None), getattr(module, f"{name}_constraint", None)
            if not (isinstance(floor, GreaterThan) and raw is not None and raw.requires_grad):
                continue
            if original(floor) is floor and all(
                abs(bound / _STOCK - 1) < 1e-6 for bound in floor.lower_bound.flatten().tolist()
            ):
                yield raw, floor


def _variance(data: TrainingData, mean: Tensor | None) -> float:
    """For a row of weight one, in the output where it is least."""
    rows = slice(None, None, data.size // _ROWS + 1)
    residuals = data.targets[rows].double()
    residuals = residuals if mean is None or mean.shape != data.targets.shape else residuals - mean[rows]
    residuals, unit = residuals.reshape(len(residuals), -1), 1.0
    if data.weights is not None:
        weights = data.weights[rows].double()
        residuals, unit = residuals[weights > 0], float(weights[weights > 0].median())
    variances = (residuals - residuals.nanmean(0)).square().nanmean(0)
    return unit * float(variances.where(variances > 0, torch.inf).min())


@torch.no_grad()
def lower_noise_floor(likelihood: nn.Module, data: TrainingData, mean: Tensor | None = None) -> None:
    """Make the bound 1e-4 of the targets' variance if that is small. A noise that has been set keeps its value.

    Args:
        mean: the prior's, at the start of a fit. Without it, a bound stays until its noise has come near.
    """
    for raw, floor in list(_under_stock_floor(likelihood)):
        noise = floor.transform(raw)
        if (mean is not None or bool(noise.min() < 10 * _STOCK)) and (variance := _variance(data, mean)) < _SMALL:
            floor.lower_bound = floor.lower_bound * variance
            raw.data.copy_(floor.inverse_transform(noise).where(raw != 0, 0))
