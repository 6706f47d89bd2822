"""A tick at a time, with the evaluations between the compiled steps."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from gdsjax._host.engines.base import Engine, joined, resident, split
from gdsjax._host.engines.cores import Threads, equal_pieces
from gdsjax._host.machine import usable_cores
from gdsjax._host.programs import program
from gdsjax._problem.functions import Measured
from gdsjax._problem.hosting.team import Cutoff
from gdsjax._search import loop
from gdsjax._search.island import Batch, Island
from gdsjax._search.record import Record
from gdsjax._search.task import Task


def _ask(task: Task, group: Island) -> tuple[Array, Batch]:
    """All islands stop as soon as one reaches the target, since evaluations are dear."""
    stops = loop.stops(task, group)
    ahead = loop.ticks_ahead(task, group.clock, group.record, stops)
    return (ahead > 0) & ~stops.reached.any(), loop.ask(task, group)


def _tell_and_ask(
    task: Task, group: Island, points: Array, measured: Measured
) -> tuple[Island, Array, Batch]:
    group = loop.tell(task, group, points, measured)
    return group, *_ask(task, group)


class Stepper(Engine):
    """Evaluates in Python. Its compiled steps know nothing of the objective."""

    def __init__(
        self,
        task: Task,
        observe: Callable[[Island, Batch, Measured], None] = lambda *_: None,
    ) -> None:
        super().__init__(task)
        self._steps_task = jax.device_put(task.without_functions())
        self._step = functools.partial(program(_tell_and_ask, self._steps_task), self._steps_task)
        self._observe = observe

    def load(self, saved: Island | None) -> None:
        super().load(saved)
        self._going, self._batch = program(_ask, self._steps_task)(self._steps_task, self.groups[0])

    def advance(self, ticks: int) -> int:
        if ticks:
            (group,), batch, cutoff = self.groups, self._batch, Cutoff(self.deadline)
            measured = self._measure(batch, cutoff)
            if cutoff.done is not None:
                self._leave_unfinished(batch, measured, cutoff.done)
                if cutoff.interrupted:
                    raise KeyboardInterrupt
                return 1
            self._observe(group, batch, measured)
            group, self._going, self._batch = self._step(group, batch.points, measured)
            self.groups = [group]
        return int(np.asarray(self._going))

    def _measure(self, batch: Batch, cutoff: Cutoff) -> Measured:
        return self.task.measure(*batch, cutoff)

    def _leave_unfinished(self, batch: Batch, measured: Measured, done: np.ndarray) -> None:
        """Only the best point is kept, so a resumed run repeats this tick and goes on unchanged."""
        self.unfinished, plan = int(done.sum()), self.task.plan
        estimated = plan.noisy and (self.gather().record.value < np.inf).any()
        if done.any() and not estimated:  # which a single draw must not displace
            points, part = jax.tree.map(
                lambda a: np.asarray(a)[..., done], (batch.points, measured)
            )
            islands = np.flatnonzero(done) // (plan.rows * plan.lanes)
            self.note(Record.of(points, part, jax.device_get(self.task.limits)), islands)


class SharedPoll(Stepper):
    """Splits each batch of a costly objective among the cores, when islands are too few."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._pieces = equal_pieces(task.plan.batch, 2 * usable_cores() - 1)
        self._threads = Threads(self._pieces)
        self._program, self._resident = program(Task.measure, task), resident(task)

    def _measure(self, batch: Batch, cutoff: Cutoff) -> Measured:
        pieces = split(batch, self._pieces, -1)
        return joined(self._threads.map(self._program, self._resident, pieces), -1)

    def close(self) -> None:
        self._threads.close()
