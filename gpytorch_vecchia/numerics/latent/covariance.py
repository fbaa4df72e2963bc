"""Evaluating any GPyTorch kernel on a list of pairs of points, in float64."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...adapter.copies import original
from ...adapter.terms import Leaf, Reading, Term
from ...backends import backend_for
from ...kernels.areal import IntrinsicKernel
from ...kernels.group import FlatKernel, GroupKernel

_PAIRS_KEPT_FOR_BACKWARD = 2**24  # With more, the kernel runs again in the backward pass and keeps no temporaries.
_PAIRS_PER_MATRIX = 128
_FEW_COLUMNS = 8

_UNIT = MaternKernel, RBFKernel, GroupKernel, FlatKernel  # Kernels that are one at distance zero
_Evaluate = Callable[..., Tensor]
_Strategy = Callable[[_Evaluate, Tensor, Tensor], Tensor]


def _as_batch(evaluate: _Evaluate, x1: Tensor, x2: Tensor) -> Tensor:
    return evaluate(x1[:, None], x2[:, None]).reshape(len(x1))


def _as_diagonal(evaluate: _Evaluate, x1: Tensor, x2: Tensor) -> Tensor:
    return evaluate(x1, x2, diag=True).reshape(len(x1))


def _as_matrices(evaluate: _Evaluate, x1: Tensor, x2: Tensor) -> Tensor:
    chunks = zip(x1.split(_PAIRS_PER_MATRIX), x2.split(_PAIRS_PER_MATRIX), strict=True)
    return torch.cat([evaluate(*chunk).diagonal().clone() for chunk in chunks])


def _as_index(columns: list[int]) -> slice | list[int]:
    start = columns[0] if columns else 0
    return slice(start, start + len(columns)) if columns == list(range(start, start + len(columns))) else columns


class Covariance:
    """The sum of some terms' scaled products of leaves, as a function of the columns that they read.

    Attributes:
        columns: which of the kernel's columns it reads, ascending.
        features: (n, d) float64, those columns of the training rows.
    """

    def __init__(self, features: Tensor, terms: Sequence[Term]) -> None:
        self.terms, self.leaves = terms, [leaf for term in terms for leaf in term.leaves]
        self.columns = sorted({column for leaf in self.leaves for column in leaf.columns})
        self._places = {leaf.columns: _as_index([*map(self.columns.index, leaf.columns)]) for leaf in self.leaves}
        self._strategies: dict[tuple[_Strategy, ...], _Strategy] = {}
        self.features = self.select(features)

    @classmethod
    def whole(cls, lazy: LinearOperator, like: "Covariance | None" = None) -> "Covariance":
        """All of a lazy ``kernel(x)``. `like` has the same kernels, and has found out how they can be called."""
        reading = Reading(lazy, whole=True)
        result = cls(reading.features, reading.terms)
        result._strategies = {} if like is None else like._strategies
        return result

    def select(self, features: Tensor) -> Tensor:
        """The columns that this covariance reads, out of all the kernel's."""
        return features[:, _as_index(self.columns)]

    def read_by(self, leaf: Leaf, points: Tensor) -> Tensor:
        """The columns that one leaf reads, out of this covariance's."""
        return points[..., self._places[leaf.columns]]

    @property
    def is_product(self) -> bool:
        """Whether the covariance is just the product of its `leaves`."""
        return len(self.terms) == 1 and self.terms[0].scale is None

    @cached_property
    def _has_unit_variance(self) -> bool:
        own = (original(leaf.kernel) for leaf in self.leaves)
        return self.is_product and all(type(each) in _UNIT and "forward" not in vars(each) for each in own)

    @property
    def is_identity(self) -> bool:
        """Whether it is that of independent levels with variance one."""
        return self._has_unit_variance and all(isinstance(leaf.kernel, GroupKernel) for leaf in self.leaves)

    @property
    def maps(self) -> list[Leaf]:
        return [leaf for leaf in self.leaves if isinstance(leaf.kernel, IntrinsicKernel)]

    @property
    def fixed_map(self) -> Any:
        """The `AreaGraph`, if it is that of one map or of one for each level, and so has no parameter."""
        others = [leaf for leaf in self.leaves if not isinstance(leaf.kernel, GroupKernel)]
        return self.maps[0].kernel.graph if self.is_product and len(others) == len(self.maps) == 1 else None

    @cached_property
    @torch.no_grad()
    def silent(self) -> Tensor | None:
        """A mask of the rows whose variance is zero, so that the latent value is the mean. None if there are none."""
        if self._has_unit_variance:
            return None
        mask = self.variances(self.features) == 0
        return mask if bool(mask.any()) else None

    def variances(self, points: Tensor) -> Tensor:
        """k(x, x) for each row of `points`."""
        if self._has_unit_variance:
            return points.new_ones(len(points))
        strategy = self._strategy((_as_diagonal, _as_batch), self.features[:3], self.features[:3])
        return torch.cat([strategy(self._evaluate, x, x) for x in points.split(backend_for(points).PAIRS_PER_CHUNK)])

    def pairs(self, points: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """k(points[first], points[second]) for each pair, followed by one zero."""
        sample = slice(len(first) - 1, None) if len(first) < 4 else slice(len(first) // 4, None, len(first) // 4)
        tried = (
            torch.cat([points[rows[sample]], points[ends]]) for rows, ends in ((first, [0, -1]), (second, [-1, 0]))
        )
        strategy = self._strategy((_as_batch, _as_diagonal), *tried)

        def evaluate(rows1: Tensor, rows2: Tensor) -> Tensor:
            return strategy(self._evaluate, points.index_select(0, rows1), points.index_select(0, rows2))

        size = backend_for(points).PAIRS_PER_CHUNK * _FEW_COLUMNS // max(points.shape[1], _FEW_COLUMNS)
        chunks = zip(first.split(size), second.split(size), strict=True)
        for leaf in self.maps if len(first) > size else ():  # It keeps them, and one factorisation finds them all.
            leaf.kernel.forward(*(self.read_by(leaf, points)[rows] for rows in (first, second)), diag=True)
        if torch.is_grad_enabled() and len(first) > _PAIRS_KEPT_FOR_BACKWARD:
            values = [checkpoint(evaluate, *chunk, use_reentrant=False) for chunk in chunks]
        else:
            values = [evaluate(*chunk) for chunk in chunks]
        return torch.cat([*values, points.new_zeros(1)])

    def among(self, points: Tensor, members: Tensor) -> Tensor:
        """(q, m, m): the matrix of each row of `members`, with zeros on its diagonal.

        Pairs keep the digits of nearly equal points. With many columns there are few such, and gathering them is slow.
        """
        size = members.shape[1]
        if points.shape[1] > 4 * _FEW_COLUMNS:
            lower = torch.stack([self.dense(own := points[each], own) for each in members]).tril(-1)
        else:
            later, earlier = torch.tril_indices(size, size, -1, device=members.device)
            lower, ends = points.new_zeros(len(members), size, size), (members[:, later], members[:, earlier])
            lower[:, later, earlier] = self.pairs(points, *(each.flatten() for each in ends))[:-1].view(
                len(members), -1
            )
        return lower + lower.mT

    def dense(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The matrix k(x1, x2)."""
        return self._evaluate(x1, x2)

    def _evaluate(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
        # `Kernel.__call__` would apply `active_dims` a second time: the lazy tensor's inputs have been through it.
        def value(leaf: Leaf) -> Tensor:
            sides = self.read_by(leaf, x1), self.read_by(leaf, x2)
            return to_dense(leaf.kernel.forward(*sides, diag=diag, **leaf.options))

        def product(term: Term) -> Tensor:
            factors = [*map(value, term.leaves)] or [x1.new_ones(*x1.shape[:-1], *(() if diag else x2.shape[-2:-1]))]
            return reduce(torch.mul, factors if term.scale is None else [*factors, term.scale])

        return reduce(torch.add, map(product, self.terms)).double()

    def _strategy(self, candidates: tuple[_Strategy, ...], x1: Tensor, x2: Tensor) -> _Strategy:
        if candidates not in self._strategies:
            self._strategies[candidates] = self._first_that_works(candidates, x1, x2)
        return self._strategies[candidates]

    @torch.no_grad()
    def _first_that_works(self, strategies: tuple[_Strategy, ...], x1: Tensor, x2: Tensor) -> _Strategy:
        """Users' kernels may ignore batch dimensions or `diag`: compare with plain calls on a few pairs."""
        expected = torch.cat([self._evaluate(a[None], b[None])[0] for a, b in zip(x1, x2, strict=True)])
        for strategy in strategies:
            with suppress(RuntimeError, IndexError, ValueError, TypeError, AssertionError):
                if torch.allclose(strategy(self._evaluate, x1, x2), expected, rtol=1e-6, atol=0, equal_nan=True):
                    return strategy
        return _as_matrices
