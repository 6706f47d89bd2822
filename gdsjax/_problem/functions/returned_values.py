"""Checks what the user's functions return."""

import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from gdsjax._types import Array, Unchecked


def as_values(name: str, value: Unchecked, xp: ModuleType, dtype: np.dtype, scalar: bool) -> Array:
    """Check a function's value, and return it as a scalar, or a constraint's as a vector."""
    if value is None or isinstance(value, dict | str) or (scalar and isinstance(value, tuple)):
        wanted = "one number" if scalar else "numbers"
        pair = " For a pair (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"{name} returned {_kind(value)}: it must return {wanted}.{pair}")
    if not scalar and isinstance(value, list | tuple) and value:
        return xp.concatenate([as_values(name, part, xp, dtype, scalar) for part in value])
    if isinstance(value, np.ma.MaskedArray):  # where it is masked, it has no value
        value = np.ma.filled(value.astype(np.result_type(value, dtype)), np.nan)
    array = xp.asarray(value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} returned a complex value: return its abs() or its real part.")
    if scalar and array.size != 1:
        raise ValueError(
            f"{name} returned shape {array.shape}: it must return one number. "
            "For residuals, return the sum of their squares."
        )
    return array.astype(dtype).reshape(() if scalar else -1)


def shape_of(value: Unchecked) -> tuple[int, ...]:
    """Return the shape of a value that `as_values` has accepted.

    Parts of unequal shapes count as one vector.
    """
    if not isinstance(value, list | tuple):
        return np.shape(value)
    shapes = [*map(shape_of, value)]
    if len(set(shapes)) == 1:
        return (len(shapes), *shapes[0])
    return (sum(map(math.prod, shapes)),)


def is_boolean(value: Unchecked) -> bool:
    """Return whether `value`, or any part of it, is True or False."""
    if isinstance(value, list | tuple):
        return any(map(is_boolean, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def _kind(value: Unchecked) -> str:
    return "None" if value is None else f"a {type(value).__name__}"
