"""Recognising the kernels that are a known function of a scaled distance."""

import math

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from ...adapter.copies import original
from ...adapter.metric import unwrapped
from ...adapter.terms import Leaf, behaves_as
from ...backends.protocol import Profile
from ...kernels import GeneralMaternKernel
from ...kernels.piecewise import FIRST
from ...kernels.series import AutoregressiveKernel
from .covariance import Covariance
from .structure import is_group

_MATERN = {0.5: Profile(False), 1.5: Profile(False, 1.0), 2.5: Profile(False, 1.0, 1 / 3)}
_FARTHEST = 1e100  # Its square is finite.
_LEAST_LEVEL, _LEVEL_SCALE = 1e-20, 1e50  # Distinct levels then differ by more than 1e13.

Form = tuple[Profile, Tensor, Tensor]  # With the coordinates that it reads, and their scales


def _profile(kernel: Kernel) -> tuple[Profile, Tensor] | None:
    """With the factor on the distance, or one for each axis."""
    own = original(kernel)
    if type(own).covar_dist is not Kernel.covar_dist or {"forward", "covar_dist"} & vars(own).keys():
        return None
    if behaves_as(kernel, RBFKernel):
        return Profile(True), math.sqrt(0.5) / kernel.lengthscale
    if behaves_as(kernel, MaternKernel) and kernel.nu in _MATERN:
        return _MATERN[kernel.nu], math.sqrt(2 * kernel.nu) / kernel.lengthscale
    if behaves_as(kernel, AutoregressiveKernel) and bool((kernel.rho > 0).all()):
        return _MATERN[0.5], -kernel.rho.log() / kernel.step
    if behaves_as(kernel, GeneralMaternKernel) and not (kernel.learn_nu and kernel.nu.requires_grad):
        table = kernel.table().squeeze()
        if table.dim() == 2 and bool(table.sum().isfinite()):
            return Profile(False, first=FIRST, table=table), 1 / kernel.lengthscale
    return None


def _factor(covariance: Covariance, leaf: Leaf, points: Tensor) -> Form | None:
    inner = unwrapped(leaf.kernel, leaf.columns)
    if any(leaf.options.values()) or (known := _profile(inner.kernel)) is None:
        return None
    coordinates = inner.transform(covariance.read_by(leaf, points))
    if known[1].numel() not in (1, coordinates.shape[1]):
        return None
    return known[0], coordinates, known[1].flatten().expand(coordinates.shape[1])


def _may_be_time(form: Form) -> bool:
    return form[0].table is None and len(form[2]) == 1


def radial_form(covariance: Covariance, points: Tensor) -> Form | None:
    """None unless the kernel is a profile, or the product of two of which one reads a single column.

    A `GroupKernel` among the factors adds axes on which any two levels are so far apart that the profile is zero.
    """
    fields = [leaf for leaf in covariance.leaves if not is_group(leaf)]
    if not covariance.is_product or len(fields) not in (1, 2):
        return None
    forms = sorted(filter(None, (_factor(covariance, leaf, points) for leaf in fields)), key=_may_be_time)
    if len(forms) < len(fields) or not all(map(_may_be_time, forms[1:])):
        return None
    profile, coordinates, scales = forms[0]
    for leaf in filter(is_group, covariance.leaves):
        levels = covariance.read_by(leaf, points.detach())
        if bool(((levels != 0) & (levels.abs() < _LEAST_LEVEL)).any()):
            return None
        coordinates = torch.cat([coordinates, levels], 1)
        scales = torch.cat([scales, scales.new_full(levels.shape[1:], _LEVEL_SCALE)])
    for in_time, times, rate in forms[1:]:
        profile = profile._replace(in_time=in_time)
        coordinates, scales = torch.cat([coordinates, times], 1), torch.cat([scales, rate])
    reach = torch.stack(coordinates.detach().aminmax()).abs().max() * scales.detach().max()
    return (profile, coordinates.contiguous(), scales) if bool((reach < _FARTHEST) & (scales > 0).all()) else None
