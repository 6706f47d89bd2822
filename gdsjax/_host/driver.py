"""Runs the loop in slices, and between them looks after the time, the user and the disk."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gdsjax._host.checkpoint import Checkpoint
from gdsjax._host.engines import Engine
from gdsjax._host.pace import SLICE_SECONDS, pace_of
from gdsjax._host.progress import Progress
from gdsjax._host.report import completed, report
from gdsjax._result import Interrupted, Result, Status
from gdsjax._search import loop
from gdsjax._search.clock import STEADY_FROM, at_meeting, to_meeting
from gdsjax._search.island import Island

SAVE_SECONDS = 5.0


class Monitors(NamedTuple):
    """What the user asked of the host."""

    started: float  # time.monotonic() at the call
    max_time: float | None = None
    callback: Callable[[Result], Any] | None = None
    progress: Progress | None = None
    checkpoint: Checkpoint | None = None
    several_hosts: bool = False


class _Driver:
    """One call's run. Slices only set when the host looks; they never change the search."""

    def __init__(self, engine: Engine, monitors: Monitors) -> None:
        self.engine, self.monitors = engine, monitors
        self.task, self.plan = engine.task, engine.task.plan
        self.pace = pace_of(self.task, timed=monitors.max_time is not None)
        self.saved_at = time.monotonic()
        self.called_at = -math.inf

    def elapsed(self) -> float:
        return time.monotonic() - self.monitors.started

    def run(self, resumed: bool) -> Status:
        engine, halt = self.engine, Status.RUNNING
        ahead = engine.advance(0) if resumed else loop.first_ticks(self.task)
        while ahead:
            ticks = self.pace.of(ahead)
            if self.monitors.callback is not None and (tick := self.tick()) < STEADY_FROM:
                ticks = min(ticks, int(to_meeting(tick)))
            halt, ticks = self.agree(halt, ticks)
            if halt != Status.RUNNING:
                return halt
            before = time.monotonic()
            ahead = engine.advance(ticks)
            # A last slice may have ended early, so its time says nothing about all its ticks.
            self.pace.note(ticks, time.monotonic() - before, complete=ahead > 0)
            halt = self.look(last=ahead == 0)
        return Status.MAX_EVALS

    def tick(self) -> int:
        return int(self.engine.gather(lambda group: group.clock).latest().tick)

    def look(self, last: bool) -> Status:
        monitors = self.monitors
        if monitors.progress is not None and monitors.progress.due(self.elapsed()):
            clocks, records = self.engine.gather(lambda group: (group.clock, group.record))
            nfev = int(clocks.exact().sum()) * self.plan.lanes * self.plan.rows
            monitors.progress.show(nfev, float(records.feasible_value().min()), self.elapsed())
        if time.monotonic() - self.saved_at >= SAVE_SECONDS:
            self.save()
        if monitors.callback is not None:
            early = (tick := self.tick()) <= STEADY_FROM and at_meeting(tick)
            if last or early or time.monotonic() - self.called_at >= SLICE_SECONDS:
                try:
                    stop = monitors.callback(self.result(Status.RUNNING))
                except StopIteration:
                    stop = True
                self.called_at = time.monotonic()
                if isinstance(stop, bool | np.bool_ | jax.Array) and stop:
                    return Status.CALLBACK
        if monitors.max_time is not None and self.elapsed() >= monitors.max_time:
            return Status.MAX_TIME
        return Status.RUNNING

    def agree(self, halt: Status, ticks: int) -> tuple[Status, int]:
        """Hosts have clocks and callbacks of their own, but must run the same slices."""
        if not self.monitors.several_hosts:
            return halt, ticks
        from jax.experimental.multihost_utils import process_allgather

        halts, counts = process_allgather(np.array([halt, ticks], np.int32)).T
        return Status(int(halts.max())), int(counts.min())

    def save(self, must: bool = False) -> None:
        """A disk that fills must not cost the run, so only the first save may raise."""
        self.saved_at = time.monotonic()
        checkpoint = self.monitors.checkpoint
        if checkpoint is None or (self.monitors.several_hosts and jax.process_index() > 0):
            return
        try:
            checkpoint.save(self.engine.gather())
        except OSError as error:
            if must:
                raise
            message = f"{error.strerror}. The last good file is kept, and the run goes on."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def result(self, halt: Status) -> Result:
        engine = self.engine
        if halt == Status.MAX_EVALS and engine.summary is not None and not self.plan.noisy:
            return completed(self.plan, engine.summary)
        local = len(engine.groups) == 1 and not self.monitors.several_hosts
        group = engine.groups[0] if local else engine.gather()
        return report(self.task, group, halt)


def drive(engine: Engine, monitors: Monitors, saved: Island | None = None) -> Result:
    driver = _Driver(engine, monitors)
    with contextlib.ExitStack() as stack:
        stack.callback(engine.close)
        if monitors.progress is not None:
            stack.callback(monitors.progress.close)
        engine.load(saved)
        driver.save(must=True)
        try:
            try:
                halt = driver.run(resumed=saved is not None)
            finally:
                driver.save()
        except KeyboardInterrupt:
            raise Interrupted(driver.result(Status.INTERRUPTED)) from None
    return driver.result(halt)
