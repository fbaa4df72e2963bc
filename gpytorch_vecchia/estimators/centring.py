"""The level of a smooth or a field, and a smooth's linear trend, count as the fixed effects' wherever those span them.

Under a flat prior, that equals a constraint on the term. It moves no prediction and no likelihood.
"""

from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from .encoding import Placed


class Centring(NamedTuple):
    """Some functions of a row that the fixed effects span, by whose least-squares fit a term is reduced.

    Attributes:
        levels: for each constant among them, the column and the value of the rows that have it, or None for all.
        slope: the column that multiplies those, if the term is a varying slope.
        coefficients: (1 + slopes, functions), those of the intercept and the slopes that give each.
        inverse: that of the functions' Gram matrix on the training rows.
    """

    summand: int
    levels: list[tuple[int, float] | None]
    slope: list[int]
    coefficients: Tensor
    inverse: Tensor


def fixed_columns(placed: Placed, x: Tensor) -> Tensor:
    """The intercept's, which is zero without one, and then the slopes'."""
    return torch.cat([torch.full_like(x[:, :1], placed.predictor.intercept), x[:, placed.slopes]], 1)


def constants(levels: list[tuple[int, float] | None], slope: list[int], x: Tensor) -> Tensor:
    """(rows, levels), as in `Centring`."""
    own = [torch.ones_like(x[:, 0]) if each is None else (x[:, each[0]] - each[1]).abs() < 1e-9 for each in levels]
    return torch.stack([each.to(x) for each in own], 1) * x[:, slope].prod(1, keepdim=True)


def centrings(placed: Placed, x: Tensor, stated: tuple[int, ...]) -> list[Centring]:
    """One for each term that has anything in common with the fixed effects, apart from the `stated` ones."""
    fixed, result = fixed_columns(placed, x), []
    fixed[:, list(stated)] = 0
    gram = fixed.T @ fixed
    inverse = torch.linalg.pinv(gram, hermitian=True)
    for k in sorted({*placed.centred, *placed.trends}):
        roles, levels = placed.terms[k], list[tuple[int, float] | None]([None])
        for j in roles.get("by", []) + roles.get("ar1", []) if k in placed.centred else ():
            values = x[:, j].unique().tolist()
            levels += [(j, value) for value in values] if len(values) <= len(gram) else []
        slope, trend = roles.get("slope", []), [placed.trends[k]] if k in placed.trends else []
        wanted = torch.cat([constants(levels, slope, x), x[:, trend]], 1)
        coefficients = inverse @ (fixed.T @ wanted)
        is_spanned = (fixed @ coefficients - wanted).norm(dim=0) < 1e-6 * wanted.norm(dim=0)
        if (own := coefficients[:, is_spanned]).shape[1]:
            own, levels = own.where(own.abs() > 1e-9 * own.abs().amax(0), 0), list(compress(levels, is_spanned))
            result.append(
                Centring(k, levels, slope, own, torch.linalg.pinv(own.T @ gram @ own, rtol=1e-10, hermitian=True))
            )
    return result
