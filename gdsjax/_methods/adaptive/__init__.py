"""Adaptive GDS. docs/adaptive.md describes it."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import switch
from gdsjax._methods.adaptive import epochs, evolve, frame, restarts, starts, trade, turns
from gdsjax._methods.adaptive.fold import fold
from gdsjax._methods.adaptive.state import SMOOTH, YOUTH, AdaptiveState, Shares
from gdsjax._methods.adaptive.trade import Trader
from gdsjax._methods.archive import Outcome, column
from gdsjax._methods.base import (
    POLL,
    Context,
    Evaluations,
    Place,
    Restart,
    Situation,
    Spec,
    choose,
    first_minimum,
)
from gdsjax._methods.draws import Stream
from gdsjax._types import Array, PyTree

_VECTORS, _SCALARS = 5, 12  # in a lane


@dataclass(frozen=True)
class Adaptive:
    """The adaptive method. It needs no tuning; each part can be switched off to study it.

    Attributes:
        explore: Take the paper's long steps along the axes.
        learn: Let the simplex learn the shape of the function.
        smooth: Follow the ranks of a wide simplex, which sees through ripples and plateaus.
        cooperate: Start executions from what others have found.
        trade: Move amounts between two variables, which keeps to a penalty on their sum.
        evolve: Give some of the evaluations to a population, by differential evolution.
    """

    explore: bool = True
    learn: bool = True
    smooth: bool = True
    cooperate: bool = True
    trade: bool = True
    evolve: bool = True

    def __post_init__(self) -> None:
        for part in fields(self):
            if not isinstance(value := getattr(self, part.name), bool):
                raise TypeError(f"{part.name} is {value!r}: it must be True or False.")

    def spec(self, n: int, noisy: bool) -> Spec:
        floats = frame.floats(n) + _VECTORS * n + _SCALARS
        return Spec(rows=2 * n + len(restarts.line(noisy)), floats=floats, version=3)

    def init(
        self, start: Array, from_user: Array, context: Context, stream: Stream
    ) -> AdaptiveState:
        zero = jnp.zeros((), start.dtype)
        shares = Shares(zero, zero, zero + jnp.inf, zero + jnp.inf)
        first = starts.first(start, from_user, self._parts, context.periodic)
        lanes = starts.begin(first, None, context, restarts.reach(start, context, stream), shares)
        # Both compare values from different iterations, and a trade would not see a constraint.
        trading = self.trade and not (context.noisy or context.constrained)
        evolving = self.evolve and not context.noisy
        if not (trading or evolving):
            return lanes
        batch = self.spec(len(start), False).rows * len(from_user)
        return lanes._replace(turns=turns.init(start[:, 0], context, batch, trading, evolving))

    def ask(self, lanes: AdaptiveState, context: Context, place: Place, stream: Stream) -> Array:
        n, count = lanes.base.shape
        batch = self.spec(n, context.noisy).rows * count

        def polled(lanes: AdaptiveState, context: Context, place: Place, stream: Stream) -> Array:
            return place(fold(restarts.poll_points(lanes, context), context.periodic))

        def traded(lanes: AdaptiveState, context: Context, place: Place, stream: Stream) -> Array:
            return place(trade.points(_trader(lanes, context), context, batch, stream))

        def bred(lanes: PyTree, context: Context, place: Place, stream: Stream) -> Array:
            population = turns.epoch(_with_best_point(lanes, context), context, batch, stream)
            return place(evolve.trials(population, batch, context.periodic, stream).points)

        return _by_turn(lanes, (polled, traded, bred), context, place, stream)

    def tell(
        self,
        lanes: AdaptiveState,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[AdaptiveState, Outcome]:
        if lanes.turns is None:
            return restarts.update(lanes, context, evaluations.merits, record, stream, self.learn)

        def polled(
            lanes: PyTree, context: Context, evaluations: Evaluations, record: Array, stream: Stream
        ) -> PyTree:
            lanes, outcome = restarts.update(
                lanes, context, evaluations.merits, record, stream, self.learn
            )
            batch, least = evaluations.merits.size, lanes.value.min()
            shared = turns.after_poll(lanes.turns, context, batch, _pace(lanes), least)
            outcome = _making_way(lanes, outcome)._replace(polled=jnp.ones_like(outcome.ended))
            return lanes._replace(turns=shared), outcome

        def traded(
            lanes: PyTree, context: Context, evaluations: Evaluations, record: Array, stream: Stream
        ) -> PyTree:
            values = evaluations.merits.ravel()
            return _waited(
                lanes,
                turns.traded(
                    lanes.turns, _trader(lanes, context), context, values, _pace(lanes), stream
                ),
            )

        def bred(
            lanes: PyTree, context: Context, evaluations: Evaluations, record: Array, stream: Stream
        ) -> PyTree:
            tried = jax.tree.map(jnp.ravel, evaluations.standing)
            shared = _with_best_point(lanes, context, record)
            pace = jnp.where(lanes.value <= shared.schedule.best_value, lanes.pace, 0).max()
            return _waited(lanes, turns.evolved(shared, context, tried, pace, stream))

        return _by_turn(lanes, (polled, traded, bred), context, evaluations, record, stream)

    def restart(
        self, lanes: AdaptiveState, context: Context, which: Restart, stream: Stream
    ) -> AdaptiveState:
        ended, archive, again, points = which
        if points is not None:
            # These minima may never be found again, so they are checked at once.
            shares = lanes.shares._replace(iterations=jnp.maximum(lanes.shares.iterations, YOUTH))
            start = starts.converging(points, context.periodic)
            if again is not None:
                start, ended = starts.resumed(lanes, start, again), ended | again
            return _begun(lanes._replace(shares=shares), context, ended, start)
        start = starts.following(lanes, ended, archive, stream, self._parts, context)
        shared = lanes.turns
        if not context.noisy:
            start = starts.checked(lanes, start, ended, archive)
        if shared is not None:
            start, handover = starts.handed_over(start, ended, shared.handover, context.periodic)
            shared = turns.offered(shared._replace(handover=handover), *archive.best())
        if again is not None:
            start, ended = starts.resumed(lanes, start, again), ended | again
        return _begun(lanes._replace(turns=shared), context, ended, start)

    def situation(self, lanes: AdaptiveState) -> Situation:
        turn = POLL if lanes.turns is None else lanes.turns.turn
        # A periodic variable is kept within the box, so the rounded corners barely move it.
        return Situation(fold(lanes.base), turn, busy=lanes.checking)

    @property
    def _parts(self) -> starts.Parts:
        return starts.Parts(self.explore, self.smooth, self.cooperate)


def within_budget(method: Adaptive, n: int, iterations: int, evaluations: int) -> Adaptive:
    """Switch off the parts that would never have a turn, so that they are not compiled."""
    evolves = iterations >= epochs.FIRST_ITERATIONS or evaluations >= epochs.LEAST_PLANNED_EVALS
    trades = evolves or iterations >= turns.FIRST_TRADE / n
    return replace(method, trade=method.trade and trades, evolve=method.evolve and evolves)


def _begun(
    lanes: AdaptiveState, context: Context, where: Array, start: starts.ExecutionStart
) -> AdaptiveState:
    begun = starts.begin(start, lanes, context, lanes.reach, lanes.shares)
    return choose(where, begun._replace(turns=lanes.turns), lanes)


def _by_turn(
    lanes: AdaptiveState, steps: tuple[PyTree, PyTree, PyTree], context: Context, *operands: PyTree
) -> PyTree:
    """Run the step of the restarts, the trader or the population.

    One that is off never has a turn.
    """
    shared = lanes.turns
    if shared is None or context.is_last_in_stride is None:
        return steps[POLL](lanes, context, *operands)
    if context.turn is not None:
        return steps[context.turn](lanes, context, *operands)
    parts = (lanes, shared.trader, shared.population)
    branches = [step for step, part in zip(steps, parts, strict=True) if part is not None]
    index = jnp.where(context.is_last_in_stride, jnp.minimum(shared.turn, len(branches) - 1), POLL)
    return (lax.switch if context.branchless else switch)(
        index, branches, lanes, context, *operands
    )


def _descending(lanes: AdaptiveState) -> Array:
    """Return the lanes' values, with infinity for those that smooth.

    Their values are lucky draws.
    """
    return jnp.where(lanes.phase == SMOOTH, jnp.inf, lanes.value)


def _offers(lanes: AdaptiveState) -> Array:
    """Return the values of the lanes that are stuck.

    From any other, the trader would crawl down a valley that a learned frame crosses at once.
    """
    stuck = (lanes.size < turns.STUCK_SIZE) | (not frame.is_dense(lanes.frame))
    return jnp.where(stuck, _descending(lanes), jnp.inf)


def _trader(lanes: PyTree, context: Context) -> Trader:
    value, lane = first_minimum(_offers(lanes))
    return lanes.turns.trader.offered(fold(column(lanes.base, lane), context.periodic), value)


def _with_best_point(lanes: PyTree, context: Context, record: Array | None = None) -> PyTree:
    """Tell the schedule of the best point that the restarts and the trader have found."""
    shared, schedule = lanes.turns, lanes.turns.schedule
    if not context.constrained:  # where a lane's value includes its penalty
        value, lane = first_minimum(lanes.value)
        schedule = schedule.offered(fold(column(lanes.base, lane), context.periodic), value)
    elif record is not None:  # which may be that of sequential quadratic programming
        schedule = schedule._replace(best_value=jnp.minimum(schedule.best_value, record))
    if shared.trader is not None:
        schedule = schedule.offered(shared.trader.point, shared.trader.value)
    return shared._replace(schedule=schedule)


def _making_way(lanes: PyTree, outcome: Outcome) -> Outcome:
    """Cut the worst execution short, if none has ended and a winning epoch's point waits."""
    handover = lanes.turns.handover
    worst = jnp.arange(len(lanes.value), dtype=jnp.int32) == first_minimum(-lanes.value)[1]
    cut = worst & ~lanes.checking & handover.due & handover.urgent & ~outcome.ended.any()
    return outcome._replace(
        ended=outcome.ended | cut,
        converged=outcome.converged & ~cut,
        settled=outcome.settled & ~cut,
        independent=outcome.independent & ~cut,
    )


def _pace(lanes: PyTree) -> Array:
    """Return what the trader's quickest rival gains in an iteration.

    It is infinite if one is already ahead.
    """
    values, trader = _descending(lanes), lanes.turns.trader
    best = jnp.minimum(_offers(lanes).min(), jnp.inf if trader is None else trader.value)
    rivals = jnp.where(values - turns.RIVAL_ITERATIONS * lanes.pace <= best, lanes.pace, 0)
    return jnp.where((values.min() < best) | (best == jnp.inf), jnp.inf, rivals.max())


def _waited(lanes: AdaptiveState, shared: turns.Turns) -> tuple[AdaptiveState, Outcome]:
    no = jnp.zeros_like(lanes.converged)
    return lanes._replace(turns=shared), Outcome(no, lanes.base, lanes.value, no, no, no, no)
