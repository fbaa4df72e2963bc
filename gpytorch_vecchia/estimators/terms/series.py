"""ar1(t): a stationary series in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gpytorch.kernels import Kernel

from ..layout import Columns, Layout
from ..readers import numbers_of
from ..syntax import Source
from .base import Context, Roles, Row, Term, factor_on
from .call import Call
from .modifiers import in_time, modifier_columns, modifier_factors, rho_of, with_modifier_rows


@dataclass(frozen=True)
class Series(Term):
    time: Source
    by: Source | None = None

    @classmethod
    def of(cls, call: Call) -> "Series":
        time, options = call.single({"by": str})
        return cls(call.text, time, **options)

    @property
    def picture(self) -> Literal["series"]:
        return "series"

    def columns(self, layout: Layout) -> Roles:
        """The time's column is its own, so that it shares no component with another term in time."""
        return {"coordinates": layout.add([numbers_of(layout.frame, self.time)], "standard")} | modifier_columns(
            self, layout, self.by
        )

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        return context.with_variance(in_time(roles["coordinates"][0], context, None), *modifier_factors(roles, context))

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        rho = rho_of(factor_on(kernel, roles["coordinates"]), columns.scale[roles["coordinates"][0]])
        return with_modifier_rows(roles, kernel, columns, unit, rho)
