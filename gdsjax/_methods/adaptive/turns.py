"""Who has the island's next batch: its restarts, the trader or the population.

Evaluations follow results. The trader goes on while it gains faster than the restarts do, and the
population while its epochs win, which `epochs` judges.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import materialised
from gdsjax._methods.adaptive import epochs, evolve, trade
from gdsjax._methods.adaptive.epochs import Schedule
from gdsjax._methods.adaptive.evolve import Population
from gdsjax._methods.adaptive.trade import Trader
from gdsjax._methods.base import EVOLVE, POLL, TRADE, Context, Standing, choose
from gdsjax._methods.draws import Stream
from gdsjax._types import Array

FIRST_TRADE = 2000.0  # iterations, over n: more variables have more to trade
LEAST_WAIT = 6.0  # iterations
TRADE_WAIT = 0.25  # of the run so far, after a turn; less for a trader that has gained before
TRADE_EARNINGS, MOST_CREDIT = 4.0, 40.0  # the iterations that a gain buys
PACE_MEMORY = 0.3
RIVAL_ITERATIONS = 30.0  # a restart that would reach the best value in so many rivals the trader
WORTHWHILE = 2e-2  # of the value: the least that a gain must add up to, over a run as long again
STUCK_SIZE = 1e-6  # of a restart's frame, which a ridge makes collapse
MOST_TRADING = 8  # iterations in a row
_MOST_ITERATIONS = 2.0**30


class Handover(NamedTuple):
    """A point that waits for a restart to converge from it, and so to enter the archive."""

    point: Array
    due: Array
    independent: Array
    urgent: Array  # its epoch has won, so a restart makes way for it

    @staticmethod
    def of(
        point: Array, independent: Array | bool = False, urgent: Array | bool = False
    ) -> "Handover":
        return Handover(point, jnp.bool_(True), jnp.asarray(independent), jnp.asarray(urgent))


class Turns(NamedTuple):
    turn: Array
    age: Array  # in iterations
    handover: Handover
    trader: Trader | None
    trade_wait: Array  # the restarts' iterations until the trader's next trial
    trade_credit: Array
    trade_gains: Array  # how many iterations have made a worthwhile one
    trade_pace: Array  # the running mean of its gain in an iteration
    trade_streak: Array
    population: Population | None
    schedule: Schedule | None


def init(start: Array, context: Context, batch: int, trading: bool, evolving: bool) -> Turns:
    n, zero = len(start), jnp.zeros((), start.dtype)
    return Turns(
        turn=jnp.int32(POLL),
        age=zero,
        handover=Handover.of(start)._replace(due=jnp.bool_(False)),
        trader=Trader.at(start, zero + jnp.inf) if trading else None,
        trade_wait=zero + max(FIRST_TRADE / n, LEAST_WAIT),
        trade_credit=zero,
        trade_gains=zero,
        trade_pace=zero,
        trade_streak=jnp.int32(0),
        population=Population.empty(n, start.dtype, context.constrained) if evolving else None,
        schedule=Schedule.initial(start, batch) if evolving else None,
    )


def offered(turns: Turns, point: Array, value: Array) -> Turns:
    """Offer a point to the trader and the regional epochs, which begin from their best."""
    return turns._replace(
        trader=turns.trader and turns.trader.offered(point, value),
        schedule=turns.schedule and turns.schedule.offered(point, value),
    )


def _trades_on(turns: Turns, pace: Array) -> Array:
    return (turns.trade_credit > 0) & (turns.trade_pace > pace)


def after_poll(turns: Turns, context: Context, batch: int, pace: Array, least: Array) -> Turns:
    """Decide who has the next iteration.

    `pace` is the gain in an iteration of the trader's rivals, and `least` the restarts' best value.
    """
    turn, age, schedule = jnp.int32(POLL), turns.age + 1, turns.schedule
    if schedule is not None and turns.population is not None:
        least = least if turns.trader is None else jnp.minimum(least, turns.trader.value)
        schedule = schedule.after_poll(age, least)
        running = turns.population.iteration > 0
        turn = jnp.where(running | epochs.is_due(schedule, age, context, batch), EVOLVE, turn)
    if turns.trader is not None:
        # Searches that a ridge has stopped do not agree. So an easy run never compiles the trader.
        due = (turns.trade_wait <= 1) & (pace < jnp.inf) & jnp.logical_not(context.is_confirmed)
        turn = jnp.where(due | _trades_on(turns, pace), TRADE, turn)
    return turns._replace(
        turn=turn,
        age=age,
        trade_wait=turns.trade_wait - 1,
        trade_streak=jnp.int32(0),
        schedule=schedule,
    )


def traded(
    turns: Turns, before: Trader, context: Context, values: Array, pace: Array, stream: Stream
) -> Turns:
    trader = trade.update(before, context, values, stream)
    gain = jnp.where(before.value < jnp.inf, before.value - trader.value, 0)
    # Steps along axes can also crawl down a curved valley for ever, where a restart would be quick.
    gained = gain * turns.age > WORTHWHILE * jnp.abs(trader.value)
    gains = turns.trade_gains + gained.astype(gain.dtype)
    credit = jnp.maximum(turns.trade_credit - 1, 0) + jnp.where(gained, TRADE_EARNINGS, 0 * gain)
    turns = turns._replace(
        age=turns.age + 1,
        handover=choose(gain > 0, Handover.of(trader.point), turns.handover),
        trader=trader,
        trade_wait=jnp.clip(TRADE_WAIT * turns.age / (1 + gains), LEAST_WAIT, _MOST_ITERATIONS),
        trade_credit=jnp.minimum(credit, MOST_CREDIT),
        trade_gains=gains,
        trade_pace=turns.trade_pace + PACE_MEMORY * (gain - turns.trade_pace),
        trade_streak=turns.trade_streak + 1,
    )
    again = _trades_on(turns, pace) & (turns.trade_streak < MOST_TRADING)
    return turns._replace(turn=jnp.where(again, TRADE, jnp.int32(POLL)))


def epoch(turns: Turns, context: Context, batch: int, stream: Stream) -> Population:
    assert turns.population is not None
    assert turns.schedule is not None
    return epochs.planned(turns.population, turns.schedule, turns.age, context, batch, stream)


def evolved(turns: Turns, context: Context, tried: Standing, pace: Array, stream: Stream) -> Turns:
    """Take in an iteration of the population, and end its epoch if that is over.

    `pace` is the gain in an iteration of the restart that has the best point, if one has.
    """
    assert turns.schedule is not None
    batch = len(tried.value)
    population = evolve.update(
        epoch(turns, context, batch, stream), tried, context.periodic, stream
    )
    point, value = evolve.best(population)
    schedule, won = epochs.judged(turns.schedule, population, point, value, pace)
    empty = Population.empty(len(point), point.dtype, context.constrained)
    turns = turns._replace(age=turns.age + 1, population=population)
    over = turns._replace(
        # A population that has met a penalty leaves much to trade along it.
        turn=jnp.int32(POLL if turns.trader is None else TRADE),
        # With constraints, an execution that is cut short would spoil its multipliers.
        handover=Handover.of(point, ~population.is_regional, won & (not context.constrained)),
        trader=turns.trader and turns.trader.offered(point, value),
        population=empty._replace(members=population.members, former=population.former),
        schedule=schedule,
    )
    return choose(materialised(evolve.is_over(population, batch)), over, turns)
