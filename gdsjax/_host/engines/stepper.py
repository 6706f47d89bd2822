"""An iteration at a time, for evaluations that are made in Python."""

import operator
import time
from collections.abc import Callable

import jax
import numpy as np

from gdsjax._host.engines.base import OnHost
from gdsjax._host.slices import SLICE_SECONDS
from gdsjax._host.steps import ASKED, State
from gdsjax._problem.black_boxes.group import Cutoff
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search.evaluation import Batch
from gdsjax._search.island import Island
from gdsjax._search.record import Record
from gdsjax._search.task import Task


class Stepper(OnHost):
    """The islands keep in step, so that their points make one batch."""

    def __init__(
        self, task: Task, observe: Callable[[Island, Batch, Measured], None] | None = None
    ) -> None:
        super().__init__(task)
        self.steps.prepare(loops=True)
        self._observe = observe

    def batch(self) -> Batch:
        self.states = [*map(self._asked, self.states)]
        first, *others = (state.batch for state in self.states)
        return jax.tree.map(lambda *a: np.concatenate(a, -1), first, *others) if others else first

    def tell(self, measured: Measured) -> None:
        size, told = self.task.plan.rows * self.task.plan.lanes, []
        for at, state in enumerate(self.synchronised()):
            own = operator.itemgetter((..., slice(at * size, (at + 1) * size)))
            values = jax.tree.map(own, measured)
            told.append(self.steps.run(self.packed_task, self._asked(state), values, 1))
        self.states = told

    def advance(self, iterations: int) -> int:
        """Run up to `iterations`, but no longer than a slice, since one may take any time."""
        functions, block = self.task.functions, self.task.plan.block
        if not iterations:
            self.states = [
                self.steps.run(self.packed_task, state, None, 0) for state in self.states
            ]
        end = min(time.monotonic() + SLICE_SECONDS, self.deadline)
        for _ in range(iterations):
            batch, cutoff = self.batch(), Cutoff(self.deadline)
            measured = functions.measure(batch.points, batch.keys, block, cutoff)
            measured = jax.tree.map(np.asarray, measured)
            if cutoff.done is not None:
                self._leave_unfinished(batch, measured, cutoff.done)
                if cutoff.interrupted:
                    raise KeyboardInterrupt
                return 1
            if self._observe:
                self._observe(self.gather(), batch, measured)
            self.tell(measured)
            if not self.ahead() or time.monotonic() >= end:
                break
        return self.ahead()

    def ahead(self) -> int:
        """Count the iterations that may yet run.

        All islands stop as soon as one reaches the target, since evaluations are dear.
        """
        return 0 if self.states[1:] and self.stops().reached.any() else super().ahead()

    def _asked(self, state: State) -> State:
        while not state.signals[ASKED]:
            state = self.steps.run(self.packed_task, state, None, 0)
        return state

    def _leave_unfinished(self, batch: Batch, measured: Measured, done: np.ndarray) -> None:
        """Note what an iteration had found when it was cut short.

        Only the best point is kept, so a resumed run repeats this iteration and goes on unchanged.
        """
        self.unfinished, plan = int(done.sum()), self.task.plan
        estimated = plan.noisy and (self.gather().record.value < np.inf).any()
        if done.any() and not estimated:  # which a single draw must not displace
            points, part = jax.tree.map(
                lambda a: np.asarray(a)[..., done], (batch.points, measured)
            )
            islands = np.flatnonzero(done) // (plan.rows * plan.lanes)
            self.note(Record.of(points, part, jax.device_get(self.task.limits)), islands)
