"""The search's own loop, which calls out to a JAX function that is compiled apart.

A new function then compiles in a tenth of a second, and every iteration visits Python.
"""

import functools
import time
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

from gdsjax._host.call_out import answering
from gdsjax._host.engines.cores import Cores, lies_elsewhere
from gdsjax._host.machine import usable_cores
from gdsjax._host.planning import is_costly, is_uneven
from gdsjax._host.programs import Program, cached, compiler_options
from gdsjax._host.steps import AHEAD, ASKED, LEFT, State
from gdsjax._host.threads import Threads
from gdsjax._jax import on_device
from gdsjax._problem.functions.evaluate import Functions, Measured
from gdsjax._problem.precision import user_debugs_nans
from gdsjax._problem.variables.layout import Constants
from gdsjax._problem.variables.space import Space
from gdsjax._search.evaluation import Batch, measure
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree

_SLOW_BATCH = 1e-3  # seconds, which repay waking other threads
_UNEVEN_PIECES = 4  # for each core, so that none waits long for a slow solve


class CallingOut(Cores):
    """Cores that have no island share a costly batch."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.steps.prepare(loops=True)
        cost = task.functions.cost
        self._points, self._pieces = task.plan.rows * task.plan.lanes, _pieces(task)
        self._helpers, self._is_slow = Threads(self._pieces), False
        operands, structure = jax.tree.flatten(_measuring(task))
        self._operands = [*map(on_device, operands)]
        self._batches: Any = jax.tree.structure(self.steps.batch)

        def make() -> Program:
            measured = functools.partial(_measured, structure)
            return Program(measured, "measure", compiler_options(cost.long_sums))

        self.program = cached((_measured, structure), make, cost)
        # These gain nothing from staying in the loop, and the user's own Python is safer outside.
        self._leaves_the_loop = cost.calls_back or self._pieces > 1 or lies_elsewhere(task)
        self._debugs = user_debugs_nans() and not any(task.functions.guards)
        self._leaves_the_loop |= self._debugs
        if not (self.program.is_warm or cost.calls_back):  # while the search is being compiled
            self.program.prepare(self._operands, self._split(self.steps.batch)[0])

    def run(self, state: State, iterations: int) -> State:
        steps, packed_task = self.steps, self.packed_task
        if not state.signals[AHEAD]:  # which is also so until the loop has first been asked
            state = steps.run(packed_task, state, None, 0)
        while iterations and state.signals[AHEAD]:
            measured = self._measure(state.batch) if state.signals[ASKED] else None
            if self._debugs and measured is not None:
                self._trip_on_nan(state.batch, measured)
            allowed = 1 if self._leaves_the_loop else iterations
            allowed = 0 if measured is None else allowed
            with answering(self._evaluate):
                state = steps.run(packed_task, state, measured, allowed)
            iterations -= allowed - int(state.signals[LEFT])
        return state

    def measure(self, points: Array) -> Measured:
        """Evaluate any points, in batches of the search's size, so that nothing compiles."""
        if self.task.functions.is_seen or self.task.plan.gradients or self.task.functions.normals:
            return super().measure(points)
        size, count = self._points // self._pieces, points.shape[1]
        filled = points[:, np.arange(-(-count // size) * size) % count]
        batches = (Batch(part, None) for part in np.split(filled, filled.shape[1] // size, -1))
        found = [_in_numpy(self.program(self._operands, batch)) for batch in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *found)

    def close(self) -> None:
        super().close()
        self._helpers.close()

    def _trip_on_nan(self, batch: Batch, measured: Measured) -> None:
        """Evaluate again under `jax.debug_nans`, which raises at the user's own line."""
        if any(np.isnan(values).any() for values in measured[:2] if values is not None):
            with jax.debug_nans(True):
                self.task.functions.measure(batch.points, batch.keys, self.task.plan.block)

    def _evaluate(self, arrays: list[np.ndarray]) -> list[Array]:
        return jax.tree.leaves(self.program(self._operands, self._batches.unflatten(arrays)))

    def _split(self, batch: Batch) -> list[Batch]:
        if self._pieces == 1:
            return [batch]
        parts = (np.split(leaf, self._pieces, -1) for leaf in jax.tree.leaves(batch))
        return [self._batches.unflatten(part) for part in zip(*parts, strict=True)]

    def _measure(self, batch: Batch) -> Measured:
        if self._pieces == 1:
            return _in_numpy(self.program(self._operands, batch))

        def timed(piece: Batch) -> tuple[Measured, float]:
            started = time.monotonic()
            return _in_numpy(self.program(self._operands, piece)), time.monotonic() - started

        # Threads run the same program on the same pieces, so the clock changes no result.
        each = self._helpers.map if self._is_slow else map
        found, seconds = zip(*each(timed, self._split(batch)), strict=True)
        self._is_slow = sum(seconds) > _SLOW_BATCH
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *found)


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


def _pieces(task: Task) -> int:
    """Into how many equal parts an island's batch is cut, for the cores that have no island."""
    plan, uneven = task.plan, is_uneven(task)
    points = plan.rows * plan.lanes
    if not (uneven or is_costly(task)) or (plan.has_derivatives and task.limits is not None):
        return 1
    if (cores := usable_cores() // plan.islands) <= 1:
        return 1
    most = min(_UNEVEN_PIECES * cores, points // 2) if uneven else 2 * cores - 1
    counts = [count for count in range(1, max(most, 1) + 1) if points % count == 0]
    # Otherwise the fewest that keep the cores as busy as any.
    return counts[-1] if uneven else min(counts, key=lambda count: -(-count // cores) / count)


def _in_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)
