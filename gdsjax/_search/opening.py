"""The first iterations, which evaluate the user's starts and scale the constraints."""

import jax.numpy as jnp

from gdsjax._methods.base import HALF_WIDTH, Restart
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search import lagrangian, queue
from gdsjax._search.island import Island
from gdsjax._search.noise import Tournament
from gdsjax._search.queue import Queue
from gdsjax._search.record import Record, improved
from gdsjax._search.task import Task
from gdsjax._types import Array, Count, PyTree

_POINT_DRAW = 201


def exists(task: Task) -> bool:
    return task.limits is not None or task.space.starts is not None


def iterations(task: Task) -> Count:
    """Count the opening's iterations: the starts', and then one for the constraints."""
    return queue.iterations(task) + int(task.limits is not None)


def random_points(task: Task, island: Island) -> Array:
    """Return as many random points as the method would propose."""
    plan = task.plan
    shape = (plan.layout.n, plan.spec.rows * plan.lanes)
    unit = island.stream.uniform(_POINT_DRAW, shape, plan.layout.dtype) - HALF_WIDTH
    return task.space.box.place(unit)


def with_starts(task: Task, island: Island, points: Array, may_open: bool) -> Array:
    """Put `x0` and the starts among the points, exactly as the user gave them."""
    if (start := task.space.start) is not None:
        here = start.given & (island.clock.iteration == 0) & (island.number == 0)
        here &= jnp.arange(points.shape[1]) == 0
        points = jnp.where(here[None], start.x[:, None], points)
    if may_open and island.queue is not None:
        points = queue.asked(task, island.number, island.clock.iteration, points)
    return points


def told(task: Task, island: Island, batch: Record, measured: Measured) -> Island:
    """Take in an iteration of the opening. After the last, the lanes take the best starts."""
    if island.penalty is not None:
        island = island._replace(penalty=lagrangian.calibrated(island.penalty, measured))
    if island.queue is None:
        return island
    last = jnp.full(task.plan.lanes, island.clock.iteration == iterations(task))
    ranked = queue.told(island.queue, island.clock.iteration - 1, batch)
    lanes, waiting = from_queue(task, island, island.lanes, ranked, last)
    if island.tournament is not None:  # the first champion is the best start
        champion = Tournament.initial(task.plan.solver.situation(lanes).position)
        island = island._replace(tournament=champion, record=improved(island.record, batch))
    return island._replace(lanes=lanes, queue=waiting)


def from_queue(
    task: Task, island: Island, lanes: PyTree, waiting: Queue, free: Array
) -> tuple[PyTree, Queue]:
    """Begin the `free` lanes at the best of the starts that wait."""
    waiting, takes, points = queue.taken(task, waiting, island.number, free)
    which = Restart(takes, island.archive, points=points)
    return task.plan.solver.restart(lanes, task.context, which, island.stream), waiting
