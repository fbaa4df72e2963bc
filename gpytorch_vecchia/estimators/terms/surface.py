"""te(a, b): a smooth surface of covariates in different units."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gpytorch.kernels import Kernel

from ..layout import Columns, Layout
from ..syntax import Source
from .base import Context, Roles, Row, Term, matern
from .call import Call
from .field import input_ranges
from .modifiers import modifier_columns, modifier_factors, with_modifier_rows


@dataclass(frozen=True)
class Surface(Term):
    """A Matérn field with a range for each covariate."""

    covariates: tuple[Source, ...]
    by: Source | None = None

    @classmethod
    def of(cls, call: Call) -> "Surface":
        covariates, options = call.arguments({"by": str})
        if len(set(covariates)) < max(len(covariates), 2):
            raise ValueError(f"The term {call.text!r} needs at least two covariates, each once. For one, use s.")
        return cls(call.text, covariates, **options)

    @property
    def picture(self) -> Literal["surface"]:
        return "surface"

    @property
    def is_centred(self) -> bool:
        return True

    def columns(self, layout: Layout) -> Roles:
        return {"inputs": layout.numbers(self.covariates, "standard")} | modifier_columns(self, layout, self.by)

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        surface = matern(roles["inputs"], len(roles["inputs"]) ** 0.5, ard=True)
        return context.with_variance(surface, *modifier_factors(roles, context))

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        return with_modifier_rows(roles, kernel, columns, unit, *input_ranges(roles["inputs"], kernel, columns))
