"""Islands spread over devices, on one host or several."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gdsjax._problem.problem import Functions
from gdsjax._run import loop
from gdsjax._run.engines.base import Engine, joined
from gdsjax._run.island import Island
from gdsjax._run.loop import Signs
from gdsjax._run.plan import Plan, Terms
from gdsjax._run.programs import CACHED_PROGRAMS, compiler_options

_AXIS = "islands"


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def sharded(devices: tuple[jax.Device, ...]) -> loop.Advance:
    """`loop.advance` with the islands spread over devices. No collective runs inside it."""
    mesh = _mesh(devices)
    split, shared = PartitionSpec(_AXIS), PartitionSpec()

    def advance(
        plan: Plan, terms: Terms, functions: Functions, group: Island, news: Any, ticks: Array
    ) -> tuple[Island, Signs]:
        spare = -plan.islands % len(devices)

        def padded(leaf: Array) -> Array:
            return jnp.concatenate([leaf, jnp.repeat(leaf[:1], spare, 0)])

        # Copies that fill the last devices run for no ticks.
        allowed = jnp.where(jnp.arange(plan.islands + spare) < plan.islands, ticks, 0)
        advanced = jax.shard_map(
            functools.partial(loop.advance, plan),
            mesh=mesh,
            in_specs=(shared, shared, split, shared, split),
            out_specs=split,
            check_vma=False,
        )(terms, functions, jax.tree.map(padded, group), news, allowed)
        return jax.tree.map(lambda leaf: leaf[: plan.islands], advanced)

    return advance


def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _sharded_program(plan: Plan, devices: tuple[jax.Device, ...], variant: Any) -> Any:
    return jax.jit(
        functools.partial(sharded(devices), plan),
        out_shardings=NamedSharding(_mesh(devices), PartitionSpec()),
        compiler_options=compiler_options(plan.long_sums),
    )


class Devices(Engine):
    """Between slices every device holds every island, so that any host can read them."""

    def __init__(
        self, plan: Plan, terms: Terms, functions: Functions, devices: tuple[jax.Device, ...]
    ) -> None:
        super().__init__(plan, terms, functions)
        self._everywhere = NamedSharding(_mesh(devices), PartitionSpec())
        self._advance = _sharded_program(plan, devices, jax.tree.structure(functions))
        self._operands = self._replicated((terms, functions))

    def load(self, saved: Island | None) -> None:
        super().load(saved)
        self.groups = self._replicated(self.groups)

    def advance(self, ticks: int) -> int:
        news, count = self._replicated((self._news(), np.int32(ticks)))
        group, signs = self._advance(*self._operands, self.groups[0], news, count)
        signs = joined([signs])
        self.groups = [group]
        return self._ahead(signs)

    def _replicated(self, tree: Any) -> Any:
        def put(leaf: Any) -> Array:
            if self._everywhere.is_fully_addressable:
                return jax.device_put(leaf, self._everywhere)
            local = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
            return jax.make_array_from_callback(local.shape, self._everywhere, local.__getitem__)

        return jax.tree.map(put, tree)
