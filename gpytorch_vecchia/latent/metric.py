"""Coordinates in which near points are those that a kernel correlates."""

import math
from collections.abc import Iterator, Sequence

import torch
from gpytorch import kernels
from torch import Tensor

from .terms import Leaf, active

_GLOBAL_KERNELS = (kernels.LinearKernel, kernels.PolynomialKernel, kernels.ConstantKernel)
_TASK_AXES = 8


def _inside(kernel: kernels.Kernel, columns: tuple[int, ...]) -> Iterator[tuple[kernels.Kernel, list[int]]]:
    if isinstance(kernel, kernels.ScaleKernel):  # It takes over its base's `active_dims`.
        yield from _inside(kernel.base_kernel, columns)
    elif isinstance(kernel, kernels.AdditiveKernel | kernels.ProductKernel):
        for part in kernel.kernels:
            yield from _inside(part, active(part, columns))
    else:
        yield kernel, list(columns)


def inner_kernels(leaves: Sequence[Leaf]) -> Iterator[tuple[kernels.Kernel, list[int]]]:
    """The kernels inside any scalings, sums and products that are left, each with the columns that it reads."""
    for leaf in leaves:
        yield from _inside(leaf.kernel, leaf.columns)


def _task_coordinates(kernel: kernels.IndexKernel) -> Tensor:
    """Points whose squared distances are 2 (1 − correlation), as they are for an RBF kernel at short range."""
    covariance = kernel.covar_matrix.to_dense().double()
    deviations = covariance.diagonal().sqrt()
    eigenvalues, vectors = torch.linalg.eigh(covariance / deviations / deviations[:, None])
    return (vectors * eigenvalues.clamp_min(0).sqrt())[:, -_TASK_AXES:]


class KernelMetric:
    """Maps features to search coordinates, from the kernel's present parameters.

    Each column is divided by its lengthscale, and columns that several kernels read add up in quadrature. A periodic
    kernel wraps its columns round a circle, and an index kernel places tasks by their correlation. Linear, polynomial
    and constant kernels have no notion of nearness and are left out. Any other kernel's columns are divided by their
    spread.

    Attributes:
        used: a mask of the columns that the kernel reads. Rows that agree in them share a location.
    """

    @torch.no_grad()
    def __init__(self, features: Tensor, leaves: Sequence[Leaf]) -> None:
        self.used = features.new_zeros(features.shape[1], dtype=torch.bool)
        self._circles: list[tuple[list[int], Tensor, Tensor]] = []
        self._tasks: list[tuple[int, Tensor]] = []
        squares = features.new_zeros(features.shape[1])
        for kernel, columns in inner_kernels(leaves):
            self.used[columns] |= not isinstance(kernel, kernels.ConstantKernel)
            if isinstance(kernel, kernels.PeriodicKernel):
                frequency = 2 * math.pi / kernel.period_length.double().flatten()
                self._circles.append((columns, frequency, kernel.lengthscale.double().flatten().rsqrt()))
            elif isinstance(kernel, kernels.IndexKernel):
                self._tasks.append((columns[0], _task_coordinates(kernel)))
            elif kernel.has_lengthscale and kernel.lengthscale.numel() in (1, len(columns)):
                squares[columns] += kernel.lengthscale.double().flatten() ** -2
            elif not isinstance(kernel, _GLOBAL_KERNELS):
                squares[columns] += 1 / features[:, columns].var(0, correction=0).sum().clamp_min(1e-100)
        if not (self._circles or self._tasks or squares.any()):
            squares += self.used if self.used.any() else 1
        self._axes = squares.nonzero()[:, 0]
        # With the largest scale at one, an isotropic kernel's coordinates, ties included, ignore its lengthscale.
        self._unit = squares.max().sqrt() if len(self._axes) else squares.new_ones(())
        self._scales = squares[self._axes].sqrt() / self._unit

    @torch.no_grad()
    def __call__(self, features: Tensor) -> Tensor:
        parts = [features[:, self._axes] * self._scales]
        for columns, frequency, radius in self._circles:
            angle = features[:, columns] * frequency
            parts += [angle.cos() * radius / self._unit, angle.sin() * radius / self._unit]
        parts += [table[features[:, column].long()] / self._unit for column, table in self._tasks]
        return torch.cat(parts, 1)
