"""Dividing rows and columns into jobs for a number of threads."""

import math
from enum import Enum
from functools import lru_cache
from itertools import pairwise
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


def _plan(steps: list[ndarray], tasks: int) -> Plan:
    return Plan(np.concatenate(steps).astype(np.int64), np.cumsum([0, *map(len, steps)]), tasks)


def _jobs(phase: int, rows: ndarray, columns: ndarray) -> ndarray:
    """Each range of `rows`, for each range of `columns`."""
    phases = np.full((len(rows) * len(columns), 1), phase)
    return np.hstack([phases, np.tile(rows, (len(columns), 1)), np.repeat(columns, len(rows), 0)])


def _even(size: int, parts: int) -> ndarray:
    bounds = size * np.arange(parts + 1) // parts
    return np.stack([bounds[:-1], bounds[1:]], 1)


def _ranges(schedule: Schedule, tasks: int) -> list[ndarray]:
    """For each step, its tiles joined into a few ranges of rows."""
    result = []
    for first, last in pairwise(schedule.steps):
        starts, stops = schedule.starts[first:last], schedule.stops[first:last]
        before = np.cumsum(stops - starts) - (stops - starts) / 2
        shares = before * (_JOBS_PER_TASK * tasks) // (stops - starts).sum()
        opens = np.append(True, (np.diff(shares) != 0) | (starts[1:] != stops[:-1]))
        result.append(np.stack([starts[opens], stops[np.roll(opens, -1)]], 1))
    return result


@lru_cache(256)
def independent(rows: int, tasks: int) -> Plan:
    """For rows that do not depend on each other."""
    parts = 1 if tasks == 1 else min(rows, 2 * _JOBS_PER_TASK * tasks)
    return _plan([_jobs(0, _even(rows, parts), _even(1, 1))], tasks)


def by_colour(colours: ndarray, tasks: int) -> Plan:
    """A job for each row. Rows may go at the same time if their colours are equal."""
    steps = (np.flatnonzero(colours == colour) for colour in np.unique(colours))
    return _plan([_jobs(0, rows[:, None] + [0, 1], _even(1, 1)) for rows in steps], tasks)


def sweeps(schedule: Schedule, passes: tuple[Pass, ...], panels: int, tasks: int) -> Plan:
    """For `passes` over the rows, one after another, on `panels` that are independent of each other."""
    key = passes, panels, tasks
    if key not in schedule.derived:

        def gain(groups: int) -> float:
            by_panels = panels / math.ceil(panels / groups)
            return schedule.speed_up(tasks // groups) * (1 if groups == 1 else _PANEL_YIELD * by_panels)

        groups = max((1, math.gcd(panels, tasks), min(panels, tasks)), key=gain)
        team = tasks // groups if schedule.speed_up(tasks // groups) > 1.1 else 1
        down = _ranges(schedule, team) if team > 1 else [_even(schedule.rows, 1)]
        rows = {Pass.ANY: [_even(schedule.rows, team)], Pass.DOWN: down, Pass.UP: down[::-1]}
        steps = [_jobs(phase, step, _even(panels, groups)) for phase, kind in enumerate(passes) for step in rows[kind]]
        schedule.derived[key] = _plan(steps, groups * team)
    return schedule.derived[key]
