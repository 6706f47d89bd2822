"""A census of the box: descents from independent random points, and a count of where they end.

Lanes that have no descent left to make poll around the best minimum, without derivatives. That
shows whether the descents were misled. docs/evidence.md says what the count promises.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from gdsjax._arrays import materialised, namespace
from gdsjax._methods.archive import CAPACITY, Archive, Outcome, absorb_all
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import Periodic, wrapped
from gdsjax._problem.variables.unit_box import Box
from gdsjax._types import Array, Count, PyTree

DOUBT = 0.05  # the chance to miss a basin of the size that a run vouches for
LEAST_RESTARTS, MOST_RESTARTS = 32, 3_000_000
LEAST_HITS = 8

POLLS_PER_VARIABLE, POLLS_PER_RESTART, MOST_POLLS = 16, 2, 8192
POLL_DECADES = 4.0  # of its steps, below the width of the box
PAIRS, ALL_AT_ONCE = 1 / 3, 1 / 6  # the shares of its points that move two variables, and all

_SAME_VALUE, _SAME_POINT = 1e-11, 1e-6  # as shares of the value, and of the box
_ROUNDINGS = 64
_STEP_DRAW, _NOISE_DRAW = 400, 401


def restarts_for(share: float) -> float:
    """Count the restarts that find a basin of this share of the box, but for `DOUBT`."""
    return math.log(DOUBT) / math.log1p(-share)


def smallest_basin(restarts: Count, dtype: DTypeLike) -> Array:
    """Return the share of the box that so many restarts vouch for."""
    xp = namespace(restarts)
    count = xp.asarray(restarts).astype(dtype)
    return xp.where(count > 0, -xp.expm1(math.log(DOUBT) / xp.maximum(count, 1)), 1).astype(dtype)


class Quota(NamedTuple):
    """How many descents an island begins."""

    least: Count  # whatever they cost
    usual: Count  # if they are quick,
    soon: Count  # which is before this iteration
    caution: PyTree  # hits that the best needs for each listed minimum that was hit only once
    closing: Count  # the iteration from which doubt is no reason for more
    plausible: Array  # a best value above this is known to be wrong


class Census(NamedTuple):
    idle: Array  # lanes that poll
    independent: Array  # lanes whose descent began at a random point
    begun: Array  # descents from random points
    ended: Array
    confirmations: Array  # those that ended at the best minimum, or at its value
    hits: Array  # those that ended in each slot of the archive
    polls: Array  # points around the best minimum
    misled: Array  # one of those was lower, or the best minimum is a plateau

    @staticmethod
    def of(from_user: Array) -> "Census":
        zero, hits = jnp.int32(0), jnp.zeros(CAPACITY, jnp.int32)
        none, begun = jnp.zeros_like(from_user), (~from_user).sum(dtype=jnp.int32)
        return Census(none, ~from_user, begun, zero, zero, hits, zero, zero > 0)

    def beginning(self, lanes: Array, at_random: bool) -> "Census":
        return self._replace(
            idle=self.idle & ~lanes,
            independent=jnp.where(lanes, at_random, self.independent),
            begun=self.begun + (lanes & at_random).sum(dtype=jnp.int32),
        )

    def enough(self, caution: Array) -> Array:
        """Count the hits that the best needs. Lone hits show that more is unseen (Good 1953)."""
        return LEAST_HITS + (caution * (self.hits == 1).sum(-1, "f4")).astype(jnp.int32)

    def is_open(self, quota: Quota, iteration: Array, best: Array) -> Array:
        """Return whether more descents are wanted.

        If no two descents have ended at the best, a method that learns is likely to do better.
        """
        doubtful = (self.confirmations > 1) & (self.confirmations < self.enough(quota.caution))
        doubtful = (doubtful | (best > quota.plausible)) & (iteration < quota.closing)
        usual = (self.begun < quota.usual) & (iteration < quota.soon)
        return (self.begun < quota.least) | usual | doubtful

    def is_done(self, n: int) -> Array:
        wanted = (POLLS_PER_VARIABLE * n + POLLS_PER_RESTART * self.ended).clip(0, MOST_POLLS)
        return self.idle.all(-1) & (self.misled | (self.polls >= wanted))


class Minimum(NamedTuple):
    """One, or many along the last axis."""

    point: Array  # in the unit box, as a column
    value: Array

    @staticmethod
    def best_of(archive: Archive) -> "Minimum":
        point, value = archive.best()
        return Minimum(point[:, None], value)

    def equals(self, other: "Minimum", periodic: Periodic, precision: float) -> Array:
        """Return whether the two agree in value or in place, as closely as descents converge."""
        xp, rounding = namespace(self, other), _ROUNDINGS * float(jnp.finfo(self.value.dtype).eps)
        gap = xp.abs(wrapped(other.point - self.point, periodic)).max(0)
        same = xp.abs(other.value - self.value) <= _room(self.value, precision)
        same |= gap <= max(_SAME_POINT, rounding)
        return same & xp.isfinite(self.value) & xp.isfinite(other.value)


def _room(value: Array, precision: float) -> Array:
    rounding = _ROUNDINGS * float(jnp.finfo(value.dtype).eps)
    return max(_SAME_VALUE, rounding, precision) * namespace(value).abs(value)


def poll_points(archive: Archive, box: Box, count: int, stream: Stream) -> Array:
    """Draw points around the best minimum that move one variable, two, or all, at any scale."""
    centre = archive.best()[0][:, None]
    n, dtype = len(centre), centre.dtype
    first, second, kind, size = stream.uniform(_STEP_DRAW, (4, 1, count), dtype)
    variable = lax.broadcasted_iota(dtype, (n, count), 0)
    moves = (variable == jnp.floor(first * n)) | (kind > 1 - ALL_AT_ONCE)
    moves |= (variable == jnp.floor(second * n)) & (kind > 1 - ALL_AT_ONCE - PAIRS)
    noise = stream.uniform(_NOISE_DRAW, (n, count), dtype) - HALF_WIDTH
    # No step is so short that it would only polish the same minimum.
    step = (noise + jnp.copysign(HALF_WIDTH, noise)) * jnp.exp(
        -POLL_DECADES * math.log(10) * size * size
    )
    if box.cell is not None:
        step = jnp.copysign(jnp.maximum(jnp.abs(step), box.cell), step)
    point = centre + jnp.where(moves, step, 0)
    return wrapped(point, box.periodic, jnp.clip(point, -HALF_WIDTH, HALF_WIDTH))


def polled(census: Census, best: Array, values: Array, precision: float) -> Census:
    """Take in an iteration's values, of which the idle lanes' are the poll's."""
    own = jnp.tile(census.idle, len(values) // len(census.idle))
    lower = values < best - _room(best, precision)
    return census._replace(
        polls=census.polls + own.sum(dtype=jnp.int32), misled=census.misled | (own & lower).any()
    )


def counted(
    census: Census, archive: Archive, outcome: Outcome, flat: Array, precision: float
) -> tuple[Census, Archive, Array]:
    """Archive and count the descents that have ended. Say which found a minimum not yet listed."""
    before = Minimum.best_of(archive)
    outcome = outcome._replace(independent=census.independent)
    archive, hits, novel = absorb_all(archive, census.hits, outcome)
    best, searched = Minimum.best_of(archive), outcome.ended & census.independent
    stayed = best.equals(before, archive.periodic, precision)[0] | (best.value == before.value)
    same = best.equals(Minimum(outcome.point, outcome.value), archive.periodic, precision)
    # On flat ground a descent ends where it began, which says nothing of the rest of the box.
    confirming = (searched & same & ~flat).sum(dtype=jnp.int32)
    stayed, confirming, plateau = materialised((stayed, confirming, (searched & same & flat).any()))
    census = census._replace(
        idle=census.idle | outcome.ended,
        ended=census.ended + searched.sum(dtype=jnp.int32),
        confirmations=jnp.where(stayed, census.confirmations, 0) + confirming,
        hits=hits,
        polls=jnp.where(stayed, census.polls, 0),
        misled=(census.misled & stayed) | plateau,
    )
    return census, archive, novel
