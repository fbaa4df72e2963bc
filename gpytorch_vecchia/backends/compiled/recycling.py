"""Handing out the memory of finished arrays again.

The C library gives large blocks back to the system, so each iteration would touch new pages. On a virtual machine that
takes longer than the sweep that fills them.
"""

import weakref

import numpy as np

MOST_IDLE = 2**25  # Numbers that wait for another use, which are 256 MiB
_LEAST = 2**15  # The C library keeps smaller blocks itself.
_IDLE: dict[int, np.ndarray] = {}  # The oldest comes first. A thread claims one by popping it, so there is no lock.


def _trim(most: int) -> None:
    waiting = _IDLE.copy()
    total = sum(map(len, waiting.values()))
    for key, block in waiting.items():
        if total > most:
            _IDLE.pop(key, None)
            total -= len(block)


def _give_back(block: np.ndarray) -> None:
    if len(block) <= MOST_IDLE:
        _IDLE[id(block)] = block
        _trim(MOST_IDLE)


def _take(size: int) -> np.ndarray:
    """The latest block that fits, which may still be in the cache. Idle ones do not add to a large model's peak."""
    for key, block in reversed(_IDLE.copy().items()):
        if size <= len(block) <= 1.25 * size and _IDLE.pop(key, None) is block:
            return block
    _trim(MOST_IDLE - 4 * size)
    return np.empty(size)


def recycled(size: int) -> np.ndarray:
    """As ``np.empty``. The memory is free for the next caller once the result and all its views are gone."""
    if size < _LEAST:
        return np.empty(size)
    block = _take(size)
    result = np.frombuffer(block.data, count=size)  # Views refer to this array, since its own base is no array.
    weakref.finalize(result, _give_back, block)
    return result
