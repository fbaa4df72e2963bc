"""The normal posterior that the sites imply, as a smoother of values by row."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...likelihoods.row_weights import weighted
from ..latent import Design
from ..solvers.accuracy import Accuracy
from ..solvers.whole import System
from .sites import Sites


class Approximation(NamedTuple):
    """The sites act as Gaussian data with covariance C = ZQ⁻¹Zᵀ + W⁻¹, and `system` is A = Q + ZᵀWZ.

    Here Z and Q include the dense part.

    Values by row are (n, c, k), and latent vectors (N, k).
    """

    design: Design
    mode: Tensor
    sites: Sites
    system: System

    @torch.no_grad()
    def smooth(
        self, rows: Tensor, tolerance: float, shifts: Tensor | float = 0.0, start: Tensor | None = None
    ) -> Tensor:
        """A⁻¹Zᵀ(WX − `shifts`) for X given by `rows`: the latent vector that X as data would give.

        The `tolerance` is relative to the error of any `start`.
        """
        pull = self.design.t_matmul(weighted(self.sites.weights, rows) - shifts)
        if start is None:
            return self.system.solve(pull, tolerance, 1000).solution
        left = pull - self.system.matmul(start)
        return start + self.system.solve(left, tolerance, 1000).solution

    @torch.no_grad()
    def information(self, rows: Tensor, smooth: Tensor, shifts: Tensor | float = 0.0) -> Tensor:
        """XᵀC⁻¹X, given X by `rows` and its `smooth`.

        In this form the error of `smooth` enters only to second order, and the result stays positive. With `shifts` V,
        X stands for `rows` − W⁻¹V, and the symmetric part of the result lacks the term VᵀW⁻¹V.
        """
        rest = rows - self.design.matmul(smooth)
        own = rest.flatten(0, 1).T @ (weighted(self.sites.weights, rest) - 2 * shifts).flatten(0, 1)
        return own + smooth.T @ self.system.precision.matmul(smooth)

    @torch.no_grad()
    def precision_matmul(self, rows: Tensor, smooth: Tensor) -> Tensor:
        """C⁻¹X, by row."""
        return weighted(self.sites.weights, rows - self.design.matmul(smooth))

    def for_draws(self, accuracy: Accuracy, of_parts: bool = False) -> Accuracy:
        """Components that can stand in for each other settle last, and only their sum can do without that."""
        return replace(accuracy, tolerance=accuracy.probe_tolerance(len(self.system)) / (30 if of_parts else 1))

    def draws(self, accuracy: Accuracy, noise: Callable[[int], Tensor]) -> Tensor:
        """Of the latent vector about its mean, as `posterior_draws` gives them."""
        return self.system.draws(self.for_draws(accuracy), noise)
