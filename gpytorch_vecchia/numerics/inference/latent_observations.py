"""The data as a function of the latent vector."""

from torch import Tensor

from ..latent import Curvature, Design
from .observations import Observations


class LatentObservations:
    """The likelihood of b, with f = mean + Zb, where both include any dense part.

    Values by row have the shape of `mean`: (n,) or (n, c).
    """

    def __init__(self, observations: Observations, mean: Tensor, design: Design) -> None:
        self.rows, self.mean, self.design = observations, mean, design
        if design.pinned is not None:
            self.mean = mean + design.pinned_part().view_as(mean)

    def latent(self, b: Tensor) -> Tensor:
        return self.mean + self.by_row(b)

    def by_row(self, b: Tensor) -> Tensor:
        """Zb."""
        return self.design.matmul(b[:, None]).reshape(self.mean.shape)

    def by_location(self, values: Tensor) -> Tensor:
        """Zᵀ times `values`."""
        return self.design.t_matmul(values.reshape(len(values), -1, 1))[:, 0]

    def pooled(self, weights: Tensor) -> Curvature:
        """ZᵀWZ, given the rows' W."""
        return Curvature(self.design, weights[:, None] if weights.dim() == 1 else weights)

    def derivatives(self, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The score in b, and the rows' curvature and W."""
        score, curvature, weights = self.rows.derivatives(self.latent(b))
        return self.by_location(score), curvature, weights
