"""The state of an island: restarts that share an archive of minima."""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._methods.archive import Archive, Outcome
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.draws import Stream
from gdsjax._search.census import Census
from gdsjax._search.clock import Clock
from gdsjax._search.lagrangian import Penalty
from gdsjax._search.noise import Tournament
from gdsjax._search.queue import Queue
from gdsjax._search.record import Log, Record
from gdsjax._search.stopping import Evidence, take_in
from gdsjax._search.task import Task
from gdsjax._search.turns import Turns
from gdsjax._types import Array

_START_DRAW = 200


class Island(NamedTuple):
    """Restarts that share an archive. Islands hear from each other only at synchronisations."""

    number: Array
    clock: Clock
    stream: Stream
    lanes: NamedTuple  # the method's
    archive: Archive
    evidence: Evidence
    record: Record
    log: Log
    penalty: Penalty | None
    tournament: Tournament | None
    saw_gradient: Array | None  # for a method that wants them: one has been finite and not zero
    queue: Queue | None
    differenced: Array | None = None  # likewise: JAX's gradient at the record was not finite
    census: Census | None = None
    turns: Turns | None = None


def init(task: Task, index: Array, positions: Array | None = None) -> Island:
    """Make a new island. `positions` are those of a resumed run."""
    n, dtype, space = task.plan.layout.n, task.plan.layout.dtype, task.space
    stream, helpers = Stream.of(task.key, index), task.plan.helpers
    start = stream.uniform(_START_DRAW, (n, task.plan.lanes), dtype) - HALF_WIDTH
    given: Array = jnp.zeros(task.plan.lanes, bool)
    if space.start is not None:
        given = space.start.given & (index == 0) & (jnp.arange(task.plan.lanes) == 0)
        start = jnp.where(given[None], space.start.unit[:, None], start)
    if positions is not None:
        start, given = positions, ~jnp.zeros_like(given)
    unknown = jnp.asarray(jnp.inf, dtype)
    penalty = violation = None
    if task.limits is not None:
        penalty = Penalty.initial(len(task.limits.tol), task.plan.lanes, dtype, stream)
        violation = unknown
    return Island(
        number=index,
        clock=Clock(jnp.int32(0), jnp.int32(0)),
        stream=stream.next(),
        lanes=task.plan.method.init(start, given, task.context, stream),
        archive=Archive.empty(n, dtype, space.box.periodic),
        evidence=Evidence.empty(task.plan.lanes, dtype),
        record=Record(space.box.place(start[:, 0]), unknown, violation, violation),
        log=Log.empty(dtype),
        penalty=penalty,
        tournament=Tournament.initial(start) if task.plan.noisy else None,
        saw_gradient=jnp.bool_(False) if task.plan.gradients else None,
        queue=None if space.starts is None else Queue.of(task, index),
        differenced=jnp.bool_(False) if task.plan.gradients else None,
        census=Census.of(given) if task.plan.census else None,
        turns=Turns.initial(helpers, start, given, task.context) if helpers else None,
    )


class Migrant(NamedTuple):
    """The best minimum of any island. An infinite value is none."""

    point: Array
    value: Array
    settled: Array


def receive(island: Island, migrant: Migrant) -> Island:
    is_better = (migrant.value < island.archive.values.min())[None]
    settled, own = migrant.settled[None], jnp.zeros(1, bool)
    outcome = Outcome(is_better, migrant.point[:, None], migrant.value[None], settled, settled, own)
    archive, evidence = take_in(island.archive, island.evidence, outcome, own)
    return island._replace(archive=archive, evidence=evidence)
