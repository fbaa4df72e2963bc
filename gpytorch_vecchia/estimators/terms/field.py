"""field(X, Y), and the kernel of an estimator without a formula."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from gpytorch.kernels import Kernel

from ..._digits import require_resolution
from ...kernels import AnisotropicKernel, SphericalKernel
from ..layout import Columns, Layout
from ..readers import Codes, Indicators, Numbers
from ..syntax import Source
from ..tables import column_of
from .base import RANGE, Context, Roles, Row, Term, factor_on, matern
from .call import Call
from .modifiers import OPTIONS, modifier_columns, modifier_factors, with_modifier_rows

MANY_INPUTS = 32  # Beyond so many, they start with one lengthscale.


@dataclass(frozen=True)
class Field(Term):
    """A Matérn field, or the user's `kernel`, on `coordinates` that share a unit and on other `inputs`.

    Attributes:
        indicators: columns of labels whose levels are inputs too.
    """

    coordinates: tuple[Source, ...]
    inputs: tuple[Source, ...] = ()
    indicators: tuple[Source, ...] = ()
    nu: float = 1.5
    anisotropic: bool = False
    sphere: bool = False
    by: Source | None = None
    ar1: Source | None = None
    slope: Source | None = None
    kernel: Any = None

    @classmethod
    def of(cls, call: Call) -> "Field":
        places, options = call.arguments({"nu": float, "anisotropic": bool, "sphere": bool} | OPTIONS)
        if options.get("sphere") and (len(places) != 2 or options.get("anisotropic")):
            raise ValueError(f"In {call.text!r}, sphere=True needs longitude and latitude, and cannot be anisotropic.")
        if options.get("anisotropic") and len(places) < 2:
            raise ValueError(f"In {call.text!r}, anisotropic=True needs at least two coordinates.")
        return cls(call.text, places, **options)

    @property
    def picture(self) -> Literal["surface", "map"]:
        return "surface" if self.inputs or self.indicators else "map"

    @property
    def is_centred(self) -> bool:
        return self.kernel is None

    @property
    def may_need_nugget(self) -> bool:
        return self.kernel is None and self.slope is None

    def columns(self, layout: Layout) -> Roles:
        scaled = layout.scales_inputs and not self.sphere
        coordinates = layout.numbers(self.coordinates, "together" if scaled else "none")
        inputs = layout.numbers(self.inputs, "standard" if scaled else "none", fills=True)
        _require_resolution(layout, coordinates + inputs)
        for source in self.indicators:
            codes = Codes.of(layout.frame, source, missing_is_level=True)
            inputs = inputs + layout.add([Indicators(codes, first=int(len(codes.levels) == 2))], "together")
        own = {"coordinates": coordinates, "inputs": inputs}
        return own | modifier_columns(self, layout, self.by, self.ar1, self.slope)

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        """With one lengthscale for the coordinates, and one for each other input if those are few."""
        places, inputs = roles["coordinates"], roles["inputs"]
        if self.kernel is not None:
            return _own_kernel(self.kernel, len(places) + len(inputs))
        mode = (len(places) + len(inputs)) ** 0.5 if context.is_scaled and not self.sphere else None
        if self.sphere or self.anisotropic:
            kind = SphericalKernel if self.sphere else AnisotropicKernel
            factors = [kind(matern([], mode, self.nu), active_dims=places)]
        else:
            parts = (places, False), (inputs, len(inputs) <= MANY_INPUTS)
            factors = [matern(own, mode, self.nu, ard) for own, ard in parts if own]
        return context.with_variance(*factors, *modifier_factors(roles, context))

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        own = list(self._in_space(roles["coordinates"], kernel, columns)) if roles["coordinates"] else []
        return with_modifier_rows(roles, kernel, columns, unit, *own, *input_ranges(roles["inputs"], kernel, columns))

    def _in_space(self, places: list[int], kernel: Kernel, columns: Columns) -> Iterator[Row]:
        factor = factor_on(kernel, places)
        lengthscale = getattr(factor, "base_kernel", factor).lengthscale
        yield Row("range (km)" if self.sphere else "range", RANGE * columns.scale[places[0]] * lengthscale, 0)
        if self.anisotropic and len(places) == 2:
            yield from (Row("ratio", factor.ratio, 1), Row("angle", factor.angle))


def input_ranges(inputs: list[int], kernel: Kernel, columns: Columns) -> Iterator[Row]:
    """Those of the factor on inputs that have units of their own."""
    if not inputs:
        return
    ranges = RANGE * factor_on(kernel, inputs).lengthscale.flatten()
    if len(ranges) < len(inputs):
        yield Row("range (in each input's sd)", ranges, 0)
        return
    for j, own in zip(inputs, ranges, strict=True):
        if math.isfinite(columns.scale[j]):
            yield Row(f"range[{columns.names[j]}]", columns.scale[j] * own, 0)


def _require_resolution(layout: Layout, places: list[int]) -> None:
    """The model sees only float64, in which points that their own dtype has merged look like true repeats."""
    readers = [reader for reader, _ in layout.columns.readers_of(places) if isinstance(reader, Numbers)]
    dtypes = [column_of(layout.frame, reader.key).dtype for reader in readers]
    narrow = [r for r, d in zip(readers, dtypes, strict=True) if getattr(d, "numpy_dtype", d) == np.float32]
    if narrow:
        values = torch.from_numpy(np.hstack([reader(layout.frame) for reader in narrow])).float()
        require_resolution(values, values.dtype, f"the field's inputs {[reader.names[0] for reader in narrow]}")


def _own_kernel(kernel: Kernel, width: int) -> Kernel:
    """A copy of the user's kernel that reads only the first `width` columns."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, such as ScaleKernel(MaternKernel()), not {kernel!r}.")
    if kernel.batch_shape:
        raise ValueError("kernel must have no batch_shape. The estimator makes the outputs that it needs.")
    kernel = deepcopy(kernel)
    if kernel.active_dims is None:
        kernel.active_dims = torch.arange(width, device="cpu")
    read = [each.active_dims for each in kernel.modules() if getattr(each, "active_dims", None) is not None]
    if not width or not all(0 <= dim < width for dims in read for dim in dims.tolist()):
        raise ValueError(
            f"The kernel reads a column beyond its {width} inputs. Those are the coordinates, then the columns that "
            "are not named in linear, groups or offset, and active_dims counts among them from 0."
        )
    return kernel
