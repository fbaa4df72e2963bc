"""The uncertainty of the mean's linear coefficients, and how the latent values make up for a change in them."""

import torch
from torch import Tensor

from .._warnings import warn_numerical
from ..fitting.linear_mean import LinearMean, weighted
from ..fitting.problem import Problem
from ..fitting.vectors import assign
from ..model import Engine, VecchiaGP
from ..objective import EPMarginalLogLikelihood, LaplaceMarginalLogLikelihood
from ..prediction import Posterior
from .copies import scratch_copy
from .randomness import solve


class Coefficients:
    """For p standard normal numbers z, the mean moves by ``design(x) @ z`` and the latent vector by ``response @ z``.

    That is their joint normal posterior about the present values, with a flat prior unless the model has another.
    """

    def __init__(self, engine: Engine, linear: LinearMean, posterior: Posterior) -> None:
        self._engine, self._linear, self._values = engine, linear, linear.values
        weights = posterior.row_sites.weights
        design = (linear.design @ linear.basis).view(len(weights), -1, linear.basis.shape[1])
        smooth = solve(posterior, engine.model.solver.accuracy, posterior.design.t_matmul(weighted(weights, design)))
        rest = design - posterior.design.matmul(smooth)
        information = rest.flatten(0, 1).T @ weighted(weights, rest).flatten(0, 1)
        information = information + smooth.T @ posterior.precision.matmul(smooth) + linear.prior_information
        eigenvalues, vectors = torch.linalg.eigh(information)
        self._root = vectors * eigenvalues.clamp_min(1e-12 * eigenvalues[-1] + 1e-100).rsqrt()
        self.response = -smooth @ self._root

    @classmethod
    def find(cls, model: VecchiaGP, posterior: Posterior) -> "Coefficients | None":
        """None unless the mean has trainable parameters and is linear in them."""
        with torch.inference_mode(False), torch.enable_grad():
            engine = Engine(scratch_copy(model))
            kind = EPMarginalLogLikelihood if engine.inference == "ep" else LaplaceMarginalLogLikelihood
            linear = Problem(kind(engine.model.likelihood, engine.model)).linear
        return None if linear is None or not linear.basis.shape[1] else cls(engine, linear, posterior)

    def design(self, inputs: tuple[Tensor, ...]) -> Tensor:
        """(q, c, p)."""

        def mean_at(values: Tensor) -> Tensor:
            assign(self._linear.parameters, values)
            return self._engine.prior(*inputs).mean.to(torch.float64, copy=True).reshape(len(inputs[0]), -1)

        centre, unseen = mean_at(self._values), self._linear.unidentified & ~self._linear.design.any(0)
        if bool(unseen.any()) and not torch.equal(mean_at(self._values + unseen), centre):
            warn_numerical(
                "Some points depend on a coefficient of the mean that no training row does, such as a new year's. It "
                "is held at an arbitrary value, so their totals mean little. Give it a prior, or use a GroupKernel."
            )
        return torch.stack([mean_at(self._values + step) - centre for step in self._linear.basis.T], -1) @ self._root
