"""Comparing every Triton kernel with plain torch on a device, before the device is trusted with them."""

import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._entry import entry_point
from .. import gpu, portable
from ..pattern import Pattern
from ..protocol import Backend
from .launch import PANEL, padded_width
from .plan import PLANS, Plan, by_levels, by_tiles

SIZE = 128, 16, 20  # Chains, rows in a tile, and neighbours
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
    PLANS[pattern] = plan(pattern)
    return pattern


def cases(pattern: Pattern) -> Iterator[tuple[str, Callable[[Backend], Any]]]:
    """Each primitive's name and a call of it on seeded inputs."""
    generator = np.random.default_rng(1)
    neighbors, mask, pairs = pattern.neighbors, pattern.mask, pattern.pairs
    n, m = neighbors.shape

    def draw(*shape: int) -> Tensor:
        return pattern.upload(generator.random(shape))

    points, variances, jitter = draw(n, 2), 2 + draw(n), draw(n) / 100
    distances = (points[pairs.first.long()] - points[pairs.second.long()]).norm(dim=1)
    covariances = torch.nn.functional.pad((-3 * distances).exp(), (0, 1))
    a, edges, d, weights = (draw(n, m) - 0.3) * mask / m, draw(n, m) * mask, 1 + draw(n), 1 + draw(n)
    full = mask[:, -1]  # Back ends differ in what padding adds to the stress.

    def regression(backend: Backend, rhs: Tensor | None) -> tuple[Tensor, ...]:
        solved, explained, stress = backend.solve_neighbors(pattern, covariances, variances, jitter, rhs)
        return solved, explained, stress * full

    def with_vectors(x: Tensor, y: Tensor) -> Iterator[tuple[str, Callable[[Backend], Any]]]:
        yield "gather", lambda backend: backend.gather(neighbors, a, x)
        yield "scatter", lambda backend: backend.scatter(neighbors, a, x, n)
        yield "edge_products", lambda backend: backend.edge_products(neighbors, x, y)
        yield "gram", lambda backend: backend.gram(pattern, a, d, weights, x)
        yield "gram_derivative", lambda backend: backend.gram_derivative(neighbors, a, d, x, y)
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
    for share in (0.0, 0.4):
        yield from with_relaxation(share)
    columns = pattern.upload(generator.integers(n, size=(PANEL + 3 + n // 32, 3), dtype=np.int32))
    entries = draw(*columns.shape)
    yield "inverse_quadratics", lambda backend: backend.inverse_quadratics(pattern, a, d, columns, entries, True)


def compare(name: str, actual: Any, expected: Any) -> None:
    """Raise unless two tensors, or two tuples of them, are equal to rounding."""
    if actual is None:
        raise MismatchError(f"{name} broke down where it should not")
    for ours, theirs in [(actual, expected)] if isinstance(actual, Tensor) else zip(actual, expected, strict=True):
        error, size = float((ours - theirs.to(ours.device)).abs().max()), float(theirs.abs().max())
        if not error <= _TOLERANCE * size:
            raise MismatchError(f"{name} is off by {error:.1e} in a result of size {size:.1e}")


@entry_point
@torch.no_grad()
def self_check(device: torch.device, size: tuple[int, int, int] = SIZE) -> None:
    """Raise unless every primitive agrees with the portable back end, by tiles and by levels."""
    for plan in (by_tiles, by_levels):
        for name, call in cases(racing_pattern(device, *size, plan)):
            compare(name, call(gpu), call(portable))


class WidthCheck:
    """Says whether the kernels are right for a padded width, and finds that out on its first use."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._verdicts, self._lock = device, {padded_width(SIZE[2]): True}, threading.RLock()

    def __call__(self, width: int) -> bool:
        with self._lock:
            if width not in self._verdicts:
                self._verdicts[width] = True  # The check itself must get the kernels.
                try:
                    self_check(self._device, size=(max(SIZE[0] * SIZE[2] // width // 4, 2), width // 2 + 1, width))
                except Exception as error:  # A compiler, a driver or a kernel can fail in any way.
                    self._verdicts[width] = False
                    warnings.warn(
                        f"The Triton kernels for up to {width} neighbours failed their self-check on {self._device}, "
                        f"so slower plain torch does their work. {type(error).__name__}: {error}",
                        RuntimeWarning,
                        stacklevel=2,
                    )
            return self._verdicts[width]
