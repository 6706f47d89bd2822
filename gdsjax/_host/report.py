"""From the islands to a `Result`."""

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import default_int, is_traced, namespace
from gdsjax._host.engines import Engine
from gdsjax._host.programs import program
from gdsjax._jax import on_device
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._result import METHOD_NAMES, Agreement, History, Minima, Result, Status
from gdsjax._search import multipliers
from gdsjax._search.clock import HISTORY_MARKS, LAP, Clock
from gdsjax._search.island import Island
from gdsjax._search.record import Record
from gdsjax._search.summary import Summary, best_record, fresh_estimate, summarise
from gdsjax._search.task import Plan, Task
from gdsjax._types import Array, PyTree


def _counts(plan: Plan, clocks: Clock, extra: Array | int) -> tuple[PyTree, PyTree, PyTree]:
    """Count the evaluations, the iterations, and the evaluations at each point of the history.

    Under a transformation they are JAX's default integers, and saturate.
    """
    xp = namespace(clocks)
    dtype = np.dtype(np.int64) if xp is np else default_int()
    largest = int(np.iinfo(dtype).max)

    def times(count: Array, factor: int, plus: Array | int = 0) -> Array:
        return xp.where(count > (largest - plus) // factor, largest, count * factor + plus)

    def evaluations(iterations: Array, plus: Array | int = 0) -> Array:
        total = xp.minimum(iterations, largest // plan.islands).sum(0)
        return times(total, plan.lanes * plan.rows, plus)

    iterations = times(clocks.laps.astype(dtype), LAP, clocks.iteration.astype(dtype))
    at_marks = xp.minimum(iterations[:, None], HISTORY_MARKS[None, :-1].astype(dtype))
    nfev = evaluations(iterations, xp.asarray(extra).astype(dtype))
    return nfev, iterations.max(), xp.append(evaluations(at_marks), nfev)


def _completed(task: Task, summary: Summary, extra: Array | int) -> Result:
    """Build the result from a summary, adding `extra` evaluations made outside the loop."""
    plan, traced = task.plan, is_traced(summary.facts)
    facts = summary.facts if traced else np.asarray(summary.facts)
    clocks = Clock(*facts[4:].reshape(2, -1))
    nfev, nit, marks = _counts(plan, clocks, extra)
    given = (nfev, nit, *facts[:4])
    nfev, nit, status, success, *agreement = given if traced else map(int, given)
    constants = task.space.constants
    arrays = (
        plan.layout.arrays(summary.xs[0], constants),
        plan.layout.stacked(summary.xs, constants),
    )
    floats: Any = (arrays, summary.fun, summary.maxcv, summary.history, summary.funs)
    floats += (_by_constraint(task, summary.multipliers),)
    floats = floats if traced else jax.tree.map(on_device, floats)
    (x, xs), fun, maxcv, history, funs, by_constraint = floats
    fill = functools.partial(plan.layout.fill, as_objects=task.functions.is_blackbox)
    return Result(
        x=fill(x),
        fun=fun,
        nfev=nfev,
        nit=nit,
        success=success > 0,
        status=status if traced else Status(status),
        maxcv=maxcv,
        history=History(marks, history),
        minima=Minima(fill(xs), funs),
        agreement=Agreement(*agreement),
        multipliers=by_constraint,
        _method=_method_number(plan),
    )


def _method_number(plan: Plan) -> int:
    names = (kind.__name__.lower() for kind in type(plan.method).__mro__)
    return next(METHOD_NAMES.index(name) for name in names if name in METHOD_NAMES)


def _by_constraint(task: Task, rows: Array) -> tuple[Array, ...]:
    shapes = task.functions.shapes
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return tuple(rows[a:b].reshape(shape) for (a, b), shape in zip(ends, shapes, strict=True))


def _estimate(task: Task, records: Record, halt: Status) -> tuple[PyTree, PyTree]:
    """Return the value of a noisy result, and the evaluations that it took."""
    best = best_record(records)
    no_time = halt == Status.MAX_TIME and task.functions.is_blackbox
    if halt in (Status.RUNNING, Status.INTERRUPTED) or no_time:
        return best.value, 0
    return fresh_estimate(task, best.x), task.final_draws


def report(task: Task, engine: Engine, halt: Status, extra: int = 0) -> Result:
    """Build the result of a run. `halt` is the reason to give if the islands show none."""
    estimate, draws = np.zeros(()), 0
    if task.plan.noisy:
        estimate, draws = _estimate(task, engine.gather().record, halt)
    estimate = np.asarray(estimate, task.plan.layout.dtype)
    summary = engine.steps.summary(engine.packed_task, engine.packed(), halt, estimate)
    if halt not in (Status.RUNNING, Status.INTERRUPTED) and multipliers.can_check(task):
        best = best_record(engine.gather().record)
        found = multipliers.checked(
            task, best, lambda x: jax.device_get(engine.measure(x)), summary.multipliers
        )
        summary = summary._replace(multipliers=found)
    return _completed(task, summary, extra + draws)


def traced_report(task: Task, group: Island, halt: Status) -> Result:
    """Build the result of a run under a transformation."""
    estimate, draws = _estimate(task, group.record, halt) if task.plan.noisy else (None, 0)
    bare = task.bare()
    summary = program(summarise, bare, outermost=False)(bare, group, np.int32(halt), estimate)
    if multipliers.can_check(task):
        check = program(_multipliers, task, outermost=False)
        summary = summary._replace(multipliers=check(task, group.record, summary.multipliers))
    return _completed(task, summary, draws)


def _multipliers(task: Task, records: Record, otherwise: Array) -> Array:
    def measure(points: Array) -> Measured:
        return task.functions.measure(points, None, task.plan.block)

    return multipliers.checked(task, best_record(records), measure, otherwise)
