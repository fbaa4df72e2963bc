"""Responses of which some are recorded only as a bound."""

from typing import Any

import torch
from torch import Tensor

from .._errors import first_bad_row
from .._inputs import as_tensor
from ._distribution import ScalarDistribution, check_length


def as_column(values: Tensor, name: str) -> Tensor:
    values = values[:, 0] if values.dim() == 2 and values.shape[1] == 1 else values
    if values.dim() > 1:
        raise ValueError(f"{name} must be one number, or one for each row, but has shape {tuple(values.shape)}.")
    return values


def as_sides(value: Any, allow_left: bool) -> Tensor:
    """1 where the true value is above the recorded one, −1 where it is below, and 0 where it is exact."""
    sides = as_column(as_tensor(value, "censored"), "censored").double()
    good = (sides == 0) | (sides == 1) | ((sides == -1) & allow_left)
    if (row := first_bad_row(torch.atleast_1d(good))) is not None:
        codes = "−1 (left-censored), 0 (exact) or 1 (right-censored)" if allow_left else "True or False"
        raise ValueError(f"censored must be {codes}, but row {row} is not.")
    return sides.long()


class Censored(ScalarDistribution):
    """Moments, samples and `cdf` are those of the true value. Only `log_prob` takes account of the censoring."""

    def __init__(self, f: Tensor, sides: Tensor) -> None:
        super().__init__(f)
        self.sides = sides.to(f.device)

    def limited(self, y: Tensor) -> Tensor:
        """What an instrument would record for the true value y."""
        return y

    def read(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each target's value or bound, and the side of it on which the true value lies."""
        return y, check_length(self.sides, "censored", self.f)

    def cdf_step(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The f about which P(Y ≤ y | f) falls from one to zero, and the width of the fall."""
        raise NotImplementedError
