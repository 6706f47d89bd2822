"""What every engine does: hold the islands, and say how far they may run."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdsjax._host.programs import Program, program
from gdsjax._search import loop
from gdsjax._search.island import Island, Migrant
from gdsjax._search.loop import Stops
from gdsjax._search.record import Record, with_points
from gdsjax._search.summary import Summary
from gdsjax._search.task import Task

_SMALL_ARRAY = 4096


def split(tree: Any, pieces: int, axis: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    parts = (np.split(np.asarray(leaf), pieces, axis) for leaf in leaves)
    return [jax.tree.unflatten(structure, piece) for piece in zip(*parts, strict=True)]


def joined(trees: list[Any], axis: int = 0) -> Any:
    if len(trees) == 1:
        return jax.tree.map(np.asarray, trees[0])
    return jax.tree.map(lambda *parts: np.concatenate([*map(np.asarray, parts)], axis), *trees)


def resident(task: Task) -> Task:
    """NumPy data is copied at every call. That is the quickest way only for a small array."""

    def put(array: Any) -> Any:
        large = isinstance(array, np.ndarray) and array.size > _SMALL_ARRAY
        return jax.device_put(array) if large else array

    return jax.tree.map(put, task)


class Engine:
    """Holds a run's islands. A slice replaces them all at once, or not at all if it fails."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.groups: list[Island] = []
        self.summary: Summary | None = None  # of the present islands, if a slice has made one
        self.program: Program | None = None  # the one that runs a slice
        self.deadline = math.inf  # for an engine that can leave a tick unfinished
        self.unfinished = 0  # evaluations made in that tick

    def load(self, saved: Island | None) -> None:
        """Start afresh, or from the islands of a checkpoint."""
        task = self.task.without_functions()
        self.groups = self._placed(program(loop.init, task)(task) if saved is None else saved)

    def advance(self, ticks: int) -> int:
        """Meet, run a slice, and return the most ticks for the next: 0 once the run is over."""
        clocks, archives = self.gather(lambda group: (group.clock, group.archive))
        migrant = loop.meet(self.task, clocks.latest().tick, archives)
        groups, stops = zip(*self._run(migrant, np.int32(ticks)), strict=True)
        all_stops = joined(list(stops))  # it waits, so a failure comes before any change
        self.groups = list(groups)
        clocks, records = self.gather(lambda group: (group.clock, group.record))
        return int(loop.ticks_ahead(self.task, clocks, records, all_stops))

    def gather(self, pick: Callable[[Island], Any] = lambda group: group) -> Any:
        """Part of the state of all islands, in NumPy."""
        return joined([pick(group) for group in self.groups])

    def note(self, points: Record, islands: np.ndarray) -> None:
        """Keep the best of some points that were evaluated outside a whole tick."""
        group = self.gather()
        self.groups = self._placed(
            group._replace(record=with_points(group.record, points, islands))
        )
        self.summary = None

    def close(self) -> None:
        """Release what the engine holds."""

    def _placed(self, group: Island) -> list[Island]:
        """All the islands, as this engine keeps them."""
        return [group]

    def _run(self, migrant: Migrant | None, ticks: np.int32) -> list[tuple[Island, Stops]]:
        """`loop.advance` for each group. An engine has this, or an `advance` of its own."""
        raise NotImplementedError
