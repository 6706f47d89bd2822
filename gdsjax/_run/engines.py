"""Ways for the host to run a slice of the loop: on cores, on devices, or a tick at a time."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gdsjax._problem.problem import Functions, Measured
from gdsjax._run import loop
from gdsjax._run.island import Batch, Island, News
from gdsjax._run.loop import Signs
from gdsjax._run.plan import Plan, Terms, cores
from gdsjax._run.programs import CACHED_PROGRAMS, compiler_options, program

_AXIS = "islands"
_SMALL_ARRAY = 4096


def _joined(trees: list[Any]) -> Any:
    if len(trees) == 1:
        return jax.tree.map(np.asarray, trees[0])
    return jax.tree.map(lambda *parts: np.concatenate([np.asarray(p) for p in parts]), *trees)


class Engine:
    """Holds a run's islands. A slice replaces them all at once, or not at all if it fails."""

    stepwise = False  # each slice is one tick, and all islands stop as soon as one has cause

    def __init__(self, plan: Plan, terms: Terms, functions: Functions) -> None:
        self.plan, self.terms, self.functions = plan, terms, functions
        self.groups: list[Island] = []

    def begin(self, saved: Island | None) -> None:
        """Start afresh, or from the islands of a checkpoint."""
        parts = self._parts()
        if saved is None:
            indices = np.arange(self.plan.islands, dtype=np.int32)
            init = program(loop.init, self.plan)
            self.groups = [init(self.terms, indices[part]) for part in parts]
        else:
            self.groups = [jax.tree.map(lambda leaf, p=part: leaf[p], saved) for part in parts]

    def gather(self, pick: Callable[[Island], Any] = lambda group: group) -> Any:
        """Part of the state of all islands, in NumPy."""
        return _joined([pick(group) for group in self.groups])

    def advance(self, ticks: int) -> Signs:
        raise NotImplementedError

    def close(self) -> None:
        """Release what the engine holds."""

    def _parts(self) -> list[slice]:
        return [slice(None)]

    def _news(self) -> News | None:
        if self.plan.islands == 1:
            return None
        clocks, archives = self.gather(lambda group: (group.clock, group.archive))
        return loop.meet(self.plan, clocks.latest().tick, archives)


class Cores(Engine):
    """One program for one island, run by a thread on each core. JAX releases the GIL."""

    def __init__(self, plan: Plan, terms: Terms, functions: Functions) -> None:
        super().__init__(plan, terms, functions)
        self._advance = program(loop.advance, plan, jax.tree.structure(functions))
        self._operands = (terms, jax.tree.map(_resident, functions))
        self._threads = min(plan.islands, cores())
        self._pool = ThreadPoolExecutor(self._threads) if self._threads > 1 else None
        self._x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        self._warm = False

    def _parts(self) -> list[slice]:
        return [slice(i, i + 1) for i in range(self.plan.islands)]

    def advance(self, ticks: int) -> Signs:
        news = self._news()

        def run(group: Island) -> tuple[Island, Signs]:
            with jax.enable_x64(self._x64):  # the setting belongs to the calling thread
                group, signs = self._advance(*self._operands, group, news, np.int32(ticks))
            signs.reached.block_until_ready()
            return group, signs

        # The first call compiles, and other threads would only compile the same again.
        first = [] if self._warm else [run(self.groups[0])]
        self._warm = True
        rest = (self._pool.map if self._pool else map)(run, self.groups[len(first) :])
        groups, signs = zip(*first, *rest, strict=True)
        self.groups = list(groups)
        return _joined(list(signs))

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


def _resident(array: Any) -> Any:
    """NumPy data is copied at every call. That is the quickest way only for a small array."""
    large = isinstance(array, np.ndarray) and array.size > _SMALL_ARRAY
    return jax.device_put(array) if large else array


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
        compiler_options=compiler_options(),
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

    def begin(self, saved: Island | None) -> None:
        super().begin(saved)
        self.groups = self._replicated(self.groups)

    def advance(self, ticks: int) -> Signs:
        news, count = self._replicated((self._news(), np.int32(ticks)))
        group, signs = self._advance(*self._operands, self.groups[0], news, count)
        signs = _joined([signs])
        self.groups = [group]
        return signs

    def _replicated(self, tree: Any) -> Any:
        def put(leaf: Any) -> Array:
            if self._everywhere.is_fully_addressable:
                return jax.device_put(leaf, self._everywhere)
            local = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
            return jax.make_array_from_callback(local.shape, self._everywhere, local.__getitem__)

        return jax.tree.map(put, tree)


def _tell_and_ask(
    plan: Plan, terms: Terms, group: Island, points: Array, measured: Measured
) -> tuple[Island, Signs, Batch]:
    group = loop.tell(plan, terms, group, points, measured)
    return group, loop.signs(plan, terms, group), loop.ask(plan, terms, group)


class Stepper(Engine):
    """Evaluates in Python between compiled steps, which know nothing of the objective."""

    stepwise = True

    def __init__(
        self,
        plan: Plan,
        terms: Terms,
        functions: Functions,
        observe: Callable[[Island, Batch, Measured], None] = lambda *_: None,
    ) -> None:
        super().__init__(plan, terms, functions)
        self._terms = jax.device_put(terms)
        self._batch: Batch | None = None
        self._observe = observe

    def advance(self, ticks: int) -> Signs:
        (group,) = self.groups
        if ticks == 0:
            return _joined([program(loop.signs, self.plan)(self._terms, group)])
        batch = self._batch or program(loop.ask, self.plan)(self._terms, group)
        measured = self.functions.measure(*batch, self.plan.block)
        self._observe(group, batch, measured)
        step = program(_tell_and_ask, self.plan)
        group, signs, self._batch = step(self._terms, group, batch.points, measured)
        self.groups = [group]
        return _joined([signs])


def make_engine(
    plan: Plan, terms: Terms, functions: Functions, devices: tuple[jax.Device, ...] | None
) -> Engine:
    if functions.hosted:
        return Stepper(plan, terms, functions)
    return Devices(plan, terms, functions, devices) if devices else Cores(plan, terms, functions)
