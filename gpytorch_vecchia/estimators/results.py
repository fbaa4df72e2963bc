"""A fitted estimator's fixed effects, in the data's own names and units."""

from collections.abc import Callable, Sequence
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
from .centring import Centring, centrings, fixed_columns
from .encoding import Encoding
from .models import TableGP
from .parameters import Parameters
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


class FixedEffects(Parameters):
    """They take in some linear functionals of the latent vector: the `centring` of terms, and sparse levels' first."""

    def __init__(
        self, model: TableGP, encoding: Encoding, y_mean: float, y_scale: float, labels: Sequence[str] = ()
    ) -> None:
        super().__init__(model, encoding, y_mean, y_scale, labels)
        (x,), self._kind = (engine := Engine(model)).data.inputs, engine.input_kinds[0]
        known, self.centring = {}, list[tuple[int, Centring]]()
        for output, placed in enumerate(self.predictors):
            stated = tuple(j for k, j in model.stated if k == output)
            if (key := (id(placed), stated)) not in known:
                known[key] = centrings(placed, x, stated)
            self.centring += [(output, each) for each in known[key]]
        self.levels: list[SparseLevels] = []
        for output, placed in enumerate(self.predictors):
            for term, roles in placed.pairs:
                if isinstance(term, Levels):
                    codes: Any = encoding.readers_of(roles["by"])[0][0]
                    names = [term.label.format(term.name, level) for level in codes.levels]
                    rows = np.unique(x[:, roles["by"][0]].cpu().numpy(), return_index=True)[1]
                    self.levels.append(SparseLevels(output, term, names, torch.from_numpy(rows).to(x.device)))
        self.num_functionals = sum(len(each.inverse) for _, each in self.centring) + len(self.levels)

    def functionals(self, engine: Engine, design: Design) -> Tensor:
        (x,), parts = engine.data.inputs, []
        size = design.kernel_size + (0 if design.integrated is None else design.integrated.columns.shape[2])
        for output, each in self.centring:
            rows = x.new_zeros(len(x), len(self.predictors), len(each.inverse))
            rows[:, output] = fixed_columns(self.predictors[output], x) @ (each.coefficients @ each.inverse).to(x)
            parts.append(design.of_summand(each.summand, design.t_matmul(rows)))
        parts += [unit_columns(size, each.entries(design)[:1]) for each in self.levels]
        return torch.cat([x.new_zeros(size, 0), *parts], 1)

    def values(self, model: TableGP, latent: Tensor) -> list[Tensor]:
        """For each output, in the order of its `names`. They are differentiable in the parameters and `latent`."""
        encoded, sizes = model.coefficients(), [len(each.inverse) for _, each in self.centring]
        *parts, firsts = latent.split([*sizes, len(self.levels)])
        for (output, each), own in zip(self.centring, parts, strict=True):
            encoded[output] = encoded[output] + each.coefficients.to(own) @ own
        for levels, first in zip(self.levels, firsts, strict=True):
            encoded[levels.output] = encoded[levels.output] + pad(first[None], (0, len(encoded[levels.output]) - 1))
        return [self.in_units(k, own) for k, own in enumerate(encoded)]

    def level_origins(self, model: TableGP, latent: Tensor) -> list[Tensor]:
        """For each of the `levels`, what its rows in the table add to its latent values in the data's units."""
        values, firsts = self.values(model, latent), latent[len(latent) - len(self.levels) :]
        pairs = zip(self.levels, firsts, strict=True)
        return [values[each.output][0] * each.term.is_absolute - self.units[0] * first for each, first in pairs]

    def latent_means(self, engine: Engine, evidence: Evidence | None) -> tuple[Tensor, ...]:
        """Those of the functionals, and then of each of the `levels`, by any `evidence` at the present parameters."""
        return self.means_of(self.functionals, engine, evidence) if self.num_functionals else (self._kind.new_zeros(0),)

    @torch.no_grad()
    def means_of(
        self, functionals: Callable[[Engine, Design], Tensor], engine: Engine, evidence: Evidence | None
    ) -> tuple[Tensor, ...]:
        """The same for other `functionals`."""

        def means(part: Engine, posterior: Approximation) -> tuple[Tensor, ...]:
            own = (posterior.mode[each.entries(posterior.design)] for each in self.levels)
            design = posterior.design
            return design.with_pinned(posterior.mode) @ functionals(part, design.released), *own

        with quietly():
            return engine.fold_posteriors("reading levels and trends", means, evidence=evidence)

    @torch.no_grad()
    def attributes(self, model: TableGP, evidence: Evidence | None) -> tuple[Any, dict[str, Any]]:
        """An estimator's `intercept_` and `slopes_`."""
        latent, *effects = self.latent_means(engine_of(model), evidence)
        values = [each.tolist() for each in self.values(model, latent)[: self.num_means]]
        slopes = [
            dict(zip(self.names(p)[1:], own[1:], strict=True)) for p, own in zip(self.predictors, values, strict=False)
        ]
        for each, own, origin in zip(self.levels, effects, self.level_origins(model, latent), strict=True):
            listed = list(zip(each.names, (self.units[0] * own + origin).tolist(), strict=True))
            slopes[each.output] |= dict(listed[not each.term.is_absolute :])
            values[each.output][0] *= not each.term.is_absolute
        pick: Any = itemgetter(0) if len(values) == 1 else list
        names = [name for each in slopes for name in each]
        return pick([own[0] for own in values]), {name: pick([own.get(name, 0.0) for own in slopes]) for name in names}

    def moves(self, model: TableGP, changes: dict[Tensor, Tensor]) -> list[Tensor]:
        """For each output: how far these `changes` of the parameters move the mean through each named coefficient."""
        result = []
        for k, (placed, encoded) in enumerate(zip(self.predictors, model.coefficients(changes), strict=True)):
            centre, scale = self.encoding.centre[placed.slopes], self.encoding.scale[placed.slopes]
            sizes = np.append(1, np.hypot(centre, np.where(np.isinf(scale), 0, scale)))
            result.append(self.in_units(k, encoded, with_origin=False).abs() * encoded.new_tensor(sizes))
        return result
