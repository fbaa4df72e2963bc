"""The normal distribution of fitted parameters, from the objective's curvature."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...adapter.vectors import restoring
from ...model.coefficients import Coefficients
from ...model.composite.coarse import widened
from ..fitting.problem import Problem
from .curvature import differences
from .degrees import Freedom
from .sandwich import between_blocks
from .spread import Profiles, Spread

_REDUNDANT = 1e-6  # The share of a parameter's curvature that the others must leave unexplained
_FLAT = 0.1  # The most slope and curvature, in the logarithm of the distance from a bound, of a parameter at it
_SADDLE = -0.01  # The least eigenvalue of the Hessian, scaled to a unit diagonal, that noise can explain


class Dependent(NamedTuple):
    """The uncertainty of quantities that depend on the latent values.

    Attributes:
        response: how they move with the coefficients' standard normal numbers.
        rest: a root of their covariance, given all the parameters.
        moves: how they move with each of the `Estimates.steps`. Without it, they follow only the coefficients.
        whitening: the combinations of the first few quantities that are the standard normal numbers behind `rest`.
    """

    response: Tensor
    rest: Tensor
    moves: Tensor | None
    whitening: Tensor


class Estimates:
    """The normal distribution about the present values of the parameters that `problem.constraints` lists.

    The free coordinates come first. Given those, the linear mean has the posterior of its `coefficients`.

    Constrained entries that have run to a bound are held fixed.

    Attributes:
        coordinates: those of the objective. They lack a linear mean that it integrates out.
        whole: the same with that mean.
        centre: the evaluation at the present values.
        evidence: the same with the mean at its values, unless the rows are in blocks.
        root: (free, k), a root of the covariance of the free coordinates.
        slope: the gradient of the loss in those, once the linear mean has followed them.
        gain: what one Newton step would add to the log likelihood. It is infinite at a saddle.
    """

    def __init__(self, problem: Problem) -> None:
        plain, linear, engine = problem.unrestricted(problem.constraints), problem.linear, problem.engine
        self.coordinates = coordinates = problem.coordinates()
        self.whole, free = plain.coordinates() if problem.integration else coordinates, coordinates.free
        with restoring(coordinates.parameters):
            engine.cache.start_for_difference()
            self.centre = centre = problem.evaluate(coordinates, coordinates.start)
            settled = engine.cache.warm_start
            with torch.no_grad():
                self.evidence = centre.evidence and (plain.total().evidence if problem.integration else centre.evidence)
            seen = linear if linear is not None and linear.basis.shape[1] else None
            self.coefficients = Coefficients(seen, engine, self.evidence) if seen or engine.num_shared({}) else None
            engine.cache.warm_start = settled
            rows, follows = differences(problem, coordinates, centre)
        mean_root = (
            rows.new_zeros(0, 0)
            if self.coefficients is None
            else self.coefficients.of_mean(self.coefficients.curvature_root)
        )
        own, across, mean_slope = rows[:, :free], rows[:, :0], centre.gradient[:0]
        if linear is not None and problem.integration is not None:
            follows = linear.coordinates_of(follows.T)
        else:
            across, mean_slope = rows[:, free:] @ mean_root, centre.gradient[free:] @ mean_root
            follows = -mean_root @ across.T
        self._following = torch.cat([torch.diag(rows.new_ones(free)), follows])
        self.slope = centre.gradient[:free] - across @ mean_slope
        constrained = [problem.constraints[p] is not None for p in coordinates.parameters for _ in range(p.numel())]
        flat = (own.diagonal().abs() < _FLAT) & (centre.gradient[:free].abs() < _FLAT)
        self._hessian, self._sizes = own - across @ across.T, own.diagonal().abs().sqrt().clamp_min(1e-100)
        eigenvalues, axes = self._axes(~(flat & flat.new_tensor(constrained[:free])))
        curved = eigenvalues > _REDUNDANT
        gain = ((self.slope @ axes).square() / eigenvalues.clamp_min(1e-3)).sum() + mean_slope.square().sum()
        self.gain = torch.inf if bool((eigenvalues < _SADDLE).any()) else float(gain) / 2
        self.root, self._null = axes[:, curved] * eigenvalues[curved].rsqrt(), axes[:, ~curved]
        shared = engine.shared_prior() if self.coefficients is None else self.coefficients.coarse
        self._between = None if shared is None or not free else between_blocks(problem, coordinates, shared)
        self.root = self._widened(self.root)

    def _axes(self, moving: Tensor) -> tuple[Tensor, Tensor]:
        """The Hessian's eigenvalues and axes, scaled to a unit diagonal before the linear mean takes its share."""
        units = self._sizes.reciprocal().diag()[:, moving]
        eigenvalues, vectors = torch.linalg.eigh(units.T @ self._hessian @ units)
        return eigenvalues, units @ vectors

    def _widened(self, root: Tensor) -> Tensor:
        return root if self._between is None or not root.shape[1] else widened(root, self._between)

    def strictly(self) -> "Estimates":
        """The same with nothing held fixed, or an error unless the Hessian is positive definite."""
        eigenvalues, axes = self._axes(torch.ones_like(self._sizes, dtype=torch.bool))
        if not bool((eigenvalues > _REDUNDANT).all()):
            raise ValueError(
                "The objective is not at a strict maximum, so there are no standard errors. Call fit first, and freeze "
                "parameters that are redundant or that have run to a bound."
            )
        result = copy.copy(self)
        result.root, result._null = self._widened(axes * eigenvalues.rsqrt()), axes[:, :0]
        return result

    @property
    def steps(self) -> Tensor:
        """`root` in all the `coordinates`, with any linear mean among them following."""
        return (self._following @ self.root)[: len(self.coordinates.start)]

    def spread(self, profiled: bool = True, further: Dependent | None = None, freedom: Freedom | None = None) -> Spread:
        """Of the coordinates.

        Args:
            profiled: whether weak directions of the coefficients are to follow their likelihood.
            further: more rows, to go below.
        """
        normal, null, coefficients = self._following @ self.root, self._following @ self._null, self.coefficients
        mean = (
            normal[:, :0]
            if coefficients is None
            else pad(coefficients.of_mean(coefficients.root).T, (self.coordinates.free, 0)).T
        )
        if further is not None:
            response, rest, moves, _ = further
            if coefficients is not None:  # The latent values make up for the coefficients, whatever moves those.
                to_numbers = response @ torch.linalg.pinv(coefficients.of_mean(coefficients.root), rtol=0)
                normal, null = (torch.cat([x, to_numbers @ x[self.coordinates.free :]]) for x in (normal, null))
            else:
                normal, null = (pad(x.T, (0, len(rest))).T for x in (normal, null))
            if moves is not None:
                normal[len(mean) :] = moves
            mean, normal = torch.cat([mean, response]), torch.cat([normal, pad(rest.T, (len(mean), 0)).T], 1)
        if not profiled or coefficients is None or (weak := coefficients.weak) is None:
            return Spread(torch.cat([normal, mean], 1), mean[:, :0], null, freedom=freedom)
        freedom = freedom and freedom.turned(torch.cat([weak.others, weak.directions], 1))
        normal = torch.cat([normal, mean @ weak.others], 1)
        return Spread(normal, mean @ weak.directions, null, Profiles.of(weak), freedom=freedom)
