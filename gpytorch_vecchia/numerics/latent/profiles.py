"""Recognising the kernels that are a known function of a scaled distance."""

import math

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from ...adapter.copies import original
from ...adapter.metric import unwrapped
from ...adapter.terms import behaves_as
from ...backends.protocol import Profile
from ...kernels import GeneralMaternKernel
from ...kernels.piecewise import FIRST
from .covariance import Covariance
from .structure import is_group

_MATERN = {0.5: Profile(False), 1.5: Profile(False, 1.0), 2.5: Profile(False, 1.0, 1 / 3)}
_FARTHEST = 1e100  # Its square is finite.
_LEAST_LEVEL, _LEVEL_SCALE = 1e-20, 1e50  # Distinct levels then differ by more than 1e13.


def _profile(kernel: Kernel) -> tuple[Profile, float] | None:
    """With the factor on the distance in lengthscales."""
    own = original(kernel)
    if type(own).covar_dist is not Kernel.covar_dist or {"forward", "covar_dist"} & vars(own).keys():
        return None
    if behaves_as(kernel, RBFKernel):
        return Profile(True), math.sqrt(0.5)
    if behaves_as(kernel, MaternKernel) and kernel.nu in _MATERN:
        return _MATERN[kernel.nu], math.sqrt(2 * kernel.nu)
    if behaves_as(kernel, GeneralMaternKernel) and not (kernel.learn_nu and kernel.nu.requires_grad):
        table = kernel.table().squeeze()
        if table.dim() == 2 and bool(table.sum().isfinite()):
            return Profile(False, first=FIRST, table=table), 1.0
    return None


def radial_form(covariance: Covariance, points: Tensor) -> tuple[Profile, Tensor, Tensor] | None:
    """The profile, the coordinates that it reads and their scales. None unless the kernel has that form.

    A `GroupKernel` among the factors adds axes on which any two levels are so far apart that the profile is zero.
    """
    fields = [leaf for leaf in covariance.leaves if not is_group(leaf)]
    if not covariance.is_product or len(fields) != 1:
        return None
    inner = unwrapped(fields[0].kernel, fields[0].columns)
    if any(fields[0].options.values()) or (known := _profile(inner.kernel)) is None:
        return None
    coordinates = inner.transform(covariance.read_by(fields[0], points))
    if inner.kernel.lengthscale.numel() not in (1, coordinates.shape[1]):
        return None
    scales = (known[1] / inner.kernel.lengthscale.flatten()).expand(coordinates.shape[1])
    for leaf in filter(is_group, covariance.leaves):
        levels = covariance.read_by(leaf, points.detach())
        if bool(((levels != 0) & (levels.abs() < _LEAST_LEVEL)).any()):
            return None
        coordinates = torch.cat([coordinates, levels], 1)
        scales = torch.cat([scales, scales.new_full(levels.shape[1:], _LEVEL_SCALE)])
    reach = torch.stack(coordinates.detach().aminmax()).abs().max() * scales.detach().max()
    return (known[0], coordinates.contiguous(), scales) if bool((reach < _FARTHEST) & (scales > 0).all()) else None
