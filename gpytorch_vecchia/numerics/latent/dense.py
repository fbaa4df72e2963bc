"""The dense part Uc of f: terms of low rank, whose c is standard normal, and coefficients with a flat prior."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._errors import NonFiniteError, first_bad_row, require_memory
from ...adapter.bases import roots_of
from ...adapter.copies import original
from ...adapter.terms import Term
from ...kernels.spline import SplineKernel
from .structure import Structure, slope_of

_COPIES = 6  # Of U, that an evaluation holds at once


class Integrated(NamedTuple):
    """Changes of the mean's coefficients that the evidence integrates over, as restricted maximum likelihood does.

    Attributes:
        columns: (n, c, p), how each moves f.
        precision: that of a prior which bounds their spread.
        slack: the part of it that their best values do not feel, as in `Precision`.
    """

    columns: Tensor
    precision: float
    slack: float


class Pinned(NamedTuple):
    """The `values` at which some rows take a dense part as known, because other rows share it.

    Attributes:
        covariance: that of the values given all the rows, which the sites allow for.
        is_measured: whether the evidence is to measure its own share of their S.
    """

    values: Tensor
    covariance: Tensor
    is_measured: bool = False


def require_columns(entries: int, width: int) -> None:
    request = f"Working with {width:,} fixed effects and basis functions on {entries:,} rows"
    require_memory(8 * _COPIES * (entries + width) * width, request, "Use fewer, or a block_size of fewer rows")


def columns_of(term: Term, features: Tensor, kept: dict[Any, Any] | None = None) -> Tensor:
    """(n, c, k) for a term without leaves. A spline leaves in `kept` what it can use again on the same rows."""
    deviation = features.new_ones(()) if term.scale is None else roots_of(term.scale)
    if term.basis is None:
        factors = deviation.expand(len(features), 1)
    elif isinstance(spline := term.basis.leaf.kernel, SplineKernel):
        own = {} if kept is None else kept.setdefault(original(spline), {})
        factors = spline.basis(features[:, list(term.basis.leaf.columns)], deviation, own)
    else:
        factors = term.basis.at(features) * deviation
    if (slope := slope_of(term, features)) is not None:
        factors = factors * slope[:, None]
    if not bool(factors.detach().sum().isfinite()):
        row = first_bad_row(factors.isfinite().all(1))
        raise NonFiniteError(f"The kernel is NaN or infinite in row {row}. Check its inputs and its parameters.")
    if term.mixing is None:
        return factors[:, None]
    return (term.mixing.matrix[None, :, :, None] * factors[:, None, None]).flatten(2)


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 2)


def term_columns(structure: Structure, features: Tensor) -> Tensor:
    """Those of all its dense terms, of which there must be some."""
    return side_by_side([columns_of(term, features) for term in structure.dense_terms])
