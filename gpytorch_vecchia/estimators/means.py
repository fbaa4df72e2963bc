"""Marginal means and their contrasts."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._entry import entry_point
from .._errors import UnsupportedError, require_level
from ..adapter.terms import features_of
from ..analysis.reporting import pictures
from ..analysis.reporting.estimates import Quantity, spread_of
from ..analysis.reporting.names import apart_from
from ..analysis.uncertainty.spread import Spread
from ..likelihoods import CategoricalLogitLikelihood
from ..likelihoods.predictive.points import square_root
from ..model.engine import Engine
from ..model.gp import evaluating
from ..model.objective import objective_of
from ..numerics.inference import Evidence
from ..numerics.latent import Design
from ..numerics.latent.dense import term_columns
from .description import Description
from .grid import Grid
from .models import TableGP
from .selection import joint_at

_COLUMNS = "estimate", "std_error", "df", "lower", "upper", "p_value", "output", "contrast"


class Response(NamedTuple):
    """From (rows, outputs) latent values in the model's units to (rows, names) means in the data's, within `bounds`."""

    function: Callable[[Tensor], Tensor]
    names: list[str]
    bounds: tuple[float, float]


class _Averages:
    """The `View` of a grid's means. Each has a functional for the terms that are kept, after the fixed effects'."""

    def __init__(self, model: TableGP, fixed: Description, grid: Grid) -> None:
        engine, self._fixed, self._selection = evaluating(model), fixed, grid.selection
        self._x, (count, size, _) = torch.from_numpy(grid.x).to(engine.input_kinds[0]).flatten(0, 1), grid.x.shape
        self._shape, self.follows_parameters = (count, size, len(fixed.outputs)), fixed.follows_parameters
        self._shares = grid.selection.shares(self._x).unflatten(0, (count, size)).mean(1).flatten(0, 1)
        self._rows, self._pulled, self.residuals = engine.data.size, None, self._shares[:, :0]
        kept = [each for each in engine.pilot().structure().terms if grid.selection.keeps(each)]
        self.num_functionals = fixed.num_functionals + len(self._shares) * bool(kept)
        if any(each.leaves for each in kept):
            if engine.independent_size() is not None:
                raise UnsupportedError("In blocks, marginal means cannot take in a surface or a very rough curve.")
            own = self._x.new_ones(len(self._shares)).diag().view(count, 1, self._shape[2], -1) / size
            joint = joint_at(engine, grid.selection, self._x)
            self._pulled, left = joint.at_locations(own.expand(-1, size, -1, -1).flatten(0, 1))
            self.residuals = square_root(left)

    def functionals(self, engine: Engine, design: Design) -> Tensor:
        """A block has its share of a dense term's."""
        known = self._fixed.functionals(engine, design)
        if self.num_functionals == known.shape[1]:
            return known
        own = known.new_zeros(len(known), len(self._shares))
        for k, pulled in enumerate(self._pulled or ()):
            own[design.layout.spans[k]] = design.roots[k].T @ pulled if design.roots else pulled
        if design.dense_owners:
            columns = term_columns(design.structure, features_of(engine.prior(self._x).lazy_covariance_matrix))
            columns = columns.unflatten(0, self._shape[:2]).mean(1).flatten(0, 1) * engine.data.size / self._rows
            kept = columns.new_tensor(list(map(self._selection.keeps, design.dense_owners)))
            own[len(design.layout) : design.kernel_size] = (columns * kept).T
        return torch.cat([known, own], 1)

    def latent_means(self, engine: Engine, evidence: Evidence | None) -> tuple[Tensor, ...]:
        return self._fixed.means_of(self.functionals, engine, evidence)

    def quantities(self, model: Any, latent: Tensor) -> list[Quantity]:
        known, own = latent.tensor_split([self._fixed.num_functionals])
        values = model.forward(self._x).mean.reshape(self._shape).mean(1).flatten() + self._shares @ known
        values = (values + own if len(own) else values).view(-1, self._shape[2])
        if isinstance(model.likelihood, CategoricalLogitLikelihood):  # Only the prior knows what all classes share.
            values = values - values.mean(1, keepdim=True)
        return [Quantity("", values.flatten(), [""] * values.numel())]

    def latent_rows(self, model: Any, latent: Tensor, design: Design) -> list[Any]:
        return []


def _numbers(values: Tensor, spread: Spread, ends: tuple[Tensor, Tensor]) -> dict[str, np.ndarray]:
    """What the data cannot estimate, as an empty cell's mean, has no numbers."""
    errors = spread.errors
    found = (
        values,
        errors.nan_to_num(0, torch.inf),
        spread.degrees,
        *(end.where(~errors.isnan(), values) for end in ends),
    )
    return {
        name: own.where(~errors.isinf(), torch.nan).cpu().numpy() for name, own in zip(_COLUMNS, found, strict=False)
    }


