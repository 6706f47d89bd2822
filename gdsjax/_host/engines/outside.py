"""The function outside the loop, whose programs then serve every function.

A new JAX function compiles in a tenth of a second, and every iteration visits Python.
"""

import functools
import operator
import time
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

from gdsjax._host.call_out import answering
from gdsjax._host.engines.base import Engine
from gdsjax._host.machine import default_device, usable_cores
from gdsjax._host.planning import pieces_of
from gdsjax._host.programs import Program, cached, compiler_options
from gdsjax._host.steps import AHEAD, ASKED, LEFT, State
from gdsjax._host.threads import Threads
from gdsjax._jax import on_device
from gdsjax._problem.black_boxes.group import Cutoff
from gdsjax._problem.functions.evaluate import Functions, Measured
from gdsjax._problem.precision import user_debugs_nans
from gdsjax._problem.variables.layout import Constants
from gdsjax._problem.variables.space import Space
from gdsjax._search.evaluation import Batch, measure
from gdsjax._search.island import Island
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree

_SLOW_BATCH = 1e-3  # seconds, which repay waking other threads


class Outside(Engine):
    """Each island's loop calls out to a JAX function, and cores with no island share its batch.

    Other functions are evaluated in Python, and so is one that the caller wants to `observe`. The
    islands then keep in step, so that their points make one batch.
    """

    def __init__(
        self, task: Task, observe: Callable[[Island, Batch, Measured], None] | None = None
    ) -> None:
        in_step = bool(observe) or task.functions.hosted or task.functions.objective is None
        super().__init__(task, 1 if in_step else task.plan.islands)
        self.steps.prepare(loops=True)
        self._observe, self._pieces = observe, 1 if in_step else pieces_of(task)
        self.helpers, self._is_slow = Threads(min(self._pieces, usable_cores())), False
        self._leaves_the_loop = self._pieces > 1 or must_leave_the_loop(task)
        self._debugs = user_debugs_nans() and not any(task.functions.guards)
        if not in_step:
            self._compile_apart()

    def advance(self, iterations: int) -> int:
        if self.program or not iterations:
            return super().advance(iterations)
        # In Python an iteration may take any time, so it is a whole slice.
        batch, cutoff = self.batch(), Cutoff(self.deadline)
        functions, block = self.task.functions, self.task.plan.block
        measured = _in_numpy(functions.measure(batch.points, batch.keys, block, cutoff))
        if cutoff.done is not None:
            self._leave_unfinished(batch, measured, cutoff.done)
            if cutoff.error is not None:
                raise cutoff.error
            return 1
        if self._observe:
            self._observe(self.gather(), batch, measured)
        self.tell(measured)
        return self.ahead()

    def run(self, state: State, iterations: int) -> State:
        steps, packed_task = self.steps, self.packed_task
        if not state.signals[AHEAD]:  # which is also so until the loop has first been asked
            state = steps.run(packed_task, state, None, 0)
        while iterations and state.signals[AHEAD]:
            state, allowed = self._asked(state), 1 if self._leaves_the_loop else iterations
            measured = self._measure(state.batch)
            if self._debugs:
                self._trip_on_nan(state.batch, measured)
            with answering(self._evaluate):
                state = steps.run(packed_task, state, measured, allowed)
            iterations -= allowed - int(state.signals[LEFT])
        return state

    def batch(self) -> Batch:
        """Return the points of all the islands' next iteration."""
        self.states = [*map(self._asked, self.states)]
        return _joined([state.batch for state in self.states])

    def tell(self, measured: Measured) -> None:
        """Take in the values of `batch`."""
        pairs = zip(self.synchronised(), _split(measured, len(self.states)), strict=True)
        self.states = [self.steps.run(self.packed_task, self._asked(s), m, 1) for s, m in pairs]

    def measure(self, points: Array) -> Measured:
        """Evaluate any points, in batches of the search's size, so that nothing compiles."""
        plan, functions = self.task.plan, self.task.functions
        if not self.program or functions.is_seen:
            return super().measure(points)
        size, count = plan.rows * plan.lanes // self._pieces, points.shape[1]
        blocks = _split(points[:, np.arange(-(-count // size) * size) % count], -(-count // size))
        found = [self._measure_piece(self.steps.batch._replace(points=block)) for block in blocks]
        return jax.tree.map(operator.itemgetter((..., slice(count))), _joined(found))

    def close(self) -> None:
        super().close()
        self.helpers.close()

    def _compile_apart(self) -> None:
        operands, structure = jax.tree.flatten(_measuring(self.task))
        self._operands, cost = [*map(on_device, operands)], self.task.functions.cost
        self._batches: Any = jax.tree.structure(self.steps.batch)

        def make() -> Program:
            measured = functools.partial(_measured, structure)
            return Program(measured, "measure", compiler_options(cost.long_sums))

        self.program = self._function = cached((_measured, structure), make, cost)
        if not (self.program.is_warm or cost.calls_back):  # while the search is being compiled
            self.program.prepare(self._operands, _split(self.steps.batch, self._pieces)[0])

    def _asked(self, state: State) -> State:
        while not state.signals[ASKED]:
            state = self.steps.run(self.packed_task, state, None, 0)
        return state

    def _evaluate(self, arrays: list[np.ndarray]) -> list[Array]:
        return jax.tree.leaves(self._function(self._operands, self._batches.unflatten(arrays)))

    def _measure_piece(self, piece: Batch) -> Measured:
        return _in_numpy(self._function(self._operands, piece))

    def _measure(self, batch: Batch) -> Measured:
        def timed(piece: Batch) -> tuple[Measured, float]:
            started = time.monotonic()
            return self._measure_piece(piece), time.monotonic() - started

        # Threads run the same program on the same pieces, so the clock changes no result.
        each = self.helpers.map if self._is_slow else map
        found, seconds = zip(*each(timed, _split(batch, self._pieces)), strict=True)
        self._is_slow = sum(seconds) > _SLOW_BATCH
        return _joined(found)

    def _trip_on_nan(self, batch: Batch, measured: Measured) -> None:
        """Evaluate again under `jax.debug_nans`, which raises at the user's own line."""
        if any(np.isnan(values).any() for values in measured[:2] if values is not None):
            with jax.debug_nans(True):
                self.task.functions.measure(batch.points, batch.keys, self.task.plan.block)

    def _leave_unfinished(self, batch: Batch, measured: Measured, done: np.ndarray) -> None:
        """Note what an iteration had found when it was cut short.

        Only the best point is kept, so a resumed run repeats this iteration and goes on unchanged.
        """
        self.unfinished, plan = int(done.sum()), self.task.plan
        estimated = plan.noisy and (self.gather().record.value < np.inf).any()
        if done.any() and not estimated:  # which a single draw must not displace
            points, part = jax.tree.map(operator.itemgetter((..., done)), (batch.points, measured))
            islands = np.flatnonzero(done) // (plan.rows * plan.lanes)
            self.note(Record.of(points, part, jax.device_get(self.task.limits)), islands)


def must_leave_the_loop(task: Task) -> bool:
    """Return whether the function can only be evaluated between two calls of the loop.

    The user's own Python is safer there, and so are data that may lie on other devices.
    """
    arrays = (leaf for leaf in jax.tree.leaves(task.functions) if isinstance(leaf, jax.Array))
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    elsewhere = has_mesh or any(array.devices() != {default_device()} for array in arrays)
    return task.functions.cost.calls_back or user_debugs_nans() or elsewhere


def _measured(structure: Any, operands: list[PyTree], batch: Batch) -> Measured:
    return measure(jax.tree.unflatten(structure, operands), batch)


def _measuring(task: Task) -> Task:
    """Strip the task to what `measure` reads, since every operand costs time in an iteration."""
    functions, box, limits = task.functions, None, None
    if functions.local_model is not None:
        functions = Functions(local_model=functions.local_model, normals=functions.normals)
    if task.plan.has_derivatives:
        box, limits = task.space.box, task.limits
    space = Space(box, Constants(None, []), None, None)  # type: ignore[arg-type]
    plan = replace(task.plan, layout=task.plan.layout.plain())
    unread: Any = dict.fromkeys(field.name for field in fields(Task))
    return replace(Task(**unread), plan=plan, space=space, functions=functions, limits=limits)


def _split(tree: PyTree, count: int) -> list[PyTree]:
    """Cut points, or their values, into equal parts."""
    if count == 1:
        return [tree]
    leaves, structure = jax.tree.flatten(tree)
    parts = zip(*(np.split(leaf, count, -1) for leaf in leaves), strict=True)
    return [jax.tree.unflatten(structure, part) for part in parts]


def _joined(parts: PyTree) -> PyTree:
    return jax.tree.map(lambda *own: np.concatenate(own, -1), *parts) if parts[1:] else parts[0]


def _in_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)
