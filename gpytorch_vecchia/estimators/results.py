"""A fitted estimator's fixed effects, in the data's own names and units."""

from typing import NamedTuple

import numpy as np
import torch

from .encoding import Encoding, Placed
from .models import TableGP


class FixedEffects(NamedTuple):
    """One output's."""

    intercept: float
    slopes: dict[str, float]


@torch.no_grad()
def _smooths(model: TableGP, x: np.ndarray, outputs: int) -> list[np.ndarray]:
    """Each summand's posterior mean at the training rows, with a column for each output."""
    parts = model.components(torch.from_numpy(x).to(model.mean_module.constant.device))
    return [part.mean.view(len(x), outputs).cpu().numpy() for part in parts]


def fixed_effects(
    model: TableGP, encoding: Encoding, x: np.ndarray, y_mean: float, y_scale: float
) -> list[FixedEffects]:
    """A smooth's level and linear trend over the training rows `x` count as the intercept's and its slope's."""
    constants = model.mean_module.constant.detach().cpu().numpy().reshape(-1)
    smooths = _smooths(model, x, len(constants)) if any(each.trends for each in encoding.placed) else []

    def of(output: int, placed: Placed, weights: torch.Tensor | None) -> FixedEffects:
        slopes, constant = np.zeros(len(encoding.names)), constants[output] * placed.predictor.intercept
        if weights is not None:
            slopes[placed.slopes] = (weights if weights.dim() == 1 else weights[output]).detach().cpu().numpy()
        for k, j in placed.trends.items():
            columns = np.column_stack([x[:, j], np.full(len(x), float(placed.predictor.intercept))])
            slope, level = np.linalg.lstsq(columns, smooths[k][:, output])[0]
            slopes[j], constant = slopes[j] + slope, constant + level
        slopes = y_scale * slopes / encoding.scale
        named = dict(zip(encoding.names[placed.slopes], slopes[placed.slopes].tolist(), strict=True))
        return FixedEffects(float(y_mean + y_scale * constant - slopes @ encoding.centre), named)

    if len(encoding.placed) > 1:
        return [of(0, encoding.placed[1], model.zero_slopes), of(1, encoding.placed[0], model.slopes)]
    return [of(output, encoding.placed[0], model.slopes) for output in range(len(constants))]
