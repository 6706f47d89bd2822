"""The distinct minima that executions have ended in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from gdsjax._arrays import namespace
from gdsjax._methods.periodic import Periodic, wrapped
from gdsjax._types import Array, Count, Flag, PyTree

CAPACITY = 32
SAME_PLACE = 2e-3  # two points are one minimum if no unit coordinate differs by more
_WORST_SLACK = 1e-6  # of its value, by which a descent to the worst minimum may end above it


class Outcome(NamedTuple):
    """Where each lane stands after an iteration."""

    ended: Array  # its execution is over
    point: Array  # the best point of the execution, in the unit box
    value: Array
    converged: Array  # it was not cut short on a slope
    settled: Array  # and the method vouches that this is a minimum
    independent: Array  # it began at a random point, owing nothing to other executions
    polled: Array | bool = True  # the iteration's points were the execution's own poll

    @staticmethod
    def of_one(lanes: int, ended: Flag, point: Array, value: Array, independent: Flag) -> "Outcome":
        """Describe a search that is none of the lanes', and vouches for no minimum."""
        no, points = jnp.zeros(lanes, bool), jnp.broadcast_to(point[:, None], (len(point), lanes))
        ended = no.at[0].set(ended)
        return Outcome(ended, points, jnp.full(lanes, value), no, no, no | independent, no)


class Archive(NamedTuple):
    """Slots in no particular order, which spares the loop a sort. Empty ones hold infinity."""

    points: Array  # (n, CAPACITY)
    values: Array
    settled: Array  # only these are reported; the rest still serve as starting points
    periodic: Periodic = None  # as in `Context`

    @staticmethod
    def empty(n: int, dtype: DTypeLike, periodic: Periodic = None) -> "Archive":
        return Archive(
            jnp.zeros((n, CAPACITY), dtype),
            jnp.full(CAPACITY, jnp.inf, dtype),
            jnp.zeros(CAPACITY, bool),
            None if periodic is None else jnp.asarray(periodic),
        )

    def best(self) -> tuple[Array, Array]:
        slot = self.values.argmin()
        return column(self.points, slot), column(self.values, slot)


def column(array: Array, index: Count) -> Array:
    """Return `array[..., index]` for an index that is in range, which is quicker to trace."""
    return lax.dynamic_index_in_dim(
        array, index, array.ndim - 1, keepdims=False, allow_negative_indices=False
    )


def near(
    points: Array, point: Array, periodic: Periodic = None, within: float = SAME_PLACE
) -> Array:
    """Return which columns of `points` are the same minimum as `point`."""
    return namespace(points, point).abs(wrapped(points - point[:, None], periodic)).max(0) < within


def _slot(archive: Archive, point: Array) -> tuple[Array, Array]:
    """Mark the slot of the same minimum, or else the worst. Mark also all that are the same."""
    twins = near(archive.points, point, archive.periodic) & (archive.values < jnp.inf)
    slot = jnp.where(twins, jnp.inf, jnp.minimum(archive.values, jnp.finfo(point.dtype).max))
    return jnp.arange(CAPACITY) == slot.argmax(), twins


def insert(archive: Archive, point: Array, value: Array, settled: Array) -> Archive:
    """Improve on the same minimum, or else displace the worst."""
    here, twins = _slot(archive, point)
    better = here & (value < archive.values)
    confirmed = here & twins & (archive.settled | (settled & (value < jnp.inf)))
    return Archive(
        jnp.where(better[None], point[:, None], archive.points),
        jnp.where(better, value, archive.values),
        jnp.where(better, settled, archive.settled) | confirmed,
        archive.periodic,
    )


def absorb(archive: Archive, outcome: Outcome) -> Archive:
    """Insert the best execution that has just ended.

    Two seldom end in one iteration, and the worse one will be found again if it matters.
    """
    values = jnp.where(outcome.ended, outcome.value, jnp.inf)
    lane = values.argmin()
    point, settled = column(outcome.point, lane), column(outcome.settled, lane)
    return insert(archive, point, column(values, lane), settled)


def absorb_all(archive: Archive, hits: Array, outcome: Outcome) -> tuple[Archive, Array, Array]:
    """Insert every execution that has ended, and add the independent ones to their slots' hits.

    Say also which lanes have ended in a slot that was not settled.
    """

    def waiting(archive: Archive, ended: Array) -> Array:
        worst = archive.values.max()
        return ended & (outcome.value < worst + _WORST_SLACK * jnp.abs(worst))

    def take_best(state: PyTree) -> PyTree:
        archive, hits, novel, ended = state
        lane = jnp.where(ended, outcome.value, jnp.inf).argmin()
        point, value = column(outcome.point, lane), column(outcome.value, lane)
        same = ended & near(outcome.point, point, archive.periodic)
        (here, twins), count = _slot(archive, point), (same & outcome.independent).sum(dtype="i4")
        enters = here & (twins | (value < archive.values))
        hits = jnp.where(enters, jnp.where(twins, hits, 0) + count, hits)
        novel |= same & (enters & ~(twins & archive.settled)).any()
        archive = insert(archive, point, value, (same & outcome.settled).any())
        return archive, hits, novel, waiting(archive, ended & ~same)

    ended = waiting(archive, outcome.ended & ~jnp.isnan(outcome.point).any(0))
    first = (archive, hits, jnp.zeros_like(ended), ended)
    return lax.while_loop(lambda state: state[3].any(), take_best, first)[:3]
