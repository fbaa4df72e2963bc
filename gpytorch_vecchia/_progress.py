"""Progress bars."""

import threading
from typing import Any

from tqdm.auto import tqdm

_PATIENCE = 5.0  # Seconds


class _Bar(tqdm):
    """tqdm's own lock comes from `multiprocessing`, and making one fixes the process's start method for good."""

    _lock = threading.RLock()
    monitor_interval = 0  # No background thread


def progress_bar(shown: bool, **options: Any) -> Any:
    """A tqdm bar with these `options`."""
    return _Bar(disable=not shown, **options)


def bar_if_slow(shown: bool, **options: Any) -> Any:
    """One that appears only after a few seconds, and leaves nothing behind."""
    return progress_bar(shown, delay=_PATIENCE, leave=False, **options)
