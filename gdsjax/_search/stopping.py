"""The default stopping rule: separate executions keep ending at the same best value."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from gdsjax._methods.archive import CAPACITY, Archive, Outcome, absorb, near

CONFIRMATIONS = 20
CONFIRMATIONS_PER_TIE = 8  # with many equal minima, the last one takes long to turn up
_REFERENCE_TICKS = 4
_ROUNDING = 16  # in units of the float type's epsilon
_OF_THE_VALUE, _OF_THE_DESCENT = 1e-8, 1e-12


class Evidence(NamedTuple):
    confirmations: Array  # executions from random points that ended at the best value
    ties: Array  # other minima that have the best value
    changed: Array  # the tick of the last better value or new tie
    reference: Array  # an early best value, which gives a scale when the minimum is zero
    highest: Array  # the worst value that each lane has seen in its present execution

    @staticmethod
    def empty(lanes: int, dtype: DTypeLike) -> "Evidence":
        zero = jnp.int32(0)
        return Evidence(
            zero, zero, zero, jnp.asarray(jnp.inf, dtype), jnp.full(lanes, -jnp.inf, dtype)
        )

    def watching(self, values: Array, outcome: Outcome) -> tuple["Evidence", Array]:
        """Note a tick's values. Say also which executions have seen only flat ground."""
        highest = jnp.maximum(self.highest, values.max(0))
        flat = highest <= outcome.value
        return self._replace(highest=jnp.where(outcome.ended, -jnp.inf, highest)), flat

    def noting(self, tick: Array, best: Array) -> "Evidence":
        early = (tick <= _REFERENCE_TICKS) | (self.reference == jnp.inf)
        return self._replace(reference=jnp.where(early, best, self.reference))

    def agreed(self, tick: Array) -> Array:
        """Confirmed often enough, and the later half of the run has brought nothing new."""
        needed = CONFIRMATIONS + CONFIRMATIONS_PER_TIE * self.ties
        return (self.confirmations >= needed) & (tick - self.changed >= self.changed)


def _tolerance(best: Array, reference: Array) -> Array:
    eps = float(jnp.finfo(best.dtype).eps)
    descent = jnp.where(reference < jnp.inf, jnp.abs(reference - best), 0)
    return max(_OF_THE_VALUE, _ROUNDING * eps) * jnp.abs(best) + _OF_THE_DESCENT * descent


def take_in(
    archive: Archive, evidence: Evidence, outcome: Outcome, tick: Array, flat: Array
) -> tuple[Archive, Evidence]:
    """Archive what has ended, and count what agrees with the best."""
    before = archive.values.min()
    archive, value, is_new = absorb(archive, outcome)
    point, best = archive.best()
    tolerance = _tolerance(best, evidence.reference)
    better = best + tolerance < before
    tie = is_new & ~better & (value <= best + tolerance) & (evidence.ties < CAPACITY - 1)
    same = (outcome.value <= best + tolerance) | near(outcome.point, point)
    confirming = outcome.ended & outcome.independent & same & (best < jnp.inf)
    # On flat ground every search ends where it began, which says nothing of the rest of the box.
    doubted = (confirming & flat).any()
    return archive, evidence._replace(
        confirmations=jnp.where(better | tie | doubted, 0, evidence.confirmations)
        + (confirming & ~flat).sum(dtype=jnp.int32),
        ties=jnp.where(better, 0, evidence.ties + tie.astype(jnp.int32)),
        changed=jnp.where(better | tie, tick, evidence.changed),
    )
