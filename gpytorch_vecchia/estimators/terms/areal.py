"""areal(district): areas that resemble those on which they border."""

from collections.abc import Iterator
from dataclasses import dataclass

from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior

from ...kernels import ArealKernel
from ...kernels.adjacency import labelled_adjacency
from ...kernels.area_graph import AreaGraph
from ..layout import Columns, Layout
from ..priors import WIDTH, raw_mixing_of
from ..readers import Codes
from ..syntax import Source
from .base import Context, Roles, Row, Term, factor_on
from .call import Call
from .modifiers import OPTIONS, modifier_columns, modifier_factors, with_modifier_rows


@dataclass(frozen=True)
class Areal(Term):
    """BYM2, whose structured part sums to zero by its prior, and so needs no centring."""

    area: Source
    by: Source | None = None
    ar1: Source | None = None
    slope: Source | None = None

    @classmethod
    def of(cls, call: Call) -> "Areal":
        area, options = call.single(OPTIONS)
        return cls(call.text, area, **options)

    def columns(self, layout: Layout) -> Roles:
        if layout.adjacency is None:
            raise ValueError(f"The term {self.name!r} needs the estimator's adjacency=.")
        if (key := ("areas", self.area)) not in layout.known:
            (matrix, labels), codes = labelled_adjacency(layout.adjacency), Codes.of(layout.frame, self.area)
            codes.levels, codes.closed = labels, True
            layout.columns.adjacency, layout.known[key] = AreaGraph(matrix), layout.add([codes], "none")
        return {"areas": layout.known[key]} | modifier_columns(self, layout, self.by, self.ar1, self.slope)

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        areas = ArealKernel(context.columns.adjacency, active_dims=roles["areas"])
        areas.register_prior("mixing_prior", NormalPrior(0.0, WIDTH), raw_mixing_of)
        return context.with_variance(areas, *modifier_factors(roles, context))

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        mixing = Row("mixing", factor_on(kernel, roles["areas"]).mixing, 0, 1)
        return with_modifier_rows(roles, kernel, columns, unit, mixing)
