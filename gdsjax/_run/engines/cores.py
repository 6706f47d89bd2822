"""Islands on the cores of a CPU."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from gdsjax._problem.problem import Functions
from gdsjax._run import loop
from gdsjax._run.engines.base import Engine, joined
from gdsjax._run.island import Island
from gdsjax._run.loop import Signs
from gdsjax._run.plan import Plan, Terms, usable_cores
from gdsjax._run.programs import program


def equal_pieces(total: int, most: int) -> int:
    """The fewest that keep the cores as busy as any. Equal pieces share one program."""
    counts = [count for count in range(1, most + 1) if total % count == 0]
    return min(counts, key=lambda count: -(-count // usable_cores()) / count)


class Threads:
    """Calls one compiled program many times, on a thread for each core. JAX releases the GIL."""

    def __init__(self, tasks: int) -> None:
        count = min(tasks, usable_cores())
        self._pool = ThreadPoolExecutor(count) if count > 1 else None
        self._x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        self._warm = False

    def map(self, call: Any, items: list[Any]) -> list[Any]:
        def run(item: Any) -> Any:
            with jax.enable_x64(self._x64):  # the setting belongs to the calling thread
                result = call(item)
            jax.tree.leaves(result)[-1].block_until_ready()
            return result

        # The first call compiles, and other threads would only compile the same again.
        first = [] if self._warm else [run(items[0])]
        self._warm = True
        return [*first, *(self._pool.map if self._pool else map)(run, items[len(first) :])]

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


class Cores(Engine):
    """One program for a group of islands, which each core runs on the next group that waits."""

    def __init__(self, plan: Plan, terms: Terms, functions: Functions) -> None:
        super().__init__(plan, terms, functions)
        self._advance = program(loop.advance, plan, jax.tree.structure(functions))
        self._operands = jax.device_put((terms, functions))
        self._pieces = equal_pieces(plan.islands, plan.islands)
        self._threads = Threads(self._pieces)

    def _parts(self) -> list[slice]:
        size = self.plan.islands // self._pieces
        return [slice(first, first + size) for first in range(0, self.plan.islands, size)]

    def advance(self, ticks: int) -> int:
        news = self._news()

        def run(group: Island) -> tuple[Island, Signs]:
            return self._advance(*self._operands, group, news, np.int32(ticks))

        groups, signs = zip(*self._threads.map(run, self.groups), strict=True)
        self.groups = list(groups)
        return self._ahead(joined(list(signs)))

    def close(self) -> None:
        self._threads.close()
