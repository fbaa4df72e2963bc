"""An areal term sums to zero, but Vecchia's factor lets its level drift. Tables take that drift out again.

Where the fixed effects span the level, the drift moves no prediction and no restricted likelihood. It would widen their
errors, and lower the likelihood itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.areal import IntrinsicKernel
from ..numerics.inference import Approximation
from ..numerics.latent import Design, Precision
from .centring import Centring, constants


class Drift(NamedTuple):
    """Of the k levels of a `Centring`.

    Attributes:
        means: (N, k), the functionals that give them, with an equal weight for each area that has data.
        covariance: theirs under the factor.
        exact: (k,), their variances without it. They are zero if all areas have data.
    """

    means: Tensor
    covariance: Tensor
    exact: Tensor

    @property
    def excess(self) -> Tensor:
        """The functionals, scaled so that what they leave of each level has its exact variance."""
        return self.means * (1 - (self.exact / self.covariance.diagonal()).clamp(0, 1).sqrt())

    def log_ratio(self, posterior: Approximation) -> Tensor:
        """What the log likelihood gains from the pseudo-observations of zero that give the levels those variances."""
        precisions = (1 / self.exact - 1 / self.covariance.diagonal()).clamp_min(0)
        after = self.means.T @ posterior.system.solve(self.means, 1e-8, 1000).solution
        first, second = (
            torch.logdet(precisions * own + torch.ones_like(precisions).diag()) for own in (self.covariance, after)
        )
        return (first - second) / 2


def drift_of(design: Design, precision: Precision, x: Tensor, output: int, centring: Centring) -> Drift | None:
    """None if the term's prior is exact. `x` holds the design's encoded rows."""
    own = (
        (k, leaf)
        for k, each in enumerate(design.components)
        for leaf in each.covariance.leaves
        if each.terms[0].summand == centring.summand
        and each.support[output]
        and isinstance(leaf.kernel, IntrinsicKernel)
    )
    if precision.sparse is None:
        return None
    (k, leaf), layout = next(own), design.layout
    component, rows = design.components[k], layout.graphs[k].rows
    functions = constants(centring.levels, [], x[rows])
    weights = functions @ torch.linalg.pinv(functions.T @ functions, rtol=1e-10, hermitian=True)
    means = x.new_zeros(len(precision), weights.shape[1])
    means[layout.spans[k]] = weights
    features, others = design.structure.features[rows], sorted({*component.covariance.columns} - {*leaf.columns})
    copies = torch.cat([features[:, others], features[:, :1] * 0], 1).unique(dim=0, return_inverse=True)[1]
    exact = leaf.kernel.variances_of_sums(features[:, leaf.columns[0]], copies, weights) * component.scale_or_one
    return Drift(means, means.T @ precision.solve(means), exact)
