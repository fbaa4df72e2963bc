"""The uncertainty of fitted parameters."""

import gpytorch
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._entry import entry_point
from ...adapter.vectors import restoring
from ...model.coefficients import Coefficients
from ...model.composite.coarse import widened
from ...model.objective import Objective
from ..fitting.information import average_information
from ..fitting.problem import Problem, on_copy
from .curvature import differences
from .sandwich import between_blocks
from .spread import Profiles, Spread

_REDUNDANT = 1e-6  # The share of a parameter's curvature that the others must leave unexplained
_FLAT = 0.1  # The most slope and curvature, in the logarithm of the distance from a bound, of a parameter at it
_SADDLE = -0.01  # The least eigenvalue of the Hessian, scaled to a unit diagonal, that noise can explain
_MOST_ENTRIES = 50  # Of one parameter outside the linear mean
_SMALLEST_NETWORK = 10


@entry_point
def standard_errors(mll: Objective) -> dict[str, Tensor]:
    """Asymptotic standard errors of a fitted model's trainable parameters, on their natural scale.

    They come from the Hessian of the total objective, priors included. That takes about one evaluation for each
    scalar parameter of the kernel and the likelihood, and none for the coefficients of a linear mean. The model is left
    as it was. With a ``block_size``, they allow for the correlation between blocks that the objective ignores.

    Returns:
        For each parameter, by its name in the model without ``raw_``, a tensor of its shape. It is infinite for a
        coefficient of the mean that is not identified, as with duplicate, constant or collinear columns and no prior.
    """

    def by_name(problem: Problem) -> dict[str, Tensor]:
        if not problem.constraints:
            return {}
        estimates = Estimates(problem, strict=True)
        coordinates = estimates.coordinates
        jacobian = torch.autograd.functional.jacobian(coordinates.natural, coordinates.start)
        errors = estimates.spread(profiled=False).through(jacobian).errors
        if problem.linear is not None:
            errors[coordinates.free :].masked_fill_(problem.linear.unidentified, torch.inf)
        parts = dict[Tensor, Tensor](
            zip(coordinates.parameters, errors.split([p.numel() for p in coordinates.parameters]), strict=True)
        )
        return {name: parts[p].view_as(p).to(p) for p, name in problem.names.items() if p in parts}

    return on_copy(mll, by_name, training=True)


def bulky_parameters(problem: Problem) -> set[Tensor]:
    """The weights of plain torch modules, unless they are few, and any large table. The linear mean is never one."""
    others = set(problem.model.parameters()) - set(problem.linear.parameters if problem.linear else ())
    plain = [module for module in problem.model.modules() if not isinstance(module, gpytorch.Module)]
    network = others & {p for module in plain for p in module.parameters(recurse=False)}
    large: set[Tensor] = {p for p in others if p.numel() > _MOST_ENTRIES}
    return large.union(network if sum(p.numel() for p in network) >= _SMALLEST_NETWORK else ())


class Estimates:
    """The normal distribution about the present values of the parameters that `problem.constraints` lists.

    The free coordinates come first. Given those, the linear mean has the posterior of its `coefficients`.

    Args:
        strict: whether to raise unless the Hessian is positive definite. If not, entries at a bound are held fixed.
        rough: whether the average information may stand for the Hessian, which takes no further evaluations.

    Attributes:
        centre: the evaluation at the present values.
        root: (free, k), a root of the covariance of the free coordinates.
        slope: the gradient of the loss in those, once the linear mean has followed them.
        gain: what one Newton step would add to the log likelihood. It is infinite at a saddle.
    """

    def __init__(self, problem: Problem, strict: bool = False, rough: bool = False) -> None:
        self.coordinates = coordinates = problem.coordinates()
        free, linear, engine = coordinates.free, problem.linear, problem.engine
        with restoring(coordinates.parameters):
            self.centre = centre = problem.evaluate(coordinates, coordinates.start)
            is_linear = linear is not None and linear.basis.shape[1] > 0
            self.coefficients = Coefficients(linear, engine, centre.evidence) if linear and is_linear else None
            information = average_information(problem, coordinates, centre) if rough else None
            if information is None:
                rows = differences(problem, coordinates, centre)
            else:
                rows = pad(information, (0, len(coordinates.start) - free))
        mean_root = rows.new_zeros(0, 0) if self.coefficients is None else self.coefficients.curvature_root
        own, across, mean_slope = rows[:, :free], rows[:, free:] @ mean_root, centre.gradient[free:] @ mean_root
        self._following = torch.cat([torch.diag(rows.new_ones(free)), -mean_root @ across.T])
        self.slope = centre.gradient[:free] - across @ mean_slope
        constrained = [problem.constraints[p] is not None for p in coordinates.parameters for _ in range(p.numel())]
        flat = (own.diagonal().abs() < _FLAT) & (centre.gradient[:free].abs() < _FLAT)
        moving = ~(flat & flat.new_tensor(constrained[:free]) & (not strict))
        # Scaled to a unit diagonal before the linear mean takes its share
        units = (own.diagonal().abs().sqrt().clamp_min(1e-100).reciprocal()).diag()[:, moving]
        eigenvalues, vectors = torch.linalg.eigh(units.T @ (own - across @ across.T) @ units)
        if strict and not bool((eigenvalues > _REDUNDANT).all()):
            raise ValueError(
                "The objective is not at a strict maximum, so there are no standard errors. Call fit first, and freeze "
                "parameters that are redundant or that have run to a bound."
            )
        axes, curved = units @ vectors, eigenvalues > _REDUNDANT
        gain = ((self.slope @ axes).square() / eigenvalues.clamp_min(1e-3)).sum() + mean_slope.square().sum()
        self.gain = torch.inf if bool((eigenvalues < _SADDLE).any()) else float(gain) / 2
        self.root, self._null = axes[:, curved] * eigenvalues[curved].rsqrt(), axes[:, ~curved]
        shared = engine.shared_prior() if self.coefficients is None else self.coefficients.coarse
        if shared is not None and self.root.shape[1]:
            self.root = widened(self.root, between_blocks(problem, coordinates, shared))

    def spread(self, profiled: bool = True, further: tuple[Tensor, Tensor] | None = None) -> Spread:
        """Of the coordinates.

        Args:
            profiled: whether weak directions of the coefficients are to follow their likelihood.
            further: for more rows below, which depend on the latent values: how they move with the coefficients'
                standard normal numbers, and a root of the rest of their covariance.
        """
        normal, null, coefficients = self._following @ self.root, self._following @ self._null, self.coefficients
        mean = normal[:, :0] if coefficients is None else pad(coefficients.root.T, (self.coordinates.free, 0)).T
        if further is not None:
            response, rest = further
            if coefficients is not None:  # The latent values make up for the coefficients, whatever moves those.
                to_numbers = response @ torch.linalg.inv(coefficients.root)
                normal, null = (torch.cat([x, to_numbers @ x[self.coordinates.free :]]) for x in (normal, null))
            else:
                normal, null = (pad(x.T, (0, len(rest))).T for x in (normal, null))
            mean, normal = torch.cat([mean, response]), torch.cat([normal, pad(rest.T, (len(mean), 0)).T], 1)
        if not profiled or coefficients is None or (weak := coefficients.weak) is None:
            return Spread(torch.cat([normal, mean], 1), mean[:, :0], null)
        return Spread(torch.cat([normal, mean @ weak.others], 1), mean @ weak.directions, null, Profiles.of(weak))
