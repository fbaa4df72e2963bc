"""The latent distribution at each point by itself."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor
from torch.distributions import Normal
from torch.utils.checkpoint import checkpoint

from ...adapter.insides import is_interleaved
from ..semidefinite import positive_part

NUM_NODES = 2048
_ENTRIES_AT_ONCE = 2**20


def scalar_latent(mean: Tensor, variance: Tensor) -> Normal:
    """In float64, and wide enough for quadrature nodes to be told apart."""
    loc = mean.double()
    return Normal(loc, variance.double().clamp_min(1e-100).sqrt().maximum(1e-9 * loc.abs()), validate_args=False)


def point_covariances(latent: MultitaskMultivariateNormal) -> Tensor:
    """(..., q, c, c): the covariance of each point's outputs. The whole covariance is never formed."""
    covariance, (q, c) = latent.lazy_covariance_matrix, latent.event_shape
    if hasattr(covariance, "point_covariances"):
        return covariance.point_covariances()
    index = torch.arange(q * c, device=latent.loc.device)
    index = index.view(q, c) if is_interleaved(latent) else index.view(c, q).mT
    rows, columns = (each.flatten() for each in torch.broadcast_tensors(index[:, :, None], index[:, None, :]))
    return covariance[..., rows, columns].unflatten(-1, (q, c, c))


def square_root(covariances: Tensor) -> Tensor:
    """Cholesky factors. The matrices may be singular, or indefinite from rounding or from simulation."""
    eye = torch.eye(covariances.shape[-1], dtype=covariances.dtype, device=covariances.device)
    jitter = (1e-12 * covariances.detach().abs().amax((-2, -1), keepdim=True) + 1e-100) * eye
    root, failures = torch.linalg.cholesky_ex(covariances + jitter)
    return torch.linalg.cholesky_ex(positive_part(covariances) + jitter).L if bool(failures.any()) else root


@lru_cache(maxsize=16)
def normal_nodes(outputs: int, count: int = NUM_NODES) -> Tensor:
    """(count, c): scrambled Sobol points and their mirror images, made standard normal to the second moment."""
    with torch.inference_mode(False), torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(outputs, scramble=True, seed=0).draw(count // 2, dtype=torch.float64)
        half = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
        half = torch.linalg.solve_triangular(torch.linalg.cholesky(half.mT @ half / len(half)), half.mT, upper=False).mT
        return torch.cat([half, -half])


def shifted(loc: Tensor, root: Tensor, z: Tensor) -> Tensor:
    """(s, ..., q, c): loc + root z at every point, for each of the s rows of z."""
    return loc + (z @ root.flatten(0, -2).mT).view(len(z), *root.shape[:-1])


class Points:
    """A multi-output prediction, point by point. The covariances are computed only when they are needed."""

    def __init__(self, latent: MultitaskMultivariateNormal) -> None:
        self.latent, self.loc = latent, latent.mean.double()

    @cached_property
    def variance(self) -> Tensor:
        return self.latent.variance.double()

    @cached_property
    def covariances(self) -> Tensor:
        return point_covariances(self.latent).double().expand(*self.loc.shape, -1)

    @cached_property
    def root(self) -> Tensor:
        return square_root(self.covariances)

    def sample(self, sample_shape: Any) -> Tensor:
        z = torch.randn(*sample_shape, *self.loc.shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + torch.einsum("...ij,...j->...i", self.root, z)

    def over_nodes(self, function: Callable[[Tensor], Tensor]) -> Iterator[Tensor]:
        """`function` of a few standard normal nodes at a time. The backward pass repeats it, and so stores little."""
        nodes = normal_nodes(self.loc.shape[-1]).to(self.loc.device)
        tracked = torch.is_grad_enabled() and (self.loc.requires_grad or self.covariances.requires_grad)
        for z in nodes.split(max(1, _ENTRIES_AT_ONCE // max(1, self.loc.numel()))):
            yield checkpoint(function, z, use_reentrant=False, preserve_rng_state=False) if tracked else function(z)

    def average(self, function: Callable[[Tensor], Tensor], root: Tensor | None = None) -> Tensor:
        """The expectation of `function(f)`, which keeps the leading dimension of f. `root` replaces the points' own."""
        factor = (self.root if root is None else root).contiguous()
        sums = self.over_nodes(lambda z: function(shifted(self.loc, factor, z)).sum(0))
        return sum(sums, self.loc.new_zeros(())) / NUM_NODES
