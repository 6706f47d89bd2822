"""The part of a result that is worked out on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced, take_columns
from gdsjax._methods.archive import CAPACITY, SAME_PLACE, column, near
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import if_periodic, wrapped
from gdsjax._result import Status
from gdsjax._search import loop
from gdsjax._search.clock import HISTORY_LENGTH
from gdsjax._search.island import Island
from gdsjax._search.record import Record, best_index
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree

_FINAL_STREAM = -1  # an island that does not exist, so its draws are fresh
MOST_FINAL_DRAWS = 256


class Summary(NamedTuple):
    """All of a result that is worked out on the device."""

    xs: Array  # the minima in rows, with the best point first
    funs: Array
    fun: Array
    maxcv: Array
    history: Array
    multipliers: Array  # a row for each value of the constraints
    facts: Array  # status, success, the agreement, the islands' laps and iterations: one transfer


class _Listing(NamedTuple):
    left: Array  # the values of the archived minima that are not yet listed
    slots: Array
    funs: Array
    length: Array


def best_record(records: Record) -> Record:
    """Pick the best of the islands' records, which may be NumPy or JAX arrays."""
    best = best_index(records.value, records.infeasibility)
    return jax.tree.map(lambda field: field[best], records)


def fresh_estimate(task: Task, x: Array) -> Array | np.generic:
    """Return the mean of a noisy objective at `x`, over draws that the search has not seen."""
    objective = task.functions.only_objective()
    stream = Stream.of(jnp.asarray(task.key), jnp.int32(_FINAL_STREAM))
    if not is_traced((task, x, stream)):
        draws = int(task.final_draws)
        keys = stream.bits(0, (draws, 2)).T
        return objective.measure(np.repeat(x[:, None], draws, 1), keys, draws).values.mean()

    def add(draw: Array, total: Array) -> Array:
        keys = lax.dynamic_slice_in_dim(stream.bits(0, (MOST_FINAL_DRAWS, 2)), draw, 1).T
        return total + objective.measure(x[:, None], keys, 1).values[0]

    total = lax.fori_loop(0, task.final_draws, add, jnp.zeros((), x.dtype))
    return total / task.final_draws.astype(x.dtype)


def _minima(task: Task, group: Island, best: Record) -> tuple[Array, Array]:
    """List the best point, and then the distinct settled minima of the archives."""
    archives, box = group.archive, task.space.box
    points = archives.points.swapaxes(0, 1).reshape(task.plan.layout.n, -1)
    # Under noise an archive's values are single draws, which rank nothing.
    values = jnp.where(archives.settled & (not task.plan.noisy), archives.values, jnp.inf).ravel()
    # The best point is known only in the user's terms, and the map to them is monotonic.
    below, above = box.place(points - SAME_PLACE), box.place(points + SAME_PLACE)
    alike = (below <= best.x[:, None]) & (best.x[:, None] <= above)
    if box.periodic is not None:
        gaps = jnp.abs(wrapped(points - box.unit(best.x[:, None]), box.periodic))
        alike = if_periodic(box.periodic, gaps < SAME_PLACE, alike)
    is_best = alike.all(0)

    def take(listing: _Listing) -> _Listing:
        left, slots, funs, length = listing
        slot = left.argmin().astype(jnp.int32)
        here = jnp.arange(len(slots), dtype=jnp.int32) == length
        return _Listing(
            jnp.where(near(points, column(points, slot), box.periodic), jnp.inf, left),
            jnp.where(here, slot, slots),
            jnp.where(here, column(left, slot), funs),
            length + 1,
        )

    none = jnp.full(CAPACITY - 1, jnp.inf, values.dtype)
    _, slots, funs, _ = lax.while_loop(
        lambda listing: (listing.length < len(none)) & (listing.left.min() < jnp.inf),
        take,
        _Listing(
            jnp.where(is_best, jnp.inf, values), jnp.zeros_like(none, jnp.int32), none, jnp.int32(0)
        ),
    )
    listed = box.place(take_columns(points, slots)).T
    xs = jnp.where((funs < jnp.inf)[:, None], listed, best.x[None])
    funs = jnp.maximum(funs, best.value)  # a method may value a point it reached by rounding
    return jnp.concatenate([best.x[None], xs]), jnp.append(best.feasible_value(), funs)


