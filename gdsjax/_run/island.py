"""One tick of one island: `ask` for points, and `tell` their values. Every driver uses these."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdsjax._arrays import stored
from gdsjax._methods.archive import Archive, Outcome
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.draws import Stream
from gdsjax._problem.problem import Measured
from gdsjax._run import lagrangian, noise
from gdsjax._run.agreement import Tally, take_in
from gdsjax._run.clock import Clock
from gdsjax._run.lagrangian import Penalty
from gdsjax._run.noise import Contest
from gdsjax._run.plan import Plan, Terms
from gdsjax._run.record import Log, Record, improved

_START_DRAW, _SURVEY_DRAW, _KEY_DRAW = 200, 201, 202


class Island(NamedTuple):
    """Restarts that share an archive. Islands hear from each other only at meetings."""

    number: Array
    clock: Clock
    stream: Stream
    lanes: NamedTuple  # the method's
    archive: Archive
    tally: Tally
    record: Record
    log: Log
    penalty: Penalty | None
    contest: Contest | None


class Batch(NamedTuple):
    points: Array  # (n, rows * lanes), in the user's coordinates
    keys: Array | None  # (2, rows * lanes), for a noisy objective


def init(plan: Plan, terms: Terms, index: Array) -> Island:
    n, dtype, space = plan.layout.n, plan.layout.dtype, terms.space
    stream = Stream.of(terms.key, index)
    start = stream.uniform(_START_DRAW, (n, plan.lanes), dtype) - HALF_WIDTH
    given = jnp.zeros(plan.lanes, bool)
    if space.start is not None:
        given = (index == 0) & (jnp.arange(plan.lanes) == 0)
        start = jnp.where(given[None], space.start.unit[:, None], start)
    unknown = jnp.asarray(jnp.inf, dtype)
    penalty = violation = None
    if terms.limits is not None:
        penalty = Penalty.initial(len(terms.limits.tol), plan.lanes, dtype, stream)
        violation = unknown
    return Island(
        number=index,
        clock=Clock(jnp.int32(0), jnp.int32(0)),
        stream=stream.next(),
        lanes=plan.method.init(start, given, plan.terrain(terms), stream),
        archive=Archive.empty(n, dtype),
        tally=Tally.empty(dtype),
        record=Record(space.box.place(start[:, 0]), unknown, violation, violation),
        log=Log.empty(dtype),
        penalty=penalty,
        contest=Contest.initial(start) if plan.noisy else None,
    )


def ask(plan: Plan, terms: Terms, island: Island) -> Batch:
    box, start = terms.space.box, terms.space.start
    first = island.clock.tick == 0
    points = plan.method.propose(island.lanes, plan.terrain(terms), box.place)
    keys = None
    if island.penalty is not None:  # the first batch only finds the constraints' scales
        survey = island.stream.uniform(_SURVEY_DRAW, points.shape, points.dtype) - HALF_WIDTH
        points = jnp.where(first, box.place(survey), points)
    if island.contest is not None:
        points = jnp.concatenate([points, box.place(island.contest.entrants)], 1)
        words = island.stream.bits(_KEY_DRAW, (2, 1, plan.lanes))
        keys = jnp.broadcast_to(words, (2, *points.shape[1:])).reshape(2, -1)
    points = stored(points, lambda points: points.reshape(plan.layout.n, -1))
    if start is not None:  # x0 itself, not its image under two roundings
        here = first & (island.number == 0) & (jnp.arange(points.shape[1]) == 0)
        points = jnp.where(here[None], start.x[:, None], points)
    return Batch(points, keys)


def tell(plan: Plan, terms: Terms, island: Island, points: Array, measured: Measured) -> Island:
    # The one place where NaN is dealt with: from here on it is infinity, which ranks last.
    values = jnp.where(jnp.isnan(measured.values), jnp.inf, measured.values)
    measured = measured._replace(values=values)
    violations = terms.limits.violation(measured.constraints) if terms.limits else (None, None)
    batch = Record(points, values, *violations)
    if island.contest is None:
        island = island._replace(record=improved(island.record, batch))
    island = island._replace(clock=island.clock._replace(tick=island.clock.tick + 1))

    if island.penalty is None:
        island = _step(plan, terms, island, batch, measured)
    else:
        penalty = island.penalty
        island = lax.cond(
            island.clock.tick == 1,
            lambda: island._replace(penalty=lagrangian.calibrated(penalty, measured)),
            lambda: _step(plan, terms, island, batch, measured),
        )
    best = island.record.feasible_value()
    return island._replace(
        stream=island.stream.next(),
        tally=island.tally.noting(island.clock.tick, best),
        log=island.log.after(island.clock.tick, best),
    )


def _step(plan: Plan, terms: Terms, island: Island, batch: Record, measured: Measured) -> Island:
    """Tell the method its values, as the noise and the constraints make them, and move on."""
    method, terrain, stream = plan.method, plan.terrain(terms), island.stream
    contest, penalty, record = island.contest, island.penalty, island.record
    own_rows = method.rows(plan.layout.n, plan.noisy)
    values = measured.values.reshape(plan.rows, plan.lanes)
    merits = values = values if contest is None else noise.relative(contest, values)[:own_rows]
    if penalty is not None and terms.limits is not None:
        constraints = measured.constraints.reshape(-1, plan.rows, plan.lanes)[:, :own_rows]
        merits = lagrangian.merit(penalty, terms.limits, values, constraints)

    lanes, outcome = method.update(
        island.lanes, terrain, merits, island.archive.values.min(), stream
    )
    again = None
    if penalty is not None and terms.limits is not None:
        poll = Measured(values, constraints)
        penalty, outcome, again = lagrangian.conclude(
            penalty, terms.limits, outcome, merits, poll, stream
        )
    if contest is not None:
        entrants = jax.tree.map(lambda field: field[..., own_rows * plan.lanes :], batch)
        contest, record = noise.judged(
            contest, record, entrants, outcome.point, island.archive.best()[0], island.clock.tick
        )

    def turn_over() -> tuple[NamedTuple, Archive, Tally]:
        archive, tally = take_in(island.archive, island.tally, outcome, island.clock.tick)
        return method.restart(lanes, terrain, outcome.ended, again, archive, stream), archive, tally

    # Most ticks end no execution.
    anything = (outcome.ended if again is None else outcome.ended | again).any()
    lanes, archive, tally = lax.cond(
        anything, turn_over, lambda: (lanes, island.archive, island.tally)
    )
    return island._replace(
        lanes=lanes, archive=archive, tally=tally, record=record, penalty=penalty, contest=contest
    )


class News(NamedTuple):
    """The best minimum of any island. An infinite value is no news."""

    point: Array
    value: Array
    settled: Array


def hear(island: Island, news: News) -> Island:
    told = (news.value < island.archive.values.min())[None]
    settled, own = news.settled[None], jnp.zeros(1, bool)
    outcome = Outcome(told, news.point[:, None], news.value[None], settled, settled, own)
    archive, tally = take_in(island.archive, island.tally, outcome, island.clock.tick)
    return island._replace(archive=archive, tally=tally)
