"""One iteration of one island: `ask` for points, and `tell` their values.

Every way to run uses these. With `light=True`, the code for rare work is left out: new executions,
the archive and other turns.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from gdsjax._arrays import materialised, when
from gdsjax._methods.archive import SAME_PLACE, Outcome
from gdsjax._methods.base import HALF_WIDTH, OPENING, POLL, Context, Derivatives, Restart
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._problem.variables.unit_box import Box
from gdsjax._search import census, lagrangian, noise, queue
from gdsjax._search.evaluation import Batch, as_evaluations, noting_derivatives
from gdsjax._search.island import Island
from gdsjax._search.noise import Tournament
from gdsjax._search.queue import Queue
from gdsjax._search.record import Record, improved
from gdsjax._search.stopping import take_in
from gdsjax._search.task import Task
from gdsjax._types import Array, Count, PyTree

_POINT_DRAW, _START_DRAW = 201, 202


def ask(task: Task, island: Island, light: bool = False) -> Batch:
    """Return the points of the next iteration."""
    place, keys = Partial(Box.place, task.space.box), None
    context = _context(task, island, island.clock.iteration, light)
    opens = _may_open(task, light)
    if task.plan.turn == OPENING:
        points = _random_points(task, island)
    else:
        points = task.plan.solver.ask(island.lanes, context, place, island.stream)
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
    measured, iteration = measured._replace(values=batch.value), island.clock.iteration + 1
    island = island._replace(clock=island.clock._replace(iteration=iteration))
    if island.tournament is None:
        island = island._replace(record=improved(island.record, batch))
    island = noting_derivatives(island, measured)
    if task.plan.turn == OPENING:
        island = _opened(task, island, batch, measured)
    elif _may_open(task, light):
        is_opening = iteration <= opening_iterations(task)
        island = lax.cond(is_opening, _opened, _step, task, island, batch, measured)
    else:
        island = _step(task, island, batch, measured, light)
    best = island.record.feasible_value()
    if island.census is None:
        # Under noise the record is an estimate, which goes up and down.
        steady = island.archive.values.min() if task.plan.noisy else best
        island = island._replace(evidence=island.evidence.noting(iteration, steady, task.reference))
    return island._replace(stream=island.stream.next(), log=island.log.after(iteration, best))


def next_turn(task: Task, island: Island) -> Array:
    """Return whose turn the next iteration is."""
    turn = task.plan.solver.situation(island.lanes).turn
    return jnp.where(island.clock.iteration < opening_iterations(task), OPENING, turn)


def _step(
    task: Task, island: Island, batch: Record, measured: Measured, light: bool = False
) -> Island:
    """Tell the method its values, and begin new executions where some have ended."""
    plan, context = task.plan, _context(task, island, island.clock.iteration - 1, light)
    evaluations, record = as_evaluations(task, island, batch, measured), island.archive.values.min()
    lanes, outcome = plan.solver.tell(island.lanes, context, evaluations, record, island.stream)
    if plan.spec.can_defer_restart and plan.stride > 1:
        is_last = False if context.is_last_in_stride is None else context.is_last_in_stride
        outcome = outcome._replace(ended=outcome.ended & is_last)
    if (count := island.census) is not None:
        busy = ~count.idle
        outcome = outcome._replace(ended=outcome.ended & busy, polled=outcome.polled & busy)
        count = census.polled(count, record, batch.feasible_value(), plan.spec.precision)
    evidence, flat = island.evidence.watching(evaluations.merits, outcome)
    if plan.spec.derivatives == Derivatives.JACOBIAN:
        flat &= outcome.value > 0  # nothing lies below a perfect fit
    island = island._replace(lanes=lanes, evidence=evidence, census=count)
    if island.tournament is not None:
        best, iteration = island.archive.best()[0], island.clock.iteration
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
    return renewed(task, island, context, outcome, again, flat)


def _recounted(
    task: Task, island: Island, context: Context, outcome: Outcome, again: Array | None, flat: Array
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
    lanes = plan.solver.restart(island.lanes, context, which, island.stream)
    return island._replace(lanes=lanes, census=count)


def is_open(task: Task, island: Island) -> Array:
    """Return whether a census wants more descents."""
    assert island.census is not None
    assert task.quota is not None
    return island.census.is_open(task.quota, island.clock.iteration, island.record.value)


def _renewed(
    task: Task, island: Island, context: Context, outcome: Outcome, again: Array | None, flat: Array
) -> Island:
    """Archive the executions that have ended, and begin new ones."""
    solver, ended = task.plan.solver, outcome.ended & outcome.polled

    def turn_over(parts: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        lanes, archive, evidence, queue = parts
        archive, evidence = take_in(archive, evidence, outcome, flat)
        if _may_poll(task):
            lanes = solver.restart(lanes, context, Restart(ended, archive, again), island.stream)
            if queue is not None:
                free = ended & jnp.logical_not(solver.situation(lanes).busy)
                lanes, queue, _ = _from_queue(task, island, lanes, queue, free)
        return lanes, archive, evidence, queue

    parts: tuple[PyTree, ...] = (island.lanes, island.archive, island.evidence, island.queue)
    # Most iterations end no execution.
    anything = (outcome.ended if again is None else outcome.ended | again).any()
    parts = turn_over(parts) if task.plan.side_by_side else when(anything, turn_over, parts)
    return island._replace(lanes=parts[0], archive=parts[1], evidence=parts[2], queue=parts[3])


def _may_poll(task: Task) -> bool:
    return task.plan.turn in (None, POLL)


def _may_open(task: Task, light: bool) -> bool:
    return has_opening(task) and task.plan.turn in (None, OPENING) and not light


def _context(task: Task, island: Island, iteration: Array, light: bool) -> Context:
    """Return what the method knows in this iteration."""
    stride, budget = task.plan.stride, task.budget
    left = (budget.iteration - iteration).astype(task.plan.layout.dtype)
    left = jnp.where(task.stops_itself | (budget.laps > 0), jnp.inf, left)
    confirmed = task.stops_itself & (task.target == -jnp.inf) & island.evidence.is_confirmed
    context = replace(task.context, iterations_left=left, stride=stride, is_confirmed=confirmed)
    if stride == 1:
        return context
    return replace(context, is_last_in_stride=None if light else iteration % stride == stride - 1)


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
    last = jnp.full(task.plan.lanes, island.clock.iteration == opening_iterations(task))
    ranked = queue.told(island.queue, island.clock.iteration - 1, batch)
    lanes, waiting, takes = _from_queue(task, island, island.lanes, ranked, last)
    if island.census is not None:
        count = island.census.beginning(takes, False)
        island = island._replace(census=count._replace(begun=count.independent.sum(dtype="i4")))
    if island.tournament is not None:  # the first champion is the best start
        champion = Tournament.initial(task.plan.solver.situation(lanes).position)
        island = island._replace(tournament=champion, record=improved(island.record, batch))
    return island._replace(lanes=lanes, queue=waiting)


def _from_queue(
    task: Task, island: Island, lanes: PyTree, waiting: Queue, free: Array
) -> tuple[PyTree, Queue, Array]:
    """Begin the `free` lanes at the best of the starts that wait. Say which got one."""
    waiting, takes, points = queue.taken(task, waiting, island.number, free)
    which = Restart(takes, island.archive, points=points)
    return task.plan.solver.restart(lanes, task.context, which, island.stream), waiting, takes
