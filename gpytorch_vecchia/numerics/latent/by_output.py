"""A small model's U where each output has components of its own, so that U is block diagonal."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .structure import Component, Structure


def count_apart(components: Sequence[Component], outputs: int) -> int:
    """How many each output has, if they come in runs that hold one of a kind for each output in turn. Else zero."""
    mixings = [each.terms[0].mixing for each in components]
    if outputs == 1 or [each and each.source for each in mixings] != [*range(outputs)] * (len(mixings) // outputs):
        return 0
    is_even = all(each.signature == components[k - k % outputs].signature for k, each in enumerate(components))
    return is_even * len(components) // outputs


def fits_by_output(structure: Structure) -> bool:
    """Whether a small model of this structure has such a U, unless coefficients are integrated out."""
    order = {signature: k for k, signature in enumerate(structure.signatures)}
    components = sorted(structure.components, key=lambda each: order[each.signature])
    return not structure.dense_terms and count_apart(components, structure.outputs) > 0


class Run(NamedTuple):
    """One component of each output. The (c,) `deviations` scale a (n, k) root that all share, or (c, n, k) roots."""

    root: Tensor
    deviations: Tensor


class ByOutput:
    """Values of the rows are (c, n, m) here, and each output's latent values (c, k, m)."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs, self._outputs = runs, len(runs[0].deviations)
        self._widths, self._is_tracked = [run.root.shape[-1] for run in runs], torch.is_grad_enabled()

    def split(self, x: Tensor) -> list[Tensor]:
        """From latent vectors to each run's (c, k, m) part."""
        parts = x.split([self._outputs * width for width in self._widths])
        return [part.reshape(self._outputs, -1, x.shape[1]) for part in parts]

    def joined(self, x: Tensor) -> Tensor:
        """From (c, k, m), with all runs in turn, to latent vectors."""
        return torch.cat([part.flatten(0, 1) for part in x.split(self._widths, 1)])

    def matmul(self, x: Tensor) -> Tensor:
        first, *others = (_times(*run, part) for run, part in zip(self._runs, self.split(x), strict=True))
        return sum(others, first)

    def t_matmul(self, x: Tensor) -> Tensor:
        return torch.cat([_times(root.mT, deviations, x).flatten(0, 1) for root, deviations in self._runs])

    def blocks(self) -> Tensor:
        """(c, n, k): each output's U."""
        return torch.cat([root * deviations[:, None, None] for root, deviations in self._runs], 2)

    def variances(self) -> Tensor:
        """(c, n): the diagonals of `covariances`."""
        return torch.stack([root.square().sum(-1) * own.square()[:, None] for root, own in self._runs]).sum(0)

    @cached_property
    def covariances(self) -> Tensor:
        """(c, n, n): each output's UUᵀ."""
        with torch.set_grad_enabled(self._is_tracked):
            first, *others = (root @ root.mT * own.square()[:, None, None] for root, own in self._runs)
            return sum(others, first)


def _times(root: Tensor, deviations: Tensor, x: Tensor) -> Tensor:
    return (x.mT @ root.mT).mT * deviations[:, None, None]  # A shared root then takes one product for all.
