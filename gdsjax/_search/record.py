"""The best point evaluated, and its value over time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from gdsjax._arrays import namespace
from gdsjax._methods.archive import column
from gdsjax._methods.base import choose, first_minimum
from gdsjax._problem.functions.constraints import Limits
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search.clock import HISTORY_LENGTH, HISTORY_MARKS
from gdsjax._types import Array, Count


class Record(NamedTuple):
    """One point, or many along the last axis. Feasibility ranks first, and then the value."""

    x: Array  # in the user's coordinates
    value: Array
    maxcv: Array | None  # None without constraints
    infeasibility: Array | None  # maxcv, but 0 if every constraint is within its tolerance

    @staticmethod
    def of(points: Array, measured: Measured, limits: Limits | None) -> "Record":
        """Rank a batch of points and their values.

        The one place where NaN is dealt with: from here on it is infinity, which ranks last.
        """
        xp = namespace(measured)
        values = xp.where(xp.isnan(measured.values), np.inf, measured.values)
        violations = limits.violation(measured.constraints) if limits else (None, None)
        return Record(points, values, *violations)

    def at(self, index: Count) -> "Record":
        return jax.tree.map(lambda field: column(field, index), self)

    def feasible_value(self) -> Array:
        if self.infeasibility is None:
            return self.value
        return namespace(self).where(self.infeasibility == 0, self.value, jnp.inf)


def best_index(value: Array, infeasibility: Array | None) -> Count:
    """Find the best of some points. One that has no value ranks last, however feasible."""
    if infeasibility is None:
        return value.argmin()
    xp = namespace(value, infeasibility)
    infeasibility = xp.where(value < jnp.inf, infeasibility, jnp.inf)
    return xp.where(infeasibility == infeasibility.min(), value, jnp.inf).argmin()


def best_record(records: Record) -> Record:
    """Pick the best of the islands' records, which may be NumPy or JAX arrays."""
    best = best_index(records.value, records.infeasibility)
    return jax.tree.map(lambda field: field[best], records)


def improved(record: Record, batch: Record) -> Record:
    if batch.infeasibility is None or record.infeasibility is None:
        least, index = first_minimum(batch.value)
        return choose(least < record.value, batch.at(index), record)
    best = batch.at(best_index(batch.value, batch.infeasibility))
    values = jnp.stack([record.value, best.value])
    infeasibilities = jnp.stack([record.infeasibility, jnp.asarray(best.infeasibility)])
    # A record with no value may be the first one, whose constraints were never evaluated.
    replaced = (best_index(values, infeasibilities) == 1) | (record.value == jnp.inf)
    return choose(replaced, best, record)


class Log(NamedTuple):
    """The best feasible value at each of `HISTORY_MARKS`, up to `slot`."""

    values: Array
    slot: Array

    @staticmethod
    def empty(dtype: DTypeLike) -> "Log":
        return Log(jnp.full(HISTORY_LENGTH, jnp.inf, dtype), jnp.int32(0))

    def after(self, iteration: Array, value: Array) -> "Log":
        values = lax.dynamic_update_index_in_dim(self.values, value, self.slot, 0)
        passed = iteration >= column(jnp.asarray(HISTORY_MARKS), self.slot)
        return Log(values, self.slot + passed.astype(jnp.int32))


def with_points(records: Record, points: Record, islands: np.ndarray) -> Record:
    """Update the islands' records with points from outside the loop.

    `islands` says whose each is.
    """
    best = best_index(points.value, points.infeasibility)
    island = islands[best]
    both = jax.tree.map(lambda own, new: np.stack([own[island], new[..., best]]), records, points)
    winner = 1 if both.value[0] == np.inf else best_index(both.value, both.infeasibility)
    return jax.tree.map(
        lambda own, pair: np.concatenate([own[:island], pair[winner][None], own[island + 1 :]]),
        records,
        both,
    )
