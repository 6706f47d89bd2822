"""What one method's islands add to a result. The functions take NumPy and traced arrays alike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from gdsjax._arrays import is_traced, namespace, repeat_while
from gdsjax._methods.archive import CAPACITY, SAME_PLACE, near
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import if_periodic, wrapped
from gdsjax._methods.sqp import Descending, SQPState
from gdsjax._methods.trust_region import Stand
from gdsjax._search import loop
from gdsjax._search.clock import HISTORY_LENGTH
from gdsjax._search.island import Island
from gdsjax._search.record import Record, best_index
from gdsjax._search.task import Task
from gdsjax._types import Array, Flag, PyTree

_FINAL_STREAM = -1  # an island that does not exist, so its draws are fresh
MOST_FINAL_DRAWS = 256
_AS_LOW = 1e-10  # of the value


class Listing(NamedTuple):
    """Minima in the unit box, as columns. Unused ones have an infinite value."""

    points: Array
    values: Array
    hits: Array

    @staticmethod
    def empty(n: int, dtype: DTypeLike) -> "Listing":
        points, values = np.zeros((n, CAPACITY), dtype), np.full(CAPACITY, np.inf, dtype)
        return Listing(points, values, np.zeros(CAPACITY, np.int32))


class Facts(NamedTuple):
    reached: Flag  # the target
    converged: Flag  # by the stopping rule, or the method's own
    ran_away: Flag
    confirmations: Array
    searches: Array


class Summary(NamedTuple):
    """Of one method's islands, and of the minima of those before it."""

    xs: Array  # the minima in rows, with the best point first
    listing: Listing
    history: Array
    multipliers: Array  # a row for each value of the constraints
    facts: Facts


def fresh_estimate(task: Task, x: Array) -> Array | np.generic:
    """Return the mean of a noisy objective at `x`, over draws that the search has not seen."""
    objective = task.functions.for_values()
    stream = Stream.of(jnp.asarray(task.key), jnp.int32(_FINAL_STREAM))
    if not is_traced((task, x, stream)):
        draws = int(task.final_draws)
        keys = stream.bits(0, (draws, 2)).T
        return objective.measure(np.repeat(x[:, None], draws, 1), keys, draws).values.mean()

    def add(draw: Array, total: Array) -> Array:
        keys = lax.dynamic_slice_in_dim(stream.bits(0, (MOST_FINAL_DRAWS, 2)), draw, 1).T
        return total + objective.measure(x[:, None], keys, 1).values[0]

    total = lax.fori_loop(0, task.final_draws, add, jnp.zeros((), x.dtype))
    return total / task.final_draws.astype(x.dtype)


def _minima(task: Task, group: Island, best: Record, earlier: Listing) -> Listing:
    """List the best point, and then the distinct settled minima."""
    archives, box, xp = group.archive, task.space.box, namespace(task, group)
    # Under noise an archive's values are single draws, which rank nothing.
    values = xp.where(archives.settled & (not task.plan.noisy), archives.values, np.inf).ravel()
    hits = xp.zeros_like(values, np.int32) if group.census is None else group.census.hits.ravel()
    own = Listing(archives.points.swapaxes(0, 1).reshape(task.plan.layout.n, -1), values, hits)
    points, values, hits = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), earlier, own)
    # The best point is known only in the user's terms, and the map to them is monotonic.
    below, above = box.place(points - SAME_PLACE), box.place(points + SAME_PLACE)
    alike, unit = (below <= best.x[:, None]) & (best.x[:, None] <= above), box.unit(best.x[:, None])
    if box.periodic is not None:
        gaps = xp.abs(wrapped(points - unit, box.periodic))
        alike = if_periodic(box.periodic, gaps < SAME_PLACE, alike)

    def listed(state: PyTree, same: Array, point: Array, value: Array) -> PyTree:
        listing, length, waiting = state
        here = np.arange(CAPACITY, dtype=np.int32) == length
        count = xp.where(same & waiting, hits, 0).sum(dtype=np.int32)
        listing = Listing(
            xp.where(here[None], point[:, None], listing.points),
            xp.where(here, value, listing.values),
            xp.where(here, count, listing.hits),
        )
        return listing, length + 1, waiting & ~same

    def left(state: PyTree) -> Array:
        return xp.where(state[2], values, np.inf)

    def take(state: PyTree) -> PyTree:
        slot = left(state).argmin()
        # A method may value a point that it reached by rounding.
        point, value = points[:, slot], xp.maximum(values[slot], best.value)
        return listed(state, near(points, point, box.periodic), point, value)

    empty = (Listing.empty(len(unit), unit.dtype), np.int32(0), np.ones(len(values), bool))
    first = listed(empty, alike.all(0), unit[:, 0], best.feasible_value())
    return repeat_while(lambda s: (s[1] < CAPACITY) & (left(s).min() < np.inf), take, first)[0]


def _ran_away(task: Task, group: Island, best: Record) -> Flag:
    """Return whether a variable ran to the end of an open side, with no equal minimum elsewhere."""
    box, xp = task.space.box, namespace(task, group)
    if box.tails is None:
        return np.False_
    unit, largest = box.unit(best.x[:, None]), np.finfo(best.x.dtype).max
    is_open = xp.where(unit < 0, box.lower == -largest, box.upper == largest)
    at_the_end = is_open & (xp.abs(unit) > HALF_WIDTH - SAME_PLACE)
    equal = group.archive.values <= best.value + _AS_LOW * xp.abs(best.value)
    elsewhere = equal[:, None] & (xp.abs(group.archive.points - unit[None]) > 10 * SAME_PLACE)
    return (at_the_end[:, 0] & ~elsewhere.any((0, 2))).any() & (best.value > task.target)


def _multipliers(task: Task, group: Island, best: Record) -> Array:
    """Return the derivative of the value by each limit. NaN unless a descent ended there."""
    unknown = np.full(0 if task.limits is None else len(task.limits.tol), np.nan, best.x.dtype)
    if isinstance(group.lanes, Stand) and group.lanes.multipliers is not None:
        return group.lanes.multipliers[0] if (group.record.x == best.x).all() else unknown
    descents = group.lanes if group.turns is None else group.turns.helpers.get(Descending.name)
    if not isinstance(descents, SQPState):
        return unknown
    found, box = descents.best, task.space.box
    here = near(found.point.T, box.unit(best.x[:, None])[:, 0], box.periodic)
    here &= (found.value < np.inf) & (best.feasible_value() < np.inf)
    return namespace(here).where(here.any(), 0 - found.multipliers[here.argmax()], unknown)


@np.errstate(all="ignore")
def summarise(task: Task, group: Island, best: Record, earlier: Listing) -> Summary:
    """Sum up one method's islands. `best` is the best point of the whole run."""
    xp, listing = namespace(task, group), _minima(task, group, best, earlier)
    is_other = (listing.values < np.inf) & (np.arange(CAPACITY) > 0)
    xs = xp.where(is_other[:, None], task.space.box.place(listing.points).T, best.x[None])
    logged = np.arange(HISTORY_LENGTH, dtype=np.int32)[None] < group.log.slot[:, None]
    history = xp.where(logged, group.log.values, group.record.feasible_value()[:, None]).min(0)
    stops = loop.stops_of(task, group)
    leader = best_index(group.record.value, group.record.infeasibility)
    facts = Facts(
        stops.reached.any(),
        stops.agreed[leader] | stops.finished.all(),
        _ran_away(task, group, best),
        group.evidence.confirmations[leader],
        group.evidence.searches[leader],
    )
    return Summary(xs, listing, history, _multipliers(task, group, best), facts)
