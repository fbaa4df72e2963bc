"""Running Python functions that release the GIL on torch's threads.

A pool of our own would fight torch's OpenMP workers, which spin for a while after each operator. Numba's pool shares
them. Compiling a parallel loop takes seconds, so there is only one, and it calls back into Python.
"""

import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, TypeVar

import numba
import torch
from llvmlite import ir
from numba.extending import intrinsic

from .jit import compiled, run

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_IMPORTING_PROCESS = os.getpid()
_SHARES_OPENMP = sys.platform != "darwin"  # On macOS, Numba's OpenMP beside torch's is reported to crash.
_POOL = threading.Lock()  # Whoever finds the pool taken works alone.
_pending: list[Callable[[int], None]] = []
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)(lambda task: _pending[0](task))
_ADDRESS = ctypes.cast(_CALLBACK, ctypes.c_void_p).value


@intrinsic
def _call(typing: Any, address: Any, task: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1]])

    return numba.void(numba.int64, numba.int64), lower


def _call_each(address: int, tasks: int) -> None:
    for task in numba.prange(tasks):
        _call(address, task)


_loop = compiled(_call_each, parallel=True)


def available() -> int:
    """How many threads there are to work on. OpenMP's pool does not survive a fork."""
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS) if os.getpid() == _IMPORTING_PROCESS else 1


def _pool_threads() -> int:
    """Numba's thread count. The first call starts its pool, which fixes `multiprocessing`'s start method if unset."""
    unset = multiprocessing.get_start_method(allow_none=True) is None
    try:
        return numba.get_num_threads()
    finally:
        if unset and multiprocessing.get_start_method(allow_none=True) is not None:
            multiprocessing.set_start_method(None, force=True)


def _in_pool(function: Callable[[int], None], tasks: int) -> None:
    threads, team, before = torch.get_num_threads(), available(), _pool_threads()
    _pending[:] = [function]
    if team != before:
        numba.set_num_threads(team)
    try:
        run(_loop, _ADDRESS, tasks)
    finally:
        _pending.clear()
        if team != before:
            numba.set_num_threads(before)
        if torch.get_num_threads() != threads:  # Starting Numba's pool resets the OpenMP count that torch shares.
            torch.set_num_threads(threads)


def _on_own_threads(function: Callable[[int], None], tasks: int) -> None:
    helpers = [threading.Thread(target=function, args=(task,)) for task in range(1, tasks)]
    for helper in helpers:
        helper.start()
    function(0)
    for helper in helpers:
        helper.join()


def on_threads(function: Callable[[int], None], tasks: int) -> None:
    """Call `function` with each number below `tasks`, perhaps at the same time. It must not use torch."""
    if tasks <= 1 or not _POOL.acquire(blocking=False):
        for task in range(tasks):
            function(task)
        return
    # ctypes swallows an interrupt that arrives just outside the `try` below, so that is the outcome until proven not.
    errors: list[BaseException | None] = [KeyboardInterrupt()] * tasks

    def guarded(task: int) -> None:
        try:
            function(task)
            errors[task] = None
        except BaseException as error:
            errors[task] = error

    try:
        (_in_pool if _SHARES_OPENMP else _on_own_threads)(guarded, tasks)
    finally:
        _POOL.release()
    for error in errors:
        if error is not None:
            raise error


def map_on_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`function` of each item, for work in NumPy or SciPy. Items are taken in turn, so put the largest first."""
    results: list[Any] = [None] * len(items)
    tickets = count()

    def work(_: int) -> None:
        while (ticket := next(tickets)) < len(items):
            results[ticket] = function(items[ticket])

    on_threads(work, min(available(), len(items)))
    return results
