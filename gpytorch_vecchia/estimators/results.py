"""A fitted estimator's fixed effects, in the data's own names and units."""

from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._warnings import quietly
from ..model.composite import engine_of
from ..model.engine import Engine
from ..numerics.inference import Approximation
from ..numerics.latent import Design
from .encoding import Encoding, Placed
from .models import TableGP


class _Trend(NamedTuple):
    """The least-squares line through one output's smooth over the training rows.

    Attributes:
        inverse: (2, 2), that of the Gram matrix of the `column` and a constant.
        constant: the coefficients that add one to the mean, or zeros if there are none.
    """

    output: int
    summand: int
    column: int
    inverse: Tensor
    constant: Tensor


def predictors_of(model: TableGP, encoding: Encoding) -> list[Placed]:
    """Each output's."""
    outputs = model.mean_module.raw_constant.numel()
    return encoding.placed[::-1] if len(encoding.placed) > 1 else encoding.placed[:1] * outputs


def _constant_of(placed: Placed, x: Tensor) -> Tensor:
    """The intercept and the slopes that add one to the mean. Without an intercept, a factor's levels may do that."""
    result = x.new_zeros(1 + placed.slopes.stop - placed.slopes.start)
    if placed.predictor.intercept:
        result[0] = 1
        return result
    columns = x[:, placed.slopes]
    slopes = torch.linalg.pinv(columns.T @ columns, hermitian=True) @ columns.sum(0)
    result[1:] = slopes.where(slopes.abs() > 1e-8, 0) * bool(((columns @ slopes - 1).abs() < 1e-6).all())
    return result


class FixedEffects:
    """A smooth's level and linear trend over the training rows count as the intercept's and its slope's.

    Those are linear functionals of the latent vector, two for each smooth, with the posterior means `latent`.
    """

    def __init__(self, model: TableGP, encoding: Encoding, y_mean: float, y_scale: float) -> None:
        self.encoding, self._y_mean, self.y_scale = encoding, y_mean, y_scale
        self.predictors, self._trends = predictors_of(model, encoding), list[_Trend]()
        engine = engine_of(model)
        (x,), device = engine.data.inputs, engine.input_kinds[0].device
        for output, placed in enumerate(self.predictors):
            constant = _constant_of(placed, x).to(device) if placed.trends else x.new_zeros(0)
            for k, j in placed.trends.items():
                line = torch.stack([x[:, j], x.new_full([len(x)], float(constant.any()))], 1).to(device)
                self._trends.append(_Trend(output, k, j, torch.linalg.pinv(line.T @ line, hermitian=True), constant))

        def means(part: Engine, posterior: Approximation) -> tuple[Tensor]:
            return (posterior.mode @ self.functionals(part, posterior.design),)

        self.latent = torch.zeros(0, dtype=torch.float64, device=device)
        if self._trends:
            with torch.no_grad(), quietly():
                (self.latent,) = engine.fold_posteriors("reading trends", means)

    def functionals(self, engine: Engine, design: Design) -> Tensor:
        (x,), parts = engine.data.inputs, []
        for output, summand, column, inverse, _ in self._trends:
            rows = x.new_zeros(len(x), len(self.predictors), 2)
            rows[:, output] = torch.stack([x[:, column], torch.ones_like(x[:, 0])], 1) @ inverse
            parts.append(design.of_summand(summand, design.t_matmul(rows)))
        return torch.cat(parts, 1)

    def _encoded(self, model: TableGP, changes: dict[Tensor, Tensor] | None) -> list[Tensor]:
        """Each output's constant and then its slopes, or the `changes` of those."""

        def read(parameter: Tensor | None, output: int) -> Tensor:
            if parameter is None:
                return self.latent[:0].detach()
            values = parameter if changes is None else changes.get(parameter, torch.zeros_like(parameter))
            return values if values.dim() == 1 else values[output]

        constants = model.mean_module.raw_constant
        constants = (constants if changes is None else changes.get(constants, torch.zeros_like(constants))).view(-1, 1)
        slopes = [model.zero_slopes, model.slopes] if model.zero_columns else [model.slopes] * len(constants)
        return [
            torch.cat([constants[k] * placed.predictor.intercept, read(slopes[k], k)])
            for k, placed in enumerate(self.predictors)
        ]

    def _in_units(self, placed: Placed, encoded: Tensor) -> Tensor:
        """Without the targets' mean."""
        centre, scale = (
            encoded.new_tensor(each[placed.slopes]) for each in (self.encoding.centre, self.encoding.scale)
        )
        slopes = encoded[1:] / scale
        return self.y_scale * torch.cat([encoded[:1] - slopes @ centre, slopes])

    def names(self, placed: Placed) -> list[str]:
        return ["Intercept", *self.encoding.names[placed.slopes]]

    def values(self, model: TableGP, latent: Tensor) -> list[Tensor]:
        """For each output, in the order of its `names`. They are differentiable in the parameters and `latent`."""
        encoded = self._encoded(model, None)
        for trend, (slope, level) in zip(self._trends, latent.view(-1, 2), strict=True):
            place = 1 + trend.column - self.predictors[trend.output].slopes.start
            is_own = torch.arange(len(trend.constant), device=latent.device) == place
            encoded[trend.output] = encoded[trend.output] + slope * is_own + level * trend.constant
        result = list(map(self._in_units, self.predictors, encoded))
        return [torch.cat([each[:1] + self._y_mean, each[1:]]) for each in result]

    def attributes(self, model: TableGP) -> tuple[Any, dict[str, Any]]:
        """An estimator's `intercept_` and `slopes_`."""
        values = [each.tolist() for each in self.values(model, self.latent)]
        slopes = [
            dict(zip(self.names(p)[1:], own[1:], strict=True)) for p, own in zip(self.predictors, values, strict=True)
        ]
        pick: Any = itemgetter(0) if len(values) == 1 else list
        names = [name for each in slopes for name in each]
        return pick([own[0] for own in values]), {name: pick([own.get(name, 0.0) for own in slopes]) for name in names}

    def moves(self, model: TableGP, changes: dict[Tensor, Tensor]) -> list[Tensor]:
        """For each output: how far these `changes` of the parameters move the mean through each named coefficient."""
        result = []
        for placed, encoded in zip(self.predictors, self._encoded(model, changes), strict=True):
            centre, scale = self.encoding.centre[placed.slopes], self.encoding.scale[placed.slopes]
            sizes = np.append(1, np.hypot(centre, np.where(np.isinf(scale), 0, scale)))
            result.append(self._in_units(placed, encoded).abs() * encoded.new_tensor(sizes))
        return result