def _ran_away(task: Task, group: Island, best: Record) -> Array:
    """Return whether a variable ran to the end of an open side, with no equal minimum elsewhere."""
    box = task.space.box
    if box.tails is None:
        return jnp.bool_(False)
    unit, largest = box.unit(best.x[:, None]), jnp.finfo(best.x.dtype).max
    is_open = jnp.where(unit < 0, box.lower == -largest, box.upper == largest)
    at_the_end = is_open & (jnp.abs(unit) > HALF_WIDTH - SAME_PLACE)
    equal = group.archive.values <= best.value
    elsewhere = equal[:, None] & (jnp.abs(group.archive.points - unit[None]) > 10 * SAME_PLACE)
    return (at_the_end[:, 0] & ~elsewhere.any((0, 2))).any() & (best.value > task.target)


def _status(task: Task, group: Island, best: Record, halt: Array) -> Array:
    stops = loop.stops(task, group)
    agreed = stops.agreed[best_index(group.record.value, group.record.infeasibility)]
    is_empty = ~(best.value < jnp.inf)
    stopped = (halt != Status.RUNNING) & ~(is_empty & (halt == Status.INTERRUPTED))
    infeasible = False if best.infeasibility is None else best.infeasibility > 0
    reasons = {
        Status.INVALID_BOUNDS: ~jnp.asarray(task.space.valid),
        Status.NO_FINITE_VALUE: stopped & is_empty,
        Status.INFEASIBLE: stopped & infeasible,
        Status.UNBOUNDED: (best.value == -jnp.inf) | (stopped & _ran_away(task, group, best)),
        Status.TARGET_REACHED: stops.reached.any(),
        Status.CONVERGED: (halt == Status.MAX_EVALS) & (agreed | stops.finished.all()),
    }
    status = halt
    for reason, holds in reversed(reasons.items()):
        status = jnp.where(holds, np.int32(reason), status)
    return status


def _multipliers(task: Task, group: PyTree, best: Record) -> Array:
    """Return the derivative of the value by each limit. NaN unless SQP has converged at `best`."""
    unknown = jnp.full(0 if task.limits is None else len(task.limits.tol), jnp.nan, best.x.dtype)
    if not task.plan.sqp:
        return unknown
    found, box = group.lanes.descents.best, task.space.box
    here = near(found.point.T, box.unit(best.x[:, None])[:, 0], box.periodic)
    here &= (found.value < jnp.inf) & (best.feasible_value() < jnp.inf)
    return jnp.where(here.any(), 0 - found.multipliers[here.argmax()], unknown)


def summarise(task: Task, group: Island, halt: Array, estimate: Array) -> Summary:
    best = best_record(group.record)
    best = best._replace(value=estimate) if task.plan.noisy else best
    xs, funs = _minima(task, group, best)
    logged = jnp.arange(HISTORY_LENGTH, dtype=jnp.int32)[None] < group.log.slot[:, None]
    history = jnp.where(logged, group.log.values, group.record.feasible_value()[:, None]).min(0)
    value = best.feasible_value()
    has_target = task.target > -jnp.inf
    success = jnp.isfinite(value) & (~has_target | (value <= task.target))
    status = _status(task, group, best, halt)
    success &= status != Status.UNBOUNDED.value
    maxcv = jnp.zeros_like(value) if best.maxcv is None else best.maxcv
    leader = best_index(group.record.value, group.record.infeasibility)
    agreement = (group.evidence.confirmations[leader], group.evidence.searches[leader])
    verdict = jnp.stack([status, success.astype(jnp.int32), *agreement])
    multipliers = _multipliers(task, group, best)
    facts = jnp.concatenate([verdict, *group.clock])
    return Summary(xs, funs, best.value, maxcv, history, multipliers, facts)
