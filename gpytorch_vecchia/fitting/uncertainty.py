"""Standard errors of fitted parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._entry import entry_point
from .._errors import require_memory
from ..objective import Objective
from .coordinates import Coordinates
from .problem import Problem, steady_training
from .vectors import natural_name

_STEP = 0.01
REDUNDANT = 1e-6  # The share of a parameter's curvature that the others must leave unexplained


class Curvature(NamedTuple):
    """The derivatives of the loss and of the natural parameters along some directions, and their lengths."""

    hessian: Tensor
    gradient: Tensor
    jacobian: Tensor
    lengths: Tensor


@entry_point
def standard_errors(mll: Objective) -> dict[str, Tensor]:
    """Asymptotic standard errors of a fitted model's trainable parameters, on their natural scale.

    They come from the Hessian of the total objective, priors included, by central differences of the gradient: two
    evaluations for each scalar parameter. The model is left as it was. Blocks count as independent, so with a
    ``block_size`` the errors are too small if correlation crosses the borders.

    Returns:
        For each parameter, by its name in the model without ``raw_``, a tensor of its shape. It is infinite for a
        coefficient of the mean that is not identified, as with duplicate, constant or collinear columns and no prior.
    """
    modes = {module: module.training for module in mll.modules()}
    diagnostics = mll.model.diagnostics
    with steady_training(mll):
        problem = Problem(mll)
        if not problem.parameters:
            return {}
        coordinates = problem.coordinates()
        try:
            hessian, _, jacobian, _ = curvature(problem, coordinates)
        finally:
            mll.model.diagnostics = diagnostics
            for module, mode in modes.items():
                module.training = mode
    root, failed = torch.linalg.cholesky_ex(hessian)
    if failed or bool((root.diagonal().square() < REDUNDANT * hessian.diagonal()).any()):
        raise ValueError(
            "The objective is not at a strict maximum, so there are no standard errors. Call fit first, and freeze "
            "parameters that are redundant or that have run to a bound."
        )
    errors = torch.linalg.solve_triangular(root, jacobian.T, upper=False).norm(dim=0)
    if problem.linear is not None:
        errors[coordinates.free :].masked_fill_(problem.linear.unidentified, torch.inf)
    parts = dict(zip(coordinates.parameters, errors.split([p.numel() for p in coordinates.parameters]), strict=True))
    named = mll.model.named_parameters()
    return {natural_name(name): parts[p].view_as(p).to(p) for name, p in named if p in parts}


def curvature(problem: Problem, coordinates: Coordinates) -> Curvature:
    """At the parameters' present values, which they keep. Each free coordinate has a direction of its own."""
    start = coordinates.start
    require_memory(24 * len(start) ** 2, f"The Hessian of {len(start):,} parameters", "Freeze some of them")
    try:
        directions, gradient, hessian = _hessian(problem, coordinates)
    finally:
        coordinates.assign(start)
    jacobian = torch.autograd.functional.jacobian(coordinates.natural, start) @ directions
    return Curvature(hessian, gradient, jacobian, directions.norm(dim=0))


def _hessian(problem: Problem, coordinates: Coordinates) -> tuple[Tensor, Tensor, Tensor]:
    """Directions as columns, each about a tenth of a standard error long or less, and the loss's slope and Hessian."""
    start, free = coordinates.start, coordinates.free
    centre = problem.evaluate(coordinates, start, informative=True)
    directions = torch.diag(torch.full_like(start, _STEP))
    if (covariance := problem.mean_covariance(centre)) is not None:
        variances, axes = torch.linalg.eigh(covariance)
        directions[free:, free:] = 0.1 * axes * variances.clamp_min(0).sqrt()
    rows, lengths = [], []
    for direction in directions.T:
        # A coefficient on a plateau, such as that of a level with zero counts only, has a standard error that reaches
        # far beyond where its curvature holds. There the two sides disagree until the step is short enough.
        for length in (1.0, 0.1, 0.01, 1e-3, 1e-4):
            with problem.attempt() as attempt:
                ahead, behind = (
                    problem.evaluate(coordinates, start + s * direction).gradient for s in (length, -length)
                )
            if attempt.error:
                if length == 1e-4:
                    raise attempt.error
                continue
            bend, change = (ahead + behind - 2 * centre.gradient) @ direction, (ahead - behind) @ direction
            if bool(direction[:free].any() | (bend.abs() <= 0.1 * change.abs())):
                break
        rows.append((ahead - behind) @ directions / (2 * length))
        lengths.append(length)
    trust = start.new_tensor(lengths).square()[
        :, None
    ]  # Each entry is measured twice, and a longer step has less noise.
    weighted = trust * torch.stack(rows)
    return directions, centre.gradient @ directions, (weighted + weighted.T) / (trust + trust.T)
