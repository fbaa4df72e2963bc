"""Judging the curvature of a likelihood that declares nothing, from its derivatives at a few values of f."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..row_weights import as_matrices, diagonal_of
from .base import Family

_LEVELS = (-10.0, -3.0, -1.0, -0.1, 0.1, 1.0, 3.0, 10.0)
_ROUNDING = 1e-9


@torch.no_grad()
def is_log_concave(family: Family, y: Tensor, present: Tensor | None = None) -> bool:
    """Whether no probe of the rows that are `present` finds a negative curvature beyond rounding.

    Rounding is measured against the derivatives themselves, so that the units of f do not matter.
    """
    if family.known_log_concave:
        return True
    if family.factorises and family.outputs is not None:
        return all(is_log_concave(each.family, each.targets, each.present) for each in family.factors(y))
    steepest = y.new_zeros(())
    for slope, curvature in _probes(family, y):
        slope, curvature = (slope, curvature) if present is None else (slope[present], curvature[present])
        if not len(slope):
            break
        steepest = steepest.maximum(slope.abs().amax(0)).clamp(1e-200, 1)
        slack = _ROUNDING * (steepest + slope.abs())
        if family.outputs is None:
            failures = curvature < -slack
        else:
            slack += _ROUNDING * curvature.diagonal(dim1=-2, dim2=-1).abs()
            failures = torch.linalg.cholesky_ex(curvature + torch.diag_embed(slack)).info
        if bool(failures.any()):
            return False
    return True


@torch.no_grad()
def has_curvature(family: Family, y: Tensor) -> bool:
    return family.known_log_concave or any(bool(curvature.any()) for _, curvature in _probes(family, y))


def _probes(family: Family, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The score and the curvature in each of the `_frames`, with all outputs alike, and then with the outputs apart."""
    levels, places = y.new_tensor(_LEVELS), torch.arange(family.outputs or 1, device=y.device)
    shape = (len(y),) if family.outputs is None else (len(y), family.outputs)
    for origin, unit in _frames(family, y):
        squares = unit.square() if family.outputs is None else unit.outer(unit)
        for step in (0,) if family.separate else (0, 3):
            for k in range(len(levels)):
                f = origin + unit * levels[(k + step * places) % len(levels)]
                score, curvature = family.derivatives(f.expand(shape).contiguous(), y)
                curvature = curvature if family.outputs is None else as_matrices(curvature)
                yield (score * unit).nan_to_num(), (curvature * squares).nan_to_num()


def _frames(family: Family, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """An origin and a unit for each output: those of a link, and then the targets' own where f is their location."""
    zeros = y.new_zeros(family.outputs or 1)
    yield zeros, zeros + 1
    located = _as_location(family, y) if family.outputs is None else family.on_latent_scale(y)
    if located is not None:
        origin = located.reshape(len(y), -1).nanmean(0)
        spread = (located - origin).square().nanmean(0).sqrt()
        curvature = family.derivatives(located.where(~located.isnan(), origin.nan_to_num()), y)[1]
        width = diagonal_of(curvature).amax(0).rsqrt()
        unit = spread.maximum(width.nan_to_num(0, 0))  # The noise may be wider than the targets' spread.
        yield origin.nan_to_num(), unit.where(unit > 0, 1)


def _as_location(family: Family, y: Tensor) -> Tensor | None:
    """The targets, if moving them and a scalar f together leaves the density as it is. Else None."""
    try:
        at_targets, at_zero = (family.log_prob(each, each) for each in (y, torch.zeros_like(y)))
    except (ValueError, RuntimeError):  # Zero is outside the support, or f overflowed.
        return None
    return y if bool(((at_targets - at_zero).abs() < _ROUNDING).all()) else None
