"""Products with a matrix that has `values[i, s]` in row i and column `neighbors[i, s]`."""

import numpy as np
import torch
from numba import prange
from numpy import ndarray
from torch import Tensor

from ..jit import compiled, inlined, run_tasks, share, threaded
from .arrays import array, block, column_tasks, empty, panels, row_tasks
from .simd import LANES, columns, load, store, total, zero


@inlined
def row_sum(neighbors: ndarray, values: ndarray, x: ndarray, i: int, c: int) -> float:
    """Σₛ values[i, s] x[neighbors[i, s]], in two chains so that additions overlap."""
    even, odd = zero(x), zero(x)
    m = neighbors.shape[1]
    for s in range(m // 2):
        even += values[i, 2 * s] * load(x, neighbors[i, 2 * s], c)
        odd += values[i, 2 * s + 1] * load(x, neighbors[i, 2 * s + 1], c)
    if m % 2:
        even += values[i, m - 1] * load(x, neighbors[i, m - 1], c)
    return even + odd


@inlined
def row_spread(neighbors: ndarray, values: ndarray, out: ndarray, i: int, c: int, amount: float) -> None:
    """out[neighbors[i, s]] += values[i, s] amount."""
    for s in range(neighbors.shape[1]):
        j = neighbors[i, s]
        store(out, j, c, load(out, j, c) + values[i, s] * amount)


@compiled
def _gather(task: int, tasks: int, neighbors: ndarray, values: ndarray, x: ndarray, out: ndarray) -> None:
    start, stop = share(task, tasks, len(neighbors))
    for i in range(start, stop):
        for c in range(0, columns(x), LANES):
            store(out, i, c, row_sum(neighbors, values, x, i, c))


@threaded
def _gather_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _gather(np.int64(task), tasks, *args)


def gather(neighbors: Tensor, values: Tensor, x: Tensor) -> Tensor:
    source = panels(x)
    out = empty(len(neighbors), *source.shape[1:])
    run_tasks(_gather, _gather_loop, row_tasks(len(out)), array(neighbors), array(values), source, out)
    return block(out, x.shape[1])


@compiled
def _scatter(task: int, tasks: int, neighbors: ndarray, values: ndarray, x: ndarray, out: ndarray) -> None:
    for c in range(task * LANES, columns(x), tasks * LANES):
        for j in range(len(out)):
            store(out, j, c, zero(x))
        for i in range(len(neighbors)):
            row_spread(neighbors, values, out, i, c, load(x, i, c))


@threaded
def _scatter_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _scatter(np.int64(task), tasks, *args)


def scatter(neighbors: Tensor, values: Tensor, x: Tensor, size: int) -> Tensor:
    source = panels(x)
    out = empty(size, *source.shape[1:])
    run_tasks(_scatter, _scatter_loop, column_tasks(source), array(neighbors), array(values), source, out)
    return block(out, x.shape[1])


@compiled
def _edges(task: int, tasks: int, neighbors: ndarray, left: ndarray, right: ndarray, out: ndarray) -> None:
    start, stop = share(task, tasks, len(neighbors))
    for i in range(start, stop):
        for s in range(neighbors.shape[1]):
            product = zero(left)
            for c in range(0, columns(left), LANES):
                product += load(left, i, c) * load(right, neighbors[i, s], c)
            out[i, s] = total(product)


@threaded
def _edges_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _edges(np.int64(task), tasks, *args)


def edge_products(neighbors: Tensor, left: Tensor, right: Tensor) -> Tensor:
    out = empty(*neighbors.shape)
    run_tasks(_edges, _edges_loop, row_tasks(len(out)), array(neighbors), panels(left), panels(right), out)
    return torch.from_numpy(out)


@compiled
def _gram(
    task: int, tasks: int, neighbors: ndarray, values: ndarray, scale: ndarray, shift: ndarray, x: ndarray, out: ndarray
) -> None:
    for c in range(task * LANES, columns(x), tasks * LANES):
        for i in range(len(neighbors)):  # Row i is first written here: only later rows add to it.
            own = load(x, i, c)
            amount = scale[i] * (row_sum(neighbors, values, x, i, c) - own)
            store(out, i, c, shift[i] * own - amount)
            row_spread(neighbors, values, out, i, c, amount)


@threaded
def _gram_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _gram(np.int64(task), tasks, *args)


def gram(neighbors: Tensor, values: Tensor, scale: Tensor, shift: Tensor, x: Tensor) -> Tensor:
    source = panels(x)
    out = empty(*source.shape)
    run_tasks(_gram, _gram_loop, column_tasks(source), *map(array, (neighbors, values, scale, shift)), source, out)
    return block(out, x.shape[1])


@compiled
def _gram_derivative(
    task: int,
    tasks: int,
    neighbors: ndarray,
    values: ndarray,
    scale: ndarray,
    left: ndarray,
    right: ndarray,
    values_grad: ndarray,
    scale_grad: ndarray,
    shift_grad: ndarray,
) -> None:
    start, stop = share(task, tasks, len(neighbors))
    for i in range(start, stop):
        scale_grad[i] = shift_grad[i] = 0.0
        for s in range(neighbors.shape[1]):
            values_grad[i, s] = 0.0
        for c in range(0, columns(left), LANES):
            left_rest = load(left, i, c) - row_sum(neighbors, values, left, i, c)
            right_rest = load(right, i, c) - row_sum(neighbors, values, right, i, c)
            scale_grad[i] += total(left_rest * right_rest)
            shift_grad[i] += total(load(left, i, c) * load(right, i, c))
            for s in range(neighbors.shape[1]):
                j = neighbors[i, s]
                values_grad[i, s] -= scale[i] * total(left_rest * load(right, j, c) + right_rest * load(left, j, c))


@threaded
def _gram_derivative_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _gram_derivative(np.int64(task), tasks, *args)


def gram_derivative(
    neighbors: Tensor, values: Tensor, scale: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    n = len(neighbors)
    out = empty(*values.shape), empty(n), empty(n)
    args = *map(array, (neighbors, values, scale)), panels(left), panels(right), *out
    run_tasks(_gram_derivative, _gram_derivative_loop, row_tasks(n), *args)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1]), torch.from_numpy(out[2])


@compiled
def _dots(task: int, tasks: int, left: ndarray, right: ndarray, out: ndarray) -> None:
    for part in range(task, len(out), tasks):
        start, stop = share(part, len(out), len(left))
        for i in range(start, stop):
            for c in range(0, columns(left), LANES):
                store(out, part, c, load(out, part, c) + load(left, i, c) * load(right, i, c))


@threaded
def _dots_loop(tasks: int, args: tuple) -> None:
    for task in prange(tasks):
        _dots(np.int64(task), tasks, *args)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[1] % LANES:
        return (left * right).sum(0)
    out = empty(16, left.shape[1])  # A fixed number of partial sums, so that rounding ignores the thread count.
    out.fill(0.0)
    run_tasks(_dots, _dots_loop, min(len(out), row_tasks(len(left))), array(left), array(right), out)
    return torch.from_numpy(out).sum(0)
