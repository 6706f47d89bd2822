"""Islands spread over devices, on one host or several."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gdsjax._host.engines.base import Engine, picked
from gdsjax._host.programs import CACHED_PROGRAMS, program
from gdsjax._search import loop
from gdsjax._search.island import Island, Migrant
from gdsjax._search.loop import Stops
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree

_AXIS = "islands"


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def sharded(devices: tuple[jax.Device, ...]) -> loop.Advance:
    """Spread `loop.advance` over devices. No collective runs inside it."""
    mesh = _mesh(devices)
    split, shared = PartitionSpec(_AXIS), PartitionSpec()

    def advance(
        task: Task, group: Island, migrant: Migrant | None, iterations: Array
    ) -> tuple[Island, Stops]:
        spare = -task.plan.islands % len(devices)

        def padded(leaf: Array) -> Array:
            return jnp.concatenate([leaf, jnp.repeat(leaf[:1], spare, 0)])

        # Copies that fill the last devices run for no iterations.
        allowed = jnp.where(
            jnp.arange(task.plan.islands + spare) < task.plan.islands, iterations, 0
        )
        advanced = jax.shard_map(
            loop.advance,
            mesh=mesh,
            in_specs=(shared, split, shared, split),
            out_specs=split,
            check_vma=False,
        )(task, jax.tree.map(padded, group), migrant, allowed)
        return jax.tree.map(lambda leaf: leaf[: task.plan.islands], advanced)

    return advance


def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


class Devices(Engine):
    """Between slices every device holds every island, so that any host can read them."""

    def __init__(self, task: Task, devices: tuple[jax.Device, ...]) -> None:
        super().__init__(task)
        self._everywhere = NamedSharding(_mesh(devices), PartitionSpec())
        self.program = program(sharded(devices), task, out_shardings=self._everywhere)
        self._advance = functools.partial(self.program, self._replicated(task))

    def load(self, saved: Island | None) -> None:
        bare = self.task.bare()
        self._group = self._replicated(program(loop.init, bare)(bare) if saved is None else saved)

    def advance(self, iterations: int) -> int:
        clocks, archives = jax.device_get((self._group.clock, self._group.archive))
        migrant = loop.migrant_of(self.task, clocks.latest().iteration, archives)
        group, stops = self._advance(
            self._group, *self._replicated((migrant, np.int32(iterations)))
        )
        # This waits, so a failure comes before any change.
        clocks, records, stops = jax.device_get((group.clock, group.record, stops))
        self._group = group
        return int(loop.iterations_ahead(self.task, clocks, records, stops))

    def gather(self, *fields: str) -> PyTree:
        return jax.device_get(picked(self._group, fields))

    def _replicated(self, tree: PyTree) -> PyTree:
        def put(leaf: PyTree) -> Array:
            if self._everywhere.is_fully_addressable:
                return jax.device_put(leaf, self._everywhere)
            local = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
            return jax.make_array_from_callback(local.shape, self._everywhere, local.__getitem__)

        return jax.tree.map(put, tree)
