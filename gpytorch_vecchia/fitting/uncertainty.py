"""Standard errors of fitted parameters."""

import torch
from torch import Tensor

from .._errors import require_memory
from ..objective import LaplaceMarginalLogLikelihood
from .problem import Problem, steady_training

_STEP = 0.01


def standard_errors(mll: LaplaceMarginalLogLikelihood) -> dict[str, Tensor]:
    """Asymptotic standard errors of a fitted model's trainable parameters, on their natural scale.

    They come from the Hessian of the total objective, priors included, by central differences of the gradient: two
    evaluations for each scalar parameter. The model is left as it was.

    Returns:
        For each parameter, by its name in the model without ``raw_``, a tensor of its shape.
    """
    modes = {module: module.training for module in mll.modules()}
    diagnostics = mll.model.diagnostics
    with steady_training(mll):
        problem = Problem(mll)
        if not problem.parameters:
            return {}
        coordinates = problem.coordinates()
        start = coordinates.start
        require_memory(24 * len(start) ** 2, f"The Hessian of {len(start):,} parameters", "Freeze some of them")
        try:
            problem.evaluate(coordinates, start)
            steps = torch.full_like(start, _STEP)
            if (covariance := problem.mean_covariance()) is not None:
                steps[coordinates.free :] = 0.1 * covariance.diagonal().sqrt()
            differences = [
                problem.evaluate(coordinates, start + step).gradient
                - problem.evaluate(coordinates, start - step).gradient
                for step in torch.diag(steps)
            ]
        finally:
            coordinates.assign(start)
            mll.model.diagnostics = diagnostics
            for module, mode in modes.items():
                module.training = mode
        hessian = torch.stack(differences) / (2 * steps[:, None])
        root, failed = torch.linalg.cholesky_ex((hessian + hessian.T) / 2)
        if failed:
            raise ValueError(
                "The objective is not at a strict maximum, so there are no standard errors. Call fit first, and freeze "
                "parameters that are redundant or that have run to a bound."
            )
        jacobian = torch.autograd.functional.jacobian(coordinates.natural, start)
    errors = torch.linalg.solve_triangular(root, jacobian.T, upper=False).norm(dim=0)
    parts = dict(zip(coordinates.parameters, errors.split([p.numel() for p in coordinates.parameters]), strict=True))
    named = mll.model.named_parameters()
    return {_natural_name(name): parts[p].view_as(p).to(p) for name, p in named if p in parts}


def _natural_name(name: str) -> str:
    owner, dot, leaf = name.rpartition(".")
    return owner + dot + leaf.removeprefix("raw_")
