"""The population as a helper. A turn is an epoch: in the whole box, or around the best point."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gdsjax._arrays import materialised
from gdsjax._methods import evolve
from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import Context, Evaluations, Progress, Report, choose
from gdsjax._methods.draws import Stream
from gdsjax._methods.evolve import Population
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

REGIONAL_SHARE = 2.0  # iterations near the best point for each one in the whole box
REGIONAL_LENGTH = 0.8  # of the usual length, and up to twice that
WIDEST_REGION, REGION_DECADES = 0.25, 0.4
# Most regional epochs lose even where the population is ahead, so those do not put it behind.
MOST_BACKOFF, MOST_REGIONAL_BACKOFF = 11.0, 0.1
_REGION_DRAW = 8
_MOST_ITERATIONS = 2.0**30


class Epochs(NamedTuple):
    population: Population
    regional_credit: Array  # iterations that epochs near the best point are owed


@dataclass(frozen=True)
class Evolving:
    name: str = "epochs"
    goes_first: bool = False
    least_gain: float = 1e-6  # to find the same minimum again is no win

    def init(self, start: Array, from_user: Array, context: Context) -> Epochs:
        population = Population.empty(len(start), start.dtype, context.limits is not None)
        return Epochs(population, jnp.zeros((), start.dtype))

    def is_ready(self, progress: Progress) -> Array:
        evaluations = FIRST_EVALS_PER_VARIABLE * len(progress.best)
        is_old = progress.age >= max(evaluations / progress.batch, FIRST_ITERATIONS)
        is_due = is_old | (_is_planned(progress) & (progress.age >= OPENING * progress.budget))
        return is_due & (_left(progress) >= _shortest(progress))

    def ask(self, state: Epochs, context: Context, progress: Progress, stream: Stream) -> Array:
        population = planned(state, progress, stream)
        return evolve.trials(population, progress.batch, context.periodic, stream).points

    def tell(
        self,
        state: Epochs,
        context: Context,
        progress: Progress,
        evaluations: Evaluations,
        stream: Stream,
    ) -> Report:
        tried = jax.tree.map(jnp.ravel, evaluations.standing)
        population = evolve.update(
            planned(state, progress, stream), tried, context.periodic, stream
        )
        is_over = materialised(evolve.is_over(population, progress.batch))
        lanes, is_regional = evaluations.merits.shape[1], population.is_regional
        outcome = Outcome.of_one(lanes, is_over, *evolve.best(population), ~is_regional)
        one = jnp.ones_like(state.regional_credit)
        credit = state.regional_credit + jnp.where(is_regional, -one, REGIONAL_SHARE)
        most = jnp.where(is_regional & progress.is_ahead, MOST_REGIONAL_BACKOFF, one * MOST_BACKOFF)
        empty = self.init(population.members, is_over, context).population
        empty = empty._replace(members=population.members, former=population.former)
        return Report(Epochs(choose(is_over, empty, population), credit), outcome, is_over, most)


def _is_planned(progress: Progress) -> Array:
    """Return whether the budget is large enough to share."""
    iterations = progress.budget / progress.stride
    is_long = LONGEST * iterations >= LEAST_ITERATIONS
    return is_long & (iterations * progress.batch >= LEAST_PLANNED_EVALS) & (iterations < jnp.inf)


def _left(progress: Progress) -> Array:
    return ((1 - CLOSING) * progress.budget - progress.age) / progress.stride


def _shortest(progress: Progress) -> float:
    return max(LEAST_EVALS / progress.batch, LEAST_ITERATIONS)


def planned(state: Epochs, progress: Progress, stream: Stream) -> Population:
    """Set the length and the region of an epoch, if it begins now."""
    population, age, left = state.population, progress.age, _left(progress)
    longest = LONGEST * progress.budget / progress.stride
    usual = max(USUAL_EVALS_PER_VARIABLE * len(progress.best) / progress.batch, USUAL_ITERATIONS)
    narrowness, slowness = stream.uniform(_REGION_DRAW, (2,), age.dtype)

    is_promising = _is_planned(progress) & progress.is_ahead
    wide = jnp.where(is_promising, longest, jnp.maximum(AGE_SHARE * age, usual))
    # Many short epochs find a narrow basin sooner than one long one, which settles in a wide one.
    narrow = jnp.minimum(REGIONAL_LENGTH * usual * (1 + slowness), longest)
    regional = (state.regional_credit > 0) | (left < wide)
    length = jnp.where(regional, narrow, wide)
    length = jnp.where(left < STRETCH * length, left, length)
    length = jnp.clip(length, _shortest(progress), _MOST_ITERATIONS)
    radius = jnp.where(regional, WIDEST_REGION * 10 ** (-REGION_DECADES * narrowness), 1)

    begun: PyTree = (length.astype(jnp.int32), progress.best, radius)
    kept = (population.length, population.centre, population.radius)
    length, centre, radius = materialised(choose(population.iteration == 0, begun, kept))
    return population._replace(length=length, centre=centre, radius=radius)
