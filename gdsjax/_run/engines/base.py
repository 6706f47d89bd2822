"""What every engine does: hold the islands, and say how far they may run."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdsjax._problem.problem import Functions
from gdsjax._run import loop
from gdsjax._run.island import Island, News
from gdsjax._run.loop import Signs
from gdsjax._run.plan import Plan, Terms
from gdsjax._run.programs import program
from gdsjax._run.report import Summary

_SMALL_ARRAY = 4096


def joined(trees: list[Any]) -> Any:
    if len(trees) == 1:
        return jax.tree.map(np.asarray, trees[0])
    return jax.tree.map(lambda *parts: np.concatenate([np.asarray(p) for p in parts]), *trees)


def resident(functions: Functions) -> Functions:
    """NumPy data is copied at every call. That is the quickest way only for a small array."""

    def put(array: Any) -> Any:
        large = isinstance(array, np.ndarray) and array.size > _SMALL_ARRAY
        return jax.device_put(array) if large else array

    return jax.tree.map(put, functions)


class Engine:
    """Holds a run's islands. A slice replaces them all at once, or not at all if it fails."""

    def __init__(self, plan: Plan, terms: Terms, functions: Functions) -> None:
        self.plan, self.terms, self.functions = plan, terms, functions
        self.groups: list[Island] = []
        self.summary: Summary | None = None  # of the present islands, if a slice has made one

    def load(self, saved: Island | None) -> None:
        """Start afresh, or from the islands of a checkpoint."""
        if saved is None:
            indices = np.arange(self.plan.islands, dtype=np.int32)
            init = program(loop.init, self.plan)
            self.groups = [init(self.terms, indices[part]) for part in self._parts()]
        else:
            self.groups = [jax.tree.map(lambda a, p=part: a[p], saved) for part in self._parts()]

    def advance(self, ticks: int) -> int:
        """Run a slice, and return the most ticks for the next: 0 once the run is over."""
        raise NotImplementedError

    def gather(self, pick: Callable[[Island], Any] = lambda group: group) -> Any:
        """Part of the state of all islands, in NumPy."""
        return joined([pick(group) for group in self.groups])

    def close(self) -> None:
        """Release what the engine holds."""

    def _parts(self) -> list[slice]:
        return [slice(None)]

    def _ahead(self, signs: Signs) -> int:
        clocks, records = self.gather(lambda group: (group.clock, group.record))
        return int(loop.ticks_ahead(self.plan, self.terms, clocks, records, signs))

    def _news(self) -> News | None:
        if self.plan.islands == 1:
            return None
        clocks, archives = self.gather(lambda group: (group.clock, group.archive))
        return loop.meet(self.plan, clocks.latest().tick, archives)
