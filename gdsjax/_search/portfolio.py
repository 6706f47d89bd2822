"""Shares a run among its methods. docs/evidence.md gives the reasons.

Each method has islands of its own, and up to two turns. The census goes first. If it does not
settle the question, a method that learns begins at its best point. Where there are two such, and
the poll has shown that descents miss something, each has a trial and the better goes on.

These functions take NumPy and JAX arrays alike: the host and the compiled run share them.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import namespace
from gdsjax._methods.base import choose
from gdsjax._problem.variables.space import InitialPoint
from gdsjax._search import loop
from gdsjax._search.census import Minimum, Quota
from gdsjax._search.clock import Clock
from gdsjax._search.island import Island
from gdsjax._search.record import Record, best_index, best_record
from gdsjax._search.stopping import LEAST_SEARCHES
from gdsjax._search.task import Task
from gdsjax._types import Array, Count, Flag

Groups = Sequence[Island | None]
"""The islands of each method, or None for one that has not begun."""

PENDING = -1  # in place of the length of a first turn that is not over
_MARGIN = 1e-6  # of a value. To find the same minimum again is no gain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Portfolio:
    """Each task's budget is what it would have alone. Only the first can be a census."""

    tasks: tuple[Task, ...]
    trials: tuple[Clock, ...] = ()  # the iterations of a first turn that is a mere trial
    later: Quota | None = None  # of the census's second turn
    named: bool = field(default=False, metadata={"static": True})  # so it runs in any case
    # `smallest_basin` has lifted the cap, so the census takes nothing from the others.
    lifted: bool = field(default=False, metadata={"static": True})

    @property
    def has_census(self) -> bool:
        return self.tasks[0].plan.census

    @property
    def posed(self) -> Task:
        """Return a task that stands for the call, in all but its method."""
        return self.tasks[-1]

    def evaluations(self, groups: Groups) -> int:
        pairs = zip(self.tasks, groups, strict=True)
        return sum(int(task.plan.evaluations(g.clock.counted())) for task, g in pairs if g)

    def pending(self) -> np.ndarray:
        return np.full(len(self.tasks), PENDING, np.int32)


class Verdict(NamedTuple):
    """Of a census, over all its islands."""

    restarts: Count
    confirmations: Count
    misled: Flag
    settled: Flag


def verdict(task: Task, group: Island, best: Record) -> Verdict:
    """Judge whether the restarts of a census agree on the `best` point of the run."""
    count, quota = cast(Any, (group.census, task.quota))
    xp, archives, box = namespace(task, group), group.archive, task.space.box
    islands, slots = np.arange(task.plan.islands), archives.values.argmin(1)
    own = Minimum(archives.points[islands, :, slots].T, archives.values[islands, slots])
    lowest = Minimum(box.unit(best.x[:, None]), best.feasible_value())
    with np.errstate(invalid="ignore", over="ignore"):
        agreeing = lowest.equals(own, box.periodic, task.plan.spec.precision)
    confirmations = xp.where(agreeing, count.confirmations, 0).sum(dtype=np.int32)
    restarts = count.ended.sum(dtype=np.int32)
    settled = (confirmations >= count.enough(xp.minimum(quota.caution, 1)).max()) & ~(
        count.misled & agreeing
    ).any()
    settled &= count.is_done(task.plan.layout.n).all() & (restarts >= LEAST_SEARCHES)
    settled &= best.value <= quota.plausible
    return Verdict(restarts, confirmations, count.misled.any(), settled)


def best_of(groups: Groups) -> Record:
    records = [group.record for group in groups if group is not None]
    return best_record(jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *records))


def iterations_of(group: Island | None) -> Count:
    return 0 if group is None else group.clock.counted().max()


def _beats(group: Island | None, other: Island | None) -> Flag:
    if group is None or other is None:
        return np.bool_(group is not None)
    xp, pair = namespace(group, other), [best_record(g.record) for g in (other, group)]
    both = jax.tree.map(lambda *parts: xp.stack(parts), *pair)
    margin = _MARGIN * xp.abs(xp.nan_to_num(both.value)) * np.array([1, 0], both.value.dtype)
    return best_index(both.value - margin, both.infeasibility) == 1


class Standings(NamedTuple):
    verdict: Verdict | None
    is_called: Flag  # the methods that learn are needed
    is_contest: Flag  # and both of them
    leader: Count  # of those


