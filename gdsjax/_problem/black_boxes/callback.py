"""Calls Python from a compiled program."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._types import Array, PyTree, UserFunction

_CALLBACK_LOCK = threading.RLock()  # JAX may run the callbacks of several devices at once


def call_back(function: UserFunction, out: jax.ShapeDtypeStruct, *arguments: PyTree) -> jax.Array:
    """Call a Python function from a compiled program.

    Wide numbers travel as bytes: `jax.enable_x64` does not reach the callback's thread.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    wide = [leaf.dtype if leaf.dtype in (np.float64, np.int64) else None for leaf in leaves]

    def on_host(*sent: Array) -> np.ndarray:
        pairs = zip(sent, wide, strict=True)
        arrays = [a if kind is None else np.array(a).view(kind)[..., 0] for a, kind in pairs]
        with _CALLBACK_LOCK:
            values = function(*jax.tree.unflatten(structure, arrays))
        return np.ascontiguousarray(values)[..., None].view(np.uint8)

    pairs = zip(leaves, wide, strict=True)
    sent = [a if kind is None else lax.bitcast_convert_type(a, np.uint8) for a, kind in pairs]
    as_bytes = jax.ShapeDtypeStruct((*out.shape, out.dtype.itemsize), np.uint8)
    returned = jax.pure_callback(on_host, as_bytes, *sent, vmap_method="sequential")
    return lax.bitcast_convert_type(returned, out.dtype)
