"""From the islands of a run's methods to a `Result`."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import namespace
from gdsjax._host.programs import program
from gdsjax._jax import on_device
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._result import METHOD_NAMES, Agreement, History, Minima, Result, Status
from gdsjax._search import multipliers
from gdsjax._search.census import smallest_basin
from gdsjax._search.clock import HISTORY_MARKS, times
from gdsjax._search.portfolio import PENDING, Groups, Portfolio, best_of, standings
from gdsjax._search.record import Record
from gdsjax._search.stopping import LEAST_CONFIRMATIONS
from gdsjax._search.summary import Facts, Listing, Summary, fresh_estimate, summarise
from gdsjax._search.task import Plan, Task
from gdsjax._types import Array, Count, PyTree

_UNFINISHED = (Status.RUNNING, Status.INTERRUPTED)


def report(
    portfolio: Portfolio,
    groups: Groups,
    firsts: Array,
    halt: Status,
    extra: Count = 0,
    measure: Callable[[Array], Measured] | None = None,
) -> Result:
    """Put the methods' findings together, in NumPy or under a transformation.

    `halt` is the reason to give if the islands show none, and `extra` the evaluations made outside
    their loops. On the host, `measure` evaluates the points that check the multipliers.
    """
    task, best, xp = portfolio.posed, best_of(groups), namespace(groups)
    layout = task.plan.layout
    if task.plan.noisy:
        best, draws = _estimated(task, best, halt)
        extra = extra + draws
    listing, summaries = Listing.empty(layout.n, layout.dtype), {}
    rows: Array = np.full(0 if task.limits is None else len(task.limits.tol), np.nan, layout.dtype)
    for at in (at for at, group in enumerate(groups) if group is not None):
        bare = portfolio.tasks[at].bare()
        summary = summarise if xp is np else program(summarise, bare, outermost=False)
        found = summaries[at] = summary(bare, groups[at], best, listing)  # type: ignore[arg-type]
        listing, rows = found.listing, xp.where(xp.isnan(rows), found.multipliers, rows)
    if multipliers.can_check(task) and xp is not np:
        rows = program(_multipliers, task, outermost=False)(task, best, rows)
    elif multipliers.can_check(task) and measure and halt not in _UNFINISHED:
        rows = multipliers.checked(task, best, measure, rows)

    facts, restarts, method = _pooled(portfolio, groups, firsts, summaries)
    status = _status(task, best, facts, halt)
    value = best.feasible_value()
    success = xp.isfinite(value) & ((task.target == -np.inf) | (value <= task.target))
    success &= status != Status.UNBOUNDED.value
    nfev, nit, history = _history(portfolio, groups, firsts, summaries, extra)
    counts = (nfev, nit, status, method, Agreement(*facts[-2:]), restarts)
    nfev, nit, status, method, agreement, restarts = (
        jax.tree.map(int, counts) if xp is np else counts
    )
    constants = task.space.constants
    arrays: Any = (
        layout.arrays(found.xs[0], constants),
        layout.stacked(found.xs, constants),
        best.value,
        xp.zeros_like(value) if best.maxcv is None else best.maxcv,
        smallest_basin(restarts.searches, layout.dtype),
        (history.fun, listing.values, listing.hits, _by_constraint(task, rows)),
    )
    arrays = jax.tree.map(on_device if xp is np else xp.asarray, arrays)
    x, xs, fun, maxcv, basin, (values, funs, hits, by_constraint) = arrays
    fill = functools.partial(layout.fill, as_objects=task.functions.is_blackbox)
    return Result(
        x=fill(x),
        fun=fun,
        nfev=nfev,
        nit=nit,
        success=bool(success) if xp is np else success,
        status=Status(int(status)) if xp is np else status,
        maxcv=maxcv,
        history=History(history.nfev, values),
        minima=Minima(fill(xs), funs),
        agreement=agreement,
        multipliers=by_constraint,
        _method=method,
        smallest_basin=basin,
        hits=hits,
        _restarts=restarts,
        _order=layout.order,
    )


def _multipliers(task: Task, best: Record, otherwise: Array) -> Array:
    measure = functools.partial(task.functions.measure, keys=None, block=task.plan.block)
    return multipliers.checked(task, best, measure, otherwise)


def _estimated(task: Task, best: Record, halt: Status) -> tuple[Record, Count]:
    """Return a noisy result with its value, and the evaluations that this took."""
    no_time = halt == Status.MAX_TIME and task.functions.is_blackbox
    if halt in _UNFINISHED or no_time:
        return best, 0
    value = namespace(best).asarray(fresh_estimate(task, best.x), best.value.dtype)
    return best._replace(value=value), task.final_draws


def _pooled(
    portfolio: Portfolio, groups: Groups, firsts: Array, summaries: dict[int, Summary]
) -> tuple[Facts, Agreement, Count]:
    """Return the facts of the whole run, the agreement of its census, and its method's number."""
    xp, tasks = namespace(groups), portfolio.tasks
    each = (summaries.get(at, summaries[0]).facts for at in range(len(tasks)))
    every = jax.tree.map(lambda *facts: xp.stack(facts), *each)
    found, called, _, leader = standings(portfolio, groups, firsts)
    # Under a transformation a method that has not begun has islands too.
    has_run = xp.stack([g is not None and g.clock.iteration.max() > 0 for g in groups])
    leader = xp.where(called & has_run[leader], leader, 0)
    own, none = Facts(*(fact[leader] for fact in every)), xp.zeros((), np.int32)
    restarts, agreement = Agreement(none, none), own[-2:]
    converged = own.converged
    if found is not None:
        restarts = Agreement(found.confirmations, found.restarts)
        settled = found.settled & (tasks[0].target == -np.inf) & tasks[0].stops_itself
        converged = (converged & (leader > 0)) | settled
        speaks = (leader == 0) | (found.confirmations >= LEAST_CONFIRMATIONS)
        agreement = tuple(xp.where(speaks, *pair) for pair in zip(restarts, agreement, strict=True))
    facts = Facts(xp.any(every.reached), converged, xp.all(every.ran_away), *agreement)
    return facts, restarts, xp.asarray([_method_number(t.plan) for t in tasks], np.int32)[leader]


