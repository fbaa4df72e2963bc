"""Compiling with Numba, and running compiled code on torch's number of threads."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch
from numba.core import event

from . import cache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_IMPORTING_PROCESS = os.getpid()
# Numba's fallback threading layer aborts if two Python threads enter it at once.
_POOL = threading.Lock()
_used_threads = False


def _after_fork() -> None:
    """Put a child on one thread, as `DataLoader` does: torch would wait for ever for the parent's OpenMP workers."""
    if _used_threads:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class _CompileNotice(event.Listener):
    shown = False

    def on_start(self, _: event.Event) -> None:
        if not _CompileNotice.shown:
            _CompileNotice.shown = True
            print("gpytorch_vecchia: compiling CPU routines; later runs load them from a cache.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options.update(_OPTIONS, nogil=True)
    return cache.attach(numba.njit(**options)(function))


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use. Call the result through :func:`run`, or from other compiled code."""
    return _compile(function)


def threaded(function: Callable[..., Any]) -> Any:
    """Compile a `prange` loop over the tasks of a :func:`compiled` function, for :func:`run_tasks`."""
    return _compile(function, parallel=True)


# Helpers for inner loops. They cannot allocate: counting references to their arrays would cost more than their work.
inlined: Any = numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def run(function: Any, *args: Any) -> Any:
    """Call a compiled function, with a notice if it has to be compiled first."""
    global _used_threads
    _used_threads = _used_threads or torch.get_num_threads() > 1
    if function.overloads:
        return function(*args)
    with event.install_listener("numba:compile", _CompileNotice()):
        return function(*args)


def _pool_threads() -> int:
    """Numba's thread count. The first call starts its pool, which fixes `multiprocessing`'s start method if unset."""
    unset = multiprocessing.get_start_method(allow_none=True) is None
    try:
        return numba.get_num_threads()
    finally:
        if unset and multiprocessing.get_start_method(allow_none=True) is not None:
            multiprocessing.set_start_method(None, force=True)


def run_tasks(task: Any, loop: Any, most: int, *args: Any) -> None:
    """Call ``task(t, tasks, *args)`` for each of at most `most` tasks, through ``loop(tasks, args)`` if several."""
    threads = torch.get_num_threads()
    tasks = min(most, threads, numba.config.NUMBA_NUM_THREADS)
    if tasks <= 1 or os.getpid() != _IMPORTING_PROCESS:  # OpenMP's pool does not survive a fork.
        run(task, 0, 1, *args)
        return
    with _POOL:
        before = _pool_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        try:
            run(loop, tasks, args)
        finally:
            numba.set_num_threads(before)
            if torch.get_num_threads() != threads:  # Starting Numba's pool resets the OpenMP count that torch shares.
                torch.set_num_threads(threads)


@inlined
def share(task: int, tasks: int, size: int) -> tuple[int, int]:
    """The bounds of a task's part of ``range(size)``."""
    return size * task // tasks, size * (task + 1) // tasks
