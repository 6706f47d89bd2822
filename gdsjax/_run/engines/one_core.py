"""With nothing to share among cores, one call begins, advances, holds the meetings and sums up.

Much of a small run's time would otherwise go on calls.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdsjax._cells import cells
from gdsjax._problem.problem import Functions
from gdsjax._result import Status
from gdsjax._run import loop
from gdsjax._run.engines.base import Engine, resident
from gdsjax._run.island import Island
from gdsjax._run.plan import Plan, Terms
from gdsjax._run.programs import program
from gdsjax._run.report import Summary, summarise

_CACHED_BLANKS = 16
_cache_cell = cells(_CACHED_BLANKS)


def _init(plan: Plan, terms: Terms) -> Island:
    return loop.init(plan, terms, jnp.arange(plan.islands, dtype=jnp.int32))


def _slice(
    plan: Plan, terms: Terms, functions: Functions, group: Island, fresh: Array, ticks: Array
) -> tuple[Island, Summary]:
    """The ticks ahead ride at the end of the summary's facts."""
    group = lax.cond(fresh, lambda: _init(plan, terms), lambda: group)
    if plan.islands == 1:  # it meets no one, and one loop compiles sooner than two
        group, signs = loop.advance(plan, terms, functions, group, None, ticks)
        ahead = loop.ticks_ahead(plan, terms, group.clock, group.record, signs)
    else:
        group, ahead = loop.epochs(plan, terms, functions, group, ticks)
        ahead = jnp.where(ahead > 0, group.clock.latest().until(terms.budget), 0)
    result, facts = summarise(plan, terms, group, np.int32(Status.MAX_EVALS), None)
    return group, Summary(result, jnp.append(facts, ahead))


def _blank(plan: Plan, terms: Terms) -> Island:
    """Stands in for the state in the first slice, which ignores it."""
    cell = _cache_cell(plan, 0 if terms.limits is None else len(terms.limits.tol))
    if not cell:
        shapes = jax.eval_shape(functools.partial(_init, plan), terms)
        cell.append(jax.device_put(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)))
    return cell[0]


class OneCore(Engine):
    def __init__(self, plan: Plan, terms: Terms, functions: Functions) -> None:
        super().__init__(plan, terms, functions)
        self._slice = program(_slice, plan, jax.tree.structure(functions))
        self._operands = (terms, resident(functions))

    def load(self, saved: Island | None) -> None:
        self.groups = [] if saved is None else [saved]

    def gather(self, pick: Callable[[Island], Any] = lambda group: group) -> Any:
        if not self.groups:
            super().load(None)
        return super().gather(pick)

    def advance(self, ticks: int) -> int:
        fresh = np.bool_(not self.groups)
        before = _blank(self.plan, self.terms) if fresh else self.groups[0]
        group, (result, facts) = self._slice(*self._operands, before, fresh, np.int32(ticks))
        facts = np.asarray(facts)
        self.groups, self.summary = [group], Summary(result, facts[:-1])
        return int(facts[-1])
