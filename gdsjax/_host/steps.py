"""The search as programs that know nothing of the objective, so that each is compiled once.

They serve every problem of one shape, in this process and, from the disk, in later ones. Each turn
has a loop of its own, which is compiled when a run first needs it.
"""

import functools
import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from gdsjax._arrays import default_float, materialised, namespace, when
from gdsjax._cache import Cache
from gdsjax._host import disk
from gdsjax._host.call_out import Dispatch, call_out, callback_for, quickest_dispatch
from gdsjax._host.machine import default_device, is_short_of_maps, without_mesh
from gdsjax._host.programs import CACHED_PROGRAMS, compiler_options
from gdsjax._jax import Executable, embedded_constants, on_device
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search import iteration, loop
from gdsjax._search.evaluation import Batch, blanks
from gdsjax._search.island import Island, Migrant, receive
from gdsjax._search.task import Task
from gdsjax._search.turns import OPENING, OWN, first_turn
from gdsjax._types import Array, PyTree

_LARGE = 4096  # an array with more elements keeps its own buffer, so that it is updated in place
_LIGHT = 8192  # numbers in a state whose iteration takes less time than calling out

_known = Cache(CACHED_PROGRAMS, is_short_of_maps)

# A state's signals.
AHEAD = 0  # the iterations that the island may yet run
LEFT = 1  # those of this slice
TURN = 2  # of its next iteration
ASKED = 3  # its batch is that iteration's. If not, the loop of that turn begins by asking


class Packing:
    """A pytree as a few buffers, since every argument of a compiled program costs time in a call.

    It serves trees like the given one, in NumPy or traced. The first `leading` axes are kept.
    """

    def __init__(self, like: PyTree, leading: int = 0) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._leading = leading
        self._shapes = [leaf.shape[leading:] for leaf in leaves]
        members: dict[Hashable, list[int]] = {}
        for at, (leaf, shape) in enumerate(zip(leaves, self._shapes, strict=True)):
            members.setdefault(leaf.dtype.name if math.prod(shape) <= _LARGE else at, []).append(at)
        self._members = list(members.values())

    def pack(self, tree: PyTree) -> list[Array]:
        leaves, xp = jax.tree.leaves(tree), namespace(tree)
        flat = (*leaves[0].shape[: self._leading], -1)
        return [
            xp.concatenate([leaves[at].reshape(flat) for at in members], -1)
            if members[1:]
            else leaves[members[0]]
            for members in self._members
        ]

    def unpack(self, buffers: list[Array]) -> PyTree:
        leaves: list[PyTree] = [None] * len(self._shapes)
        for buffer, members in zip(buffers, self._members, strict=True):
            if not members[1:]:
                leaves[members[0]] = buffer
                continue
            end = 0
            for at in members:
                start, end = end, end + math.prod(self._shapes[at])
                leaves[at] = buffer[..., start:end].reshape(buffer.shape[:-1] + self._shapes[at])
        return jax.tree.unflatten(self._structure, leaves)


class State(NamedTuple):
    """An island between two iterations."""

    island: list[Array]  # packed
    batch: Batch
    signals: Array


def signals_of(
    task: Task, island: Island, left: ArrayLike, turn: ArrayLike, asked: ArrayLike
) -> Array:
    ahead = jnp.where(loop.halts(task, island), 0, island.clock.until(task.budget))
    signals = (ahead, left, turn, asked)
    return jnp.stack([jnp.asarray(signal).astype(jnp.int32) for signal in signals])


