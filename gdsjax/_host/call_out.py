"""Lets a compiled loop call out for its values, so that one program serves every function.

The function runs on the thread that called the loop, or not at all. XLA moves a loop with large
arrays to a thread of its own pool, and a program that ran there could wait for that pool for ever.
So there, as after an exception, the loop ends and its caller evaluates the batch itself.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from gdsjax._arrays import Tree
from gdsjax._jax import loads_callbacks
from gdsjax._types import Array, PyTree

Evaluate = Callable[[list[np.ndarray]], list[Array]]
"""From the arrays of a batch to those of its values."""

_thread = threading.local()


def call_out(batch: PyTree, like: Tree) -> tuple[Array, Tree]:
    """Evaluate `batch` from inside a loop.

    Return whether it was evaluated, and its values in the form of `like`.
    """
    if not loads_callbacks():  # slower iterations cost less than compiling in every process
        return jnp.bool_(False), like
    leaves, structure = jax.tree.flatten(like)
    flag = jax.ShapeDtypeStruct((), np.bool_)
    call = buffer_callback(lambda _, out, *given: _answer(given, out), [flag, *leaves])
    evaluated, *values = call(*jax.tree.leaves(batch))
    return evaluated, jax.tree.unflatten(structure, values)


def callback_for(batch: PyTree) -> Callable[..., None]:
    """Return what a loop that comes from the disk must be given to call."""
    count = len(jax.tree.leaves(batch))
    return lambda _, *buffers: _answer(buffers[:count], buffers[count:])


@contextlib.contextmanager
def answering(evaluate: Evaluate) -> Iterator[None]:
    """Within this, the loops that this thread runs get their values from `evaluate`."""
    _thread.evaluate = evaluate
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if KeyboardInterrupt.__name__ in str(error):  # XLA keeps only the text of an exception
            raise KeyboardInterrupt from None
        raise
    finally:
        _thread.evaluate = None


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
