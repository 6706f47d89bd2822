"""When a method that learns stops: its searches agree, and nothing has improved for long."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from gdsjax._arrays import namespace
from gdsjax._methods.archive import Archive, Outcome, absorb, near
from gdsjax._types import Array, Count

# Many searches make it unlikely that a basin was missed, and many confirmations say that basins
# are wide. So there must be enough of each, and of their product.
LEAST_SEARCHES, LEAST_CONFIRMATIONS = 30, 2
LEAST_PRODUCT, BLACK_BOX_PRODUCT = 900, 200  # the second is for evaluations that may be dear
# The run must be `QUIET + DOUBT / confirmations` times as old as its last improvement.
QUIET, DOUBT = 1.5, 3.0
# Minima that tie with the best each want so many confirmations, so that all are listed. That is
# optional, so it ends after `LISTING * (ties / n)²` polls, counting at least so many ties.
HITS_PER_TIE, LISTING, LEAST_TIES = 10, 300, 8
TARGET_PATIENCE = 10.0  # times the searches, while a target says that better is expected
AGREEING_SHARE = 0.25  # of the searches. With more, the run looks elsewhere and not around its best

_SAME_TERRACE = 0.015  # nearer ties are one minimum. A wider terrace soon fills the archive
_MOST_COUNTED = 2**30
_REFERENCE_ITERATIONS = 4
_ROUNDING = 16  # in units of the float type's epsilon
_ROUNDED_POINT = 500  # likewise, of x; near a minimum of zero its square is all the value has
_OF_THE_VALUE, _OF_THE_DESCENT = 1e-8, 1e-12
# An adaptive solver's errors are about this large, and are no improvement.
_ROUGHLY_OF_THE_VALUE, _ROUGHLY_OF_THE_DESCENT = 1e-5, 1e-6


class Evidence(NamedTuple):
    searches: Array  # executions from random points that have ended
    confirmations: Array  # those that ended at the best minimum
    ties: Array  # other minima that have the best value, while there is room to list them
    changed: Array  # the iteration of the last improvement
    level: Array  # and its value
    reference: Array  # an early best value, which gives a scale when the minimum is zero
    highest: Array  # the worst value that each lane has seen in its present execution

    @staticmethod
    def empty(lanes: int, dtype: DTypeLike) -> "Evidence":
        zero, unknown = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
        return Evidence(zero, zero, zero, zero, unknown, unknown, jnp.full(lanes, -unknown))

    def watching(self, values: Array, outcome: Outcome) -> tuple["Evidence", Array]:
        """Note an iteration's values. Say also which executions have seen only flat ground."""
        seen = jnp.where(outcome.polled, values.max(0), -jnp.inf)
        highest = jnp.maximum(self.highest, seen)
        flat, ended = outcome.polled & (highest <= outcome.value), outcome.polled & outcome.ended
        return self._replace(highest=jnp.where(ended, -jnp.inf, highest)), flat

    def noting(self, iteration: Array, best: Array, reference: Array) -> "Evidence":
        early = (iteration <= _REFERENCE_ITERATIONS) | (self.reference == jnp.inf)
        improved = best + self.tolerance(best) < self.level
        return self._replace(
            changed=jnp.where(improved, iteration, self.changed),
            level=jnp.where(improved, best, self.level),
            reference=jnp.where(early, jnp.maximum(best, reference), self.reference),
        )

    def tolerance(self, best: Array) -> Array:
        eps, size = float(jnp.finfo(best.dtype).eps), jnp.abs(best)
        descent = jnp.where(self.reference < jnp.inf, jnp.abs(self.reference - best), 0)
        rounding = max(_OF_THE_VALUE, _ROUNDING * eps) * size
        rounding += max(_OF_THE_DESCENT, (_ROUNDED_POINT * eps) ** 2) * descent
        rough = jnp.minimum(_ROUGHLY_OF_THE_VALUE * size, _ROUGHLY_OF_THE_DESCENT * descent)
        return jnp.maximum(rounding, rough)

    @property
    def is_confirmed(self) -> Array:
        """Return whether more starts around the best minimum would only find it again."""
        share = AGREEING_SHARE * self.searches.astype(jnp.float32)
        return self.confirmations.astype(jnp.float32) >= jnp.maximum(share, LEAST_CONFIRMATIONS)

    def agreed(self, iteration: Array, n: int, product: Count, has_target: Array) -> Array:
        """Return whether the run may stop."""
        xp, lanes = namespace(self, iteration, has_target), self.highest.shape[-1]
        count, searches, age, changed = (
            number.astype(jnp.float32)
            for number in (self.confirmations, self.searches, iteration, self.changed)
        )
        searches = xp.where(has_target, searches / TARGET_PATIENCE, searches)
        enough = (searches >= LEAST_SEARCHES) & (count * searches >= product)
        ties = self.ties.astype(jnp.float32)
        is_long = age * lanes >= LISTING * (xp.maximum(ties, LEAST_TIES) / n) ** 2
        enough &= (count >= HITS_PER_TIE * ties) | is_long
        is_quiet = age >= (QUIET + DOUBT / xp.maximum(count, 1)) * changed
        return enough & (count >= LEAST_CONFIRMATIONS) & is_quiet


def take_in(
    archive: Archive, evidence: Evidence, outcome: Outcome, flat: Array
) -> tuple[Archive, Evidence]:
    """Archive what has ended, and count what agrees with the best."""
    place, before = archive.best()
    archive = absorb(archive, outcome)
    point, best = archive.best()
    tolerance = evidence.tolerance(best)
    stayed = near(place[:, None], point, archive.periodic)[0] & (before < jnp.inf)
    elsewhere = (best + tolerance < before) & ~stayed
    tied = (archive.values <= best + tolerance) & (best < jnp.inf)
    apart = tied & ~near(archive.points, point, archive.periodic, _SAME_TERRACE)
    searched = outcome.ended & outcome.independent
    same = (outcome.value <= best + tolerance) | near(outcome.point, point, archive.periodic)
    confirming = searched & same & (best < jnp.inf)
    # On flat ground every search ends where it began, which says nothing of the rest of the box.
    # It also starts the quiet time again, as an improvement would.
    # A terrace that the run had to descend to is a minimum like any other.
    flat &= best + tolerance >= evidence.reference
    plateau = (confirming & flat).any()
    kept = jnp.where(elsewhere | plateau, 0, evidence.confirmations)

    def counted(count: Array, more: Array) -> Array:
        return jnp.minimum(count + more.sum(dtype=jnp.int32), _MOST_COUNTED)

    return archive, evidence._replace(
        searches=counted(evidence.searches, searched),
        confirmations=counted(kept, confirming & ~flat),
        ties=jnp.where(tied.all(), 0, apart.sum(dtype=jnp.int32)),
        level=jnp.where(plateau, jnp.inf, evidence.level),
    )
