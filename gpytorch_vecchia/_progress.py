"""Progress bars."""

import threading
from typing import Any

from tqdm.auto import tqdm


class _Bar(tqdm):
    """tqdm's own lock comes from `multiprocessing`, and making one fixes the process's start method for good."""

    _lock = threading.RLock()
    monitor_interval = 0  # No background thread


def progress_bar(shown: bool, **options: Any) -> Any:
    """A tqdm bar with these `options`."""
    return _Bar(disable=not shown, **options)
