"""What both engines do: hold the islands, share them among cores, and say how far they may run."""

import functools
import math

import jax
import numpy as np

from gdsjax._host.machine import usable_cores
from gdsjax._host.programs import Program
from gdsjax._host.steps import AHEAD, State, steps_for
from gdsjax._host.threads import Threads
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search import loop
from gdsjax._search.island import Island
from gdsjax._search.record import Record, with_points
from gdsjax._search.task import Task
from gdsjax._types import Array


class Engine:
    """Holds a packed state for each island. A slice replaces them all, or none if it fails."""

    program: Program | None = None  # that holds the function, if it is written in JAX

    def __init__(self, task: Task, jobs: int) -> None:
        self.task = task
        self.steps, self.packed_task = steps_for(task)
        self.threads = Threads(min(jobs, usable_cores()) if jobs > 1 else 1)
        self.deadline = math.inf  # of time.monotonic()
        self.unfinished = 0  # evaluations made in an iteration that was left unfinished

    def load(self, saved: Island | None) -> None:
        """Start afresh, or from the islands of a checkpoint."""
        steps, numbers = self.steps, range(self.task.plan.islands)
        if saved is None:
            self.states = [steps.begin(self.packed_task, number) for number in numbers]
        else:
            packed = steps.packing.pack(saved)
            self.states = [steps.unasked([b[i : i + 1] for b in packed]) for i in numbers]

    def take_up(self, task: Task) -> bool:
        """Go on with the task of a later turn, if that needs no new engine."""
        return False

    def run(self, state: State, iterations: int) -> State:
        """Run one state for up to `iterations`."""
        raise NotImplementedError

    def advance(self, iterations: int) -> int:
        """Run a slice, and return the most iterations for the next: 0 once the run is over."""
        states = self.synchronised() if iterations else self.states
        compiles = self.program is not None and not self.program.is_warm
        run = functools.partial(self.run, iterations=iterations)
        self.states = self.threads.map(run, states, compiles)
        return self.ahead()

    def synchronised(self) -> list[State]:
        """Return the states, after passing on the best minimum if that is due."""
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
        if self.task.functions.hosted and loop.stops_of(self.task, group).reached.any():
            return 0  # evaluations are dear
        return int(loop.iterations_ahead(self.task, group))

    def packed(self) -> list[Array]:
        buffers = zip(*(state.island for state in self.states), strict=True)
        return [np.concatenate(parts) if parts[1:] else np.asarray(parts[0]) for parts in buffers]

    def gather(self) -> Island:
        """Return all the islands, in NumPy."""
        return self.steps.packing.unpack(self.packed())

    def measure(self, points: Array) -> Measured:
        """Evaluate some points outside the search."""
        return jax.device_get(self.task.functions.measure(points, None, self.task.plan.block))

    def note(self, points: Record, islands: np.ndarray) -> None:
        """Keep the best of some points that were evaluated outside a whole iteration."""
        group = self.gather()
        self.load(group._replace(record=with_points(group.record, points, islands)))

    def close(self) -> None:
        self.threads.close()