def _status(task: Task, best: Record, facts: Facts, halt: Status) -> Array:
    xp, is_empty = namespace(best, facts), ~(best.value < np.inf)
    stopped = ~(is_empty & (halt == Status.INTERRUPTED)) & (halt != Status.RUNNING)
    infeasible = False if best.infeasibility is None else best.infeasibility > 0
    reasons = {
        Status.INVALID_BOUNDS: xp.logical_not(task.space.valid),
        Status.NO_FINITE_VALUE: stopped & is_empty,
        Status.INFEASIBLE: stopped & infeasible,
        Status.UNBOUNDED: (best.value == -np.inf) | (stopped & facts.ran_away),
        Status.TARGET_REACHED: facts.reached,
        Status.CONVERGED: facts.converged & (halt == Status.MAX_EVALS),
    }
    status: Any = np.int32(halt)
    for reason, holds in reversed(reasons.items()):
        status = xp.where(holds, np.int32(reason), status)
    return status


def _history(
    portfolio: Portfolio, groups: Groups, firsts: Array, summaries: dict[int, Summary], extra: Count
) -> tuple[Array, Array, History]:
    """Count the evaluations and the iterations, and join the methods' histories turn by turn."""
    begun: Any = groups
    xp, plans = namespace(groups), {at: portfolio.tasks[at].plan for at in summaries}
    clocks = {at: begun[at].clock.counted() for at in summaries}
    spent = {at: plans[at].evaluations(clocks[at]) for at in summaries}
    ticks = HISTORY_MARKS[:-1].astype(spent[0].dtype)

    def total(counts: PyTree) -> Array:
        return functools.reduce(lambda a, b: times(a, 1, b), counts)

    nfev = total([*spent.values(), xp.asarray(extra).astype(ticks.dtype)])
    nit = total(clock.max() for clock in clocks.values())
    own: Any = {
        at: plans[at].evaluations(xp.minimum(clocks[at][:, None], ticks[None])) for at in plans
    }
    if len(groups) == 1:
        return nfev, nit, History(xp.append(own[0], nfev), xp.asarray(summaries[0].history))

    marks = xp.minimum(times(xp.asarray(ticks), plans[0].batch), total(spent.values()))
    first = {}
    for at, plan in plans.items():
        length = xp.where(firsts[at] == PENDING, clocks[at], firsts[at].astype(ticks.dtype))
        first[at] = plan.evaluations(xp.minimum(clocks[at], length))
    left, reached = marks, dict.fromkeys(plans, 0 * marks)
    for at, length in [*first.items(), *((at, spent[at] - first[at]) for at in plans)]:
        taken = xp.minimum(left, length)
        left, reached[at] = left - taken, reached[at] + taken
    values: list[PyTree] = []
    for at, summary in summaries.items():
        known = xp.append(summary.history.dtype.type(np.inf), summary.history)
        values.append(known[xp.append(xp.searchsorted(own[at], reached[at], "right"), -1)])
    return nfev, nit, History(xp.append(marks, nfev), xp.stack(values).min(0))


def _method_number(plan: Plan) -> int:
    kinds = [kind.__name__.lower() for kind in type(plan.method).__mro__]
    return next((at for k in kinds for at, name in enumerate(METHOD_NAMES) if k.endswith(name)), 0)


def _by_constraint(task: Task, rows: Array) -> tuple[Array, ...]:
    shapes = task.functions.shapes
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return tuple(rows[a:b].reshape(shape) for (a, b), shape in zip(ends, shapes, strict=True))
