"""Products with a matrix that has `values[i, s]` in row i and column `neighbors[i, s]`."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..pattern import Pattern

_ENTRIES_PER_CHUNK = 2**25


def row_chunks(rows: int, entries_per_row: int) -> Iterator[slice]:
    """Slices of rows whose temporaries take about 256 MiB each."""
    step = max(_ENTRIES_PER_CHUNK // max(entries_per_row, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def take(x: Tensor, index: Tensor) -> Tensor:
    """``x[index]``, with no conversion of int32 indices."""
    return x.index_select(0, index.reshape(-1)).view(*index.shape, *x.shape[1:])


def gather(neighbors: Tensor, values: Tensor, x: Tensor) -> Tensor:
    return torch.nn.functional.embedding_bag(neighbors, x, per_sample_weights=values, mode="sum")


def add_scattered(out: Tensor, neighbors: Tensor, values: Tensor, x: Tensor) -> Tensor:
    """out += Vᵀx."""
    for rows in row_chunks(len(x), neighbors.shape[1] * x.shape[1]):
        out.index_add_(0, neighbors[rows].reshape(-1), (values[rows, :, None] * x[rows, None]).flatten(0, 1))
    return out


def scatter(neighbors: Tensor, values: Tensor, x: Tensor, size: int, pattern: Pattern | None = None) -> Tensor:
    return add_scattered(x.new_zeros(size, x.shape[1]), neighbors, values, x)


def add_gathered(out: Tensor, places: Tensor | None, neighbors: Tensor, values: Tensor, x: Tensor, sign: int) -> None:
    product = gather(neighbors, values, x)
    out.add_(product, alpha=sign) if places is None else out.index_add_(0, places, product, alpha=sign)


def edge_products(neighbors: Tensor, left: Tensor, right: Tensor) -> Tensor:
    out = left.new_empty(neighbors.shape)
    for rows in row_chunks(len(left), neighbors.shape[1] * left.shape[1]):
        out[rows] = (take(right, neighbors[rows]) @ left[rows, :, None])[..., 0]
    return out


def gram(pattern: Pattern, values: Tensor, scale: Tensor, shift: Tensor, x: Tensor) -> Tensor:
    amount = scale[:, None] * (gather(pattern.neighbors, values, x) - x)
    return add_scattered(shift[:, None] * x - amount, pattern.neighbors, values, amount)


def gram_derivative(
    pattern: Pattern, values: Tensor, scale: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    neighbors = pattern.neighbors
    left_rest, right_rest = left - gather(neighbors, values, left), right - gather(neighbors, values, right)
    edges = edge_products(neighbors, left_rest, right) + edge_products(neighbors, right_rest, left)
    return -scale[:, None] * edges, (left_rest * right_rest).sum(1), (left * right).sum(1)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0)
