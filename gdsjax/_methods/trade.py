"""Trading: steps from the best point that change one variable, or move an amount between two.

A penalty on a sum, such as a balance of power, mass or money, is a sharp ridge across every axis.
Each edge of a simplex leaves it, and a trade stays on it. Steps that gain and share no variable are
tried together in the next iteration, so one iteration can make many.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import take_columns
from gdsjax._methods.archive import Outcome, column
from gdsjax._methods.base import (
    HALF_WIDTH,
    Context,
    Evaluations,
    Progress,
    Report,
    choose,
    first_minimum,
)
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import if_periodic, wrapped
from gdsjax._types import Array

# The joint steps, as the share of the gaining steps that each takes, and of their lengths.
JOINT = ((1.0, 1.0), (0.5, 1.0), (0.2, 1.0), (1.0, 0.3))
TRADE_DECADES, SINGLE_DECADES = 3.0, 7.0  # of lengths below the width of the box
LEAST_SINGLES, MOST_SINGLES = 0.15, 0.7  # the share of the steps that change one variable
MEMORY = 0.3
FIRST_AGE = 2000.0  # iterations, over n: more variables have more to trade
TURN_LENGTH, LONGEST_WAIT = 4, 0.25  # the wait is a share of the run so far, divided by its wins
_STEP_DRAW, _JOINT_DRAW = 4, 5


class Trader(NamedTuple):
    point: Array  # (n,), in the unit box
    value: Array
    joint: Array  # (n, len(JOINT)): steps that wait to be tried
    singles: Array  # the share of recent gains that came from changing one variable

    @staticmethod
    def at(point: Array, value: Array) -> "Trader":
        joint = jnp.zeros((len(point), len(JOINT)), point.dtype)
        return Trader(point, value, joint, jnp.full_like(value, 0.5))

    def at_best(self, progress: Progress) -> "Trader":
        best = Trader.at(progress.best, progress.best_value)
        return choose(progress.best_value < self.value, best, self)


@dataclass(frozen=True)
class Trading:
    """The trades, as a helper."""

    name: str = "trader"
    goes_first: bool = False
    # Steps along axes can also crawl down a curved valley for ever, where a restart would be quick.
    least_gain: float = 2e-2

    def init(self, start: Array, from_user: Array, context: Context) -> Trader:
        return Trader.at(start[:, 0], jnp.full_like(start[0, 0], jnp.inf))

    def is_ready(self, progress: Progress) -> Array:
        return (progress.age >= FIRST_AGE / len(progress.best)) & (progress.best_value < jnp.inf)

    def ask(self, state: Trader, context: Context, progress: Progress, stream: Stream) -> Array:
        return points(state.at_best(progress), context, progress.batch, stream)

    def tell(
        self,
        state: Trader,
        context: Context,
        progress: Progress,
        evaluations: Evaluations,
        stream: Stream,
    ) -> Report:
        merits = evaluations.merits
        trader = update(state.at_best(progress), context, merits.ravel(), stream)
        outcome = Outcome.of_one(merits.shape[1], False, trader.point, trader.value, False)
        most_backoff = LONGEST_WAIT * progress.age / (1 + progress.wins) / TURN_LENGTH
        return Report(trader, outcome, progress.step + 1 >= TURN_LENGTH, most_backoff)


class _TradeDraws(NamedTuple):
    first: Array
    distance: Array
    single: Array
    length: Array


def _steps(trader: Trader, context: Context, count: int, stream: Stream) -> tuple[Array, Array]:
    """Draw steps as columns, in opposite pairs, and say which change only one variable."""
    n, dtype = len(trader.point), trader.point.dtype
    drawn = stream.uniform(_STEP_DRAW, (len(_TradeDraws._fields), count // 2), dtype)
    draws = _TradeDraws(*jnp.concatenate([drawn, drawn], 1))
    sign = jnp.where(jnp.arange(count) < count // 2, 1, -jnp.ones((), dtype))
    single = (draws.single < jnp.clip(trader.singles, LEAST_SINGLES, MOST_SINGLES)) | (n == 1)
    # Variables that are written side by side tend to belong together.
    first = (draws.first * n).astype(jnp.int32)
    second = (first + ((n / 2 + 1) ** draws.distance).astype(jnp.int32)) % n
    second = jnp.where(single, first, second)

    # Amounts are in the user's units, as a share of the narrower range.
    widths = context.width[:, 0]
    narrower = jnp.minimum(take_columns(widths, first), take_columns(widths, second))
    rates = [narrower / take_columns(widths, index) for index in (first, second)]
    point = if_periodic(context.periodic, 0, trader.point)  # half a turn is open either way
    rises = (HALF_WIDTH - sign * take_columns(point, first)) / rates[0]
    falls = (HALF_WIDTH + sign * take_columns(point, second)) / rates[1]
    room = jnp.where(single, rises, jnp.minimum(rises, falls))
    decades = jnp.where(single, SINGLE_DECADES, jnp.asarray(TRADE_DECADES, dtype))
    amount = jnp.minimum(10 ** (-decades * draws.length), room)
    if context.cell is not None:
        cells = context.cell[:, 0]
        unit = jnp.maximum(
            take_columns(cells, first) / rates[0], take_columns(cells, second) / rates[1]
        )
        whole = unit * jnp.minimum(jnp.ceil(amount / unit), jnp.floor(room / unit))
        amount = jnp.where(unit > 0, whole, amount)
    amount = jnp.nan_to_num(sign * amount)
    variable = jnp.arange(n, dtype=jnp.int32)[:, None]
    taken_from = jnp.where(variable == second[None], -(amount * rates[1])[None], 0)
    return jnp.where(variable == first[None], (amount * rates[0])[None], taken_from), single


def _inside(points: Array, context: Context) -> Array:
    return wrapped(points, context.periodic, jnp.clip(points, -HALF_WIDTH, HALF_WIDTH))


def points(trader: Trader, context: Context, count: int, stream: Stream) -> Array:
    steps, _ = _steps(trader, context, count - len(JOINT), stream)
    return _inside(trader.point[:, None] + jnp.concatenate([trader.joint, steps], 1), context)


def update(trader: Trader, context: Context, values: Array, stream: Stream) -> Trader:
    steps, single = _steps(trader, context, len(values) - len(JOINT), stream)
    least, best = first_minimum(values)
    taken = column(jnp.concatenate([trader.joint, steps], 1), best)
    taken = jnp.where(least < trader.value, taken, 0)

    # A step's gain still holds if the step taken has left its variables alone.
    touched, gains = steps != 0, trader.value - values[len(JOINT) :]
    gains = jnp.where(jnp.isfinite(gains), jnp.maximum(gains, 0), 0)
    rivals = jnp.where(taken != 0, jnp.inf, jnp.where(touched, gains[None], 0).max(1))
    chosen = (gains > 0) & (gains >= jnp.where(touched, rivals[:, None], 0).max(0))
    shares, lengths = jnp.asarray(JOINT, values.dtype).T[..., None]
    luck = stream.uniform(_JOINT_DRAW, (len(JOINT), len(gains)), values.dtype)
    weights = jnp.where(chosen[None] & (luck < shares), lengths, 0)

    total = gains.sum()
    singles = jnp.where(total > 0, jnp.where(single, gains, 0).sum() / total, trader.singles)
    return Trader(
        point=_inside(trader.point + taken, context),
        value=jnp.minimum(least, trader.value),
        joint=(steps[:, None] * weights[None]).sum(2),
        singles=trader.singles + MEMORY * (singles - trader.singles),
    )
