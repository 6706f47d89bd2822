"""The points of one lane's iteration, in the unit box, and the derivatives that they give.

As in a poll, there are four points along the last step and two along each axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from gdsjax._methods.base import HALF_WIDTH, Context
from gdsjax._types import Array

LINE = (1.0, 0.5, 0.2, 0.04)  # shares of the step. The axes' points lie around the first


class LocalModel(NamedTuple):
    """The objective and then the constraints, in rows."""

    values: Array
    gradients: Array
    curvatures: Array  # along each axis


def movable(context: Context) -> Array:
    """Return which variables a descent may move. Integers stay as they are."""
    real = context.width[:, 0] > 0
    return real if context.cell is None else real & (context.cell[:, 0] == 0)


def finest_spacing(dtype: DTypeLike) -> float:
    """Return the spacing that balances rounding against the bias of a central difference."""
    return float(jnp.finfo(dtype).eps) ** (1 / 3) / 2


def _offsets(centre: Array, spacing: Array) -> Array:
    """Return the offsets of the differences, as `(2, n)`.

    Near a bound both lie on the inner side.
    """
    inwards = jnp.where(centre > 0, -spacing, spacing)
    cramped = jnp.abs(centre) + spacing > HALF_WIDTH
    return jnp.stack([inwards, jnp.where(cramped, 2 * inwards, -inwards)])


def points(base: Array, step: Array, centre: Array, spacing: Array) -> Array:
    """Return the points of an iteration, as `(n, rows)`. `centre` is the end of the step."""
    line = base[:, None] + step[:, None] * jnp.asarray(LINE[1:], base.dtype)[None]
    axes = (centre[:, None] + jnp.diag(offset) for offset in _offsets(centre, spacing))
    return jnp.concatenate([centre[:, None], line, *axes], 1)


def local(table: Array, centre: Array, spacing: Array, context: Context) -> LocalModel:
    """Estimate derivatives from the values at `points`, given as `(1 + m, rows)`.

    One side serves if the other has no value.
    """
    first, second = _offsets(centre, spacing)[:, None]
    near, far = jnp.split(table[:, len(LINE) :] - table[:, :1], 2, 1)
    near, far = near / first, far / second
    bend = (far - near) / (second - first)
    both = jnp.isfinite(bend)
    gradients = jnp.where(both, near - bend * first, jnp.where(jnp.isfinite(near), near, far))
    counts = movable(context)[None] & jnp.isfinite(gradients)
    return LocalModel(
        table[:, 0], jnp.where(counts, gradients, 0), jnp.where(counts & both, 2 * bend, 0)
    )
