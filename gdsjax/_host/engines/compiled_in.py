"""The loop with a JAX function compiled into it, for a call that asks for a long run."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gdsjax._host.engines.cores import Cores
from gdsjax._host.programs import Program, cached, compiler_options
from gdsjax._host.steps import State, Steps, signals_of
from gdsjax._jax import on_device
from gdsjax._methods.base import POLL
from gdsjax._search import loop
from gdsjax._search.task import Task
from gdsjax._types import Array


class CompiledIn(Cores):
    """Each new function compiles the whole search again, and no iteration visits Python."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.steps.prepare(loops=False)
        operands, structure = jax.tree.flatten(task.functions)
        self._operands = [*map(on_device, operands)]
        key, cost = (self.steps, structure, task.plan.block), task.functions.cost

        def make() -> Program:
            advanced = functools.partial(_advanced, *key)
            return Program(advanced, "search", compiler_options(cost.long_sums))

        self.program = cached(key, make, cost)

    def run(self, state: State, iterations: int) -> State:
        island, signals = self.program(
            self.packed_task, self._operands, state.island, np.int32(iterations)
        )
        return state._replace(island=[*map(np.asarray, island)], signals=np.asarray(signals))


def _advanced(
    steps: Steps,
    structure: Any,
    block: int,
    packed_task: list[Array],
    operands: list[Array],
    island: list[Array],
    iterations: Array,
) -> tuple[list[Array], Array]:
    task = steps.task_packing.unpack(packed_task)
    functions = jax.tree.unflatten(structure, operands)
    task = replace(task, plan=replace(task.plan, block=block), functions=functions)
    group, _ = loop.advance(task, steps.packing.unpack(island), None, iterations)
    only = jax.tree.map(lambda leaf: leaf[0], group)
    return steps.packing.pack(group), signals_of(task, only, 0, POLL, False)
