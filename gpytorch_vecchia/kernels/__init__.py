"""Kernels that GPyTorch lacks. They work in any GPyTorch model."""

from .anisotropic import AnisotropicKernel
from .group import GroupKernel
from .matern import GeneralMaternKernel
from .spherical import SphericalKernel

__all__ = ["AnisotropicKernel", "GeneralMaternKernel", "GroupKernel", "SphericalKernel"]
