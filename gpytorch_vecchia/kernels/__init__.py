"""Kernels that GPyTorch lacks. They work in any GPyTorch model."""

from .group import GroupKernel

__all__ = ["GroupKernel"]
