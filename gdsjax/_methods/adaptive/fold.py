"""The periodic map from the whole space onto the unit box.

The paper wraps around, which tears the function at the bounds. This is a mirror with rounded
corners, so a minimum on a bound is an ordinary stationary point. pycma treats bounds likewise.
A periodic variable has no tear, so it does wrap around.
"""

import jax.numpy as jnp

from gdsjax._arrays import clipped, namespace
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.periodic import Periodic, if_periodic, wrapped
from gdsjax._types import Array

# The share of the box that is rounded at each bound. It is thin, since it bends straight valleys.
MARGIN = 0.005
_MIRROR = HALF_WIDTH + MARGIN
_CORNER = HALF_WIDTH - MARGIN


def periods(point: Array, periodic: Periodic = None) -> Array:
    """Return the whole periods in `point`.

    Taking them off changes nothing, except to save digits.
    """
    xp = namespace(point)
    whole = xp.floor(point * (1 / (4 * _MIRROR)) + 0.25) * (4 * _MIRROR)
    return whole if periodic is None else if_periodic(periodic, xp.round(point), whole)


def fold(point: Array, periodic: Periodic = None) -> Array:
    xp, reduced = namespace(point), point - periods(point)
    mirrored = xp.where(reduced > _MIRROR, 2 * _MIRROR - reduced, reduced)
    over = mirrored - clipped(mirrored, -_CORNER, _CORNER)
    return wrapped(point, periodic, mirrored - over * xp.abs(over) * (1 / (4 * MARGIN)))


def unfold(point: Array, periodic: Periodic) -> Array:
    """Return the point nearest the origin that folds onto `point`."""
    gap = jnp.maximum(HALF_WIDTH - jnp.abs(point), 0)
    rounded = _MIRROR - jnp.sqrt(4 * MARGIN * gap)
    return wrapped(point, periodic, jnp.where(gap < MARGIN, jnp.copysign(rounded, point), point))
