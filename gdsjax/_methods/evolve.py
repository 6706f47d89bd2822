"""Evolving: differential evolution, in epochs that each begin with a random population.

It follows the success-history family (Tanabe and Fukunaga 2014; Brest, Maučec and Bošković 2017).
The population shrinks over an epoch while the batch does not, so a parent gets ever more trials.
Members stay in their slots and are ranked by comparisons, since a sort would slow the whole loop.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from gdsjax._arrays import materialised, take_columns
from gdsjax._methods.base import HALF_WIDTH, Standing, choose
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import Periodic, wrapped
from gdsjax._types import Array

LEAST_SIZE, MOST_SIZE, SIZE_PER_VARIABLE = 8, 160, 18
GENERATIONS = 120.0  # an epoch's evaluations over its first size
SHRINK_POWER = 1.3
LEADERS = 0.15  # the share of the population that mutants are drawn towards
FORMER_SHARE = 0.5  # of the differences, which begin at a member that has been replaced
SLOTS = 5  # of the memory of successful settings
FIRST_SCALE, FIRST_CROSSING, BOLD = 0.5, 0.85, 0.9  # one draw in SLOTS + 1 is bold in both
SCALE_SPREAD, CROSSING_SPREAD = 0.22, 0.25
_ROUNDING = 16  # in units of the float type's epsilon
_SETTING_DRAW, _POINT_DRAW = 6, 7


class Population(NamedTuple):
    members: Array  # (n, capacity), in the unit box
    former: Array  # the member that each has replaced
    standing: Standing  # of each member; infinite until it is measured
    order: Array  # the members' slots, best first
    settings: Array  # (2, SLOTS): scales and crossing rates that have succeeded
    iteration: Array  # of this epoch
    length: Array  # of this epoch, in iterations
    centre: Array  # (n,): its first members lie within `radius` of this
    radius: Array

    @property
    def is_regional(self) -> Array:
        return self.radius < 1

    @staticmethod
    def empty(n: int, dtype: DTypeLike, constrained: bool) -> "Population":
        size = capacity(n)
        unknown = jnp.full(size, jnp.inf, dtype)
        return Population(
            members=jnp.zeros((n, size), dtype),
            former=jnp.zeros((n, size), dtype),
            standing=Standing(unknown, unknown if constrained else None),
            order=jnp.arange(size, dtype=jnp.int32),
            settings=jnp.asarray([[FIRST_SCALE] * SLOTS, [FIRST_CROSSING] * SLOTS], dtype),
            iteration=jnp.int32(0),
            length=jnp.int32(1),
            centre=jnp.zeros(n, dtype),
            radius=jnp.ones((), dtype),
        )


def capacity(n: int) -> int:
    return min(max(SIZE_PER_VARIABLE * n, 32), MOST_SIZE)


class _MutationDraws(NamedTuple):
    slot: Array
    scale: Array
    crossing: Array
    leader: Array
    towards: Array
    away: Array
    former: Array
    forced: Array


class _Trials(NamedTuple):
    points: Array
    parents: Array  # slots
    settings: Array  # (2, count)


def size(population: Population, count: int) -> tuple[Array, Array]:
    """Return how many of the best members breed now, and how many did at first."""
    dtype, most = population.members.dtype, len(population.order)
    length = population.length.astype(dtype)
    first = jnp.clip(length * (count / GENERATIONS), 2 * LEAST_SIZE, most)
    left = 1 - population.iteration.astype(dtype) / length
    return jnp.floor(LEAST_SIZE + (first - LEAST_SIZE) * left**SHRINK_POWER), jnp.floor(first)


def trials(population: Population, count: int, periodic: Periodic, stream: Stream) -> _Trials:
    members, order = population.members, population.order
    n, dtype = len(members), members.dtype
    drawn = stream.uniform(_SETTING_DRAW, (len(_MutationDraws._fields), count), dtype)
    drawn, (active, first) = materialised((drawn, size(population, count)))
    draws, noise = _MutationDraws(*drawn), stream.uniform(_POINT_DRAW, (n, count), dtype)

    slot = (draws.slot * (SLOTS + 1)).astype(jnp.int32)
    scale, crossing = jnp.where((slot < SLOTS)[None], take_columns(population.settings, slot), BOLD)
    # Heavy tails, much as a Cauchy distribution's, without a tangent.
    centred = 2 * draws.scale - 1
    scale = scale + SCALE_SPREAD * centred / (1 - centred**2) ** 0.5
    scale = jnp.where(scale > 0, jnp.minimum(scale, 1), FIRST_SCALE)
    crossing = jnp.clip(crossing + CROSSING_SPREAD * (draws.crossing - 0.5), 0, 1)

    serial = jnp.arange(count, dtype=jnp.int32) + (population.iteration % 2**16) * (count % 2**14)
    rank = serial % active.astype(jnp.int32)
    ranks = jnp.stack(
        [
            rank,
            (draws.leader * jnp.maximum(LEADERS * active, 2)).astype(jnp.int32),
            (draws.towards * active).astype(jnp.int32),
            (draws.away * active).astype(jnp.int32),
        ]
    )
    slots, scale, crossing = materialised((take_columns(order, ranks), scale, crossing))
    own, leader, towards, away = take_columns(members, slots).swapaxes(0, 1)
    # A difference from a replaced member points the way that the population is going (Zhang and
    # Sanderson 2009).
    away = jnp.where(
        (draws.former < FORMER_SHARE)[None], take_columns(population.former, slots[3]), away
    )
    mutant = own + scale[None] * (leader - own + towards - away)
    mutant = jnp.where(
        jnp.abs(mutant) > HALF_WIDTH, (own + jnp.copysign(HALF_WIDTH, mutant)) / 2, mutant
    )
    if periodic is not None:
        step = wrapped(leader - own, periodic) + wrapped(towards - away, periodic)
        mutant = wrapped(own + scale[None] * step, periodic, mutant)
    forced = jnp.arange(n, dtype=jnp.int32)[:, None] == (draws.forced * n).astype(jnp.int32)[None]
    bred = jnp.where((noise < crossing[None]) | forced, mutant, own)

    sampling = is_sampling(population, count)
    low = jnp.maximum(population.centre - population.radius, -HALF_WIDTH)[:, None]
    high = jnp.minimum(population.centre + population.radius, HALF_WIDTH)[:, None]
    sample: Array = low + (high - low) * noise
    if periodic is not None:
        offset = jnp.minimum(population.radius, HALF_WIDTH) * (2 * noise - 1)
        sample = wrapped(population.centre[:, None] + offset, periodic, sample)
    return _Trials(
        jnp.where(sampling, sample, bred),
        jnp.where(sampling, serial % first.astype(jnp.int32), slots[0]),
        jnp.stack([scale, crossing]),
    )


def is_sampling(population: Population, count: int) -> Array:
    return population.iteration < math.ceil(population.members.shape[1] / count)


def _ordinals(values: Array) -> Array:
    """Map floats to integers in the same order.

    A CPU finds the least of those many times sooner.
    """
    bits = lax.bitcast_convert_type(values, np.dtype(f"i{values.dtype.itemsize}"))
    return jnp.where(bits < 0, np.iinfo(bits.dtype).min - bits, bits)


def _first(standing: Standing, among: Array) -> Array:
    """Find the first of the best in each row of `among`. An empty row gives the last of all."""
    for criterion in (standing.violation, standing.value):
        if criterion is not None:
            ordinals = _ordinals(criterion)[None]
            least = jnp.where(among, ordinals, np.iinfo(ordinals.dtype).max).min(1, keepdims=True)
            among &= ordinals == least
    index = jnp.arange(among.shape[1], dtype=jnp.int32)
    return jnp.where(among, index[None], len(index) - 1).min(1)


def update(
    population: Population, tried: Standing, periodic: Periodic, stream: Stream
) -> Population:
    count, most = len(tried.value), len(population.order)
    points, parents, settings = materialised(trials(population, count, periodic, stream))
    slot = jnp.arange(most, dtype=jnp.int32)
    children = slot[:, None] == parents[None]
    heirs = _first(tried, children)
    heir, own = tried.taken(heirs), population.standing
    replaced = children.any(1) & ~own.beats(heir)
    replaced, standing = materialised((replaced, choose(replaced, heir, own)))

    # Settings are remembered by a mean that leans to large ones, weighted by their gains.
    parent = own.taken(parents)
    gains = jnp.abs(parent.value - tried.value)
    gains = jnp.where(
        tried.beats(parent) & jnp.isfinite(gains) & ~is_sampling(population, count), gains, 0
    )
    weighted = settings * (gains / gains.max())[None]
    means = (weighted * settings).sum(1, keepdims=True) / weighted.sum(1, keepdims=True)
    due = jnp.arange(SLOTS, dtype=jnp.int32) == population.iteration % SLOTS
    learns = due[None] & jnp.isfinite(means)

    rows, columns = standing.spread(0), standing.spread(1)
    ahead = columns.beats(rows) | (~rows.beats(columns) & (slot[None] < slot[:, None]))
    ranks = ahead.sum(1, dtype=jnp.int32)
    members = jnp.where(replaced[None], take_columns(points, heirs), population.members)
    former = jnp.where(replaced[None], population.members, population.former)
    return population._replace(
        members=members,
        former=jnp.where(is_sampling(population, count), members, former),
        standing=standing,
        order=jnp.where(ranks[None] == slot[:, None], slot[None], 0).sum(1, dtype=jnp.int32),
        settings=jnp.where(learns, (population.settings + means) / 2, population.settings),
        iteration=population.iteration + 1,
    )


def best(population: Population) -> tuple[Array, Array]:
    """Return the best member and its value, which is infinite if it is infeasible."""
    slot = population.order[0]
    return take_columns(population.members, slot), population.standing.taken(slot).feasible_value()


def is_over(population: Population, count: int) -> Array:
    """Return whether the epoch has run its length, or its members all have one value."""
    last = take_columns(population.order, size(population, count)[0].astype(jnp.int32) - 1)
    worst, least = population.standing.taken(last).feasible_value(), best(population)[1]
    alike = worst - least <= _ROUNDING * jnp.finfo(least.dtype).eps * jnp.abs(least)
    return (population.iteration >= population.length) | (alike & ~is_sampling(population, count))