def standings(portfolio: Portfolio, groups: Groups, firsts: Array) -> Standings:
    """Read what the turns so far have shown. `firsts` are the lengths of the first turns."""
    task, xp = portfolio.tasks[0], namespace(portfolio, groups, firsts)
    first, last = int(portfolio.has_census), len(groups) - 1
    found = None
    called: Flag = np.True_
    misled: Flag = np.True_
    if portfolio.has_census and groups[0] is not None:
        found = verdict(task, groups[0], best_of(groups))
        settled, misled = found.settled & (task.target == -np.inf), found.misled
        # A census that has been given the whole budget keeps it.
        spent = xp.asarray(iterations_of(groups[0]))
        has_won = (
            ~task.stops_itself & (firsts[0] != PENDING) & (spent > firsts[0].astype(spent.dtype))
        )
        has_won |= xp.where(task.stops_itself, settled, found.settled)
        called = ~has_won | (iterations_of(groups[min(first, last)]) > 0) | portfolio.named
    if first >= last:
        return Standings(found, called, np.False_, last)
    contest, loses = misled | (iterations_of(groups[last]) > 0), _beats(groups[last], groups[first])
    if (rival := groups[first]) is not None:  # guesses lead at first, but never converge
        loses |= contest & portfolio.tasks[first].plan.method.situation(rival.lanes).is_blind
    return Standings(found, called, contest, xp.where(loses, last, first))


def turn(portfolio: Portfolio, at: int, is_second: Flag, groups: Groups, firsts: Array) -> Task:
    """Return the task of a method's turn. If that is not due, its budget is 0."""
    task = portfolio.tasks[at]
    if len(groups) == 1:
        return task
    xp = namespace(portfolio, groups, is_second)
    _, called, contest, leader = standings(portfolio, groups, firsts)
    best = np.inf if groups[0] is None else best_of(groups).feasible_value()

    def pick(condition: Flag, chosen: Any, other: Any) -> Any:
        return jax.tree.map(functools.partial(xp.where, condition), chosen, other)

    if task.plan.census:
        is_beaten = _beats(groups[1], groups[0]) | _beats(groups[-1], groups[0])
        is_wanting = (task.target > -np.inf) | (best > task.quota.plausible)  # type: ignore[union-attr]
        goes_on = called & (~is_beaten | is_wanting)
        due: Any = ~is_second | xp.where(task.stops_itself, goes_on, ~called)
        is_trial = xp.logical_not(is_second)
        task = replace(task, quota=pick(is_second, portfolio.later, task.quota))
    else:
        due = called & xp.where(is_second, leader == at, contest | (at == portfolio.has_census))
        task, is_trial = handed_over(portfolio, at, groups), ~is_second & contest
    left = _left(portfolio, at, groups)
    budget = pick(is_trial & (portfolio.trials[at].until(left) > 0), portfolio.trials[at], left)
    due &= best > task.target
    return replace(task, budget=pick(due, budget, Clock.of(np.zeros((), np.int32))))


def _left(portfolio: Portfolio, at: int, groups: Groups) -> Clock:
    """Return the iterations that the other methods have left to this one."""
    budget, batch = portfolio.tasks[at].budget, portfolio.tasks[at].plan.batch
    for number, (task, group) in enumerate(zip(portfolio.tasks, groups, strict=True)):
        if group is not None and number != at and not (portfolio.lifted and task.plan.census):
            spent = task.plan.evaluations(group.clock.counted())
            is_exact = spent < np.iinfo(spent.dtype).max
            budget = budget.less(namespace(spent).where(is_exact, -(-spent // batch), spent))
    return budget


def handed_over(portfolio: Portfolio, at: int, groups: Groups) -> Task:
    """Return a method's task, with the best point of the census as its start."""
    task = portfolio.tasks[at]
    if at == 0 or not portfolio.has_census or groups[0] is None:
        return task
    best, space = best_record(groups[0].record), task.space
    start = InitialPoint(best.x, space.box.unit(best.x[:, None])[:, 0], best.value < np.inf)
    if space.start is not None:
        start = jax.tree.map(
            functools.partial(namespace(start, space).where, start.given), start, space.start
        )
    # From so good a start, the method could not tell how far the function falls.
    history = groups[0].log.values
    reference = namespace(history).where(history < np.inf, history, -np.inf).max()
    return replace(task, space=space._replace(start=start), reference=reference)


def run(portfolio: Portfolio, devices: loop.Devices = None) -> tuple[list[Island], Array]:
    """Run every turn as one program, for use under a transformation."""
    # Constants would be folded into the arithmetic, and round differently from a plain call's.
    portfolio = lax.optimization_barrier(portfolio)
    tasks, pending = portfolio.tasks, jnp.asarray(portfolio.pending())
    if len(tasks) == 1:
        return [loop.run(tasks[0], loop.init(tasks[0]), devices)], pending

    def one_round(number: Array, state: tuple[list[Island], Array]) -> tuple[list[Island], Array]:
        (*groups,), firsts = state
        for at in range(len(tasks)):
            task = turn(portfolio, at, number > 0, groups, firsts)
            if at and portfolio.has_census:  # only now is its start known
                groups[at] = choose(number > 0, groups[at], loop.init(task))
            groups[at] = loop.run(task, groups[at], devices)
            length = jnp.asarray(iterations_of(groups[at]), firsts.dtype)
            firsts = jnp.where(number > 0, firsts, jnp.asarray(firsts).at[at].set(length))
        return groups, firsts

    return lax.fori_loop(0, 2, one_round, ([*map(loop.init, tasks)], pending))
