"""Coordinates in which near points are those that a kernel correlates."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from gpytorch import kernels
from torch import Tensor

from ..kernels.areal import IntrinsicKernel
from ..kernels.series import AutoregressiveKernel
from ..kernels.transformed import TransformedKernel
from .copies import frozen_double, original, shadow
from .terms import Leaf, active, behaves_as

_GLOBAL_KERNELS = (kernels.LinearKernel, kernels.PolynomialKernel, kernels.ConstantKernel)
_TASK_AXES = 8


class Inner(NamedTuple):
    """A kernel that reads `columns` of the features through `wrappers`, the outermost first."""

    kernel: kernels.Kernel
    columns: list[int]
    wrappers: tuple[TransformedKernel, ...]

    def transform(self, points: Tensor) -> Tensor:
        """What the kernel sees of its columns."""
        for wrapper in self.wrappers:
            points = wrapper.transform(points)
        return points


def unwrapped(kernel: kernels.Kernel, columns: Sequence[int], wrappers: tuple[TransformedKernel, ...] = ()) -> Inner:
    """The kernel inside any transformations of the coordinates."""
    while behaves_as(kernel, TransformedKernel):
        kernel, wrappers = kernel.base_kernel, (*wrappers, kernel)
    return Inner(kernel, list(columns), wrappers)


def _inside(
    kernel: kernels.Kernel, columns: tuple[int, ...], wrappers: tuple[TransformedKernel, ...] = ()
) -> Iterator[Inner]:
    inner = unwrapped(kernel, columns, wrappers)
    if isinstance(inner.kernel, kernels.ScaleKernel):  # It takes over its base's `active_dims`.
        yield from _inside(inner.kernel.base_kernel, columns, inner.wrappers)
    elif isinstance(inner.kernel, kernels.AdditiveKernel | kernels.ProductKernel):
        for part in inner.kernel.kernels:
            yield from _inside(part, active(part, columns), inner.wrappers)
    else:
        yield inner


def inner_parts(leaves: Sequence[Leaf]) -> Iterator[Inner]:
    """The kernels inside any scalings, sums, products and transformations that are left."""
    for leaf in leaves:
        yield from _inside(leaf.kernel, leaf.columns)


def inner_kernels(leaves: Sequence[Leaf]) -> Iterator[tuple[kernels.Kernel, list[int]]]:
    """The same, each with only the columns that it depends on."""
    return ((inner.kernel, inner.columns) for inner in inner_parts(leaves))


def canonical(features: Tensor, leaves: Sequence[Leaf]) -> Tensor:
    """The features with one spelling for each place, in the columns on which all the kernels agree about that."""
    parts = list(inner_parts(leaves))
    views = [(inner.columns, inner.wrappers and type(original(inner.wrappers[0]))) for inner in parts]
    for inner, view in zip(parts, views, strict=True):
        if inner.wrappers and all(other == view or set(other[0]).isdisjoint(inner.columns) for other in views):
            features = features.clone()
            features[:, inner.columns] = inner.wrappers[0].canonical(features[:, inner.columns])
    return features


def _task_coordinates(kernel: kernels.IndexKernel) -> Tensor:
    """Points whose squared distances are 2 (1 − correlation), as they are for an RBF kernel at short range."""
    covariance = kernel.covar_matrix.to_dense().double()
    deviations = covariance.diagonal().sqrt()
    eigenvalues, vectors = torch.linalg.eigh(covariance / deviations / deviations[:, None])
    return (vectors * eigenvalues.clamp_min(0).sqrt())[:, -_TASK_AXES:]


def _extended(features: Tensor, parts: Sequence[Inner]) -> Tensor:
    further = [inner.transform(features[:, inner.columns]) for inner in parts]
    return torch.cat([features, *further], 1) if further else features


class KernelMetric:
    """Maps features to search coordinates, from the kernel's present parameters.

    Each column is divided by its lengthscale, and columns that several kernels read add up in quadrature. A periodic
    kernel wraps its columns round a circle, an index kernel places tasks by their correlation, and an areal one draws
    a map. Linear, polynomial and constant kernels have no notion of nearness and are left out. Any other kernel's
    columns are divided by their spread. Transformed coordinates count as further columns.

    Attributes:
        used: a mask of the columns that the kernel reads. Rows that agree in them share a location.
    """

    @torch.no_grad()
    def __init__(self, features: Tensor, leaves: Sequence[Leaf]) -> None:
        self.used = features.new_zeros(features.shape[1], dtype=torch.bool)
        self._circles: list[tuple[list[int], Tensor, Tensor]] = []
        self._tasks: list[tuple[int, Tensor]] = []
        self._transformed: list[Inner] = []
        places: dict[tuple, list[int]] = {}
        readers = []
        for inner in inner_parts(leaves):
            self.used[inner.columns] |= not isinstance(inner.kernel, kernels.ConstantKernel)
            key = *inner.wrappers, *inner.columns
            if inner.wrappers and key not in places:
                frozen = tuple(shadow(wrapper, frozen_double) for wrapper in inner.wrappers)
                self._transformed.append(inner._replace(wrappers=frozen))
                start, features = features.shape[1], _extended(features, self._transformed[-1:])
                places[key] = list(range(start, features.shape[1]))
            readers.append((inner.kernel, places.get(key, inner.columns)))
        squares = features.new_zeros(features.shape[1])
        for kernel, columns in readers:
            if isinstance(kernel, kernels.PeriodicKernel):
                frequency = 2 * math.pi / kernel.period_length.double().flatten()
                self._circles.append((columns, frequency, kernel.lengthscale.double().flatten().rsqrt()))
            elif isinstance(kernel, kernels.IndexKernel):
                self._tasks.append((columns[0], _task_coordinates(kernel)))
            elif isinstance(kernel, IntrinsicKernel):
                self._tasks.append((columns[0], torch.from_numpy(kernel.graph.coordinates).to(features)))
            elif isinstance(kernel, AutoregressiveKernel):
                squares[columns] += kernel.decay.double().flatten().square()
            elif kernel.has_lengthscale and kernel.lengthscale.numel() in (1, len(columns)):
                squares[columns] += kernel.lengthscale.double().flatten() ** -2
            elif not isinstance(kernel, _GLOBAL_KERNELS):
                squares[columns] += 1 / features[:, columns].var(0, correction=0).sum().clamp_min(1e-100)
        if not (self._circles or self._tasks or squares.any()):
            squares[: len(self.used)] += self.used if self.used.any() else 1
        self._axes = squares.nonzero()[:, 0]
        # With the largest scale at one, an isotropic kernel's coordinates, ties included, ignore its lengthscale.
        self._unit = squares.max().sqrt() if len(self._axes) else squares.new_ones(())
        self._scales = squares[self._axes].sqrt() / self._unit

    @torch.no_grad()
    def __call__(self, features: Tensor) -> Tensor:
        features = _extended(features, self._transformed)
        parts = [features[:, self._axes] * self._scales]
        for columns, frequency, radius in self._circles:
            angle = features[:, columns] * frequency
            parts += [angle.cos() * radius / self._unit, angle.sin() * radius / self._unit]
        parts += [
            table[features[:, column].long().clamp(0, len(table) - 1)] / self._unit for column, table in self._tasks
        ]
        return torch.cat(parts, 1)
