"""The search loop. A group is a pytree of islands, stacked along the first axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdsjax._arrays import namespace
from gdsjax._problem.problem import Functions, Measured
from gdsjax._run import island as one
from gdsjax._run.clock import LAP, at_meeting, to_meeting
from gdsjax._run.island import Batch, Island, News
from gdsjax._run.plan import Plan, Terms
from gdsjax._run.record import best_index


class Signs(NamedTuple):
    """Each island's reasons to stop, other than the budget."""

    reached: Any  # the target
    finished: Any  # the method's own limit
    agreed: Any  # the default rule


Advance = Callable[[Plan, Terms, Functions, Island, News | None, Array], tuple[Island, Signs]]


def each(plan: Plan, function: Callable[..., Any], *groups: Any) -> Any:
    """Apply `function` to every island.

    A CPU takes them in turn: each then stays in the cache, and runs the same code however many
    share a core, which keeps results independent of the hardware.
    """
    if len(jax.tree.leaves(groups)[0]) == 1:
        alone = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), groups))
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), alone)
    if plan.side_by_side:
        return jax.vmap(function)(*groups)
    return lax.map(lambda members: function(*members), groups)


def init(plan: Plan, terms: Terms, indices: Array) -> Island:
    return each(plan, lambda index: one.init(plan, terms, index), indices)


def _signs(plan: Plan, terms: Terms, island: Island) -> Signs:
    value = island.record.feasible_value()
    if island.contest is not None:
        value = jnp.maximum(value, island.contest.ceiling)
    agreed = terms.stops_itself & island.tally.agreed(island.clock.tick)
    return Signs(value <= terms.target, plan.method.finished(island.lanes), agreed)


def signs(plan: Plan, terms: Terms, group: Island) -> Signs:
    return jax.vmap(lambda island: _signs(plan, terms, island))(group)


def advance(
    plan: Plan, terms: Terms, functions: Functions, group: Island, news: News | None, ticks: Array
) -> tuple[Island, Signs]:
    """The hot loop: run each island until it halts, or for `ticks` (one count, or one each)."""

    def run(island: Island, ticks: Array) -> tuple[Island, Signs]:
        end = island.clock.tick + ticks

        def going(island: Island) -> Array:
            reached, finished, agreed = _signs(plan, terms, island)
            # Among several islands, agreement is judged only once they have compared minima.
            halted = reached | finished | (agreed & (plan.islands == 1))
            return (island.clock.tick < end) & ~halted

        def tick(island: Island) -> Island:
            batch = one.ask(plan, terms, island)
            measured = functions.measure(*batch, plan.block)
            return one.tell(plan, terms, island, batch.points, measured)

        island = lax.while_loop(going, tick, island if news is None else one.hear(island, news))
        return island._replace(clock=island.clock.carried()), _signs(plan, terms, island)

    return each(plan, run, group, jnp.broadcast_to(ticks, group.number.shape))


def meet(plan: Plan, tick: Any, archives: Any) -> News | None:
    """What the islands tell each other before this tick. It takes NumPy or JAX arrays."""
    if plan.islands == 1 or plan.noisy:  # noisy islands measure from champions of their own
        return None
    island, slot = divmod(archives.values.argmin(), archives.values.shape[1])
    value = archives.values[island, slot]
    value = namespace(archives, tick).where(at_meeting(tick), value, jnp.inf).astype(value.dtype)
    return News(archives.points[island, :, slot], value, archives.settled[island, slot])


def ticks_ahead(plan: Plan, terms: Terms, clocks: Any, records: Any, signs: Signs) -> Any:
    """How far the islands may run before they next confer: 0 once the run is over."""
    xp = namespace(terms, clocks, signs)
    clock = clocks.latest()
    ticks = clock.until(terms.budget)
    ended = signs.reached.any() | signs.agreed[best_index(records.value, records.infeasibility)]
    if plan.islands > 1:
        ticks = xp.minimum(ticks, to_meeting(clock.tick))
        ended = ended & at_meeting(clock.tick)
    over = ended | (signs.reached | signs.finished).all() | ~terms.space.valid
    return xp.where(over, 0, ticks)


def first_ticks(plan: Plan, terms: Terms) -> int:
    """`ticks_ahead` of a new run, for the host, which need not wait for the islands to know it."""
    ticks = LAP if terms.budget.laps else int(terms.budget.tick)
    return ticks if plan.islands == 1 else min(ticks, int(to_meeting(0)))


def epochs(
    plan: Plan,
    terms: Terms,
    functions: Functions,
    group: Island,
    most: Array | None,
    advance: Advance = advance,
) -> tuple[Island, Array]:
    """Run and meet in turn, to the end or for `most` ticks. Return also `ticks_ahead`."""

    def ahead(group: Island, signs: Signs) -> Array:
        return ticks_ahead(plan, terms, group.clock, group.record, signs)

    def allowed(ticks: Array, left: Array | None) -> Array:
        return ticks if left is None else jnp.minimum(ticks, left)

    def epoch(carry: tuple[Island, Array, Any]) -> tuple[Island, Array, Any]:
        group, ticks, left = carry[0], allowed(*carry[1:]), carry[2]
        news = meet(plan, group.clock.latest().tick, group.archive)
        group, signs = advance(plan, terms, functions, group, news, ticks)
        return group, ahead(group, signs), None if left is None else left - ticks

    start = (group, ahead(group, signs(plan, terms, group)), most)
    return lax.while_loop(lambda carry: allowed(*carry[1:]) > 0, epoch, start)[:2]


def run(plan: Plan, terms: Terms, functions: Functions, advance: Advance = advance) -> Island:
    """The whole run as one program, for use under a transformation."""
    # Constants would be folded into the arithmetic, and round differently from a plain call's.
    terms, functions = lax.optimization_barrier((terms, functions))
    group = init(plan, terms, jnp.arange(plan.islands, dtype=jnp.int32))
    return epochs(plan, terms, functions, group, None, advance)[0]


def ask(plan: Plan, terms: Terms, group: Island) -> Batch:
    """The points of every island as one batch, for a caller that evaluates them itself."""
    batches = each(plan, lambda island: one.ask(plan, terms, island), group)
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(a.shape[1], -1), batches)


def tell(plan: Plan, terms: Terms, group: Island, points: Array, measured: Measured) -> Island:
    news = meet(plan, group.clock.latest().tick, group.archive)

    def step(island: Island, points: Array, measured: Measured) -> Island:
        island = island if news is None else one.hear(island, news)
        island = one.tell(plan, terms, island, points, measured)
        return island._replace(clock=island.clock.carried())

    def by_island(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], plan.islands, -1), -2, 0)

    return each(plan, step, group, *jax.tree.map(by_island, (points, measured)))
