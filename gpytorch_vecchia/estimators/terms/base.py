"""What a kind of term declares, and the parts that several build their kernels from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from gpytorch.kernels import Kernel, MaternKernel, ProductKernel, ScaleKernel
from torch import Tensor

from ...kernels import GeneralMaternKernel
from ..layout import Columns, Layout
from ..priors import Ceiling, weak_prior
from ..syntax import Source
from .call import Call

RANGE = 2.0  # Lengthscales, over which a Matérn correlation falls to about 0.13

# A term's encoded columns. Pictures run along "coordinates" and "inputs", and tell "ar1", "by" and "areas" apart.
Roles = dict[str, list[int]]


class Context(NamedTuple):
    """What kernels are built for.

    Attributes:
        x: the encoded training rows.
        is_scaled: whether the inputs are, so that lengthscales can have priors.
        has_unit_variance: whether f has, so that variances can.
    """

    columns: Columns
    x: np.ndarray
    is_scaled: bool
    has_unit_variance: bool

    def with_variance(self, *factors: Kernel) -> Kernel:
        base = factors[0] if len(factors) == 1 else ProductKernel(*factors)
        return ScaleKernel(base, outputscale_prior=Ceiling() if self.has_unit_variance else None)


class Row(NamedTuple):
    """One of a term's in the table, in the data's units."""

    name: str
    value: Tensor
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Term:
    """One summand of a predictor's kernel."""

    name: str  # As tables and messages call it

    @classmethod
    def of(cls, call: Call) -> "Term":
        """For a kind that is listed in `CALLS`."""
        raise NotImplementedError

    def columns(self, layout: Layout) -> Roles:
        raise NotImplementedError

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        raise NotImplementedError

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        """Given its kernel, and the `unit` of f."""
        raise NotImplementedError

    @property
    def picture(self) -> Literal["curve", "series", "surface", "map", "levels"]:
        """A series is shown at the times of training. A map's axes share a unit, and it stays near the data."""
        return "levels"

    @property
    def trend(self) -> str | None:
        """The covariate in which its linear trend counts as a fixed effect."""
        return None

    @property
    def fixed(self) -> list[str]:
        """The fixed effects that come with it."""
        return [self.trend] if self.trend else []

    @property
    def is_centred(self) -> bool:
        """Whether its level counts as the fixed effects'."""
        return False

    @property
    def may_need_nugget(self) -> bool:
        return False


@dataclass(frozen=True)
class Predictor:
    """One latent function.

    Attributes:
        fixed: columns with a slope or an effect for each level, or a formula of such.
        gaps: columns that get an effect of being missing.
        implied: the fixed effects that are there only because they come with a term.
    """

    terms: tuple[Term, ...]
    fixed: tuple[int, ...] | str
    offsets: tuple[Source, ...]
    intercept: bool = True
    gaps: tuple[int, ...] = ()
    is_dispersion: bool = False
    implied: tuple[str, ...] = ()


def matern(columns: list[int], mode: float | None, nu: float = 1.5, ard: bool = False) -> Kernel:
    """With a weak prior about any `mode` of its lengthscale."""
    options: dict[str, Any] = {
        "ard_num_dims": len(columns) if ard else None,
        "lengthscale_prior": None if mode is None else weak_prior(mode),
        "active_dims": columns or None,
    }
    return MaternKernel(nu, **options) if nu in (0.5, 1.5, 2.5) else GeneralMaternKernel(nu=nu, **options)


def factor_on(kernel: Kernel, columns: list[int]) -> Any:
    """The factor that starts with these columns, of a kernel from `Context.with_variance`."""
    factors = getattr(kernel.base_kernel, "kernels", [kernel.base_kernel])
    return next(each for each in factors if each.active_dims.tolist()[: len(columns)] == columns)
