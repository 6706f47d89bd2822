"""From the islands to a `Result`."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import default_int, is_traced
from gdsjax._host.programs import program, under_transformation
from gdsjax._result import Agreement, History, Minima, Result, Status
from gdsjax._search.clock import HISTORY_MARKS, LAP, Clock
from gdsjax._search.island import Island
from gdsjax._search.summary import Summary, best_record, fresh_estimate, summarise
from gdsjax._search.task import Plan, Task


def _exact_counts(plan: Plan, clocks: Clock, extra: Any) -> tuple[Any, Any, Any]:
    """nfev, nit and the history's nfev."""
    ticks, per_tick = clocks.exact(), plan.lanes * plan.rows
    nfev = sum(ticks.tolist()) * per_tick + int(extra)
    marks = np.minimum(ticks[:, None], HISTORY_MARKS).sum(0) * per_tick
    marks[-1] = nfev
    return nfev, max(ticks.tolist()), marks


def _traced_counts(plan: Plan, clocks: Clock, extra: Any) -> tuple[Any, Any, Any]:
    """The same in JAX's default integers, where they saturate."""
    dtype = default_int()
    largest = int(np.iinfo(dtype).max)

    def times(count: Any, factor: int, plus: Any = 0) -> Any:
        return jnp.where(count > (largest - plus) // factor, largest, count * factor + plus)

    def evaluations(ticks: Any, plus: Any = 0) -> Any:
        total = jnp.minimum(ticks, largest // plan.islands).sum(0)
        return times(total, plan.lanes * plan.rows, plus)

    ticks = times(clocks.laps.astype(dtype), LAP, clocks.tick.astype(dtype))
    at_marks = jnp.minimum(ticks[:, None], HISTORY_MARKS[None, :-1].astype(dtype))
    nfev = evaluations(ticks, jnp.asarray(extra).astype(dtype))
    return nfev, ticks.max(), jnp.append(evaluations(at_marks), nfev)


def completed(plan: Plan, summary: Summary, extra: Any = 0, as_objects: bool = False) -> Result:
    """`extra` evaluations were made outside the loop."""
    result, traced = summary.result, is_traced(summary.facts)
    facts = summary.facts if traced else np.asarray(summary.facts)
    clocks = Clock(*facts[4:].reshape(2, -1))
    nfev, nit, marks = (_traced_counts if traced else _exact_counts)(plan, clocks, extra)
    fill = functools.partial(plan.layout.fill, as_objects=as_objects)
    return dataclasses.replace(
        result,
        x=fill(result.x),
        nfev=nfev,
        nit=nit,
        status=facts[0] if traced else Status(int(facts[0])),
        success=facts[1] > 0 if traced else bool(facts[1]),
        agreement=Agreement(*(facts[2:4] if traced else facts[2:4].tolist())),
        history=History(marks, result.history.fun),
        minima=Minima(fill(result.minima.x), result.minima.fun),
    )


def report(task: Task, group: Island, halt: Status, extra: Any = 0) -> Result:
    """`halt` is the reason to give if the islands show none."""
    estimate = None
    no_time = halt == Status.MAX_TIME and task.functions.is_blackbox
    if task.plan.noisy and halt not in (Status.RUNNING, Status.INTERRUPTED) and not no_time:
        estimate, extra = (
            fresh_estimate(task, best_record(group.record).x),
            extra + task.final_draws,
        )
    as_objects, task = task.functions.is_blackbox, task.without_functions()
    summing = program(summarise, task, outermost=not under_transformation(task, group))
    return completed(task.plan, summing(task, group, np.int32(halt), estimate), extra, as_objects)
