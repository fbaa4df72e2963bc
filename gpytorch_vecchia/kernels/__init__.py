"""Kernels that GPyTorch lacks. They work in any GPyTorch model."""

from .anisotropic import AnisotropicKernel
from .areal import ArealKernel
from .group import GroupKernel
from .matern import GeneralMaternKernel
from .spherical import SphericalKernel

__all__ = ["AnisotropicKernel", "ArealKernel", "GeneralMaternKernel", "GroupKernel", "SphericalKernel"]
