"""A fitted estimator's fixed effects, in the data's own names and units."""

from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._warnings import quietly
from ..model.composite import engine_of
from ..model.engine import Engine
from ..numerics.inference import Approximation, Evidence
from ..numerics.latent import Design, unit_columns
from .centring import centrings, fixed_columns
from .encoding import Encoding, Placed
from .models import TableGP
from .terms import Levels


class SparseLevels(NamedTuple):
    """One output's fixed effect of many levels. `rows` has a training row with each."""

    output: int
    term: Levels
    names: list[str]
    rows: Tensor

    def place_in(self, design: Design) -> int:
        """That of its component."""
        x = design.structure.features
        own = (k for k, each in enumerate(design.components) if each.is_flat and each.support[self.output])
        codes = torch.arange(len(self.rows), device=x.device).to(x)
        return next(k for k in own if torch.equal(design.components[k].covariance.features[self.rows, 0], codes))

    def entries(self, design: Design) -> Tensor:
        """Where its levels are in the latent vector."""
        return design.layout.locations[self.rows, self.place_in(design)]


def predictors_of(model: TableGP, encoding: Encoding) -> list[Placed]:
    """Each output's."""
    outputs = model.mean_module.raw_constant.numel()
    return encoding.placed[::-1] if len(encoding.placed) > 1 else encoding.placed[:1] * outputs


class FixedEffects:
    """They take in some linear functionals of the latent vector: the `centring` of terms, and sparse levels' first."""

    def __init__(self, model: TableGP, encoding: Encoding, y_mean: float, y_scale: float) -> None:
        self.encoding, self._y_mean, self.y_scale = encoding, y_mean, y_scale
        self.predictors, engine = predictors_of(model, encoding), Engine(model)
        (x,), self._kind = engine.data.inputs, engine.input_kinds[0]
        known = {id(placed): centrings(placed, x) for placed in encoding.placed}
        self.centring = [(output, each) for output, own in enumerate(self.predictors) for each in known[id(own)]]
        self.levels: list[SparseLevels] = []
        for output, placed in enumerate(self.predictors):
            for term, roles in zip(placed.predictor.terms, placed.terms, strict=True):
                if isinstance(term, Levels):
                    codes: Any = encoding.readers_of(roles["by"])[0][0]
                    names = [term.label.format(term.name, level) for level in codes.levels]
                    rows = np.unique(x[:, roles["by"][0]].cpu().numpy(), return_index=True)[1]
                    self.levels.append(SparseLevels(output, term, names, torch.from_numpy(rows).to(x.device)))
        self.num_functionals = sum(len(each.inverse) for _, each in self.centring) + len(self.levels)

    def functionals(self, engine: Engine, design: Design) -> Tensor:
        (x,), parts = engine.data.inputs, []
        for output, each in self.centring:
            rows = x.new_zeros(len(x), len(self.predictors), len(each.inverse))
            rows[:, output] = fixed_columns(self.predictors[output], x) @ (each.coefficients @ each.inverse).to(x)
            parts.append(design.of_summand(each.summand, design.t_matmul(rows)))
        size = design.kernel_size + (0 if design.integrated is None else design.integrated.columns.shape[2])
        parts += [unit_columns(size, each.entries(design)[:1]) for each in self.levels]
        return torch.cat([x.new_zeros(size, 0), *parts], 1)

    def _encoded(self, model: TableGP, changes: dict[Tensor, Tensor] | None) -> list[Tensor]:
        """Each output's constant and then its slopes, or the `changes` of those."""

        def read(parameter: Tensor | None, output: int) -> Tensor:
            if parameter is None:
                return self._kind.new_zeros(0)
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

    def has_intercept(self, output: int) -> bool:
        """Whether the table lists one."""
        is_absolute = any(each.term.is_absolute for each in self.levels if each.output == output)
        return self.predictors[output].predictor.intercept and not is_absolute

    def values(self, model: TableGP, latent: Tensor) -> list[Tensor]:
        """For each output, in the order of its `names`. They are differentiable in the parameters and `latent`."""
        encoded, sizes = self._encoded(model, None), [len(each.inverse) for _, each in self.centring]
        *parts, firsts = latent.split([*sizes, len(self.levels)])
        for (output, each), own in zip(self.centring, parts, strict=True):
            encoded[output] = encoded[output] + each.coefficients.to(own) @ own
        for levels, first in zip(self.levels, firsts, strict=True):
            encoded[levels.output] = encoded[levels.output] + pad(first[None], (0, len(encoded[levels.output]) - 1))
        result = list(map(self._in_units, self.predictors, encoded))
        return [torch.cat([each[:1] + self._y_mean, each[1:]]) for each in result]

    def origins(self, model: TableGP, latent: Tensor) -> list[Tensor]:
        """For each of the `levels`, what its rows in the table add to its latent values in the data's units."""
        values, firsts = self.values(model, latent), latent[len(latent) - len(self.levels) :]
        pairs = zip(self.levels, firsts, strict=True)
        return [values[each.output][0] * each.term.is_absolute - self.y_scale * first for each, first in pairs]

    @torch.no_grad()
    def latent_means(self, engine: Engine, evidence: Evidence | None) -> tuple[Tensor, ...]:
        """Those of the functionals, and then of each of the `levels`, by any `evidence` at the present parameters."""

        def means(part: Engine, posterior: Approximation) -> tuple[Tensor, ...]:
            own = (posterior.mode[each.entries(posterior.design)] for each in self.levels)
            design = posterior.design
            return design.with_pinned(posterior.mode) @ self.functionals(part, design.released), *own

        if not self.num_functionals:
            return (self._kind.new_zeros(0),)
        with quietly():
            return engine.fold_posteriors("reading levels and trends", means, evidence=evidence)

    @torch.no_grad()
    def attributes(self, model: TableGP, evidence: Evidence | None) -> tuple[Any, dict[str, Any]]:
        """An estimator's `intercept_` and `slopes_`."""
        latent, *effects = self.latent_means(engine_of(model), evidence)
        values = [each.tolist() for each in self.values(model, latent)]
        slopes = [
            dict(zip(self.names(p)[1:], own[1:], strict=True)) for p, own in zip(self.predictors, values, strict=True)
        ]
        for each, own, origin in zip(self.levels, effects, self.origins(model, latent), strict=True):
            listed = list(zip(each.names, (self.y_scale * own + origin).tolist(), strict=True))
            slopes[each.output] |= dict(listed[not each.term.is_absolute :])
            values[each.output][0] *= not each.term.is_absolute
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
