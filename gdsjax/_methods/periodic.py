"""Periodic variables, for which the two ends of the unit box are one point.

`periodic` is an `(n, 1)` mask. It is None if there are none, and then adds nothing to a program.
"""

import jax.numpy as jnp
from jax.typing import ArrayLike

from gdsjax._arrays import namespace
from gdsjax._types import Array, PyTree

Periodic = Array | None


def if_periodic(periodic: Periodic, chosen: ArrayLike, other: Array) -> Array:
    """Apply `where` to arrays whose first axis runs over the variables."""
    if periodic is None:
        return other
    mask = periodic.reshape((-1,) + (1,) * (other.ndim - 1))
    xp = jnp if isinstance(other, jnp.ndarray) else namespace(periodic, chosen)
    return xp.where(mask, chosen, other)


def wrapped(unit: Array, periodic: Periodic, others: PyTree = None) -> Array:
    """Bring a point back into the box, or take a difference the short way round.

    The variables that are not periodic take their values from `others`, or else stay as they are.
    """
    others = unit if others is None else others
    if periodic is None:
        return others
    return if_periodic(periodic, unit - namespace(unit).round(unit), others)
