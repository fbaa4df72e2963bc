"""Satterthwaite's degrees of freedom: how well the variance of an estimate is itself known.

With v that variance given the other parameters, g its gradient in them and F their information, they are 2v² / gᵀF⁻¹g.
A variance that has ended at zero was stopped short of a negative estimate, with which a balanced design's exact test
would go on. Its degrees of freedom therefore give that test's critical value, unless that is below the one without it.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

_MOST = 1e6  # More degrees of freedom are as good as infinitely many.


class Freedom(NamedTuple):
    """Given the other parameters, an estimate's error is its loadings times some standard normal numbers.

    Attributes:
        tangents: (parameters, numbers, numbers), the derivatives of those numbers' covariance.
        covariance, pooled: the parameters', with and without the variances that are at zero.
        step: that of Fisher scoring, beyond those bounds.
    """

    tangents: Tensor
    covariance: Tensor
    pooled: Tensor
    step: Tensor

    def turned(self, rotation: Tensor) -> "Freedom":
        """For loadings whose last columns have been multiplied by a `rotation`."""
        whole = torch.block_diag(self.tangents.new_ones(self.tangents.shape[1] - len(rotation)).diag(), rotation)
        return self._replace(tangents=whole.T @ self.tangents @ whole)

    def degrees(self, loadings: Tensor, constant: Tensor | float) -> Tensor:
        """For each row of `loadings`, whose variance also has a `constant` part."""
        variances = loadings.square().sum(1) + constant
        slopes = torch.stack([(loadings @ each * loadings).sum(1) for each in self.tangents], 1) / variances[:, None]
        fewest, most = (
            (2 / (slopes @ each * slopes).sum(1).nan_to_num(0).clamp_min(1 / _MOST)).clamp_min(1).cpu().numpy()
            for each in (self.covariance, self.pooled)
        )
        shrinkage = (1 + slopes @ self.step).nan_to_num(1).clamp(0, 1).sqrt().cpu().numpy()
        critical = np.maximum(special.stdtrit(fewest, 0.975) * shrinkage, special.stdtrit(most, 0.975))
        found = np.where(shrinkage > 0.999, fewest, np.minimum(special.stdtridf(0.975, critical), most))
        return loadings.new_tensor(np.where(found < _MOST, found, np.inf))
