"""From the islands to a `Result`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdsjax._arrays import default_int, is_traced
from gdsjax._methods.archive import CAPACITY, SAME_PLACE, near
from gdsjax._methods.draws import Stream
from gdsjax._problem.problem import Function, evaluate
from gdsjax._result import History, Minima, Result, Status
from gdsjax._run import loop
from gdsjax._run.clock import HISTORY_LENGTH, HISTORY_MARKS, LAP, Clock
from gdsjax._run.island import Island
from gdsjax._run.plan import Plan, Terms
from gdsjax._run.programs import program, under_transformation
from gdsjax._run.record import Record, best_index

_FINAL_STREAM = -1  # an island that does not exist, so its draws are fresh
MOST_FINAL_DRAWS = 256


class Summary(NamedTuple):
    """All of a result that is worked out on the device."""

    result: Result  # without counts or status, and with the arrays of its points in lists
    facts: Any  # status, success, each island's laps, each one's tick: one transfer, not four


def best_record(group: Island) -> Record:
    """It takes NumPy or JAX arrays."""
    records = group.record
    best = best_index(records.value, records.infeasibility)
    return jax.tree.map(lambda field: field[best], records)


def fresh_estimate(terms: Terms, objective: Function, x: Any) -> Any:
    """The mean of a noisy objective at `x`, over draws that the search has not seen."""
    stream = Stream.of(jnp.asarray(terms.key), jnp.int32(_FINAL_STREAM))
    if not is_traced((terms, objective, x, stream)):
        draws = int(terms.final_draws)
        keys = stream.bits(0, (draws, 2)).T
        return evaluate(objective, np.repeat(x[:, None], draws, 1), keys, draws).mean()

    def add(draw: Array, total: Array) -> Array:
        keys = lax.dynamic_slice_in_dim(stream.bits(0, (MOST_FINAL_DRAWS, 2)), draw, 1).T
        return total + evaluate(objective, x[:, None], keys, 1)[0]

    total = lax.fori_loop(0, terms.final_draws, add, jnp.zeros((), x.dtype))
    return total / terms.final_draws.astype(x.dtype)


def _minima(plan: Plan, terms: Terms, group: Island, best: Record) -> tuple[Array, Array]:
    """The best point, then the archives' settled minima that differ from it and each other."""
    archives, box = group.archive, terms.space.box
    points = archives.points.swapaxes(0, 1).reshape(plan.layout.n, -1)
    # Under noise an archive's values are single draws, which rank nothing.
    values = jnp.where(archives.settled & (not plan.noisy), archives.values, jnp.inf).ravel()
    # The best point is known only in the user's terms, and the map to them is monotonic.
    below, above = box.place(points - SAME_PLACE), box.place(points + SAME_PLACE)
    is_best = ((below <= best.x[:, None]) & (best.x[:, None] <= above)).all(0)

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = left.argmin()
        point = points[:, index]
        return jnp.where(near(points, point), jnp.inf, left), (point, left[index])

    _, (units, funs) = lax.scan(take, jnp.where(is_best, jnp.inf, values), length=CAPACITY - 1)
    xs = jnp.where((funs < jnp.inf)[:, None], box.place(units.T).T, best.x[None])
    funs = jnp.maximum(funs, best.value)  # a method may value a point it reached by rounding
    return jnp.concatenate([best.x[None], xs]), jnp.append(best.feasible_value(), funs)


def _status(plan: Plan, terms: Terms, group: Island, best: Record, halt: Array) -> Array:
    signs = loop.signs(plan, terms, group)
    agreed = signs.agreed[best_index(group.record.value, group.record.infeasibility)]
    stopped = halt != Status.RUNNING
    infeasible = False if best.infeasibility is None else best.infeasibility > 0
    reasons = {
        Status.INVALID_BOUNDS: ~jnp.asarray(terms.space.valid),
        Status.NO_FINITE_VALUE: stopped & ~(best.value < jnp.inf),
        Status.INFEASIBLE: stopped & infeasible,
        Status.UNBOUNDED: best.value == -jnp.inf,
        Status.TARGET_REACHED: signs.reached.any(),
        Status.CONVERGED: (halt == Status.MAX_EVALS) & (agreed | signs.finished.all()),
    }
    status = halt
    for reason, holds in reversed(reasons.items()):
        status = jnp.where(holds, np.int32(reason), status)
    return status


def summarise(plan: Plan, terms: Terms, group: Island, halt: Any, estimate: Any) -> Summary:
    best = best_record(group)
    best = best if estimate is None else best._replace(value=estimate)
    constants = terms.space.constants
    xs, funs = _minima(plan, terms, group, best)
    logged = jnp.arange(HISTORY_LENGTH, dtype=jnp.int32)[None] < group.log.slot[:, None]
    history = jnp.where(logged, group.log.values, group.record.feasible_value()[:, None]).min(0)
    value = best.feasible_value()
    aimed = terms.target > -jnp.inf
    success = jnp.isfinite(value) & (~aimed | (value <= terms.target))
    status = _status(plan, terms, group, best, halt)
    result = Result(
        x=plan.layout.arrays(best.x, constants),
        fun=best.value,
        nfev=None,
        nit=None,
        success=None,
        status=None,
        maxcv=jnp.zeros_like(value) if best.maxcv is None else best.maxcv,
        history=History(None, history),
        minima=Minima(jax.vmap(plan.layout.arrays, (0, None))(xs, constants), funs),
    )
    verdict = jnp.stack([status, success.astype(jnp.int32)])
    return Summary(result, jnp.concatenate([verdict, *group.clock]))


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


def completed(plan: Plan, summary: Summary, extra: Any = 0) -> Result:
    """`extra` evaluations were made outside the loop."""
    result, traced = summary.result, is_traced(summary.facts)
    facts = summary.facts if traced else np.asarray(summary.facts)
    clocks = Clock(*facts[2:].reshape(2, -1))
    nfev, nit, marks = (_traced_counts if traced else _exact_counts)(plan, clocks, extra)
    fill = plan.layout.skeleton.fill
    return dataclasses.replace(
        result,
        x=fill(result.x),
        nfev=nfev,
        nit=nit,
        status=facts[0] if traced else Status(int(facts[0])),
        success=facts[1] > 0 if traced else bool(facts[1]),
        history=History(marks, result.history.fun),
        minima=Minima(fill(result.minima.x), result.minima.fun),
    )


def report(
    plan: Plan, terms: Terms, group: Island, halt: Status, objective: Function | None = None
) -> Result:
    """`halt` is the reason to give if the islands show none. Noise needs the `objective`."""
    estimate, extra = None, 0
    if plan.noisy and objective is not None:
        estimate, extra = fresh_estimate(terms, objective, best_record(group).x), terms.final_draws
    summing = program(summarise, plan, outermost=not under_transformation(terms, group))
    return completed(plan, summing(terms, group, np.int32(halt), estimate), extra)
