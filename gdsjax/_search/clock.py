"""Counts of iterations that stay exact past 2**31 without 64-bit integers, and their schedules.

The functions here take NumPy and JAX arrays alike: the host and the compiled loop share them.
"""

from typing import NamedTuple

import numpy as np

from gdsjax._arrays import default_int, namespace
from gdsjax._types import Array

LAP = 2**29
MAX_ITERATIONS = LAP * (2**31 - 1)

# (from this iteration on, islands synchronise this often). Soon at first, so that little is spent
# after one of them reaches the target, then seldom enough that it costs nothing.
_OFTEN = ((0, 16), (128, 32), (512, 128), (2048, 512), (8192, 2048))
# Some of those iterations. Cores can take a millisecond to hear from each other.
_SELDOM = ((0, 32), (32, 128), (128, 512), (512, 2048))
STEADY_FROM = _OFTEN[-1][0]

HISTORY_LENGTH = 200
_HISTORY_GROWTH = 1.085


def _history_marks() -> np.ndarray:
    marks = [1]
    while len(marks) < HISTORY_LENGTH - 1:
        marks.append(max(marks[-1] + 1, round(marks[-1] * _HISTORY_GROWTH)))
    return np.array([*marks, np.iinfo(np.int32).max], np.int32)


HISTORY_MARKS = _history_marks()
"""The last iteration that each slot of the history covers."""


def times(count: Array, factor: int, plus: Array | int = 0) -> Array:
    """Return `count * factor + plus`, or the largest integer of its type if that is less."""
    largest = int(np.iinfo(count.dtype).max)
    with np.errstate(over="ignore"):
        product = count * factor + plus
    return namespace(count, plus).where(count > (largest - plus) // factor, largest, product)


class Clock(NamedTuple):
    """`laps * LAP + iteration` iterations. The hot loop touches only `iteration`."""

    laps: Array
    iteration: Array

    @staticmethod
    def of(iterations: Array) -> "Clock":
        xp = namespace(iterations)
        return Clock(
            *(xp.asarray(part).astype(np.int32) for part in (iterations // LAP, iterations % LAP))
        )

    def carried(self) -> "Clock":
        """Carry whole laps over. `iteration` never falls back to the values that mark a start."""
        over = (self.iteration >= 2 * LAP).astype(np.int32)
        return Clock(self.laps + over, self.iteration - over * LAP)

    def until(self, end: "Clock") -> Array:
        """Count the iterations left, up to one lap."""
        xp = namespace(self, end)
        laps = xp.minimum(xp.maximum(end.laps - self.laps, -1), 3)
        return xp.minimum(
            xp.maximum(laps * LAP - self.iteration + xp.where(laps < 3, end.iteration, 0), 0), LAP
        )

    def latest(self) -> "Clock":
        """Pick the clock that is furthest on, of one for each island."""
        xp = namespace(self)
        laps = self.laps.max()
        return Clock(laps, xp.where(self.laps == laps, self.iteration, 0).max())

    def less(self, iterations: Array) -> "Clock":
        """Take iterations off. A count that has saturated leaves none."""
        xp, taken = namespace(self, iterations), Clock.of(iterations)
        laps = xp.where(iterations < np.iinfo(iterations.dtype).max, self.laps - taken.laps, -1)
        borrows = (self.iteration < taken.iteration).astype(np.int32)
        return Clock(laps - borrows, self.iteration - taken.iteration + borrows * LAP)

    def counted(self) -> Array:
        """Return the count. Under a transformation it is JAX's default integer, and saturates."""
        dtype = np.dtype(np.int64) if namespace(self) is np else default_int()
        return times(self.laps.astype(dtype), LAP, self.iteration.astype(dtype))


def _interval(iteration: Array | int, often: Array | bool) -> Array:
    xp = namespace(iteration, often)
    tables = (np.array(table, np.int32).T for table in (_OFTEN, _SELDOM))
    return xp.where(
        often, *(xp.where(iteration >= first, every, 0).max() for first, every in tables)
    )


def at_sync(iteration: Array | int, often: Array | bool = True) -> Array:
    return iteration % _interval(iteration, often) == 0


def until_sync(iteration: Array | int, often: Array | bool = True) -> Array:
    """Count the iterations until the next synchronisation, which is at least one."""
    interval = _interval(iteration, often)
    return interval - iteration % interval
