"""The loss's Hessian, by central differences of its gradient."""

import torch
from torch import Tensor

from .._errors import require_memory
from .coordinates import Coordinates
from .problem import Problem

_STEP = 0.01
_LENGTHS = 1.0, 0.1, 0.01, 1e-3, 1e-4  # Multiples of a direction, tried in turn


def differences(problem: Problem, coordinates: Coordinates) -> tuple[Tensor, Tensor, Tensor]:
    """Directions as columns, and the loss's slope and Hessian along them. It moves the parameters.

    Each free coordinate has a direction of its own. All are about a tenth of a standard error long, or less.
    """
    start, free = coordinates.start, coordinates.free
    require_memory(24 * len(start) ** 2, f"The Hessian of {len(start):,} parameters", "Freeze some of them")
    centre = problem.evaluate(coordinates, start, informative=True)
    directions = torch.diag(torch.full_like(start, _STEP))
    if (covariance := problem.mean_covariance(centre)) is not None:
        variances, axes = torch.linalg.eigh(covariance)
        directions[free:, free:] = 0.1 * axes * variances.clamp_min(0).sqrt()
    rows, lengths = [], []
    for direction in directions.T:
        # A coefficient on a plateau, such as that of a level with zero counts only, has a standard error that reaches
        # far beyond where its curvature holds. There the two sides disagree until the step is short enough.
        for length in _LENGTHS:
            with problem.attempt() as attempt:
                ahead, behind = (
                    problem.evaluate(coordinates, start + s * direction).gradient for s in (length, -length)
                )
            if attempt.error:
                if length == _LENGTHS[-1]:
                    raise attempt.error
                continue
            bend, change = (ahead + behind - 2 * centre.gradient) @ direction, (ahead - behind) @ direction
            if bool(direction[:free].any() | (bend.abs() <= 0.1 * change.abs())):
                break
        rows.append((ahead - behind) @ directions / (2 * length))
        lengths.append(length)
    # Each entry is measured twice, and a longer step has less noise.
    trust = start.new_tensor(lengths).square()[:, None]
    weighted = trust * torch.stack(rows)
    return directions, centre.gradient @ directions, (weighted + weighted.T) / (trust + trust.T)
