"""What every engine does: hold the islands, and say how far they may run."""

import math

import numpy as np

from gdsjax._host.programs import Program
from gdsjax._host.steps import AHEAD, STOPS, State, steps_for
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search import loop
from gdsjax._search.island import Island
from gdsjax._search.loop import Stops
from gdsjax._search.record import Record, with_points
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree


def picked(group: Island, fields: tuple[str, ...]) -> PyTree:
    return tuple(getattr(group, field) for field in fields) if fields else group


class Engine:
    """Holds a run's islands. A slice replaces them all at once, or not at all if it fails."""

    program: Program | None = None  # it remembers how many iterations make a slice

    def __init__(self, task: Task) -> None:
        self.task = task
        self.steps, self.packed_task = steps_for(task)
        self.deadline = math.inf  # of time.monotonic()
        self.unfinished = 0  # evaluations made in an iteration that was left unfinished

    def load(self, saved: Island | None) -> None:
        """Start afresh, or from the islands of a checkpoint."""
        raise NotImplementedError

    def advance(self, iterations: int) -> int:
        """Run a slice, and return the most iterations for the next: 0 once the run is over."""
        raise NotImplementedError

    def gather(self, *fields: str) -> PyTree:
        """Return all the islands, or a tuple of some of their fields, in NumPy."""
        raise NotImplementedError

    def packed(self) -> list[Array]:
        return self.steps.packing.pack(self.gather())

    def measure(self, points: Array) -> Measured:
        """Evaluate some points outside the search."""
        return self.task.functions.measure(points, None, self.task.plan.block)

    def note(self, points: Record, islands: np.ndarray) -> None:
        """Keep the best of some points that were evaluated outside a whole iteration."""
        group = self.gather()
        self.load(group._replace(record=with_points(group.record, points, islands)))

    def close(self) -> None:
        """Release what the engine holds."""


class OnHost(Engine):
    """Keeps each island packed, in NumPy, and synchronises them itself."""

    def load(self, saved: Island | None) -> None:
        steps, numbers = self.steps, range(self.task.plan.islands)
        if saved is None:
            self.states = [steps.begin(self.packed_task, number) for number in numbers]
        else:
            packed = steps.packing.pack(saved)
            self.states = [steps.unasked([b[i : i + 1] for b in packed]) for i in numbers]

    def packed(self) -> list[Array]:
        first, *others = (state.island for state in self.states)
        return [*map(np.concatenate, zip(first, *others, strict=True))] if others else first

    def gather(self, *fields: str) -> PyTree:
        return picked(self.steps.packing.unpack(self.packed()), fields)

    def synchronised(self) -> list[State]:
        """Return the islands, after passing on the best minimum if that is due."""
        if len(self.states) > 1:
            group = self.gather()
            migrant = loop.migrant_of(self.task, group.clock.latest().iteration, group.archive)
            if migrant is not None and migrant.value < np.inf:
                return [self.steps.receive(state, migrant) for state in self.states]
        return self.states

    def ahead(self) -> int:
        if len(self.states) == 1:
            return int(self.states[0].signals[AHEAD])
        group = self.gather()
        return int(loop.iterations_ahead(self.task, group.clock, group.record, self.stops()))

    def stops(self) -> Stops:
        return Stops(*np.stack([state.signals[STOPS:] > 0 for state in self.states], 1))
