"""A fixed effect of so many levels that it is taken out of the design, and kept sparse."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from gpytorch.kernels import Kernel, ScaleKernel

from ...kernels.group import FlatKernel
from ..layout import Columns, Layout
from ..readers import MOST_LEVELS, Codes, holds_labels
from ..syntax import Source, column_named
from ..tables import column_of
from .base import Context, Roles, Row
from .group import Group


@dataclass(frozen=True)
class Levels(Group):
    """Its rows in the table are read off the latent vector.

    Attributes:
        label: the name of a level's row, given the term's and the level.
        is_absolute: whether it stands in for the intercept, so that its rows are no contrasts with the first.
    """

    label: str = "{}[{}]"
    is_absolute: bool = False

    def columns(self, layout: Layout) -> Roles:
        codes = Codes.of(layout.frame, self.factors[0])
        codes.closed, codes.noun = True, f"level of training, so the fixed effect {self.name} has no estimate for it"
        return {"by": layout.add([codes], "none"), "effects": []}

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        return ScaleKernel(FlatKernel(active_dims=roles["by"])).requires_grad_(False)

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        return iter(())


def has_many_levels(frame: pd.DataFrame, key: Source | None, is_declared: bool = False) -> bool:
    if key is None or len(frame) <= MOST_LEVELS or (isinstance(key, str) and key not in frame.columns):
        return False
    if (column := column_of(frame, key)).dtype.kind in "fiub" and not is_declared:
        return False
    return (count := column.nunique()) > MOST_LEVELS and count < len(frame) and (is_declared or holds_labels(column))


def sparse_levels(fixed: list[str], frame: pd.DataFrame, has_intercept: bool) -> list[Levels]:
    """Among a formula's `fixed` terms. Only a main effect is taken. An interaction with it stays, and is refused."""
    terms: list[Levels] = []
    for piece in dict.fromkeys(fixed):
        declared = re.fullmatch(r"C\((.*)\)", piece)
        if has_many_levels(frame, column_named(declared[1] if declared else piece), bool(declared)):
            is_absolute = not (has_intercept or terms)
            label = "{}[{}]" if is_absolute else "{}[T.{}]"
            terms.append(Levels(piece.replace("`", ""), (piece,), label=label, is_absolute=is_absolute))
    return terms
