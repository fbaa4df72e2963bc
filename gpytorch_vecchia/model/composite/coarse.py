"""The part of the prior that blocks share, which their objective ignores and its standard errors must not."""

import torch
from torch import Tensor

from ..._errors import renumbered
from ..._warnings import quietly
from ...adapter.terms import features_of
from ...numerics.latent import Pinned
from ..engine import Cache, Engine
from ..engine.data import sampled_rows
from ..prediction import Randomness
from ..prediction.joint import Joint

_FEWEST, _MOST = 5000, 50_000  # Rows


class CoarsePrior:
    """The latent components at about a block's worth of rows, spread over all blocks.

    With white noise z of length `width`, f at any block's rows has the part Φz. Between two blocks, ΦΦᵀ stands for the
    prior covariance.
    """

    @torch.no_grad()
    def __init__(self, engine: Engine, block_size: int, pinned: Pinned | None) -> None:
        rows = sampled_rows(engine.data.size, min(max(block_size, _FEWEST), _MOST))
        with quietly(), renumbered(rows):
            self._predictor = Engine(engine.model, engine.data.part(rows), Cache(held=True, pinned=pinned)).predictor(
                {}
            )
        self._precision = self._predictor.posterior.precision
        self.width = len(self._precision)

    def _joint(self, block: Engine) -> Joint:
        features = features_of(block.whole_prior().lazy_covariance_matrix)
        return Joint(self._predictor.posterior, self._predictor.geometries, features)

    def leading(self, count: int, random: Randomness) -> Tensor:
        """(width, count), orthonormal: about the values of z that move f the most, by a short power iteration."""
        design, axes = self._predictor.posterior.design, random.normal(self.width, min(count, self.width))
        for _ in range(3):
            moves = design.t_matmul(design.matmul(self._precision.inverse_root_matmul(axes)))
            axes = torch.linalg.qr(self._precision.inverse_root_matmul(moves, transposed=True)).Q.contiguous()
        return axes

    def matmul(self, block: Engine, z: Tensor) -> Tensor:
        """Φz, as (n, c, k)."""
        return self._joint(block).by_output(self._precision.inverse_root_matmul(z))

    def t_matmul(self, block: Engine, x: Tensor) -> Tensor:
        """Φᵀx, from (n, c, k)."""
        return self._precision.inverse_root_matmul(self._joint(block).from_outputs(x), transposed=True)


def widened(root: Tensor, between: Tensor) -> Tensor:
    """A root of the sandwich H⁻¹(H + `between`)H⁻¹, given one of H⁻¹.

    That is the covariance of estimates whose loss has the Hessian H, if the blocks' scores covary by `between`.
    """
    eigenvalues, vectors = torch.linalg.eigh(root.T @ between @ root)
    return root @ (vectors * (1 + eigenvalues).clamp_min(0.25).sqrt()) @ vectors.T
