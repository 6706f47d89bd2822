"""The results of a black box are NumPy's: without x64, JAX would round them at the first use."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import loose_leaves
from gdsjax._result import Result
from gdsjax._types import Array, PyTree, Unchecked


class HostArray(np.ndarray):
    """A NumPy array that also has the attributes of a JAX array, such as `.at`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        return getattr(jnp.asarray(np.asarray(self)), name)

    def block_until_ready(self) -> "HostArray":
        return self

    def __array_wrap__(
        self, array: Array, context: Unchecked = None, return_scalar: bool = False
    ) -> PyTree:
        return np.asarray(array)[()]

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _converted(leaf: PyTree) -> PyTree:
    if not isinstance(leaf, jax.Array) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.array(leaf).view(HostArray)


def in_numpy(result: Result) -> Result:
    """Convert a result to NumPy, for a black box's user.

    Single numbers in `x` are NumPy scalars, as the black box gets them.
    """
    rest = jax.tree.map(_converted, dataclasses.replace(result, x=None))
    return dataclasses.replace(rest, x=_point(result.x))


def _point(x: Array) -> PyTree:
    """Convert `x` to NumPy.

    A choice's option stays the very object, though it may look like a pytree.
    """

    def is_option(node: PyTree) -> bool:
        return not any(isinstance(leaf, jax.Array) for leaf in loose_leaves(node))

    return jax.tree.map(
        lambda a: _converted(a)[()] if isinstance(a, jax.Array) else a, x, is_leaf=is_option
    )
