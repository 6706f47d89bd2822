"""The function inside the loop: no iteration visits Python, and each new one compiles again."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gdsjax._host.engines.base import Engine
from gdsjax._host.programs import Program, cached, compiler_options
from gdsjax._host.steps import State, Steps, signals_of
from gdsjax._jax import on_device
from gdsjax._search import loop
from gdsjax._search.island import Island
from gdsjax._search.task import Task
from gdsjax._search.turns import OWN
from gdsjax._types import Array, PyTree


class Inside(Engine):
    """With `devices`, one state holds all the islands, and its program synchronises them.

    Between slices that state lies on every device, so that any host can read it.
    """

    program: Program

    def __init__(self, task: Task, devices: loop.Devices = None) -> None:
        super().__init__(task, 1 if devices else task.plan.islands)
        self.steps.prepare(loops=False)
        self._everywhere = jax.NamedSharding(loop.mesh_of(devices), jax.P()) if devices else None
        operands, structure = jax.tree.flatten(task.functions)
        self._given = self._placed((self.packed_task, operands))
        key, cost = (self.steps, structure, task.plan.block, devices), task.functions.cost

        def make() -> Program:
            options = None if task.plan.side_by_side else compiler_options(cost.long_sums)
            advanced = functools.partial(_advanced, *key)
            return Program(advanced, "search", options, out_shardings=self._everywhere)

        self.program = cached(key, make, cost)

    def load(self, saved: Island | None) -> None:
        super().load(saved)
        if self._everywhere:
            self.states = [self.steps.unasked(self._placed(self.packed()))]

    def run(self, state: State, iterations: int) -> State:
        island, signals = self.program(*self._given, state.island, np.int32(iterations))
        island = island if self._everywhere else [*map(np.asarray, island)]
        return state._replace(island=island, signals=np.asarray(signals))

    def _placed(self, tree: PyTree) -> PyTree:
        def replicated(leaf: Array) -> Array:
            assert self._everywhere is not None
            if self._everywhere.is_fully_addressable:
                return jax.device_put(leaf, self._everywhere)
            local = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
            return jax.make_array_from_callback(local.shape, self._everywhere, local.__getitem__)

        return jax.tree.map(replicated if self._everywhere else on_device, tree)


def _advanced(
    steps: Steps,
    structure: Any,
    block: int,
    devices: loop.Devices,
    packed_task: list[Array],
    operands: list[Array],
    island: list[Array],
    iterations: Array,
) -> tuple[list[Array], Array]:
    task, group = steps.task_packing.unpack(packed_task), steps.packing.unpack(island)
    functions = jax.tree.unflatten(structure, operands)
    task = replace(task, plan=replace(task.plan, block=block), functions=functions)
    if devices:
        group, ahead = loop.to_next_sync(task, group, iterations, devices)
        return steps.packing.pack(group), ahead[None]  # the only signal that a lone state needs
    group = loop.advance(task, group, None, iterations)
    only = jax.tree.map(lambda leaf: leaf[0], group)
    return steps.packing.pack(group), signals_of(task, only, 0, OWN, False)
