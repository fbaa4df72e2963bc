"""The `View` of an estimator's summary."""

from typing import Any

import torch
from torch import Tensor

from ..analysis.reporting.estimates import Quantity
from ..analysis.reporting.latent_rows import LatentRows
from ..likelihoods import CategoricalLogitLikelihood
from ..numerics.latent import Design
from .models import TableGP
from .results import FixedEffects, SparseLevels


class Description(FixedEffects):
    @property
    def follows_parameters(self) -> bool:
        """A dispersion's coefficients are ordinary parameters, which its terms' levels and trends make up for."""
        return any(output >= self.num_means for output, _ in self.centring)

    def named_moves(self, model: TableGP, changes: dict[int, Tensor]) -> dict[str, float]:
        """A `Naming`."""
        parameters = list(model.parameters())
        moves = self.moves(model, {parameters[place]: change for place, change in changes.items()})
        return {key: size for k, own in enumerate(moves) for key, size in zip(self.keys(k), own.tolist(), strict=True)}

    def quantities(self, model: Any, latent: Tensor) -> list[Quantity]:
        values = self.values(model, latent)
        if isinstance(model.likelihood, CategoricalLogitLikelihood):  # Their sum over the classes has no effect.
            shift = torch.stack(values).mean(0)
            values = [each - (shift - shift.detach()) for each in values]
        listed = [*self.coefficients(values), *self.others(model)]
        return [each._replace(value=each.value.detach()) if each.key in model.held else each for each in listed]

    def level_keys(self, levels: SparseLevels) -> list[str]:
        return [self.prefixes[levels.output] + name for name in levels.names]

    def latent_rows(self, model: Any, latent: Tensor, design: Design) -> list[LatentRows]:
        result = []
        for each, origin in zip(self.levels, self.level_origins(model, latent), strict=True):
            kept, component = slice(not each.term.is_absolute, None), design.components[each.place_in(design)]
            keys = self.level_keys(each)[kept]
            places = each.entries(design)[kept], each.rows[kept], each.output
            result.append(LatentRows(keys, *places, component, self.units[each.output], origin))
        return result
