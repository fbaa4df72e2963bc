"""Products with a matrix that has `values[i, s]` in row i and column `neighbors[i, s]`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..jit import inlined
from ..jobs import Job, Jobs, rows_of
from ..pattern import Pattern
from ..plans import Pass
from ..rows import Table, prefetch, row
from ..schedule import Schedule
from .arrays import array, empty, empty_on, from_panels, panels, sweep_options, tables, zeros
from .simd import LANES, columns, load, store, total, zero

AHEAD = 16  # Rows
ONE = np.uint64(1)  # Numba turns the sum of a signed and an unsigned integer into a float.
_ENTRIES_PER_TASK = 2**16  # Of a product with one vector. Four columns take about as long as one.
_ROWS_PER_SUM = 1024  # Partial sums have a fixed length, so that rounding ignores the thread count.


@inlined
def panels_of(job: Job, x: ndarray) -> range:
    """The first column of each. For a vector, the loop compiles away."""
    return range(job.left * LANES, job.right * LANES, LANES) if x.ndim > 1 else range(1)


@inlined
def look_ahead(neighbors: Table, values: Table, i: int, direction: int) -> None:
    """Among a sweep's scattered accesses the processor loses track of the matrix, and would wait for each row of it."""
    prefetch(neighbors, np.int64(i) + AHEAD * direction)
    prefetch(values, np.int64(i) + AHEAD * direction)


