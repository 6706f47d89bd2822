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

from gdsjax._cache import Cache, bytes_in
from gdsjax._host.engines.base import Engine, resident
from gdsjax._host.programs import program
from gdsjax._result import Status
from gdsjax._search import loop
from gdsjax._search.island import Island
from gdsjax._search.summary import Summary, summarise
from gdsjax._search.task import Task

_CACHED_BYTES = 2**24
_SUMMED_VARIABLES = 2000  # with more, summing up after every slice costs more than a call
_blanks = Cache(_CACHED_BYTES)


def _slice(task: Task, group: Island, fresh: Array, ticks: Array) -> tuple[Island, Any, Array]:
    """The islands, and their summary if it is cheap. The ticks ahead end its facts."""
    group = lax.cond(fresh, lambda: loop.init(task), lambda: group)
    if task.plan.islands == 1:  # it meets no one, and one loop compiles sooner than two
        group, stops = loop.advance(task, group, None, ticks)
        ahead = loop.ticks_ahead(task, group.clock, group.record, stops)
    else:
        group, ahead, _ = loop.epochs(task, group, ticks)
        ahead = jnp.where(ahead > 0, group.clock.latest().until(task.budget), 0)
    if task.plan.layout.n > _SUMMED_VARIABLES:
        return group, None, ahead[None]
    result, facts = summarise(task, group, np.int32(Status.MAX_EVALS), None)
    return group, result, jnp.append(facts, ahead)


def _blank(task: Task) -> Island:
    """Stands in for the state in the first slice, which ignores it."""

    def make() -> Island:
        shapes = jax.eval_shape(loop.init, task.without_functions())
        return jax.device_put(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))

    starts = task.space.starts
    key = (task.plan, task.limits and len(task.limits.tol), starts and starts.x.shape)
    return _blanks.get(key, make, bytes_in)


class OneCore(Engine):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.program = program(_slice, task)
        self._slice = functools.partial(self.program, resident(task))

    def load(self, saved: Island | None) -> None:
        self.groups = [] if saved is None else [saved]

    def gather(self, pick: Callable[[Island], Any] = lambda group: group) -> Any:
        if not self.groups:
            super().load(None)
        return super().gather(pick)

    def advance(self, ticks: int) -> int:
        fresh = np.bool_(not self.groups)
        before = _blank(self.task) if fresh else self.groups[0]
        group, result, facts = self._slice(before, fresh, np.int32(ticks))
        facts = np.asarray(facts)
        self.groups, self.summary = [group], None if result is None else Summary(result, facts[:-1])
        return int(facts[-1])
