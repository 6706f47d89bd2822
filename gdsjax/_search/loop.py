"""The search loop. A group is a pytree of islands, stacked along the first axis."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import namespace, switch
from gdsjax._methods.archive import Archive
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search import island as one
from gdsjax._search import iteration
from gdsjax._search.clock import at_sync, until_sync
from gdsjax._search.evaluation import Batch, measure
from gdsjax._search.island import Island, Migrant
from gdsjax._search.record import best_index
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, UserFunction

Devices = tuple[jax.Device, ...] | None
_AXIS = "islands"
_ITERATIONS_WITH_NAN = 8


class Stops(NamedTuple):
    """Each island's reasons to stop, other than the budget."""

    reached: Array  # the target
    finished: Array  # the method's own limit
    agreed: Array  # the default rule


def each(task: Task, function: UserFunction, *groups: PyTree) -> PyTree:
    """Apply `function` to every island.

    A CPU takes them in turn: each then stays in the cache, and runs the same code however many
    share a core, which keeps results independent of the hardware.
    """
    if task.plan.side_by_side:  # which also turns every branch into a selection
        return jax.vmap(function)(*groups)
    if len(jax.tree.leaves(groups)[0]) == 1:
        alone = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), groups))
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), alone)
    return lax.map(lambda members: function(*members), groups)


def init(task: Task, positions: Array | None = None, numbers: Array | None = None) -> Island:
    """Make all the islands, or those with these `numbers`."""
    numbers = jnp.arange(task.plan.islands, dtype=jnp.int32) if numbers is None else numbers
    return each(task, functools.partial(one.init, task), numbers, positions)


def stops_of(task: Task, island: Island) -> Stops:
    """Read the reasons of one island or of a group, in NumPy or traced."""
    value = island.record.feasible_value()
    if island.tournament is not None:
        value = namespace(island).maximum(value, island.tournament.ceiling)
    finished = task.plan.method.situation(island.lanes).finished
    has_target, n = task.target > -jnp.inf, task.plan.layout.n
    agreed = task.stops_itself & island.evidence.agreed(
        island.clock.iteration, n, task.evidence, has_target
    )
    if island.census is not None:  # its verdict is for all the islands together
        finished = island.census.is_done(n) & ~iteration.is_open(task, island)
    hopeless = task.has_nan & (island.record.value == jnp.inf)
    hopeless &= island.clock.iteration >= iteration.opening_iterations(task) + _ITERATIONS_WITH_NAN
    return Stops(value <= task.target, finished | hopeless, agreed)


def halts(task: Task, island: Island) -> Array:
    """Return whether an island stops running.

    Among several islands, agreement is judged only once they have compared minima.
    """
    stops = stops_of(task, island)
    return stops.reached | stops.finished | (stops.agreed & (task.plan.islands == 1))


def _iteration(task: Task, island: Island, light: bool = False) -> Island:
    batch = iteration.ask(task, island, light)
    return iteration.tell(task, island, batch.points, measure(task, batch), light)


def _light_iterations(task: Task, island: Island) -> Island:
    return lax.fori_loop(
        1, task.plan.stride, lambda _, island: _iteration(task, island, True), island
    )


def _no_iterations(task: Task, island: Island) -> Island:
    return island


def advance(task: Task, group: Island, migrant: Migrant | None, iterations: Array) -> Island:
    """Run each island until it halts, or for `iterations` (one count, or one for each).

    A test costs an accelerator a wait for the host, and under vmap a copy of the whole state. There
    the loop takes strides: light iterations of a known count, and then one that does the rare work.
    """
    stride = task.plan.stride

    def run(island: Island, iterations: Array) -> Island:
        end = island.clock.iteration + iterations

        def going(island: Island) -> Array:
            halted = halts(task, island)
            return (island.clock.iteration < end) & ~(
                halted & (island.clock.iteration % stride == 0)
            )

        def step(island: Island) -> Island:
            if stride > 1:
                now = island.clock.iteration
                whole = (
                    (now % stride == 0)
                    & (now + stride <= end)
                    & (now >= iteration.opening_iterations(task))
                )
                island = switch(
                    whole.astype(jnp.int32), (_no_iterations, _light_iterations), task, island
                )
            return _iteration(task, island)

        island = lax.while_loop(
            going, step, island if migrant is None else one.receive(island, migrant)
        )
        return island._replace(clock=island.clock.carried())

    return each(task, run, group, jnp.broadcast_to(iterations, group.number.shape))


