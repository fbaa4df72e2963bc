"""s(a): a smooth effect of one covariate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gpytorch.kernels import Kernel

from ..knots import smooth_kernel
from ..layout import Columns, Layout
from ..limits import MOST_BASIS
from ..readers import Circle, is_multiplier, numbers_of
from ..syntax import Source
from .base import RANGE, Context, Roles, Row, Term, factor_on
from .call import Call
from .modifiers import modifier_columns, modifier_factors, with_modifier_rows


@dataclass(frozen=True)
class Smooth(Term):
    """Unless it has a `period`, the covariate is among the fixed effects too.

    With a `slope`, the curve multiplies that number, which joins the fixed effects in the covariate's place.
    """

    covariate: Source
    by: Source | None = None
    period: float | None = None
    slope: Source | None = None
    k: int | None = None

    @classmethod
    def of(cls, call: Call) -> "Smooth":
        covariate, options = call.single({"by": str, "period": float, "k": int})
        if not 3 <= options.get("k", 3) <= MOST_BASIS:
            raise ValueError(f"In {call.text!r}, k must be from 3 to {MOST_BASIS}. Without it, the curve decides.")
        if "by" in options and is_multiplier(call.frame, options["by"]):
            options["slope"] = options.pop("by")
        return cls(call.text, covariate, **options)

    @property
    def picture(self) -> Literal["curve"]:
        return "curve"

    @property
    def trend(self) -> str | None:
        return str(self.covariate) if self.period is None and self.slope is None else None

    @property
    def fixed(self) -> list[str]:
        return super().fixed if self.slope is None else [str(self.slope)]

    @property
    def is_centred(self) -> bool:
        return True

    def columns(self, layout: Layout) -> Roles:
        if self.period is None:
            places = layout.numbers([self.covariate], "standard")
        else:
            places = layout.add([Circle(numbers_of(layout.frame, self.covariate), self.period)], "none")
        return {"coordinates": places} | modifier_columns(self, layout, self.by, slope=self.slope)

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        count = self.k or (math.inf if roles["slope"] else None)
        curve = smooth_kernel(context.x, roles["coordinates"], roles["by"], count, grows=self.k is None)
        return context.with_variance(curve, *modifier_factors(roles | {"by": []}, context))

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        curve = factor_on(kernel, roles["coordinates"])
        scale = self.period / (2 * math.pi) if self.period else columns.scale[roles["coordinates"][0]]
        own = Row("range", RANGE * scale * getattr(curve, "base_kernel", curve).lengthscale, 0)
        return with_modifier_rows(roles, kernel, columns, unit, own)
