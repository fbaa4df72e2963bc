"""rw(t): a random walk."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from gpytorch.kernels import Kernel

from ...kernels.series import WalkKernel
from ..layout import Columns
from .base import Context, Roles, Row
from .modifiers import modifier_factors, with_modifier_rows
from .series import Series


@dataclass(frozen=True)
class Walk(Series):
    """It sets out from zero a usual step before the first time, and a step's variance grows with its length."""

    @property
    def is_centred(self) -> bool:
        return True

    def covariance(self, roles: Roles, context: Context) -> Kernel:
        if len(times := np.unique(context.x[:, roles["coordinates"]])) < 2:
            raise ValueError(f"The term {self.name!r} needs at least two different times.")
        walk = WalkKernel(float(times[0] - np.median(np.diff(times))), active_dims=roles["coordinates"])
        return context.with_variance(walk, *modifier_factors(roles, context))

    def rows(self, roles: Roles, kernel: Kernel, columns: Columns, unit: float) -> Iterator[Row]:
        """The standard deviation of a step of one."""
        return with_modifier_rows(roles, kernel, columns, unit / columns.scale[roles["coordinates"][0]] ** 0.5)
