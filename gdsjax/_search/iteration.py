"""One iteration of one island: `ask` for points, and `tell` their values.

Every way to run uses these. With `light=True`, the code for rare work is left out: new executions,
the archive and other turns.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import Tree, materialised, switch, when
from gdsjax._methods.archive import SAME_PLACE, Outcome
from gdsjax._methods.base import HALF_WIDTH, Derivatives, Evaluations, Progress, Restart, choose
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search import census, lagrangian, noise, queue
from gdsjax._search.evaluation import Batch, as_evaluations, noting_derivatives
from gdsjax._search.island import Island
from gdsjax._search.noise import Tournament
from gdsjax._search.record import Record, improved
from gdsjax._search.stopping import take_in
from gdsjax._search.task import Task
from gdsjax._search.turns import OPENING, OWN, Turns
from gdsjax._types import Array, Count, PyTree

_POINT_DRAW, _START_DRAW = 201, 202


def ask(task: Task, island: Island, light: bool = False) -> Batch:
    """Return the points of the next iteration."""
    place, keys, opens = task.space.box.place, None, _may_open(task, light)

    def proposed(whose: int) -> Array:
        if whose == OWN:
            return task.plan.method.ask(island.lanes, task.context, place, island.stream)
        assert island.turns is not None
        helper = task.plan.helpers[whose - 1]
        progress = island.turns.seen_by(helper, _progress(task, island))
        return place(
            helper.ask(island.turns.helpers[helper.name], task.context, progress, island.stream)
        )

    if task.plan.turn == OPENING:
        points = _random_points(task, island)
    else:
        points = _by_turn(task, island, light, proposed)
        if island.census is not None:
            idle = jnp.tile(island.census.idle, task.plan.rows)[None]
            around = census.poll_points(island.archive, task.space.box, idle.size, island.stream)
            points = jnp.where(idle, place(around), points)
        if opens:
            is_opening = island.clock.iteration < opening_iterations(task)
            points = jnp.where(is_opening, _random_points(task, island), points)
    if island.tournament is not None:
        points, keys = noise.with_entrants(island.tournament, place, points, island.stream)
    # Last of all: a selection that fuses into the objective keeps its sines from vectorising.
    points = materialised(_with_starts(task, island, materialised(points), opens))
    return Batch(points, keys, island.penalty if task.plan.has_derivatives else None)


def tell(
    task: Task, island: Island, points: Array, measured: Measured, light: bool = False
) -> Island:
    """Take in the values of those points."""
    batch = Record.of(points, measured, task.limits)
    measured, record = measured._replace(values=batch.value), island.record
    if island.tournament is None:
        record = improved(record, batch)
    iteration = island.clock.iteration + 1

    def opened() -> Island:
        return _opened(task, island._replace(record=record), batch, measured)

    def stepped() -> Island:
        return _step(task, island, record, batch, measured, light)

    if task.plan.turn == OPENING:
        island = opened()
    elif _may_open(task, light):
        island = lax.cond(iteration <= opening_iterations(task), opened, stepped)
    else:
        island = stepped()
    island = noting_derivatives(island, measured)
    island = island._replace(clock=island.clock._replace(iteration=iteration))
    best = island.record.feasible_value()
    if island.census is None:
        # Under noise the record is an estimate, which goes up and down.
        steady = island.archive.values.min() if task.plan.noisy else best
        island = island._replace(evidence=island.evidence.noting(iteration, steady, task.reference))
    return island._replace(stream=island.stream.next(), log=island.log.after(iteration, best))


def next_turn(task: Task, island: Island) -> Array:
    """Return whose turn the next iteration is."""
    turn = OWN if island.turns is None else island.turns.turn.whose
    return jnp.where(island.clock.iteration < opening_iterations(task), OPENING, turn)


def _by_turn(task: Task, island: Island, light: bool, step: Callable[[int], Tree]) -> Tree:
    """Take the step of the method or of a helper, which has only the last iteration of a stride."""
    plan = task.plan
    if island.turns is None or light or plan.turn is not None:
        return step(plan.turn or OWN)
    whose = jnp.where(_ends_a_stride(task, island), island.turns.turn.whose, OWN)
    steps = [functools.partial(step, whose) for whose in range(len(plan.helpers) + 1)]
    return (lax.switch if plan.side_by_side else switch)(whose, steps)


def _ends_a_stride(task: Task, island: Island) -> Array:
    return (island.clock.iteration + 1) % task.plan.stride == 0


def _progress(task: Task, island: Island) -> Progress:
    plan, record = task.plan, island.record
    age, budget = (clock.counted().astype(record.x.dtype) for clock in (island.clock, task.budget))
    budget = jnp.where(task.stops_itself | (task.budget.laps > 0), jnp.inf, budget)
    best = task.space.box.unit(record.x[:, None])[:, 0]
    return Progress(best, record.feasible_value(), age, budget, plan.rows * plan.lanes, plan.stride)


def _told(
    task: Task, island: Island, record: Record, evaluations: Evaluations, light: bool, whose: int
) -> tuple[PyTree, Turns | None, Outcome]:
    """Tell the method or a helper its values. `record` is the best point with those."""
    plan, context, lanes, turns = task.plan, task.context, island.lanes, island.turns
    if whose == OWN:
        least = island.archive.values.min()
        lanes, outcome = plan.method.tell(lanes, context, evaluations, least, island.stream)
        outcome = outcome._replace(polled=jnp.broadcast_to(outcome.polled, plan.lanes))
    if turns is None or light:
        return lanes, turns, outcome
    before, best = _progress(task, island), record.feasible_value()
    after = before._replace(best_value=best, age=before.age + 1)
    gain = jnp.where(best < before.best_value, before.best_value - best, 0)
    if whose == OWN:
        booked = turns.after_own(plan.helpers, after, gain)
        return lanes, choose(_ends_a_stride(task, island), booked, turns), outcome
    helper = plan.helpers[whose - 1]
    state, seen = turns.helpers[helper.name], turns.seen_by(helper, before)
    report = helper.tell(state, context, seen, evaluations, island.stream)
    return lanes, turns.after_help(plan.helpers, whose - 1, after, gain, report), report.outcome


def _step(
    task: Task, island: Island, record: Record, batch: Record, measured: Measured, light: bool
) -> Island:
    """Take in an iteration of the search, and begin new executions where some have ended."""
    plan, evaluations = task.plan, as_evaluations(task, island, batch, measured)
    told = functools.partial(_told, task, island, record, evaluations, light)
    lanes, turns, outcome = _by_turn(task, island, light, told)
    if plan.spec.can_defer_restart and plan.stride > 1:
        outcome = outcome._replace(ended=outcome.ended & _ends_a_stride(task, island) & (not light))
    if (count := island.census) is not None:
        busy = ~count.idle
        outcome = outcome._replace(ended=outcome.ended & busy, polled=outcome.polled & busy)
        count = census.polled(
            count, island.archive.values.min(), batch.feasible_value(), plan.spec.precision
        )
    evidence, flat = island.evidence.watching(evaluations.merits, outcome)
    if plan.spec.derivatives == Derivatives.JACOBIAN:
        flat &= outcome.value > 0  # nothing lies below a perfect fit
    island = island._replace(
        lanes=lanes, evidence=evidence, record=record, census=count, turns=turns
    )
    if island.tournament is not None:
        best, iteration = island.archive.best()[0], island.clock.iteration + 1
        tournament, champion = noise.judged(
            island.tournament, island.record, batch, outcome.point, best, iteration
        )
        island = island._replace(tournament=tournament, record=champion)
    if light and plan.spec.can_defer_restart:
        return island
    again = None
    if island.penalty is not None and task.limits is not None and _may_poll(task):
        penalty, outcome, again = lagrangian.conclude(
            island.penalty, task.limits, outcome, evaluations, island.stream
        )
        island = island._replace(penalty=penalty)
    renewed = _recounted if plan.census else _renewed
    return renewed(task, island, outcome, again, flat)


def _recounted(
    task: Task, island: Island, outcome: Outcome, again: Array | None, flat: Array
) -> Island:
    """Count the descents of a census that have ended, and begin new ones while it is open."""
    assert island.census is not None
    plan, waiting = task.plan, island.queue
    # A gradient also vanishes on a saddle, so there it takes a second descent to list a minimum.
    checked = ~island.census.independent | (not plan.gradients)
    outcome, flat = materialised((outcome._replace(settled=outcome.converged & checked), flat))
    count, archive, novel = census.counted(
        island.census, island.archive, outcome, flat, plan.spec.precision
    )
    points = island.stream.uniform(_START_DRAW, outcome.point.shape, plan.layout.dtype) - HALF_WIDTH
    free = count.idle
    if plan.gradients:
        checks = novel & outcome.converged & ~checked
        beside = jnp.clip(outcome.point + SAME_PLACE * points, -HALF_WIDTH, HALF_WIDTH)
        points, count = jnp.where(checks[None], beside, points), count.beginning(checks, False)
    if waiting is not None:
        waiting, takes, given = queue.taken(task, waiting, island.number, count.idle)
        points, count = jnp.where(takes[None], given, points), count.beginning(takes, False)
    island = island._replace(archive=archive, queue=waiting, census=count)
    count = count.beginning(count.idle & materialised(is_open(task, island)), True)
    begins, points = materialised((free & ~count.idle, points))
    which = Restart(begins, archive, again, points)
    lanes = plan.method.restart(island.lanes, task.context, which, island.stream)
    return island._replace(lanes=lanes, census=count)


def is_open(task: Task, island: Island) -> Array:
    """Return whether a census wants more descents."""
    assert island.census is not None
    assert task.quota is not None
    return island.census.is_open(task.quota, island.clock.iteration, island.record.value)


def _renewed(
    task: Task, island: Island, outcome: Outcome, again: Array | None, flat: Array
) -> Island:
    """Archive the executions that have ended, and begin new ones."""
    method, ended, stream = task.plan.method, outcome.ended & outcome.polled, island.stream

    def turn_over(parts: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        lanes, archive, evidence, waiting, handover = parts
        archive, evidence = take_in(archive, evidence, outcome, flat)
        if not _may_poll(task):
            return lanes, archive, evidence, waiting, handover
        afresh = task.stops_itself & (task.target == -jnp.inf) & evidence.is_confirmed
        lanes = method.restart(
            lanes, task.context, Restart(ended, archive, again, None, afresh), stream
        )
        free = ended & jnp.logical_not(method.situation(lanes).busy)
        takes: Array = jnp.zeros_like(free)
        points = outcome.point
        if waiting is not None:
            waiting, takes, points = queue.taken(task, waiting, island.number, free)
        if handover is not None:  # a helper's best point is no minimum until a lane converges there
            heir = free & handover & ~takes
            heir, handover = heir & (jnp.arange(len(heir)) == heir.argmax()), handover & ~heir.any()
            best = _progress(task, island).best[:, None]
            takes, points = takes | heir, jnp.where(heir[None], best, points)
        if waiting is not None or handover is not None:
            lanes = method.restart(
                lanes, task.context, Restart(takes, archive, None, points), stream
            )
        return lanes, archive, evidence, waiting, handover

    turns = island.turns
    parts = (island.lanes, island.archive, island.evidence, island.queue, turns and turns.handover)
    # Most iterations end no execution.
    anything = (outcome.ended if again is None else outcome.ended | again).any()
    lanes, archive, evidence, waiting, handover = (
        turn_over(parts) if task.plan.side_by_side else when(anything, turn_over, parts)
    )
    turns = turns and turns._replace(handover=handover)
    return island._replace(
        lanes=lanes, archive=archive, evidence=evidence, queue=waiting, turns=turns
    )


def _may_poll(task: Task) -> bool:
    return task.plan.turn in (None, OWN)


def _may_open(task: Task, light: bool) -> bool:
    return has_opening(task) and task.plan.turn in (None, OPENING) and not light


def has_opening(task: Task) -> bool:
    return task.limits is not None or task.space.starts is not None


def opening_iterations(task: Task) -> Count:
    """Count the opening's iterations: the starts', and then one for the constraints."""
    return queue.iterations(task) + int(task.limits is not None)


def _random_points(task: Task, island: Island) -> Array:
    """Return as many random points as the method would propose."""
    plan = task.plan
    shape = (plan.layout.n, plan.spec.rows * plan.lanes)
    unit = island.stream.uniform(_POINT_DRAW, shape, plan.layout.dtype) - HALF_WIDTH
    return task.space.box.place(unit)


def _with_starts(task: Task, island: Island, points: Array, may_open: bool) -> Array:
    """Put `x0` and the starts among the points, exactly as the user gave them."""
    if (start := task.space.start) is not None:
        here = start.given & (island.clock.iteration == 0) & (island.number == 0)
        first = jnp.where(here, start.x[:, None], points[:, :1])
        points = lax.dynamic_update_slice_in_dim(points, first, 0, 1)
    if may_open and island.queue is not None:
        points = queue.asked(task, island.number, island.clock.iteration, points)
    return points


def _opened(task: Task, island: Island, batch: Record, measured: Measured) -> Island:
    """Take in an iteration of the opening. After the last, the lanes take the best starts."""
    if island.penalty is not None:
        island = island._replace(penalty=lagrangian.calibrated(island.penalty, measured))
    if island.queue is None:
        return island
    plan, iteration = task.plan, island.clock.iteration
    last = jnp.full(plan.lanes, iteration + 1 == opening_iterations(task))
    ranked = queue.told(island.queue, iteration, batch)
    waiting, takes, points = queue.taken(task, ranked, island.number, last)
    which = Restart(takes, island.archive, points=points)
    lanes = plan.method.restart(island.lanes, task.context, which, island.stream)
    positions = plan.method.situation(lanes).position
    if island.turns is not None:
        island = island._replace(turns=Turns.initial(plan.helpers, positions, takes, task.context))
    if island.census is not None:
        count = island.census.beginning(takes, False)
        island = island._replace(census=count._replace(begun=count.independent.sum(dtype="i4")))
    if island.tournament is not None:  # the first champion is the best start
        champion = Tournament.initial(positions)
        island = island._replace(tournament=champion, record=improved(island.record, batch))
    return island._replace(lanes=lanes, queue=waiting)