@inlined
def fetch_ahead(x: ndarray, i: int) -> None:
    """For the vectors of a sweep, which another core may have written last."""
    prefetch(x, np.int64(i) + (4 * AHEAD if x.ndim == 1 else AHEAD // 4))


@inlined
def row_sum(neighbors: Table, values: Table, x: ndarray, i: int, c: int, count: int) -> float:
    """Σₛ values[i, s] x[neighbors[i, s]] over the first `count` slots, in two chains so that additions overlap."""
    even, odd, m, s = zero(x), zero(x), np.uint64(count), np.uint64(0)
    places, entries = row(neighbors, i), row(values, i)
    while s + np.uint64(4) <= m:
        for _ in range(2):
            even += entries[s] * load(x, places[s], c)
            odd += entries[s + ONE] * load(x, places[s + ONE], c)
            s += ONE + ONE
    while s < m:
        even += entries[s] * load(x, places[s], c)
        s += ONE
    return even + odd


@inlined
def row_spread(neighbors: Table, values: Table, out: ndarray, i: int, c: int, count: int, amount: float) -> None:
    """out[neighbors[i, s]] += values[i, s] amount, for the first `count` slots."""
    places, entries = row(neighbors, i), row(values, i)
    for s in range(np.uint64(count)):
        store(out, places[s], c, load(out, places[s], c) + entries[s] * amount)


@Jobs
def _gather(job: Job, neighbors: ndarray, values: ndarray, x: ndarray, out: ndarray) -> None:
    for i in rows_of(job):
        look_ahead(neighbors, values, i, 1)
        for c in range(0, columns(x), LANES):
            store(out, i, c, row_sum(neighbors, values, x, i, c, values.shape[1]))


def _grain(neighbors: Tensor, x: Tensor) -> float:
    return _ENTRIES_PER_TASK / max(neighbors.shape[1], 1) / max(x.shape[1] / 4, 1)


def gather(neighbors: Tensor, values: Tensor, x: Tensor) -> Tensor:
    source = panels(x)
    out = empty(len(neighbors), *source.shape[1:])
    _gather.each(len(out), array(neighbors), array(values), source, out, grain=_grain(neighbors, x))
    return from_panels(out, x.shape[1])


@Jobs
def _scatter(job: Job, neighbors: Table, values: Table, x: ndarray, out: ndarray) -> None:
    for i in rows_of(job):
        look_ahead(neighbors, values, i, 1)
        for c in panels_of(job, x):
            row_spread(neighbors, values, out, i, c, len(row(values, i)), load(x, i, c))


def scatter(neighbors: Tensor, values: Tensor, x: Tensor, size: int, pattern: Pattern | None = None) -> Tensor:
    source = panels(x)
    out = zeros(size, *source.shape[1:])
    matrix = map(array, (neighbors, values)) if pattern is None else tables(pattern, neighbors, values)
    schedule = Schedule.serial(len(x)) if pattern is None else pattern.schedule
    _scatter.sweep(schedule, (Pass.DOWN,), *matrix, source, out, **sweep_options(source, values.numel()))
    return from_panels(out, x.shape[1])


@Jobs
def _edges(job: Job, neighbors: ndarray, left: ndarray, right: ndarray, out: ndarray) -> None:
    for i in rows_of(job):
        for s in range(neighbors.shape[1]):
            product = zero(left)
            for c in range(0, columns(left), LANES):
                product += load(left, i, c) * load(right, neighbors[i, s], c)
            out[i, s] = total(product)


def edge_products(neighbors: Tensor, left: Tensor, right: Tensor) -> Tensor:
    out = empty(*neighbors.shape)
    _edges.each(len(out), array(neighbors), panels(left), panels(right), out)
    return torch.from_numpy(out)


@Jobs
def _gram(job: Job, neighbors: Table, values: Table, scale: ndarray, shift: ndarray, x: ndarray, out: ndarray) -> None:
    for i in rows_of(job):  # Row i is first written here: only later rows add to it.
        look_ahead(neighbors, values, i, 1)
        fetch_ahead(x, i)
        fetch_ahead(out, i)
        for c in panels_of(job, x):
            own, count = load(x, i, c), len(row(values, i))
            amount = scale[i] * (row_sum(neighbors, values, x, i, c, count) - own)
            store(out, i, c, shift[i] * own - amount)
            row_spread(neighbors, values, out, i, c, count, amount)


def gram(pattern: Pattern, values: Tensor, scale: Tensor, shift: Tensor, x: Tensor) -> Tensor:
    source = panels(x)
    out = empty(*source.shape)
    args = *tables(pattern, pattern.neighbors, values), array(scale), array(shift), source, out
    _gram.sweep(pattern.schedule, (Pass.DOWN,), *args, **sweep_options(source, values.numel()))
    return from_panels(out, x.shape[1])


@Jobs
def _gram_derivative(
    job: Job,
    neighbors: Table,
    values: Table,
    values_grad: Table,
    scale: ndarray,
    left: ndarray,
    right: ndarray,
    scale_grad: ndarray,
    shift_grad: ndarray,
) -> None:
    for i in rows_of(job):
        look_ahead(neighbors, values, i, 1)
        scale_grad[i] = shift_grad[i] = 0.0
        places, own = row(neighbors, i), row(values_grad, i)
        count = len(own)
        for s in range(count):
            own[s] = 0.0
        while count > 1 and places[count - 1] == places[0]:  # Padding repeats the first neighbour.
            count -= 1
        for c in range(0, columns(left), LANES):
            left_rest = load(left, i, c) - row_sum(neighbors, values, left, i, c, count)
            right_rest = load(right, i, c) - row_sum(neighbors, values, right, i, c, count)
            scale_grad[i] += total(left_rest * right_rest)
            shift_grad[i] += total(load(left, i, c) * load(right, i, c))
            for s in range(count):
                own[s] -= scale[i] * total(
                    left_rest * load(right, places[s], c) + right_rest * load(left, places[s], c)
                )
        for s in range(count, len(own)):
            own[s] = own[0]


def gram_derivative(
    pattern: Pattern, values: Tensor, scale: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    values_grad, out = empty_on(pattern), (empty(len(pattern)), empty(len(pattern)))
    matrices = tables(pattern, pattern.neighbors, values, values_grad)
    _gram_derivative.each(len(pattern), *matrices, array(scale), panels(left), panels(right), *out)
    return values_grad, torch.from_numpy(out[0]), torch.from_numpy(out[1])


@Jobs
def _dots(job: Job, left: ndarray, right: ndarray, out: ndarray) -> None:
    for part in range(job.start, job.stop):
        for c in range(0, columns(left), LANES):
            product = zero(left)
            for i in range(part * _ROWS_PER_SUM, min((part + 1) * _ROWS_PER_SUM, len(left))):
                product += load(left, i, c) * load(right, i, c)
            store(out, part, c, product)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[1] == 1:
        return torch.dot(left[:, 0], right[:, 0])[None]
    if left.shape[1] % LANES:
        return (left * right).sum(0)
    out = empty(-(-len(left) // _ROWS_PER_SUM), left.shape[1])
    _dots.each(len(out), array(left), array(right), out, grain=4)
    return torch.from_numpy(out.sum(0))


@Jobs
def _add_gathered(
    job: Job, places: ndarray, neighbors: ndarray, values: ndarray, x: ndarray, sign: float, out: ndarray
) -> None:
    for i in rows_of(job):
        place = np.uint64(places[i]) if len(places) else i
        if x.ndim > 1 and i + np.uint64(AHEAD) < len(neighbors):
            prefetch(x, neighbors[i + np.uint64(AHEAD), 0])
            prefetch(out, places[i + np.uint64(AHEAD)] if len(places) else 0)
        for c in panels_of(job, x) if len(places) else range(0, columns(x), LANES):
            store(out, place, c, load(out, place, c) + sign * row_sum(neighbors, values, x, i, c, values.shape[1]))


def add_gathered(out: Tensor, places: Tensor | None, neighbors: Tensor, values: Tensor, x: Tensor, sign: int) -> None:
    source, target, rows = panels(x), panels(out), len(neighbors)
    args = array(neighbors), array(values), source, float(sign), target
    if places is None:
        _add_gathered.each(rows, np.empty(0, np.uint32), *args, grain=_grain(neighbors, x))
    else:  # Rows may share a place, so threads can only share the columns.
        _add_gathered.sweep(
            Schedule.serial(rows), (Pass.DOWN,), array(places), *args, **sweep_options(source, values.numel())
        )
    if target.ctypes.data != out.data_ptr():
        out.copy_(from_panels(target, out.shape[1]))
