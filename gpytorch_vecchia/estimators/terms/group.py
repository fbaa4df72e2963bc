"""(1 + a | g): effects for each level of a group."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gpytorch.kernels import Kernel, LinearKernel, ProductKernel

from ...kernels import GroupKernel
from ...kernels.slopes import CorrelatedSlopesKernel
from ..layout import Columns, Layout, location_and_scale
from ..priors import Ceiling, variance_of
from ..readers import Expression
from ..syntax import Source, factors_of, masked, parsed, split, with_attributes
from .base import Context, Roles, Row, Term


@dataclass(frozen=True)
class Group(Term):
    """An intercept for each combination of the `factors`, or the `effects` that a formula lists."""

    factors: tuple[Source, ...]
    effects: str | None = None
    correlated: bool = True
    missing_is_level: bool = False

    def columns(self, layout: Layout) -> Roles:
        effects = [] if self.effects is None else [Expression(layout.frame, self.effects, keeps_intercept=True)]
        roles = {"by": layout.codes(self.factors, self.missing_is_level), "effects": layout.add(effects, "size")}
        if (slopes := roles["effects"][1:]) and self.correlated and effects[0].names[0] == "Intercept":
            centre, spread = location_and_scale(layout.values[-1][:, 1:], layout.weights)  # The covariance allows it.
            layout.columns.centre[slopes], layout.columns.scale[slopes] = centre, np.where(spread, spread, np.inf)
        return roles

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        levels = GroupKernel(active_dims=roles["by"])
        if not (effects := roles["effects"]):
            return context.with_variance(levels)
        if len(effects) == 1 or not self.correlated:
            slopes = LinearKernel(ard_num_dims=len(effects), active_dims=effects)
        else:
            slopes = CorrelatedSlopesKernel(len(effects), active_dims=effects)
        if context.has_unit_variance:
            slopes.register_prior("variance_prior", Ceiling(), variance_of)
        return ProductKernel(levels, slopes)

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        if not (effects := roles["effects"]):
            yield Row("sd", unit * kernel.outputscale.sqrt(), 0)
            return
        is_correlated = isinstance(slopes := kernel.kernels[1], CorrelatedSlopesKernel)
        covariance = slopes.covariance if is_correlated else slopes.variance.flatten().diag()
        rows = unit * covariance.new_tensor(columns.unit_effects(effects))
        covariance, names = rows @ covariance @ rows.T, [columns.names[j] for j in effects]
        deviations = covariance.diagonal().sqrt()
        seen = [k for k, j in enumerate(effects) if math.isfinite(columns.scale[j])]
        yield from (Row(f"sd[{names[k]}]", deviations[k], 0) for k in seen)
        for i, j in [(i, j) for j in seen for i in seen if i < j] if is_correlated else ():
            yield Row(f"corr[{names[i]}, {names[j]}]", covariance[i, j] / (deviations[i] * deviations[j]), -1, 1)


def groups_of(text: str, columns: Sequence[Any]) -> Iterator[Group]:
    """Those of a term with a bar. As in lme4, g/h stands for g and g:h."""
    sides = split(text[1:-1], r"\|\|?")
    if len(sides) != 2 or not all(sides) or re.search(r"[-+*]", masked(sides[1])):
        raise ValueError(f"The term {text!r} must be like (1 + a | g), with g, g:h or g/h on the right.")
    left = with_attributes(sides[0], columns)
    effects, bar = [str(each) for each in parsed(left, text)], "||" if "||" in masked(text[1:-1]) else "|"
    if not effects:
        raise ValueError(f"The term {text!r} has no effects.")
    factors: tuple[str, ...] = ()
    for level in split(sides[1], "/"):
        factors += tuple(factors_of(level))
        name, read = f"({sides[0]} {bar} {':'.join(factors)})", (with_attributes(each, columns) for each in factors)
        yield Group(name, tuple(read), None if effects == ["1"] else left, bar == "|")
