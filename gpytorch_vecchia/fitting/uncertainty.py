"""Standard errors of fitted parameters."""

import torch
from torch import Tensor

from .._entry import entry_point
from ..objective import Objective
from .curvature import differences
from .problem import Problem, on_copy
from .vectors import restoring

_REDUNDANT = 1e-6  # The share of a parameter's curvature that the others must leave unexplained
_FLAT = 0.1  # The most slope and curvature, in the logarithm of the distance from a bound, of a parameter at it
_MOST_GAIN = 0.5  # In log likelihood, from one Newton step. That is a step of one standard error.
_SADDLE = -0.01  # The least eigenvalue of the Hessian, scaled to a unit diagonal, that noise can explain


@entry_point
def standard_errors(mll: Objective) -> dict[str, Tensor]:
    """Asymptotic standard errors of a fitted model's trainable parameters, on their natural scale.

    They come from the Hessian of the total objective, priors included. That takes about one evaluation for each
    scalar parameter of the kernel and the likelihood, and none for the coefficients of a linear mean. The model is left
    as it was. Blocks count as independent, so with a ``block_size`` the errors are too small if correlation crosses the
    borders.

    Returns:
        For each parameter, by its name in the model without ``raw_``, a tensor of its shape. It is infinite for a
        coefficient of the mean that is not identified, as with duplicate, constant or collinear columns and no prior.
    """

    def by_name(problem: Problem) -> dict[str, Tensor]:
        errors = parameter_errors(problem, strict=True)
        return {name: errors[p].view_as(p).to(p) for p, name in problem.names.items() if p in errors}

    return on_copy(mll, by_name, training=True)


def parameter_errors(problem: Problem, strict: bool) -> dict[Tensor, Tensor]:
    """The flattened standard errors of each parameter that `problem.constraints` lists. Infinite if not identified.

    Args:
        strict: whether to raise unless the Hessian is positive definite. If not, entries at a bound are held fixed and
            get NaN, and it raises only if the rest are far from a maximum.
    """
    if not problem.constraints:
        return {}
    coordinates = problem.coordinates()
    with restoring(coordinates.parameters):
        directions, gradient, hessian = differences(problem, coordinates)
    jacobian = torch.autograd.functional.jacobian(coordinates.natural, coordinates.start) @ directions
    free, steps = coordinates.free, directions.norm(dim=0)
    held = torch.zeros_like(gradient, dtype=torch.bool)
    if strict:
        _require_strict_maximum(hessian)
    else:
        constrained = [problem.constraints[p] is not None for p in coordinates.parameters for _ in range(p.numel())]
        flat = ((hessian.diagonal() / steps**2).abs() < _FLAT) & ((gradient / steps).abs() < _FLAT)
        held[:free] = flat[:free] & held.new_tensor(constrained[:free])
    hessian, gradient, jacobian = hessian[~held][:, ~held], gradient[~held], jacobian[:, ~held]
    units = hessian.diagonal().abs().sqrt().clamp_min(1e-100)
    eigenvalues, vectors = torch.linalg.eigh(hessian / units / units[:, None])
    gain = ((gradient / units @ vectors).square() / eigenvalues.clamp_min(1e-3)).sum() / 2
    if not strict and bool((eigenvalues < _SADDLE).any() | (gain > _MOST_GAIN)):
        raise ValueError(
            "the objective is not at a maximum, as far as its curvature shows. Call fit first, if you have not"
        )
    curved, effects = eigenvalues > (0 if strict else _REDUNDANT), jacobian / units @ vectors
    root = effects[:, curved] * eigenvalues[curved].rsqrt()  # root @ root.T is the covariance of the estimates.
    unidentified = effects[:, ~curved].norm(dim=1) > 0.05 * effects.norm(dim=1)
    if problem.linear is not None:
        unidentified[free:] |= problem.linear.unidentified
    errors = root.norm(dim=1).masked_fill(unidentified, torch.inf)
    errors[:free].masked_fill_(held[:free], torch.nan)
    return dict(zip(coordinates.parameters, errors.split([p.numel() for p in coordinates.parameters]), strict=True))


def _require_strict_maximum(hessian: Tensor) -> None:
    root, failed = torch.linalg.cholesky_ex(hessian)
    if failed or bool((root.diagonal().square() < _REDUNDANT * hessian.diagonal()).any()):
        raise ValueError(
            "The objective is not at a strict maximum, so there are no standard errors. Call fit first, and freeze "
            "parameters that are redundant or that have run to a bound."
        )