class Contrasts(pd.DataFrame):
    """A data frame of differences between means, whose intervals and ``p_value`` have Tukey's adjustment."""

    _metadata = ["_panels", "_title"]

    def plot(self, ax: Any = None) -> Any:
        """Draw each with its interval, and give the Matplotlib axes, as an array if there are several panels."""
        return pictures.levels(pd.DataFrame(self), ["contrast"], self._panels, f"Difference in {self._title}", ax)


class MarginalMeans(pd.DataFrame):
    """A data frame of means, with their ``estimate``, ``std_error``, ``df``, ``lower`` and ``upper``."""

    _metadata = ["_names", "_panels", "_title", "_level", "_posterior"]

    def plot(self, ax: Any = None) -> Any:
        """Draw each with its interval, and give the Matplotlib axes, as an array if there are several panels."""
        return pictures.levels(
            pd.DataFrame(self), self._names, self._panels, self._title.capitalize(), ax, with_zero=False
        )

    def contrasts(self) -> Contrasts:
        """The differences of all pairs, on the scale of the means. Each level of `by` is a family of its own."""
        table, values, spread = self._posterior
        labels = [":".join(map(str, key)) for key in table[self._names].itertuples(index=False)]
        groups = table.groupby(self._panels or np.zeros(len(table)), sort=False, observed=True, dropna=False)
        families = sorted(groups.indices.values(), key=min)
        if (count := len(families[0])) < 2:
            raise ValueError(f"Contrasts need two or more values of {self._names}. For a number, give them as at=.")
        first, second = np.array([pair for rows in families for pair in combinations(rows, 2)]).T
        values, spread = values[first] - values[second], spread.differences(first, second)
        result = table.loc[first, self._panels].reset_index(drop=True)
        result["contrast"] = [f"{labels[i]} - {labels[j]}" for i, j in zip(first, second, strict=True)]
        ends = spread.interval(values, (values - torch.inf, values + torch.inf), self._level, count)
        p_values = spread.p_values(values, count).cpu().numpy()
        result = Contrasts(result.assign(**_numbers(values, spread, ends), p_value=p_values))
        result._panels, result._title = self._panels, self._title
        return result


def _on_response_scale(
    f: Tensor, spread: Spread, response: Response, level: float
) -> tuple[Tensor, Spread, tuple[Tensor, Tensor]]:
    """With one latent function, its interval is carried over. Otherwise all is by the delta method."""
    with torch.enable_grad():
        values = response.function(leaf := f.clone().requires_grad_())
        slopes = torch.stack([torch.autograd.grad(own.sum(), leaf, retain_graph=True)[0] for own in values.T], 1)
    own, flat = spread.through(torch.block_diag(*slopes)), values.detach().flatten()
    if slopes.shape[1:] != (1, 1):
        return (
            flat,
            own,
            own._replace(profiles=None).interval(
                flat, (0 * flat + response.bounds[0], 0 * flat + response.bounds[1]), level
            ),
        )
    ends = spread.interval(f[:, 0], (f[:, 0] - torch.inf, f[:, 0] + torch.inf), level)
    low, high = (
        response.function(
            end.nan_to_num(0)[:, None].clamp(-600, 600) if math.isfinite(response.bounds[0]) else end[:, None]
        )[:, 0]
        for end in ends
    )
    return flat, own._replace(profiles=None), (low, high)


@entry_point
@torch.no_grad()
def means_of(
    model: TableGP, fixed: Description, name: Any, by: Any, at: Any, response: Response | None, level: float
) -> MarginalMeans:
    """As the estimators' `marginal_means`. Without a `response` they are on the scale of the latent functions."""
    require_level(level)
    names, panels = ([] if own is None else [own] if isinstance(own, str) else list(own) for own in (name, by))
    if not names or len({*names, *panels}) < len(names + panels):
        raise ValueError(f"name must be a variable or a list of them, and by must be others, not {name!r} and {by!r}.")
    view = _Averages(model, fixed, grid := Grid(fixed, [*map(str, panels + names)], at))
    _, values, spread = spread_of(objective_of(model), view)
    spread = spread._replace(normal=torch.cat([view.residuals, spread.normal], 1))
    if response is None:
        units, origins = (values.new_tensor(each * len(grid.table)) for each in (fixed.units, fixed.origins))
        values, spread, outputs = origins + units * values, spread.through(units.diag()), fixed.outputs
        ends = spread.interval(values, (values - torch.inf, values + torch.inf), level)
    else:
        values, spread, ends = _on_response_scale(values.view(len(grid.table), -1), spread, response, level)
        outputs = response.names
    table = grid.table.rename(columns=lambda column: apart_from(column, _COLUMNS))
    panels, names = list(table.columns[: len(panels)]), list(table.columns[len(panels) :])
    if len(outputs) > 1:
        table, panels = table.merge(pd.DataFrame({"output": outputs}), how="cross"), ["output", *panels]
    result = MarginalMeans(table.assign(**_numbers(values, spread, ends)))
    result._names, result._panels, result._level, result._posterior = names, panels, level, (table, values, spread)
    result._title = "mean" if response is not None else "mean on the link scale"
    return result