def migrant_of(task: Task, now: Array, archives: Archive) -> Migrant | None:
    """Return the minimum that the islands pass on before this iteration.

    It takes NumPy or JAX arrays.
    """
    # Noisy islands measure from champions of their own, and those of a census are independent.
    if task.plan.islands == 1 or task.plan.noisy or task.plan.census:
        return None
    island, slot = divmod(archives.values.argmin(), archives.values.shape[1])
    value = archives.values[island, slot]
    due = at_sync(now, often=task.plan.side_by_side)
    value = namespace(archives, now).where(due, value, jnp.inf).astype(value.dtype)
    return Migrant(archives.points[island, :, slot], value, archives.settled[island, slot])


def _syncs_often(task: Task) -> Array:
    """Return whether the islands synchronise on the frequent schedule.

    Cores do so only to see if the run is over, which leaves the search as it is.
    """
    return task.plan.side_by_side | task.stops_itself | (task.target > -jnp.inf)


def iterations_ahead(task: Task, group: Island) -> Array:
    """Count the iterations until the islands next synchronise. It is 0 once the run is over."""
    clocks, records, stops = group.clock, group.record, stops_of(task, group)
    xp, clock = namespace(task.budget, clocks, stops), clocks.latest()
    iterations = clock.until(task.budget)
    ended = stops.reached.any() | stops.agreed[best_index(records.value, records.infeasibility)]
    if task.plan.islands > 1:
        often = _syncs_often(task)
        iterations = xp.minimum(iterations, until_sync(clock.iteration, often))
        ended = ended & at_sync(clock.iteration, often)
    ended |= (stops.reached | stops.finished).all()
    over = (ended & (clocks.iteration % task.plan.stride == 0).all()) | ~task.space.valid
    return xp.where(over, 0, iterations)


def mesh_of(devices: tuple[jax.Device, ...]) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(devices), (_AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


def _sharded(
    devices: tuple[jax.Device, ...],
    task: Task,
    group: Island,
    migrant: Migrant | None,
    iterations: Array,
) -> Island:
    """Spread `advance` over devices. No collective runs inside it."""
    islands, split, shared = task.plan.islands, jax.P(_AXIS), jax.P()
    spare = -islands % len(devices)
    # Copies that fill the last devices run for no iterations.
    group = jax.tree.map(lambda a: jnp.concatenate([a, jnp.repeat(a[:1], spare, 0)]), group)
    allowed = jnp.where(jnp.arange(islands + spare) < islands, iterations, 0)
    advanced = jax.shard_map(
        advance,
        mesh=mesh_of(devices),
        in_specs=(shared, split, shared, split),
        out_specs=split,
        check_vma=False,
    )(task, group, migrant, allowed)
    return jax.tree.map(lambda leaf: leaf[:islands], advanced)


def to_next_sync(
    task: Task, group: Island, iterations: Array, devices: Devices
) -> tuple[Island, Array]:
    """Pass on the best minimum if that is due, run all the islands, and count what lies ahead."""
    migrant = migrant_of(task, group.clock.latest().iteration, group.archive)
    advanced = functools.partial(_sharded, devices) if devices else advance
    group = advanced(task, group, migrant, iterations)
    return group, iterations_ahead(task, group)


def run(task: Task, group: Island, devices: Devices = None) -> Island:
    """Run the islands until they stop, as one program."""
    first = (group, iterations_ahead(task, group))
    return lax.while_loop(lambda c: c[1] > 0, lambda c: to_next_sync(task, *c, devices), first)[0]


def ask(task: Task, group: Island) -> Batch:
    """Return the points of every island as one batch, for a caller that evaluates them itself."""
    batches = each(task, lambda island: iteration.ask(task, island), group)
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(a.shape[1], -1), batches)


def tell(task: Task, group: Island, points: Array, measured: Measured) -> Island:
    migrant = migrant_of(task, group.clock.latest().iteration, group.archive)

    def step(island: Island, points: Array, measured: Measured) -> Island:
        island = island if migrant is None else one.receive(island, migrant)
        island = iteration.tell(task, island, points, measured)
        return island._replace(clock=island.clock.carried())

    def by_island(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], task.plan.islands, -1), -2, 0)

    return each(task, step, group, *jax.tree.map(by_island, (points, measured)))
