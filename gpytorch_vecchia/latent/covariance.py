"""Evaluating any GPyTorch kernel on a list of pairs of points, in float64."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_dense
from linear_operator.operators import LinearOperator, SumLinearOperator
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._errors import UnsupportedError
from .._inputs import warn_if_coarse
from .._shadow import EagerKernel, frozen_double, shadow
from ..backends import backend_for

_PAIRS_KEPT_FOR_BACKWARD = 2**24  # With more, the kernel runs again in the backward pass and keeps no temporaries.
_DENSE_BLOCK = 128

_Evaluate = Callable[..., Tensor]
_Strategy = Callable[[_Evaluate, Tensor, Tensor], Tensor]


def _as_batch(evaluate: _Evaluate, x1: Tensor, x2: Tensor) -> Tensor:
    return evaluate(x1[:, None], x2[:, None]).reshape(len(x1))


def _as_diagonal(evaluate: _Evaluate, x1: Tensor, x2: Tensor) -> Tensor:
    return evaluate(x1, x2, diag=True).reshape(len(x1))


def _as_blocks(evaluate: _Evaluate, x1: Tensor, x2: Tensor) -> Tensor:
    blocks = zip(x1.split(_DENSE_BLOCK), x2.split(_DENSE_BLOCK), strict=True)
    return torch.cat([evaluate(*block).diagonal().clone() for block in blocks])


class Term(NamedTuple):
    """A kernel, and the columns of the features that it reads once its own `active_dims` have been applied."""

    kernel: Kernel
    columns: slice
    options: dict[str, Any]


def _lazy_kernels(operator: LinearOperator) -> Iterator[LazyEvaluatedKernelTensor]:
    if isinstance(operator, LazyEvaluatedKernelTensor):
        if operator.batch_shape or operator.shape[-1] != operator.x1.shape[-2]:
            raise UnsupportedError(
                f"Batched and multi-output kernels are not supported, and this one gave shape {tuple(operator.shape)}. "
                "Build one model for each output."
            )
        yield operator
    elif type(operator) is SumLinearOperator:
        for part in operator.linear_ops:
            yield from _lazy_kernels(part)
    else:
        raise TypeError(
            f"The covariance must be `kernel(x)`, or a sum of such, not a {type(operator).__name__}. Combine kernels "
            "rather than their outputs, as in `(k1 * k2)(x)`, and give each its columns with `active_dims`."
        )


class Covariance:
    """The covariance function behind a lazy ``kernel(x)``.

    Attributes:
        features: (n, d) float64, the kernel's inputs: a network's outputs, for a deep kernel.
        terms: the kernels whose sum it is.

    Args:
        frozen: keep the kernel's present parameters, without gradient.
        like: one with the same kernels, which has already found out how they can be called.
    """

    def __init__(self, lazy: LinearOperator, frozen: bool = False, like: "Covariance | None" = None) -> None:
        self._strategies: dict[tuple[_Strategy, ...], _Strategy] = {} if like is None else like._strategies
        parts = list(_lazy_kernels(lazy))
        self.features = torch.cat([part.x1.double() for part in parts], 1)
        self.terms, start = [], 0
        for part in parts:
            warn_if_coarse(part.x1, "The kernel's inputs")
            self.terms.append(Term(part.kernel, slice(start, start + part.x1.shape[1]), part.params))
            start += part.x1.shape[1]
        kernels = nn.ModuleList(part.kernel for part in parts)
        self._kernels = list(shadow(kernels, frozen_double if frozen else Tensor.double, EagerKernel))

    @cached_property
    @torch.no_grad()
    def silent(self) -> Tensor | None:
        """A mask of the rows whose variance is zero, so that the latent value is the mean. None if there are none."""
        mask = self.variances(self.features) == 0
        return mask if bool(mask.any()) else None

    def variances(self, points: Tensor) -> Tensor:
        """k(x, x) for each row of `points`."""
        strategy = self._strategy((_as_diagonal, _as_batch), self.features[:3], self.features[:3])
        return torch.cat([strategy(self._evaluate, x, x) for x in points.split(backend_for(points).PAIRS_PER_CHUNK)])

    def pairs(self, points: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """k(points[first], points[second]) for each pair, followed by one zero."""
        sample = slice(len(first) - 1, None) if len(first) < 4 else slice(len(first) // 4, None, len(first) // 4)
        strategy = self._strategy((_as_batch, _as_diagonal), points[first[sample]], points[second[sample]])

        def evaluate(rows1: Tensor, rows2: Tensor) -> Tensor:
            return strategy(self._evaluate, points.index_select(0, rows1), points.index_select(0, rows2))

        size = backend_for(points).PAIRS_PER_CHUNK
        chunks = zip(first.split(size), second.split(size), strict=True)
        if torch.is_grad_enabled() and len(first) > _PAIRS_KEPT_FOR_BACKWARD:
            values = [checkpoint(evaluate, *chunk, use_reentrant=False) for chunk in chunks]
        else:
            values = [evaluate(*chunk) for chunk in chunks]
        return torch.cat([*values, points.new_zeros(1)])

    def dense(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The matrix k(x1, x2)."""
        return self._evaluate(x1, x2)

    def _evaluate(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
        # `Kernel.__call__` would apply `active_dims` a second time: the lazy tensor's inputs have been through it.
        first, *rest = (
            to_dense(kernel.forward(x1[..., term.columns], x2[..., term.columns], diag=diag, **term.options))
            for kernel, term in zip(self._kernels, self.terms, strict=True)
        )
        return sum(rest, first).double()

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
        return _as_blocks
