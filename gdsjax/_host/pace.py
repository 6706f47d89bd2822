"""How many ticks make a slice."""

import functools
from typing import Any

import jax

from gdsjax._host.programs import CACHED_PROGRAMS
from gdsjax._search.task import Plan, Task

SLICE_SECONDS = 0.1
_MOST_GROWTH = 1024  # of a slice over the one before, whose time may have been a fluke
_CAUTION = 4  # a call's first slice is this much shorter than the last call's: data may differ


class Pace:
    """It starts at one tick, since a tick may take any time."""

    def __init__(self, known: list[int]) -> None:
        self._known = known
        self.ticks = max(known[0] // _CAUTION, 1)

    def of(self, ahead: int) -> int:
        """The next slice. It stretches by up to a half, rather than leave a stub."""
        return ahead if ahead <= self.ticks + self.ticks // 2 else self.ticks

    def note(self, ticks: int, seconds: float, complete: bool) -> None:
        affordable = int(ticks * SLICE_SECONDS / max(seconds, 1e-9))
        if complete or affordable < self.ticks:
            self.ticks = self._known[0] = min(max(affordable, 1), _MOST_GROWTH * ticks)


def pace_of(task: Task, timed: bool) -> Pace:
    """A program's pace is remembered, so that a short run that is repeated takes one slice."""
    if timed or task.functions.hosted:
        return Pace([1])
    return Pace(_known(task.plan, jax.tree.structure(task)))


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _known(plan: Plan, variant: Any) -> list[int]:
    return [1]
