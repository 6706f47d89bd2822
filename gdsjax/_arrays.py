"""Helpers for code that runs on NumPy when it can, and on JAX when it is traced.

Eager JAX compiles every operation that it meets, which would dominate a small run.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def is_array(value: Any) -> bool:
    """Whether JAX can take this as an array; arrays of strings or objects are not."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree_util.tree_leaves(tree))


def namespace(*trees: Any) -> ModuleType:
    return jnp if is_traced(trees) else np


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)
