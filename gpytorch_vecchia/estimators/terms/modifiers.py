"""by=, ar1= and slope=: a term for each level, one that persists in time, and one that multiplies a covariate."""

from collections.abc import Iterator

import numpy as np
import torch
from gpytorch.kernels import Kernel, LinearKernel

from ...kernels import GroupKernel
from ...kernels.series import AutoregressiveKernel
from ..layout import Columns, Layout
from ..priors import weak_prior
from ..readers import Codes
from ..syntax import Source
from .base import Context, Roles, Row, Term, factor_on, matern

OPTIONS: dict[str, type] = {"by": str, "ar1": str, "slope": str}


def modifier_columns(
    term: Term, layout: Layout, by: Source | None, ar1: Source | None = None, slope: Source | None = None
) -> Roles:
    levels = [] if by is None else Codes.of(layout.frame, by).levels
    if any(isinstance(each, float) and each % 1 for each in levels) and not str(by).startswith("C("):
        raise ValueError(
            f"In {term.name!r}, by= must hold labels, but {by} has fractions. For a field that multiplies it, "
            f"write slope={by}. For one at each of its values, write by=C({by})."
        )
    if len(levels) > max(len(layout.frame) // 2, 2):
        raise ValueError(f"In {term.name!r}, by= must hold labels, but {by} differs in nearly every row.")
    return {
        "ar1": layout.numbers([ar1], "standard"),
        "slope": layout.numbers([slope], "size"),
        "by": layout.codes([by]),
    }


def in_time(column: int, context: Context, mode: float | None) -> Kernel:
    """ρ to the power of the distance. If the times are whole, ρ may be negative."""
    times = context.columns.values_of(column, context.x)
    whole = np.unique(times.round())
    if len(whole) < 2 or np.abs(times - times.round()).max() > 1e-6 or np.ptp(whole) > 2**53:
        return matern([column], mode, nu=0.5)
    step = float(np.gcd.reduce(np.diff(whole).astype(np.int64))) / context.columns.scale[column]
    return AutoregressiveKernel(step, active_dims=[column], lengthscale_prior=mode and weak_prior(mode))


def rho_of(kernel: Kernel, scale: float) -> Row:
    """Over one of the data's units of time."""
    if not isinstance(kernel, AutoregressiveKernel):
        return Row("rho", (-1 / (scale * kernel.lengthscale)).exp(), 0, 1)
    rho, step = kernel.rho, round(kernel.step * scale)
    return Row("rho", rho if step == 1 else rho.sign() * rho.abs() ** (1 / step), -1, 1)


def modifier_factors(roles: Roles, context: Context) -> list[Kernel]:
    factors = [in_time(column, context, 1.0) for column in roles["ar1"]]
    if roles["slope"]:
        factors.append(slope := LinearKernel(active_dims=roles["slope"]).double().requires_grad_(False))
        slope.variance = torch.ones(1, dtype=torch.float64, device="cpu")
    return factors + ([GroupKernel(active_dims=roles["by"])] if roles["by"] else [])


def with_modifier_rows(roles: Roles, kernel: Kernel, columns: Columns, unit: float, *own: Row) -> Iterator[Row]:
    """The standard deviation, the term's `own` rows, and any ρ."""
    unit /= columns.scale[roles["slope"][0]] if roles.get("slope") else 1.0
    yield Row("sd", unit * kernel.outputscale.sqrt(), 0)
    yield from own
    yield from (rho_of(factor_on(kernel, [column]), columns.scale[column]) for column in roles.get("ar1", ()))
