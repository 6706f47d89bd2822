"""When the population has an epoch, for how long, and in what region.

An epoch wins if it ends below what the restarts would have reached in its time. After a win the
next one follows almost at once, and a loss makes it wait four times as long.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import materialised
from gdsjax._methods.adaptive.evolve import Population
from gdsjax._methods.base import Context, choose
from gdsjax._methods.draws import Stream
from gdsjax._types import Array, PyTree

# The first epoch waits for both of these, so that an easy problem is over before it costs anything.
FIRST_EVALS_PER_VARIABLE, FIRST_ITERATIONS = 2000.0, 600.0
USUAL_EVALS_PER_VARIABLE, USUAL_ITERATIONS = 400.0, 100.0  # the greater is an epoch's usual length
AGE_SHARE = 0.15  # in an older run, an epoch in the whole box grows to this share of the age
LEAST_EVALS, LEAST_ITERATIONS = 600.0, 12.0

# Shares of a budget that the user has given: the restarts' opening, the longest epoch, and what is
# kept at the end to converge from the last one.
OPENING, LONGEST, CLOSING = 0.12, 0.38, 0.03
LEAST_PLANNED_EVALS = 15_000.0  # a smaller budget is better left to the restarts
STRETCH = 1.4  # an epoch grows by this much, rather than leave too little for another

# The restarts' iterations for each one of the last epoch.
FIRST_BACKOFF, LEAST_BACKOFF, MOST_BACKOFF, BACKOFF_GROWTH = 0.75, 0.1, 11.0, 4.0
PACE_KEPT = 0.3  # the share of their present pace that the restarts are expected to keep up
DESCENT_MEMORY, STEEP_DESCENT = 3.0, 0.4  # see `Schedule.descent`

REGIONAL_SHARE = 2.0  # iterations near the best point for each one in the whole box
REGIONAL_LENGTH = 0.8  # of the usual length, and up to twice that
WIDEST_REGION, REGION_DECADES = 0.25, 0.4
_REGION_DRAW = 8
_MARGIN = 1e-6  # of the value. An epoch that finds the same minimum again has not won
_MOST_ITERATIONS = 2.0**30


class Schedule(NamedTuple):
    wait: Array  # the restarts' iterations until the next epoch
    backoff: Array
    has_begun: Array  # an epoch has been run
    regional_credit: Array  # iterations that epochs near the best point are owed
    best: Array  # that point, in the unit box
    best_value: Array
    level: Array  # the lowest value so far
    descent: Array  # by how many factors of e that has fallen, in about the last third of the run

    @staticmethod
    def initial(start: Array, batch: int) -> "Schedule":
        zero = jnp.zeros((), start.dtype)
        return Schedule(
            wait=zero + max(FIRST_EVALS_PER_VARIABLE * len(start) / batch, FIRST_ITERATIONS),
            backoff=zero + FIRST_BACKOFF,
            has_begun=jnp.bool_(False),
            regional_credit=zero,
            best=start,
            best_value=zero + jnp.inf,
            level=zero + jnp.inf,
            descent=zero,
        )

    @property
    def is_promising(self) -> Array:
        """Return whether the population is untried, or has lost at most once since it last won."""
        return self.backoff <= FIRST_BACKOFF

    def offered(self, point: Array, value: Array) -> "Schedule":
        better = (value <= self.best_value) & (value < jnp.inf)
        best, least = choose(better, (point, value), (self.best, self.best_value))
        return self._replace(best=best, best_value=least)

    def after_poll(self, age: Array, least: Array) -> "Schedule":
        """Count a poll. `least` is the lowest value that the restarts or the trader now have."""
        level = jnp.minimum(least, self.level)
        fall = jnp.where((level > 0) & (self.level < jnp.inf), 1 - level / self.level, 0)
        descent = self.descent * age / (age + DESCENT_MEMORY) + fall
        return self._replace(wait=self.wait - 1, level=level, descent=descent)


class _Budget(NamedTuple):
    """In the iterations that an epoch can have. Both lengths are infinite without a budget."""

    longest: Array
    left: Array
    is_planned: Array  # it is large enough to share, and the restarts have had their opening


def _budget(age: Array, context: Context, batch: int) -> _Budget:
    whole = age + context.iterations_left
    longest = LONGEST * whole / context.stride
    left = ((1 - CLOSING) * whole - age) / context.stride
    enough = (whole * batch >= LEAST_PLANNED_EVALS * context.stride) & (longest >= LEAST_ITERATIONS)
    return _Budget(longest, left, enough & (age >= OPENING * whole))


def _shortest(batch: int) -> float:
    return max(LEAST_EVALS / batch, LEAST_ITERATIONS)


def is_due(schedule: Schedule, age: Array, context: Context, batch: int) -> Array:
    """Return whether an epoch begins.

    It never interrupts a value that is falling steeply towards zero.
    """
    budget = _budget(age, context, batch)
    due = (schedule.wait <= 0) | (budget.is_planned & ~schedule.has_begun)
    return due & (budget.left >= _shortest(batch)) & (schedule.descent < STEEP_DESCENT)


def planned(
    population: Population,
    schedule: Schedule,
    age: Array,
    context: Context,
    batch: int,
    stream: Stream,
) -> Population:
    """Set the length and the region of an epoch that begins now."""
    budget = _budget(age, context, batch)
    usual = max(USUAL_EVALS_PER_VARIABLE * len(schedule.best) / batch, USUAL_ITERATIONS)
    narrowness, slowness = stream.uniform(_REGION_DRAW, (2,), age.dtype)

    promising = budget.is_planned & schedule.is_promising
    wide = jnp.where(promising, budget.longest, jnp.maximum(AGE_SHARE * age, usual))
    # Many short epochs find a narrow basin sooner than one long one, which settles in a wide one.
    narrow = jnp.minimum(REGIONAL_LENGTH * usual * (1 + slowness), budget.longest)
    regional = (schedule.regional_credit > 0) | (schedule.has_begun & (budget.left < wide))
    length = jnp.where(regional, narrow, wide)
    length = jnp.where(budget.left < STRETCH * length, budget.left, length)
    length = jnp.clip(length, _shortest(batch), _MOST_ITERATIONS)
    radius = jnp.where(regional, WIDEST_REGION * 10 ** (-REGION_DECADES * narrowness), 1)

    begun: PyTree = (length.astype(jnp.int32), schedule.best, radius)
    kept = (population.length, population.centre, population.radius)
    length, centre, radius = materialised(choose(population.iteration == 0, begun, kept))
    return population._replace(length=length, centre=centre, radius=radius)


def judged(
    schedule: Schedule, population: Population, point: Array, value: Array, pace: Array
) -> tuple[Schedule, Array]:
    """Book an epoch that ended at `point`, and say if it won. `pace` is the restarts' gain."""
    iterations = population.iteration.astype(value.dtype)
    won = value + _MARGIN * jnp.abs(value) < schedule.best_value - PACE_KEPT * pace * iterations
    lost = jnp.minimum(BACKOFF_GROWTH * schedule.backoff, MOST_BACKOFF)
    # Most regional epochs lose even where the population leads, so those do not end its lead.
    lost = jnp.where(population.is_regional & schedule.is_promising, schedule.backoff, lost)
    backoff = jnp.where(won, LEAST_BACKOFF, lost)
    credit = jnp.where(population.is_regional, -iterations, REGIONAL_SHARE * iterations)
    return schedule.offered(point, value)._replace(
        wait=backoff * iterations,
        backoff=backoff,
        has_begun=jnp.bool_(True),
        regional_credit=schedule.regional_credit + credit,
        level=jnp.minimum(schedule.level, value),
    ), won
