"""The standard errors that exist, and the reasons why the others do not."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..fitting.problem import Problem
from ..fitting.uncertainty import REDUNDANT, curvature

BOUND, UNIDENTIFIED = "at a bound or without effect", "not identified"
_FLAT = 0.1  # Of the slope and the curvature in the logarithm of the distance from a bound
_MOST_GAIN = 0.5  # In log likelihood, from one Newton step. That is a step of one standard error.
_SADDLE = -0.01


class NotAtMaximumError(ValueError):
    """There are no standard errors at all."""


class Errors(NamedTuple):
    """Of one parameter's flattened entries."""

    values: Tensor
    remarks: list[str]


def available_errors(problem: Problem) -> dict[Tensor, Errors]:
    """As `standard_errors`, but entries at a bound are held fixed, and those that others can replace are marked."""
    coordinates = problem.coordinates()
    hessian, gradient, jacobian, steps = curvature(problem, coordinates)
    free, sizes = coordinates.free, [p.numel() for p in coordinates.parameters]
    constrained = [problem.constraints[p] is not None for p in coordinates.parameters for _ in range(p.numel())]
    held = torch.zeros_like(gradient, dtype=torch.bool)
    flat = ((hessian.diagonal() / steps**2).abs() < _FLAT) & ((gradient / steps).abs() < _FLAT)
    held[:free] = flat[:free] & held.new_tensor(constrained[:free])
    hessian, gradient, jacobian = hessian[~held][:, ~held], gradient[~held], jacobian[:, ~held]
    units = hessian.diagonal().abs().sqrt().clamp_min(1e-100)
    eigenvalues, vectors = torch.linalg.eigh(hessian / units / units[:, None])
    firm, images = eigenvalues > REDUNDANT, jacobian / units @ vectors
    gain = ((gradient / units @ vectors).square() / eigenvalues.clamp_min(1e-3)).sum() / 2
    if bool((eigenvalues < _SADDLE).any() | (gain > _MOST_GAIN)):
        raise NotAtMaximumError(
            "the objective is not at a maximum, as far as its curvature shows. Call fit first, if you have not"
        )
    errors = (images[:, firm] * eigenvalues[firm].rsqrt()).norm(dim=1)
    unidentified = images[:, ~firm].norm(dim=1) > 0.05 * images.norm(dim=1)
    if problem.linear is not None:
        unidentified[free:] |= problem.linear.unidentified
    errors[unidentified] = torch.inf
    errors[:free].masked_fill_(held[:free], torch.nan)
    return {
        parameter: Errors(part, [BOUND if e.isnan() else UNIDENTIFIED if e.isinf() else "" for e in part])
        for parameter, part in zip(coordinates.parameters, errors.split(sizes), strict=True)
    }
