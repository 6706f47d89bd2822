"""Which bounds and constraints hold the optimum: those that need a multiplier.

Nearness cannot tell, since a range may be of any width. So this solves the problem's local model,
with a diagonal Hessian, by adding what its step violates and dropping what pulls the wrong way.
The functions take NumPy and traced arrays alike.
"""

from typing import Any, NamedTuple

import numpy as np

from gdsjax._arrays import namespace, repeat_while
from gdsjax._methods.periodic import if_periodic
from gdsjax._problem.functions.constraints import Limits
from gdsjax._types import Array

TOUCHING = 8  # a gap of so many of the search's least steps is none
_ROUNDING = 100  # in units of the float type's epsilon


class LinearLimits(NamedTuple):
    """Linear limits on a step: `normals @ step <= gaps`."""

    normals: Array
    gaps: Array
    equal: Array  # it holds whichever way it pulls


def held_by_bounds(push: Array, stiffness: Array, gaps: Array) -> Array:
    """Find the variables that a bound holds.

    Without constraints: `push` is outwards, and each variable is on its own.
    """
    return push >= stiffness * gaps


def held(slope: Array, stiffness: Array, rows: LinearLimits, guess: Array) -> tuple[Array, Array]:
    """Find independent rows that are active, and their multipliers."""
    xp = namespace(slope, stiffness, rows, guess)
    rounding = _ROUNDING * float(np.finfo(slope.dtype).eps)
    scale = 1 / xp.sqrt(stiffness)
    normals, slope = rows.normals * scale[None], slope * scale
    lengths = xp.linalg.norm(normals, axis=1)
    usable = (lengths > 0) & xp.isfinite(rows.gaps)
    lengths = xp.where(usable, lengths, 1)
    normals, gaps = normals / lengths[:, None], xp.where(usable, rows.gaps / lengths, 0)
    cosines, excess = normals @ normals.T, -normals @ slope - gaps
    index = xp.arange(len(gaps))

    # Two opposite limits with no room between them are one equality.
    tight = usable & (gaps <= 0)
    twins = tight[:, None] & tight[None] & (xp.abs(cosines) > 1 - rounding)
    usable &= ~(twins & (index[None] < index[:, None])).any(1)
    equal = usable & (rows.equal | (twins & ((cosines < 0) | rows.equal[None])).any(1))

    def multipliers(active: Array) -> Array:
        matrix = xp.where(active[:, None] & active[None], cosines, 0)
        ridge = xp.diag(xp.where(active, rounding, xp.ones_like(gaps)))
        return xp.linalg.solve(matrix + ridge, xp.where(active, excess, 0))

    def change(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        active, _, changes = carry
        weights = multipliers(active)
        wrong = xp.where(active & ~equal, -weights, 0)
        slack = 2 * rounding * (xp.abs(excess) + xp.abs(cosines) @ xp.abs(weights))
        violated = xp.where(usable & ~active, excess - cosines @ weights - slack, 0)
        need = xp.where(wrong.max() > 0, wrong, violated)
        return active ^ ((index == need.argmax()) & (need > 0)), need.max() > 0, changes + 1

    first: Any = (usable & (equal | guess), np.True_, np.int32(0))
    active = repeat_while(lambda c: c[1] & (c[2] < 4 * len(gaps)), change, first)[0]
    return active, multipliers(active) / lengths


def gaps_to_bounds(
    x: Array, lower: Array, upper: Array, touch: Array, periodic: Array | None = None
) -> tuple[Array, Array]:
    """Return the direction of each variable's nearer bound, and the gap to it.

    A gap within `touch` is 0.

    The ends of a periodic variable hold nothing, so its gap is infinite.
    """
    xp = namespace(x, lower, upper, touch)
    gaps = if_periodic(periodic, np.inf, xp.minimum(x - lower, upper - x))
    return xp.where(x - lower < upper - x, -1, xp.ones_like(x)), xp.where(gaps <= touch, 0, gaps)


def rows_of(
    outwards: Array,
    gaps: Array,
    pinned: Array,
    touch: Array,
    values: Array,
    jacobian: Array,
    limits: Limits,
) -> tuple[LinearLimits, Array]:
    """List the nearer bounds, and then the nearer limits of the constraints, with directions."""
    xp = namespace(outwards, gaps, pinned, values, jacobian, limits)
    lower, upper, tol = (limit[:, 0] for limit in limits)
    normals = xp.where(pinned[None] | ~xp.isfinite(jacobian), 0, jacobian)
    signs, room = gaps_to_bounds(values, lower, upper, tol + xp.abs(normals) @ touch)
    rows = LinearLimits(
        xp.concatenate([xp.diag(xp.where(pinned, 0, outwards)), signs[:, None] * normals]),
        xp.concatenate([gaps, room]),
        xp.concatenate([xp.zeros_like(pinned), lower == upper]),
    )
    return rows, signs
