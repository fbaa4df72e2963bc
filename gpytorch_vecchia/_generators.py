"""Seeding torch's distributions, which draw from the global generator only."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_LOCK = threading.Lock()


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """The generator is left as it was."""
    is_cuda = device.type == "cuda"
    with _LOCK, torch.random.fork_rng(devices=[device] if is_cuda else []):
        (torch.cuda.default_generators[device.index] if is_cuda else torch.default_generator).manual_seed(seed)
        yield
