"""The default stopping rule: independent searches agree, and nothing has improved for long."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from gdsjax._methods.archive import CAPACITY, Archive, Outcome, absorb, near
from gdsjax._types import Array

# Many searches make it unlikely that a basin was missed. Many confirmations say that basins are
# wide. Their product must reach n squared, within these limits.
LEAST_PRODUCT, MOST_PRODUCT = 36, 200
LEAST_CONFIRMATIONS = 2
LEAST_SEARCHES = 40  # times the square of the share of them that ended elsewhere
WELL_SEARCHES = 40  # over n squared: in few variables, a run can hope to find a narrow well
AGREEING_SHARE = 0.25  # of the searches. With more, the run looks elsewhere and not around its best
# With many equal minima, the last one takes long to turn up. The first few ties ask for more.
CONFIRMATIONS_PER_TIE, CONFIRMATIONS_PER_LATER_TIE, FIRST_TIES = 18, 4, 2
# Listing those is optional, so it adds at most a share to the run. With few variables it is cheap,
# and may take `LISTING * (ties / n)²` polls. Ties and lanes count within these limits.
LISTING_SHARE, LISTING, LISTED_TIES, LISTING_LANES = 0.5, 100, (8, 17), 4
SAME_TERRACE = 0.015  # nearer ties are one minimum. A wider terrace soon fills the archive
# The run must be `QUIET + DOUBT / confirmations` times as old as its last improvement.
QUIET, DOUBT = 1.5, 3.0
TARGET_PATIENCE = 10.0  # while a target says that better is expected
MOST_QUIET_PATIENCE = 2.0

_MOST_TIES = CAPACITY - 1  # there is no room to list more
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
    ties: Array  # other minima that have the best value
    untied: Array  # confirmations since the last new tie
    changed: Array  # the iteration of the last improvement
    level: Array  # and its value
    reference: Array  # an early best value, which gives a scale when the minimum is zero
    highest: Array  # the worst value that each lane has seen in its present execution
    convinced: Array  # the iteration since which only the listing of ties has been missing

    @staticmethod
    def empty(lanes: int, dtype: DTypeLike) -> "Evidence":
        zero, unknown = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
        highest = jnp.full(lanes, -unknown)
        return Evidence(zero, zero, zero, zero, zero, unknown, unknown, highest, zero)

    def watching(self, values: Array, outcome: Outcome) -> tuple["Evidence", Array]:
        """Note an iteration's values. Say also which executions have seen only flat ground."""
        seen = jnp.where(outcome.polled, values.max(0), -jnp.inf)
        highest = jnp.maximum(self.highest, seen)
        flat, ended = outcome.polled & (highest <= outcome.value), outcome.polled & outcome.ended
        return self._replace(highest=jnp.where(ended, -jnp.inf, highest)), flat

    def noting(self, iteration: Array, best: Array, n: int) -> "Evidence":
        early = (iteration <= _REFERENCE_ITERATIONS) | (self.reference == jnp.inf)
        improved = best + self.tolerance(best) < self.level
        return self._replace(
            changed=jnp.where(improved, iteration, self.changed),
            level=jnp.where(improved, best, self.level),
            reference=jnp.where(early, best, self.reference),
            convinced=jnp.where(self._is_convinced(iteration, n, 1.0), self.convinced, iteration),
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
        """Return whether the best minimum is plainly easy to find."""
        share = AGREEING_SHARE * self.searches.astype(jnp.float32)
        return self.confirmations.astype(jnp.float32) >= jnp.maximum(share, LEAST_CONFIRMATIONS)

    def agreed(self, iteration: Array, n: int, patience: Array, tie_patience: float) -> Array:
        """Return whether the run may stop. `patience` scales the evidence that it needs."""
        first = jnp.minimum(self.ties, FIRST_TIES)
        wanted = CONFIRMATIONS_PER_TIE * first + CONFIRMATIONS_PER_LATER_TIE * (self.ties - first)
        listed = (self.untied >= wanted) | (self.ties >= _MOST_TIES)
        age = iteration.astype(jnp.float32)
        ties = jnp.clip(self.ties, *LISTED_TIES).astype(jnp.float32)
        is_long = age >= (1 + tie_patience * LISTING_SHARE) * self.convinced.astype(jnp.float32)
        polls = age * min(len(self.highest), LISTING_LANES)
        listed |= is_long & (polls >= tie_patience * LISTING * (ties / n) ** 2)
        return self._is_convinced(iteration, n, patience) & (listed | (patience < 1))

    def _is_convinced(self, iteration: Array, n: int, patience: Array | float) -> Array:
        count, searches = (c.astype(jnp.float32) for c in (self.confirmations, self.searches))
        product = min(max(n * n, LEAST_PRODUCT), MOST_PRODUCT)
        enough = count * searches >= patience * product
        least = jnp.maximum(
            LEAST_SEARCHES * (1 - count / searches) ** 2, WELL_SEARCHES / max(n, 2) ** 2
        )
        enough &= searches >= jnp.minimum(patience, 1) * least
        quiet = 1 + (QUIET - 1 + DOUBT / count) * jnp.minimum(patience, MOST_QUIET_PATIENCE)
        settled = iteration.astype(jnp.float32) >= quiet * self.changed.astype(jnp.float32)
        return (count >= LEAST_CONFIRMATIONS) & enough & settled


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
    apart = tied & ~near(archive.points, point, archive.periodic, SAME_TERRACE)
    ties = jnp.where(tied.all(), _MOST_TIES, apart.sum(dtype=jnp.int32))
    searched = outcome.ended & outcome.independent
    same = (outcome.value <= best + tolerance) | near(outcome.point, point, archive.periodic)
    confirming = searched & same & (best < jnp.inf)
    # On flat ground every search ends where it began, which says nothing of the rest of the box.
    # It also starts the quiet time again, as an improvement would.
    # A terrace that the run had to descend to is a minimum like any other.
    flat &= best + tolerance >= evidence.reference
    plateau = (confirming & flat).any()
    void = elsewhere | plateau

    def counted(count: Array, more: Array) -> Array:
        return jnp.minimum(count + more.sum(dtype=jnp.int32), _MOST_COUNTED)

    return archive, evidence._replace(
        searches=counted(evidence.searches, searched),
        confirmations=counted(jnp.where(void, 0, evidence.confirmations), confirming & ~flat),
        ties=ties,
        level=jnp.where(plateau, jnp.inf, evidence.level),
        untied=counted(
            jnp.where(void | (ties > evidence.ties), 0, evidence.untied), confirming & ~flat
        ),
    )
