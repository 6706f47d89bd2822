"""Runs the loop in slices, and between them looks after the time, the user and the disk."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from gdsjax._host import resolution
from gdsjax._host.checkpoints import Checkpoint
from gdsjax._host.checkpoints.file import SAVE_SECONDS
from gdsjax._host.engines import Engine
from gdsjax._host.numpy_results import in_numpy, with_table
from gdsjax._host.programs import Program
from gdsjax._host.progress import ProgressBar
from gdsjax._host.report import report
from gdsjax._problem.functions.wrappers import is_boolean
from gdsjax._problem.precision import as_user, users_x64
from gdsjax._problem.variables.space import Space
from gdsjax._result import Result, Status, keeping
from gdsjax._search.clock import LAP, STEADY_FROM, Clock, at_sync, until_sync
from gdsjax._search.island import Island
from gdsjax._search.portfolio import PENDING, Groups, Portfolio, best_of, iterations_of, turn
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array, Unchecked
from gdsjax._warnings import warn

MakeEngine = Callable[[Task], Engine]

SLICE_SECONDS = 0.1
_SECONDS_PER_BYTE = 2e-8  # a slice copies the state, and must last long enough to repay that
_MOST_GROWTH = 1024  # of a slice over the one before, whose time may have been a fluke
_CAUTION = 4  # a call's first slice is this much shorter than the last call's: data may differ
_MOST_REPEATS = 10  # points that a black box's methods may ask for, for each call of its budget

_NO_GRADIENT = (
    "The gradient of fun was zero or not finite wherever it was tried, so method='gradient' could "
    "only guess. Use method='adaptive', which needs no gradient."
)
_NOT_FINITE = (
    "JAX's gradient of fun is not finite at the result, so differences stood in for it, which is "
    "slower and less precise. Look for a power, root or logarithm of 0, also in the branch of a "
    "jnp.where that is not taken, or use method='adaptive'."
)
_RAISED_INSIDE = (
    "gdsjax: if fun raised this, have it return NaN at such points instead, and the search will "
    "go on elsewhere. In Diffrax, Optimistix and Lineax, pass throw=False."
)


class SliceLength:
    """It starts at one iteration, since an iteration may take any time.

    A `program` remembers its pace, so that a short run that is repeated takes one slice.
    """

    def __init__(self, program: Program | None, copied_bytes: int) -> None:
        self._seconds = max(SLICE_SECONDS, _SECONDS_PER_BYTE * copied_bytes)
        self._program = program
        self.iterations = max(program.slice_length // _CAUTION, 1) if program else 1

    def of(self, ahead: int) -> int:
        """Choose the length of the next slice.

        It stretches by up to a half, rather than leave a stub.
        """
        return ahead if ahead <= self.iterations + self.iterations // 2 else self.iterations

    def note(self, iterations: int, seconds: float, complete: bool) -> None:
        affordable = int(iterations * self._seconds / max(seconds, 1e-9))
        if complete or affordable < self.iterations:
            self.iterations = min(max(affordable, 1), _MOST_GROWTH * iterations)
            if self._program:
                self._program.slice_length = self.iterations


class Monitors(NamedTuple):
    """What the user asked of the host."""

    started: float  # time.monotonic() at the call
    max_time: float | None = None
    callback: Callable[[Result], object] | None = None
    progress: ProgressBar | None = None
    checkpoint: Checkpoint | None = None
    several_hosts: bool = False
    is_named: bool = True  # its method, which then runs the iterations of its budget and no more


class _Driver:
    """One call's run. Slices only set when the host looks; they never change the search."""

    def __init__(self, portfolio: Portfolio, monitors: Monitors, make_engine: MakeEngine) -> None:
        self.portfolio, self.monitors, self.make_engine = portfolio, monitors, make_engine
        self.engines: list[Any] = [None] * len(portfolio.tasks)
        self.firsts = portfolio.pending()
        self.extra = 0  # evaluations after the last iteration
        self.rescaled: Space | None = None  # in which to search again
        self.ledger = portfolio.posed.functions.ledger
        self.called_at, self.halt = -math.inf, Status.RUNNING

    def elapsed(self) -> float:
        return time.monotonic() - self.monitors.started

    def groups(self) -> Groups:
        return [None if engine is None else engine.gather() for engine in self.engines]

    def begin(self, at: int, task: Task, group: Island | None) -> None:
        """Give a method an engine for this task. Only now are its programs compiled."""
        if (kept := self.engines[at]) and kept.take_up(task):
            self.engine: Engine = kept
            return
        engine, monitors = self.make_engine(task), self.monitors
        if monitors.max_time is not None and not monitors.several_hosts:
            engine.deadline = monitors.started + monitors.max_time
        engine.load(group)
        self.engine = self.engines[at] = engine

    def load(self, groups: Groups, firsts: Array) -> None:
        """Make the first method's islands, or take up all those of a checkpoint."""
        self.firsts[:] = firsts
        for at, group in enumerate(groups):
            if at == 0 or group is not None:
                self.begin(at, turn(self.portfolio, at, np.False_, groups, firsts), group)

    def run(self) -> Status:
        """Run the methods. A point that a black box knows is free, which leaves room for more."""
        halt, ledger, tasks = self.run_turns(), self.ledger, self.portfolio.tasks
        has_room = ledger and ledger.calls + self.engine.task.plan.batch <= ledger.most < math.inf
        if halt != Status.MAX_EVALS or not has_room or self.monitors.is_named:
            return halt
        counts = (min(_MOST_REPEATS * int(task.budget.counted()), LAP) for task in tasks)
        tasks = tuple(
            replace(t, budget=Clock.of(np.array(c))) for t, c in zip(tasks, counts, strict=True)
        )
        self.portfolio = replace(self.portfolio, tasks=tasks)
        if not any(self.engines[1:]):  # the first turn goes on
            self.load(self.groups(), self.portfolio.pending())
        return self.run_turns()

    def run_turns(self) -> Status:
        if len(self.engines) == 1:
            return self.run_turn()
        for is_second, at in itertools.product((np.False_, np.True_), range(len(self.engines))):
            if not is_second and self.firsts[at] != PENDING:
                continue
            groups = self.groups()
            task, group = turn(self.portfolio, at, is_second, groups, self.firsts), groups[at]
            if task.budget.counted() > iterations_of(group):
                if (halt := self.agree(self.halt, 0)[0]) != Status.RUNNING:
                    return halt
                if at or is_second:  # `load` has begun the first turn
                    self.begin(at, task, group)
                self.engine = self.engines[at]
                if (halt := self.run_turn()) != Status.MAX_EVALS:
                    return halt
                group = self.engine.gather()
                if group.record.feasible_value().min() <= task.target:
                    break
            if not is_second:
                self.firsts[at] = min(int(iterations_of(group)), LAP)
        return Status.MAX_EVALS

    def run_turn(self) -> Status:
        """Run the present engine until it stops by itself, or the user halts it."""
        engine, plan = self.engine, self.engine.task.plan
        program = engine.program if self.monitors.max_time is None else None
        slice_length = SliceLength(program, 0 if plan.side_by_side else plan.state_bytes)
        with contextlib.closing(engine):
            ahead = engine.advance(0)
            # A callback sees each early synchronisation. To count them costs a copy of the state.
            now = STEADY_FROM if self.monitors.callback is None else self.iteration()
            while ahead:
                iterations = slice_length.of(ahead)
                if is_early := now < STEADY_FROM:
                    iterations = min(iterations, int(until_sync(now)))
                halt, iterations = self.agree(self.halt, iterations)
                if halt != Status.RUNNING:
                    return halt
                before = time.monotonic()
                ahead = engine.advance(iterations)
                # A last slice may have ended early, so its time says little of its iterations.
                slice_length.note(iterations, time.monotonic() - before, complete=ahead > 0)
                now = self.iteration() if is_early else now
                self.halt = self.look(must_call=ahead == 0 or (is_early and bool(at_sync(now))))
        return Status.MAX_EVALS

    def iteration(self) -> int:
        return int(self.engine.gather().clock.latest().iteration)

    def look(self, must_call: bool) -> Status:
        monitors = self.monitors
        if monitors.progress is not None and monitors.progress.due(self.elapsed()):
            groups = self.groups()
            best = float(best_of(groups).feasible_value())
            nfev = self.ledger.calls if self.ledger else self.portfolio.evaluations(groups)
            monitors.progress.show(nfev, f"best {best:.9g}", self.elapsed())
        if monitors.checkpoint is not None and monitors.checkpoint.file.is_due:
            self.save()
        is_due = must_call or time.monotonic() - self.called_at >= SLICE_SECONDS
        if monitors.callback is not None and is_due:
            try:
                result = self.result(Status.RUNNING)
                with as_user(users_x64()):
                    stop: Unchecked = monitors.callback(result)
            except StopIteration:
                stop = True
            self.called_at = time.monotonic()
            if not isinstance(stop, list | tuple) and is_boolean(stop) and np.all(stop):
                return Status.CALLBACK
        if monitors.max_time is not None and self.elapsed() >= monitors.max_time:
            return Status.MAX_TIME
        is_spent = self.ledger is not None and self.ledger.calls >= self.ledger.most
        return Status.MAX_EVALS if is_spent else Status.RUNNING

    def agree(self, halt: Status, iterations: int) -> tuple[Status, int]:
        """Settle with the other hosts whether to halt, and how many iterations to run.

        Hosts have clocks and callbacks of their own, but must run the same slices.
        """
        if not self.monitors.several_hosts:
            return halt, iterations
        from jax.experimental.multihost_utils import process_allgather

        halts, counts = process_allgather(np.array([halt, iterations], np.int32)).T
        return Status(int(halts.max())), int(counts.min())

    def save(self, first: bool = False) -> None:
        if self.monitors.checkpoint is not None:
            self.monitors.checkpoint.save(self.portfolio, self.groups(), self.firsts, first)

    def save_calls(self, seconds: float) -> None:
        """Save a black box's last calls at once if they were dear, also after the search."""
        if (file := self.monitors.checkpoint) and (file.file.is_due or seconds >= SAVE_SECONDS):
            self.save()

    def result(self, halt: Status) -> Result:
        unfinished = self.engine.unfinished
        extra, measure = unfinished + self.extra, self.engines[0].measure
        result = report(self.portfolio, self.groups(), self.firsts, halt, extra, measure)
        result = replace(result, nit=result.nit + bool(unfinished and halt != Status.MAX_EVALS))
        task = self.portfolio.posed
        return with_table(in_numpy(result), task) if task.functions.is_blackbox else result

    def checked(self, halt: Status) -> Result:
        """Warn of what is doubtful about the final result, and return it."""
        result, task = self.result(halt), self.portfolio.posed
        if result.status == Status.NO_FINITE_VALUE and task.functions.caught:
            raise task.functions.caught[-1]
        if task.plan.gradients and result.nit > 1 and np.isfinite(result.fun):
            self.check_gradients(result)
        if resolution.is_due(task, Status(int(result.status))):
            self.check_resolution(result)
        return self.result(halt) if self.extra else result

    def check_gradients(self, result: Result) -> None:
        """Warn if the gradient was of no use anywhere, or is not finite at the result."""
        group: Any = self.groups()[-1]
        if group is None:
            return
        if not group.saw_gradient.any():
            warn(_NO_GRADIENT)
        elif (group.differenced & (group.record.value == np.asarray(result.fun))).any():
            warn(_NOT_FINITE)

    def check_resolution(self, result: Result) -> None:
        """Try smaller values of variables that ended near zero, and warn if one is better.

        Calls that the user can see are counted.
        """
        task, best = self.portfolio.posed, best_of(self.groups())
        if (rescaled := resolution.as_if_open(task, best.x)) is not None:
            self.rescaled = rescaled
            return
        if (small_values := resolution.small_values(task, best.x, result.nfev)) is None:
            return
        points = small_values.points.reshape(len(best.x), -1)
        seconds = self.elapsed() * (1 + task.functions.is_seen * points.shape[1] / result.nfev)
        if seconds > (self.monitors.max_time or math.inf):
            return
        measured = self.engine.measure(points)
        self.rescaled = resolution.judge(task, best, small_values, measured)
        if not task.functions.is_seen:
            return
        self.extra = points.shape[1]
        self.engine.note(Record.of(points, measured, task.limits), np.zeros(self.extra, int))


def drive(
    portfolio: Portfolio,
    monitors: Monitors,
    make_engine: MakeEngine,
    saved: tuple[Groups, Array] | None = None,
) -> tuple[Result, Space | None]:
    """Run the methods. Return also a space to search again, if the first was on a wrong scale."""
    driver = _Driver(portfolio, monitors, make_engine)
    with contextlib.ExitStack() as stack:
        if monitors.progress is not None:
            stack.callback(monitors.progress.close)
        driver.load(*(saved or (driver.groups(), driver.firsts)))
        driver.save(first=True)
        if driver.ledger and monitors.checkpoint and not portfolio.posed.plan.noisy:
            driver.ledger.save = driver.save_calls
        with keeping(lambda: driver.result(Status.INTERRUPTED)):
            try:
                halt = driver.run()
            except jax.errors.JaxRuntimeError as error:
                error.add_note(_RAISED_INSIDE)
                raise
            finally:
                driver.save()
            return driver.checked(halt), driver.rescaled
