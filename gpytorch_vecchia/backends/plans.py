"""Dividing rows and columns into jobs for a number of threads."""

import math
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .schedule import Schedule

_JOBS_PER_TASK = 4  # In each step, so that a thread that is ahead can take work off the others
_PANEL_YIELD = 0.7  # Threads that share each row's columns prefetch each other's cache lines.


class Pass(Enum):
    """The order in which the rows must be visited."""

    ANY = 0
    DOWN = 1  # Each after its neighbours
    UP = 2  # Each before its neighbours


class Plan(NamedTuple):
    """The jobs of a step may run at the same time."""

    jobs: ndarray  # (jobs, 5): the fields of `jobs.Job` after the first
    steps: ndarray  # The bounds of each step's jobs
    tasks: int

    @classmethod
    def alone(cls, start: int, stop: int) -> "Plan":
        return cls(np.array([[0, start, stop, 0, 1]]), np.array([0, 1]), 1)


def _plan(steps: ndarray, phases: ndarray, rows: ndarray, panels: ndarray, tasks: int) -> Plan:
    """Each range of `rows`, with its step and phase, for each range of `panels`. Within a step, order is kept."""
    each = np.repeat(panels, len(rows), 0)
    jobs, steps = (
        np.hstack([np.tile(np.column_stack([phases, rows]), (len(panels), 1)), each]),
        np.tile(steps, len(panels)),
    )
    return Plan(jobs[steps.argsort(kind="stable")].astype(np.int64), np.append(0, np.bincount(steps).cumsum()), tasks)


def _even(size: int, parts: int) -> ndarray:
    bounds = size * np.arange(parts + 1) // parts
    return np.column_stack([bounds[:-1], bounds[1:]])


def _ranges(schedule: Schedule, tasks: int) -> tuple[ndarray, ndarray, ndarray]:
    """Each step's tiles, joined into a few ranges of rows; with each range's step, and its share of that step."""
    starts, stops, firsts = schedule.starts, schedule.stops, schedule.steps[:-1]
    sizes, steps = stops - starts, np.repeat(np.arange(len(firsts)), np.diff(schedule.steps))
    before = sizes.cumsum() - sizes
    shares = (
        (before - before[firsts][steps] + sizes / 2)
        * (_JOBS_PER_TASK * tasks)
        // np.add.reduceat(sizes, firsts).clip(1)[steps]
    )
    opens = np.append(True, (np.diff(steps) != 0) | (np.diff(shares) != 0) | (starts[1:] != stops[:-1]))
    return np.column_stack([starts[opens], stops[np.roll(opens, -1)]]), steps[opens], shares[opens]


@lru_cache(256)
def independent(rows: int, tasks: int) -> Plan:
    """For rows that do not depend on each other."""
    parts = 1 if tasks == 1 else min(rows, 2 * _JOBS_PER_TASK * tasks)
    return _plan(np.zeros(parts, int), np.zeros(parts, int), _even(rows, parts), _even(1, 1), tasks)


def by_colour(colours: ndarray, tasks: int) -> Plan:
    """A job for each row. Rows may go at the same time if their colours are equal."""
    return _plan(colours, np.zeros_like(colours), _even(len(colours), len(colours)), _even(1, 1), tasks)


def sweeps(schedule: Schedule, passes: tuple[Pass, ...], panels: int, tasks: int) -> Plan:
    """For `passes` over the rows, one after another, on `panels` that are independent of each other."""
    key = passes, panels, tasks
    if key not in schedule.derived:

        def gain(groups: int) -> float:
            by_panels = panels / math.ceil(panels / groups)
            return schedule.speed_up(tasks // groups) * (1 if groups == 1 else _PANEL_YIELD * by_panels)

        groups = max((1, math.gcd(panels, tasks), min(panels, tasks)), key=gain)
        team = tasks // groups if schedule.speed_up(tasks // groups) > 1.1 else 1
        rows, steps, shares = _ranges(schedule if team > 1 else Schedule.serial(schedule.rows), team)
        # Even where any order would do, each thread gets the rows that it will need in its cache afterwards.
        orders = {
            Pass.ANY: (rows[shares.argsort()], 0 * steps),
            Pass.DOWN: (rows, steps),
            Pass.UP: (rows, steps[-1] - steps),
        }
        all_rows, own_steps = zip(*(orders[kind] for kind in passes), strict=True)
        all_steps = np.concatenate(own_steps) + np.repeat(
            np.cumsum([0, *(s.max() + 1 for s in own_steps[:-1])]), len(rows)
        )
        phases = np.repeat(np.arange(len(passes)), len(rows))
        schedule.derived[key] = _plan(all_steps, phases, np.concatenate(all_rows), _even(panels, groups), groups * team)
    return schedule.derived[key]
