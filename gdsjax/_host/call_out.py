"""Lets a compiled loop call out for its values, so that one program serves every function.

The function runs on the thread that called the loop, or not at all. XLA moves a loop with large
arrays to a thread of its own pool, and a program that ran there could wait for that pool for ever.
So there, as after an exception, the loop ends and its caller evaluates the batch itself.
"""

import contextlib
import enum
import functools
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from gdsjax._arrays import Tree
from gdsjax._jax import Executable, call_python, on_device
from gdsjax._types import Array, PyTree
from gdsjax._warnings import warn

Evaluate = Callable[[list[np.ndarray]], list[Array]]
"""From the arrays of a batch to those of its values."""

_FIRST_JAX_THAT_CALLS_OUT = (0, 10)
# XLA runs at most 32 programs at once, so 32 loops would wait for their functions for ever.
_places_to_answer = threading.Semaphore(16)
_thread = threading.local()


class Dispatch(enum.IntEnum):
    """How the search's programs are run. Each is quicker than the last, with the same results."""

    BY_JAX = 0
    DIRECT = 1  # as an `Executable`, which can be kept on disk
    CALLING_OUT = 2  # and its loop calls out


@functools.cache
def quickest_dispatch(device: jax.Device) -> Dispatch:
    """Find what works with this JAX, by trying it on a tiny program."""
    if device.platform != "cpu":
        return Dispatch.BY_JAX
    if _works(device, calls_out=True):
        return Dispatch.CALLING_OUT
    if jax.__version_info__ >= _FIRST_JAX_THAT_CALLS_OUT:
        warn(
            f"JAX {jax.__version__} lacks internals that gdsjax uses for speed, so calls take "
            "longer. Their results are the same. Upgrade gdsjax, or use an earlier JAX."
        )
    return Dispatch.DIRECT if _works(device, calls_out=False) else Dispatch.BY_JAX


def _works(device: jax.Device, calls_out: bool) -> bool:
    def negated(arrays: list[Array]) -> list[Array]:
        return call_out(arrays, arrays)[1] if calls_out else [-arrays[0]]

    negated.__name__ = f"trial_{uuid.uuid4().hex}"  # see `disk.program_name`
    one = [on_device(np.ones((), np.float32), device)]
    try:
        compiled = Executable.of(jax.jit(negated).lower(one).compile())
        loaded = Executable.from_bytes(compiled.to_bytes(), device, [callback_for(one)] * calls_out)
        with answering(lambda arrays: [-arrays[0]]):
            return all(np.asarray(program(*one)[0]) == -1 for program in (compiled, loaded))
    except Exception:
        return False


def call_out(batch: PyTree, like: Tree) -> tuple[Array, Tree]:
    """Evaluate `batch` from inside a loop.

    Return whether it was evaluated, and its values in the form of `like`.
    """
    leaves, structure = jax.tree.flatten(like)
    flag = jax.ShapeDtypeStruct((), np.bool_)
    evaluated, *values = call_python(_answer, [flag, *leaves], *jax.tree.leaves(batch))
    return evaluated, jax.tree.unflatten(structure, values)


def callback_for(batch: PyTree) -> Callable[..., None]:
    """Return what a loop that comes from the disk must be given to call."""
    count = len(jax.tree.leaves(batch))
    return lambda _, *buffers: _answer(buffers[:count], buffers[count:])


@contextlib.contextmanager
def answering(evaluate: Evaluate) -> Iterator[None]:
    """Within this, the loops that this thread runs get their values from `evaluate`."""
    has_place = _places_to_answer.acquire(blocking=False)
    try:
        _thread.evaluate = evaluate if has_place else None
        yield
    finally:
        _thread.evaluate = None
        if has_place:
            _places_to_answer.release()


def _answer(batch: Sequence[Array], outputs: Sequence[Array]) -> None:
    evaluated, *buffers = map(np.asarray, outputs)
    evaluated[...] = False
    if (evaluate := getattr(_thread, "evaluate", None)) is None:
        return
    try:
        for buffer, values in zip(buffers, evaluate([*map(np.asarray, batch)]), strict=True):
            buffer[...] = values
    except Exception:  # the caller will meet it again, with its own traceback
        return
    evaluated[...] = True
