"""Comparing every Triton kernel with plain torch on a device, before the device is trusted with them."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import gpu, portable
from ..pattern import Pattern
from ..protocol import Backend, Profile
from ..search.graph import ascending
from .launch import PANEL
from .plan import PIECE, PLANS, Plan, by_levels, by_tiles

SIZE = 128, 16, 20  # Chains, rows in a tile, and neighbours
DEPTH = 140, 64  # The steps of a solve, and the pieces in each, as for some 300,000 rows
_BANDS = 3
_TOLERANCE = 1e-10  # Relative to a result's largest entry. One float32 operation is off by 1e-8.


class MismatchError(ArithmeticError):
    """A Triton kernel disagrees with plain torch."""


def racing_pattern(device: torch.device, chains: int, tile: int, m: int, plan: Callable[[Pattern], Plan]) -> Pattern:
    """Independent chains of three tiles, swept by `plan`. Each hangs from one row of a first, common tile.

    By tiles, a step has a tile from every chain. The rows of a chain's last tile ignore each other, so that by levels
    they run together and write to the same neighbours. A chain's first rows are padded.
    """
    generator, n = np.random.default_rng(0), chains * (1 + _BANDS * tile)
    bands = np.arange(chains, n).reshape(_BANDS, chains, tile)
    rows = np.column_stack([np.arange(chains), *bands])
    neighbors = np.full((n, m), -1, np.int32)
    for position in range(1, rows.shape[1]):
        chosen = generator.permuted(rows[:, : min(position, rows.shape[1] - tile)], axis=1)[:, :m]
        neighbors[rows[:, position], : chosen.shape[1]] = np.sort(chosen, 1)
    pattern = Pattern(neighbors, device, tiles=np.append(0, np.arange(chains, n + 1, tile)))
    PLANS[pattern], pattern.unrelaxed = plan(pattern), chains // 2
    return pattern


def cases(pattern: Pattern) -> Iterator[tuple[str, Callable[[Backend], Any]]]:
    """Each primitive's name and a call of it on seeded inputs."""
    generator = np.random.default_rng(1)
    neighbors, mask, pairs = pattern.neighbors, pattern.mask, pattern.pairs
    n, m = neighbors.shape

    def draw(*shape: int) -> Tensor:
        return pattern.upload(generator.random(shape))

    points, variances, jitter = draw(n, 2), 2 + draw(n), 0.01 + draw(n) / 100
    distances = (points[pairs.first.long()] - points[pairs.second.long()]).norm(dim=1)
    covariances = torch.nn.functional.pad((-3 * distances).exp(), (0, 1))
    a, edges, d, weights = (draw(n, m) - 0.3) * mask / m, draw(n, m) * mask, 1 + draw(n), 1 + draw(n)
    full = mask[:, -1]  # Back ends differ in what padding adds to the stress.

    def regression(backend: Backend, rhs: Tensor | None) -> tuple[Tensor, ...]:
        solved, explained, stress = backend.solve_neighbors(pattern, covariances, variances, jitter, rhs)
        return solved, explained, stress * full

    def added(backend: Backend, x: Tensor, y: Tensor, places: Tensor | None) -> Tensor:
        backend.add_gathered(out := y.clone(), places, neighbors, a, x, -1)
        return out

    def iteration(backend: Backend, x: Tensor, y: Tensor, is_euclidean: bool) -> tuple[Tensor, ...]:
        """The last column has converged, unless it is the only one, and the one before meets a negative curvature."""
        tables, solution, residual, direction, image = (
            x.new_zeros(2, 7, x.shape[1]),
            *map(torch.clone, (x, y, x, x + y)),
        )
        tables[0, 0], tables[0, 1, : max(x.shape[1] - 1, 1)], image[:, -2:-1] = n / 3, 1, -1
        backend.advance(tables[0], solution, residual, direction, image)
        backend.turn(tables[0], tables[1], n * x[0] / 4, residual, residual * d[:, None], direction, is_euclidean)
        return *tables.flatten(0, 1)[:11], solution, residual, direction

    def with_profile(profile: Profile) -> Iterator[tuple[str, Callable[[Backend], Any]]]:
        given = pattern, profile, points, 2 + variances[:2], jitter
        own = portable.radial.solve(*given)[0]

        def regressed(backend: Backend) -> tuple[Tensor, ...]:
            solved, explained, stress = backend.radial.solve(*given)
            return solved, explained, stress * full

        def carried_back(backend: Backend) -> tuple[Tensor | None, ...]:
            needs_points = backend.radial.serves(profile, True)
            return backend.radial.backward(*given, own, edges, d, needs_points)[: 1 + needs_points]

        yield from [("radial.solve", regressed), ("radial.backward", carried_back)]

    def with_vectors(x: Tensor, y: Tensor) -> Iterator[tuple[str, Callable[[Backend], Any]]]:
        yield "gather", lambda backend: backend.gather(neighbors, a, x)
        yield "scatter", lambda backend: backend.scatter(neighbors, a, x, n)
        yield "add_gathered", lambda backend: added(backend, x, y, None)
        yield "add_gathered", lambda backend: added(backend, x, y, neighbors[:, 0].contiguous())
        yield "column_dots", lambda backend: backend.column_dots(x, y)
        yield "advance and turn", lambda backend: iteration(backend, x, y, False)
        yield "advance and turn", lambda backend: iteration(backend, x, y, True)
        yield "edge_products", lambda backend: backend.edge_products(neighbors, x, y)
        yield "gram", lambda backend: backend.gram(pattern, a, d, weights, x)
        yield "gram_derivative", lambda backend: backend.gram_derivative(pattern, a, d, x, y)
        yield "triangle", lambda backend: backend.triangle(pattern, a).gram_solve(d, x)

    def with_relaxation(share: float) -> Iterator[tuple[str, Callable[[Backend], Any]]]:
        result = portable.zirc(pattern, a, d, weights, share, False)
        assert result is not None
        yield "zirc", lambda backend: backend.zirc(pattern, a, d, weights, share, False)
        yield "zirc", lambda backend: backend.zirc(pattern, a, d, weights, share, False, a / m)
        yield "zirc_backward", lambda backend: backend.zirc_backward(pattern, a, d, share, result, edges, variances)

    for k in (1, PANEL + 3):
        yield from with_vectors(draw(n, k), draw(n, k))
    yield "solve_neighbors", lambda backend: regression(backend, None)
    yield "solve_neighbors", lambda backend: regression(backend, edges)
    yield "add_to_pairs", lambda backend: backend.add_to_pairs(pattern, a, edges, a + edges)
    for profile in (Profile(False), Profile(False, 1.0, 1 / 3), Profile(True)):
        yield from with_profile(profile)
    for share in (0.0, 0.4):
        yield from with_relaxation(share)
    columns = pattern.upload(generator.integers(n, size=(PANEL + 3 + n // 32, 3), dtype=np.int32))
    entries = draw(*columns.shape)
    yield "inverse_quadratics", lambda backend: backend.inverse_quadratics(pattern, a, d, columns, entries, True)


def compare(name: str, actual: Any, expected: Any) -> None:
    """Raise unless two tensors, or two tuples of them, are equal to rounding."""
    if actual is None:
        raise MismatchError(f"{name} broke down where it should not")
    for ours, theirs in [(actual, expected)] if isinstance(actual, Tensor) else zip(actual, expected, strict=False):
        error, size = float((ours - theirs.to(ours.device)).abs().max()), float(theirs.abs().max())
        if not error <= _TOLERANCE * size:
            raise MismatchError(f"{name} is off by {error:.1e} in a result of size {size:.1e}")


def deep_pattern(device: torch.device, steps: int, pieces: int, m: int) -> Pattern:
    """Full pieces in many steps, as in a real solve. Neighbours are in a row's piece, the last step, or any earlier."""
    generator, rows = np.random.default_rng(2), np.arange(steps * pieces * PIECE)[:, None]
    step, piece = rows - rows % (pieces * PIECE), rows - rows % PIECE
    kind = np.arange(m) % 3
    low, high = np.choose(kind, [piece, (step - pieces * PIECE).clip(0), 0]), np.where(kind, step, rows)
    chosen = np.where(low < high, generator.integers(low, np.maximum(high, low + 1)), -1).astype(np.int32)
    return Pattern(ascending(chosen), device, tiles=np.arange(0, len(rows) + 1, PIECE))


def check_waiting(pattern: Pattern, columns: int) -> None:
    """Raise unless a product undoes the solves, whose programs wait for each other."""
    generator, n = np.random.default_rng(3), len(pattern)
    a, d, x = (pattern.upload(generator.random(shape)) for shape in ((n, pattern.width), n, (n, columns)))
    a, d = (a - 0.3) * pattern.mask / pattern.width, 1 + d
    compare("a deep solve", portable.gram(pattern, a, d, 0 * d, gpu.triangle(pattern, a).gram_solve(d, x)), x)


@torch.no_grad()
def self_check(device: torch.device, size: tuple[int, ...] = SIZE, depth: tuple[int, ...] = DEPTH) -> None:
    """Raise unless every primitive agrees with the portable back end, by tiles and by levels."""
    chains, tile, m = size
    for plan in (by_tiles, by_levels):
        for name, call in cases(racing_pattern(device, chains, tile, m, plan)):
            compare(name, call(gpu), call(portable))
    deep = deep_pattern(device, depth[0], depth[1], min(m, SIZE[2]))
    for columns in (1, PANEL + 3):
        check_waiting(deep, columns)


if __name__ == "__main__":
    _width = int(sys.argv[2])
    self_check(
        torch.device(sys.argv[1]), (max(SIZE[0] * 32**2 // max(_width, 32) ** 2, 2), _width // 2 + 1, _width - 1)
    )
