"""From the islands to a `Result`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdsjax._arrays import default_int, is_traced, namespace
from gdsjax._methods.archive import CAPACITY, SAME_PLACE, near
from gdsjax._methods.draws import Stream
from gdsjax._problem.problem import Function, evaluate
from gdsjax._result import History, Minima, Result, Status
from gdsjax._run import loop
from gdsjax._run.clock import HISTORY_LENGTH, HISTORY_MARKS, LAP, Clock
from gdsjax._run.island import Island
from gdsjax._run.plan import Plan, Terms
from gdsjax._run.programs import program
from gdsjax._run.record import Record, best_index

_FINAL_STREAM = -1  # an island that does not exist, so its draws are fresh
MOST_FINAL_DRAWS = 256


def best_record(group: Island) -> Record:
    """It takes NumPy or JAX arrays."""
    records = group.record
    best = best_index(records.value, records.infeasibility)
    return Record(*(None if field is None else field[best] for field in records))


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


def _summary(plan: Plan, terms: Terms, group: Island, halt: Array, estimate: Any) -> Result:
    """A result without its counts, whose points are the arrays of `x` in a list."""
    best = best_record(group)
    best = best if estimate is None else best._replace(value=estimate)
    constants = terms.space.constants
    xs, funs = _minima(plan, terms, group, best)
    logged = jnp.arange(HISTORY_LENGTH)[None] < group.log.slot[:, None]
    history = jnp.where(logged, group.log.values, group.record.feasible_value()[:, None]).min(0)
    value = best.feasible_value()
    aimed = terms.target > -jnp.inf
    return Result(
        x=plan.layout.arrays(best.x, constants),
        fun=best.value,
        nfev=None,
        nit=None,
        success=jnp.isfinite(value) & (~aimed | (value <= terms.target)),
        status=_status(plan, terms, group, best, halt),
        maxcv=jnp.zeros_like(value) if best.maxcv is None else best.maxcv,
        history=History(None, history),
        minima=Minima(jax.vmap(plan.layout.arrays, (0, None))(xs, constants), funs),
    )


def _counts(plan: Plan, clocks: Clock, extra: Any) -> tuple[Any, Any, Any]:
    """nfev, nit and the history's nfev. Traced counts saturate at the largest integer."""
    xp = namespace(clocks)
    dtype = np.dtype(np.int64) if xp is np else default_int()
    largest = int(np.iinfo(dtype).max)

    def times(count: Any, factor: int, plus: Any = 0) -> Any:
        return xp.where(count > (largest - plus) // factor, largest, count * factor + plus)

    def evaluations(ticks: Any, plus: Any = 0) -> Any:
        total = xp.minimum(ticks, largest // plan.islands).sum(0)
        return times(total, plan.lanes * plan.rows, plus)

    ticks = times(clocks.laps.astype(dtype), LAP, clocks.tick.astype(dtype))
    at_marks = xp.minimum(ticks[:, None], HISTORY_MARKS[None, :-1].astype(dtype))
    nfev = evaluations(ticks, extra)
    return nfev, ticks.max(), xp.append(evaluations(at_marks), nfev)


def report(
    plan: Plan, terms: Terms, group: Island, halt: Status, objective: Function | None = None
) -> Result:
    """`halt` is the reason to give if the islands show none. Noise needs the `objective`."""
    traced = is_traced((terms, group))
    group = group._replace(penalty=None)
    estimate, extra = None, np.int32(0)
    if plan.noisy and objective is not None:
        estimate, extra = fresh_estimate(terms, objective, best_record(group).x), terms.final_draws
    summarise = program(_summary, plan, outermost=not traced)
    result = summarise(terms, group, np.int32(halt), estimate)
    clocks = group.clock if traced else jax.tree.map(np.asarray, group.clock)
    nfev, nit, marks = _counts(plan, clocks, extra.astype(default_int() if traced else np.int64))
    fill = plan.layout.skeleton.fill
    result = dataclasses.replace(
        result,
        x=fill(result.x),
        nfev=nfev if traced else int(nfev),
        nit=nit if traced else int(nit),
        history=result.history._replace(nfev=marks),
        minima=result.minima._replace(x=fill(result.minima.x)),
    )
    if traced:
        return result
    return dataclasses.replace(
        result, success=bool(result.success), status=Status(int(result.status))
    )