class Steps:
    """For the tasks of one shape. A task is handed to them packed, as `packed_task`."""

    def __init__(
        self, task: Task, description: str, device: jax.Device, dispatch: Dispatch
    ) -> None:
        self.device, self._description, self._x64 = device, description, default_float()
        self.task_packing, self._plan = Packing(task), task.plan
        self._packed_task = self.task_packing.pack(task)
        self._programs: dict[str, Future[Callable[..., list[Array]]]] = {}
        self._lock, self._traced = threading.Lock(), threading.Event()
        self._traced.set()
        self._dispatch = dispatch
        self._first_turn = OPENING if iteration.has_opening(task) else first_turn(task.plan.helpers)
        names = {at: helper.name for at, helper in enumerate(task.plan.helpers, 1)}
        self._loops = {OWN: "poll", OPENING: "opening"} | names
        first = functools.partial(loop.init, numbers=np.zeros(1, np.int32))
        with without_mesh(False), jax.disable_jit(False):
            group = jax.eval_shape(first, task)
        self.packing = Packing(group, leading=1)
        self._island = self.packing.pack(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), group))
        self._one = Packing(jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), group))
        self.batch, self._blank = blanks(task)
        self._structure = jax.tree.structure((self.unasked(self._island), self._blank))

    def prepare(self, loops: bool) -> None:
        """Begin to compile what a run is sure to need. XLA releases the GIL, so all go at once."""
        turns = (first_turn(self._plan.helpers), self._first_turn)
        for name in (*(self._loops[turn] for turn in turns if loops), "init"):
            self._program(name)

    def begin(self, packed_task: list[Array], number: int) -> State:
        island = self._call("init", packed_task, np.array([number], np.int32))
        return self.unasked([*map(np.asarray, island)])

    def unasked(self, island: list[Array]) -> State:
        """Return the state of a packed island, of which nothing else is yet known."""
        return State(island, self.batch, np.array([0, 0, self._first_turn, 0], np.int32))

    def run(
        self, packed_task: list[Array], state: State, measured: Measured | None, iterations: int
    ) -> State:
        """Run up to `iterations` of the next turn. The result is in NumPy.

        `measured` is for the first, and the loop calls out for the others. With None it only asks.
        """
        signals = np.array(state.signals)
        signals[LEFT], signals[ASKED] = iterations, measured is not None
        arguments = (packed_task, state._replace(signals=signals), measured or self._blank)
        results = self._call(self._loops[signals[TURN]], *arguments)
        return jax.tree.unflatten(self._structure, map(np.asarray, results))[0]

    def receive(self, state: State, migrant: Migrant) -> State:
        received = self._call("receive", state.island, migrant)
        return self.unasked([*map(np.asarray, received)])

    def _call(self, name: str, *arguments: PyTree) -> list[Array]:
        arrays = [on_device(leaf, self.device) for leaf in jax.tree.leaves(arguments)]
        return self._program(name).result()(*arrays)

    def _loop(
        self, turn: int, packed_task: list[Array], state: State, measured: Measured
    ) -> tuple[State, Measured]:
        """Tell, ask and call out, for as long as the iterations are this turn's.

        XLA makes one kernel of each `when` that holds no call, and compiles those side by side.
        The last values are returned only so that their buffers can be donated.
        """

        def unpacked(state: State) -> tuple[Task, Island]:
            task = self.task_packing.unpack(packed_task)
            return replace(task, plan=replace(task.plan, turn=turn)), self._one.unpack(state.island)

        def tell(state: State, measured: Measured, packed: list[Array]) -> list[Array]:
            island = iteration.tell(
                *unpacked(state._replace(island=packed)), state.batch.points, measured
            )
            return self._one.pack(island._replace(clock=island.clock.carried()))

        def ask(state: State) -> tuple[Array, State]:
            task, island = unpacked(state)
            left = state.signals[LEFT] - state.signals[ASKED]
            due = iteration.next_turn(task, island)
            signals = materialised(signals_of(task, island, left, due, due == turn))
            more = (left > 0) & (signals[AHEAD] > 0) & (due == turn)
            return more, State(state.island, iteration.ask(task, island), signals)

        def one_iteration(carry: tuple[Array, State, Measured]) -> tuple[Array, State, Measured]:
            going, state, measured = carry
            told = functools.partial(tell, state, measured)
            state = state._replace(island=when(state.signals[ASKED] > 0, told, state.island))
            more, state = when(going, lambda old: ask(old[1]), (going, state))
            if self._dispatch < Dispatch.CALLING_OUT:
                return jnp.bool_(False), state, measured
            answer = (more, measured)
            going, measured = when(more, lambda old: call_out(state.batch, old[1]), answer)
            return going, state, measured

        # Without its leading axis, a large array is updated in place.
        state = state._replace(island=[buffer[0] for buffer in state.island])
        first: tuple[Array, State, Measured] = (jnp.bool_(True), state, measured)
        _, state, measured = lax.while_loop(lambda carry: carry[0], one_iteration, first)
        return state._replace(island=[buffer[None] for buffer in state.island]), measured

    def _init(self, packed_task: list[Array], number: Array) -> list[Array]:
        return self.packing.pack(loop.init(self.task_packing.unpack(packed_task), numbers=number))

    def _receive(self, island: list[Array], migrant: Migrant) -> list[Array]:
        return self.packing.pack(jax.vmap(receive, (0, None))(self.packing.unpack(island), migrant))

    def _signature(self, name: str) -> tuple[Callable[..., PyTree], tuple[PyTree, ...]]:
        """Return a program's function, and arguments of the types that it takes."""
        packed_task, island = self._packed_task, self._island
        zero = np.zeros((), self._plan.layout.dtype)
        if turns := [turn for turn, own in self._loops.items() if own == name]:
            run = functools.partial(self._loop, turns[0])
            return run, (packed_task, self.unasked(island), self._blank)
        if name == "init":
            return self._init, (packed_task, np.zeros(1, np.int32))
        migrant = Migrant(np.zeros(self._plan.layout.n, zero.dtype), zero, np.zeros((), bool))
        return self._receive, (island, migrant)

    def _program(self, name: str) -> Future[Callable[..., list[Array]]]:
        with self._lock:
            known = self._programs.get(name)
            if known is None or (known.done() and known.exception()):
                thread, before, traced = ThreadPoolExecutor(1), self._traced, threading.Event()
                self._programs[name] = thread.submit(self._loaded_or_compiled, name, before, traced)
                self._programs[name].add_done_callback(lambda _: traced.set())
                self._traced = traced
                thread.shutdown(wait=False)
            return self._programs[name]

    def _loaded_or_compiled(
        self, name: str, before: threading.Event, traced: threading.Event
    ) -> Callable[..., list[Array]]:
        """Load a program from the disk, or compile and save it.

        This runs in a new thread, so the settings of a caller's `with` do not reach it. Programs
        are traced in turn, so that XLA soon begins on the first, which is the largest.
        """
        description, is_direct = f"{name} of {self._description}", self._dispatch >= Dispatch.DIRECT
        calls_out = name in self._loops.values() and self._dispatch == Dispatch.CALLING_OUT
        callbacks = [callback_for(self.batch)] * calls_out
        if is_direct and (loaded := disk.load(description, self.device, callbacks)):
            return loaded
        before.wait()
        function, arguments = self._signature(name)
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*arrays: Array) -> list[Array]:
            return jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays)))

        # Copies of a loop's state would be shared among threads, and the last would run the loop.
        spent = range(len(self._packed_task), len(leaves)) if name in self._loops.values() else ()
        flat.__name__ = disk.program_name(name) if is_direct else name
        with (
            jax.enable_x64(self._x64 == np.float64),
            jax.default_device(self.device),
            jax.disable_jit(False),
            without_mesh(False),
            embedded_constants(),
        ):
            lowered = jax.jit(flat, keep_unused=True, donate_argnums=spent).lower(*leaves)
        traced.set()
        is_light = self._plan.lanes * self._plan.spec.floats <= _LIGHT or not spent
        executable = lowered.compile(compiler_options(is_light=is_light))
        if is_direct:
            executable = Executable.of(executable)
            disk.save(description, self.device, executable)
        return executable


def steps_for(task: Task) -> tuple[Steps, list[Array]]:
    """Return the programs, and the task as they take it."""
    bare, device = jax.tree.map(np.asarray, task.bare()), default_device()
    leaves, structure = jax.tree.flatten(bare)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)

    def make() -> Steps:
        disk.warn_if_shared()
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(bare)]
        with without_mesh(False):
            dispatch = quickest_dispatch(device)
        description = (bare.plan, paths, shapes, default_float(), compiler_options(), dispatch)
        return Steps(bare, repr(description), device, dispatch)

    effort = [value for name, value in jax.config.values.items() if "optimization" in name]
    steps = _known.get((structure, shapes, default_float(), device, *effort), make, lambda _: 1)
    return steps, [on_device(buffer, device) for buffer in steps.task_packing.pack(bare)]
