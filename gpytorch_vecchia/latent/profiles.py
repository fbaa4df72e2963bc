"""Recognising the kernels that are a known function of a scaled distance."""

import math

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from .._shadow import original
from ..backends.protocol import Profile
from .covariance import Covariance
from .terms import behaves_as

_MATERN = {0.5: Profile(False), 1.5: Profile(False, 1.0), 2.5: Profile(False, 1.0, 1 / 3)}
_FARTHEST = 1e100  # Its square is finite.


def _profile(kernel: Kernel) -> tuple[Profile, float] | None:
    """With the factor on the distance in lengthscales."""
    own = original(kernel)
    if type(own).covar_dist is not Kernel.covar_dist or {"forward", "covar_dist"} & vars(own).keys():
        return None
    if behaves_as(kernel, RBFKernel):
        return Profile(True), math.sqrt(0.5)
    if behaves_as(kernel, MaternKernel) and kernel.nu in _MATERN:
        return _MATERN[kernel.nu], math.sqrt(2 * kernel.nu)
    return None


def radial_form(covariance: Covariance, points: Tensor) -> tuple[Profile, Tensor, Tensor] | None:
    """The profile, the columns that it reads and their scales. None unless only the scales need a gradient."""
    leaf = covariance.sole_leaf
    if leaf is None or any(leaf.options.values()) or (points.requires_grad and torch.is_grad_enabled()):
        return None
    if (known := _profile(leaf.kernel)) is None or leaf.kernel.lengthscale.numel() not in (1, len(leaf.columns)):
        return None
    scales = (known[1] / leaf.kernel.lengthscale.flatten()).expand(len(leaf.columns))
    points = covariance.read_by(leaf, points.detach()).contiguous()
    reach = torch.stack(points.aminmax()).abs().max() * scales.detach().max()
    return (known[0], points, scales) if bool((reach < _FARTHEST) & (scales > 0).all()) else None
