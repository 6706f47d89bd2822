"""A JAX function on the cores of a CPU."""

import functools

import jax

from gdsjax._host.engines.base import OnHost
from gdsjax._host.machine import default_device
from gdsjax._host.programs import Program
from gdsjax._host.steps import State
from gdsjax._host.threads import Threads
from gdsjax._search.task import Task


class Cores(OnHost):
    """Each core runs the next island that waits."""

    program: Program

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._threads = Threads(task.plan.islands)

    def run(self, state: State, iterations: int) -> State:
        """Run one island for up to `iterations`."""
        raise NotImplementedError

    def advance(self, iterations: int) -> int:
        run, states = (
            functools.partial(self.run, iterations=iterations),
            self.synchronised() if iterations else self.states,
        )
        # The first call compiles, and other threads would only compile the same again.
        first = [] if self.program.is_warm else [run(states[0])]
        self.states = first + self._threads.map(run, states[len(first) :])
        return self.ahead()

    def close(self) -> None:
        self._threads.close()


def lies_elsewhere(task: Task) -> bool:
    """Return whether the function's data and values may lie on other devices than the search."""
    arrays = (leaf for leaf in jax.tree.leaves(task.functions) if isinstance(leaf, jax.Array))
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return has_mesh or any(array.devices() != {default_device()} for array in arrays)
