"""Compiled functions of a range of rows, and the threads that work through a plan of such ranges."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from . import plans, threads
from .jit import compiled, inlined, internal, run
from .plans import Pass, Plan
from .schedule import Schedule

_PATIENCE = 400_000  # Looks, or some 0.2 ms, before a thread takes over jobs whose rows are in another core's cache
_SPINS = 2000  # After so many looks, a waiting thread offers its core to others.


class Job(NamedTuple):
    task: int  # No two jobs that run at the same time have the same, so it can index scratch space.
    phase: int  # Which of the passes this belongs to
    start: int  # Rows
    stop: int
    left: int  # Panels of columns
    right: int


@inlined
def rows_of(job: Job) -> range:
    """Unsigned, which spares Numba a test for negative indices."""
    return range(np.uint64(job.start), np.uint64(job.stop))


@inlined
def mirrored(job: Job, row: int) -> int:
    """The row as far from the job's last as `row` is from its first."""
    return np.uint64(job.start + job.stop - 1) - row  # type: ignore[return-value]


def _cell(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


@intrinsic
def _add(typing: Any, board: Any, index: Any, amount: Any) -> Any:
    """Add atomically, and give the old value."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _cell(context, builder, signature, args), args[2], "acq_rel")

    return numba.int64(board, numba.int64, numba.int64), lower


@intrinsic
def _peek(typing: Any, board: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, args), "acquire", 8)

    return numba.int64(board, numba.int64), lower


@intrinsic
def _yield_core(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])

    return numba.void(), lower


def _driver(function: Callable[..., None]) -> Any:
    """One thread's way through a plan. `board` counts each job's claims, and then each step's finished jobs.

    A thread starts on the same share of every step, which is still in its cache, and after a short wait takes any job
    that is left. Having taken one, it waits no more. So it finishes whether or not the other threads have started.
    """
    body = internal(function)

    def drive(task: int, tasks: int, jobs: ndarray, steps: ndarray, board: ndarray, args: tuple) -> None:
        patience = _PATIENCE
        for step in range(len(steps) - 1):
            size, finished, done = steps[step + 1] - steps[step], len(jobs) + step, 0
            first, own = size * task // tasks, size * (task + 1) // tasks - size * task // tasks
            for k in range(size):
                if k == own:
                    _add(board, finished, done)
                    done, looks = 0, 0
                    while _peek(board, finished) < size and looks < patience:
                        looks += 1
                    if _peek(board, finished) >= size:
                        break
                j = steps[step] + (first + k) % size
                if _peek(board, j) == 0 and _add(board, j, 1) == 0:
                    body(Job(task, jobs[j, 0], jobs[j, 1], jobs[j, 2], jobs[j, 3], jobs[j, 4]), *args)
                    done, patience = done + 1, patience if k < own else 0
            if done:
                _add(board, finished, done)
            looks = 0
            while _peek(board, finished) < size:
                looks += 1
                if looks > _SPINS:
                    _yield_core()

    # The cache and the linker tell functions apart by these.
    drive.__module__ = function.__module__
    drive.__name__ = drive.__qualname__ = f"{function.__name__}_jobs"
    return compiled(drive)


def tasks_for(work: float) -> int:
    """How many threads are worth waking, if each should have at least one unit of `work`."""
    return 1 if work < 2 else min(int(work), threads.available())


class Jobs:
    """Decorates ``function(job, *args)``, which works on the rows and panels of a :class:`Job`."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._drive = _driver(function)

    def each(self, rows: int, *args: Any, grain: float = 2048) -> None:
        """On independent rows. A thread is woken for each `grain` of them."""
        self.run(plans.independent(rows, tasks_for(rows / grain)), *args)

    def sweep(
        self, schedule: Schedule, passes: tuple[Pass, ...], *args: Any, panels: int = 1, grain: int = 1024
    ) -> None:
        self.run(plans.sweeps(schedule, passes, panels, tasks_for(schedule.rows / grain)), *args)

    def run(self, plan: Plan, *args: Any) -> None:
        jobs, steps, tasks = plan
        board = np.zeros(len(jobs) + len(steps), np.int64)
        if tasks == 1:
            run(self._drive, 0, 1, jobs, steps, board, args)
            return
        run(self._drive, 0, 1, jobs, steps[:1], board, args)  # No steps: any compiling happens on this thread.

        def work(task: int) -> None:
            try:
                self._drive(task, tasks, jobs, steps, board, args)
            except BaseException:
                board[:] = len(jobs)  # All is claimed and finished, so no other thread waits.
                raise

        threads.on_threads(work, tasks)
