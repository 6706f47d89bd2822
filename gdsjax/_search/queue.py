"""The user's starts: the first iterations evaluate them, and lanes then take them, best first.

Start `j` belongs to island `j % islands`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import take_columns
from gdsjax._problem.variables.starts import room_for
from gdsjax._search.record import Record, best_index
from gdsjax._search.task import Task
from gdsjax._types import Array, Count, PyTree


class Queue(NamedTuple):
    """An island's share of the starts."""

    value: Array
    infeasibility: Array | None
    waiting: Array

    @staticmethod
    def of(task: Task, island: Array) -> "Queue":
        starts: Any = task.space.starts
        places = -(-room_for(starts.x.shape[1]) // task.plan.islands)
        numbers = _numbers(task, island, jnp.arange(places, dtype=jnp.int32))
        unknown = jnp.full(len(numbers), jnp.inf, task.plan.layout.dtype)
        return Queue(unknown, None if task.limits is None else unknown, numbers < starts.count)


def _numbers(task: Task, island: Array, places: Array) -> Array:
    return places * task.plan.islands + island


def iterations(task: Task) -> Count:
    """Count the iterations that it takes to evaluate every start."""
    return 0 if task.space.starts is None else -(-task.space.starts.count // task.plan.batch)


def asked(task: Task, island: Array, iteration: Array, others: Array) -> Array:
    """Return the starts of this iteration, and `others` where there are none."""
    starts: Any = task.space.starts
    size = others.shape[1]
    first = jnp.minimum(iteration, iterations(task)) * size
    numbers = _numbers(task, island, first + jnp.arange(size, dtype=jnp.int32))
    return jnp.where((numbers < starts.count)[None], take_columns(starts.x, numbers), others)


def told(queue: Queue, iteration: Array, batch: Record) -> Queue:
    at = jnp.arange(len(queue.value), dtype=jnp.int32) - iteration * len(batch.value)
    now = (at >= 0) & (at < len(batch.value))

    def noted(old: PyTree, new: PyTree) -> PyTree:
        return None if old is None else jnp.where(now, take_columns(new, at), old)

    value = noted(queue.value, batch.value)
    infeasibility = noted(queue.infeasibility, batch.infeasibility)
    return Queue(value, infeasibility, queue.waiting)


def taken(task: Task, queue: Queue, island: Array, free: Array) -> tuple[Queue, Array, Array]:
    """Give the best waiting starts to the `free` lanes. Say which got one, and the points."""

    def take(waiting: Array, free: Array) -> tuple[Array, tuple[Array, Array]]:
        best = best_index(jnp.where(waiting, queue.value, jnp.inf), queue.infeasibility)
        best = jnp.where(waiting[best], best, waiting.argmax()).astype(jnp.int32)
        takes = free & waiting[best]
        is_taken = takes & (jnp.arange(len(waiting), dtype=jnp.int32) == best)
        return waiting & ~is_taken, (takes, best)

    waiting, (takes, places) = lax.scan(take, queue.waiting, jnp.asarray(free))
    starts: Any = task.space.starts
    points = take_columns(starts.unit, _numbers(task, island, places))
    return queue._replace(waiting=waiting), takes, points
