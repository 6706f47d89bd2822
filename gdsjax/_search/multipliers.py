"""Which bounds and constraints hold the optimum, and their multipliers.

The functions take NumPy and traced arrays alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gdsjax._arrays import length, namespace, repeat_while
from gdsjax._methods.periodic import if_periodic
from gdsjax._problem.derivatives.differences import BoundedPoint, slopes
from gdsjax._problem.functions.constraints import Limits
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array

TOUCHING = 8  # a gap of so many of the search's least steps is none
_ROUNDING = 100  # in units of the float type's epsilon

MOST_VARIABLES = 200
MOST_ERROR = 0.015
_STEPS = {4: 0.02 / 4.0 ** np.arange(6), 8: 0.02 / 16.0 ** np.arange(5)}  # by a float's bytes
_UNBALANCED = 0.05  # the share of the forces on a variable that may be left at a minimum
_NEGLIGIBLE = 1e-3  # of the objective's gradient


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
    """Find independent rows that are active, and their multipliers.

    Nearness cannot tell, since a range may be of any width. So this solves the local model, with a
    diagonal Hessian, by adding what its step violates and dropping what pulls the wrong way.
    """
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


def can_check(task: Task) -> bool:
    """Return whether the functions may be evaluated again, unseen and at little cost."""
    unseen = not (task.functions.is_seen or task.plan.noisy)
    return task.limits is not None and unseen and task.plan.layout.n <= MOST_VARIABLES


def checked(
    task: Task, best: Record, measure: Callable[[Array], Measured], otherwise: Array
) -> Array:
    """Return the derivative of the best value by each limit, or `otherwise` where it is unsure.

    Differences with each of several lengths of step give an estimate and a bound on its error,
    which allows for rounding, curvature and kinks. The best is taken.
    """
    site, limits = BoundedPoint.at(best.x, task.space.box), task.limits
    assert limits is not None

    def table(points: Array) -> Array:
        measured = measure(points)
        return namespace(measured).concatenate([measured.values[None], measured.constraints])

    values = table(best.x[:, None])[:, 0]
    xp, shares = namespace(site, values, limits), _STEPS[best.x.dtype.itemsize].astype(best.x.dtype)

    def estimate(share: Array) -> tuple[Array, Array]:
        step = xp.minimum(share * site.size, site.longest_step)
        columns, gaps = slopes(table, site, values, step, site.movable)
        # The values are rounded, and so are the points.
        sizes = xp.abs(values) + xp.abs(columns) @ xp.abs(site.x / site.size)
        rounding = float(np.finfo(values.dtype).eps) * sizes[:, None] * (site.size / step)[None]
        return _balanced(site, limits, values[1:], columns, xp.abs(gaps) / 2 + rounding)

    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        if xp is np:
            found, errors = map(np.stack, zip(*map(estimate, shares), strict=True))
        else:
            found, errors = jax.lax.map(estimate, shares)
    found = xp.take_along_axis(found, errors.argmin(0)[None], 0)[0]
    sure = (errors.min(0) <= MOST_ERROR) & (best.feasible_value() < np.inf)
    return xp.where(sure, found, otherwise).astype(best.x.dtype)


def _balanced(
    site: BoundedPoint, limits: Limits, values: Array, columns: Array, doubts: Array
) -> tuple[Array, Array]:
    """Return the multipliers that balance the objective's gradient, and their relative errors.

    The first row of `columns` and of their `doubts` is the objective's.
    """
    xp, eps = namespace(site, limits, columns), float(np.finfo(site.x.dtype).eps)
    touch, (lower, upper, tol) = TOUCHING * eps * site.span, (limit[:, 0] for limit in limits)
    free = site.movable & (
        gaps_to_bounds(site.x, site.lower, site.upper, touch, site.periodic)[1] > 0
    )
    reach = 2 * tol + xp.abs(xp.nan_to_num(columns[1:])) @ (touch / site.size)
    sides, room = gaps_to_bounds(values, lower, upper, reach + TOUCHING * eps * xp.abs(values))
    active = room == 0
    counts = xp.append(True, active)[:, None] & free[None]
    columns, doubts = (xp.where(counts, part, 0) for part in (columns, doubts))
    known = xp.isfinite(columns).all() & xp.isfinite(doubts).all()
    gradient, normals = columns[0], xp.where(known, columns[1:], 0)
    lengths = length(normals, 1)
    lengths = xp.where(lengths > 0, lengths, 1)
    inverse = xp.linalg.pinv(normals / lengths[:, None], rtol=len(values) * eps) / lengths[None]
    # Limits that repeat each other, or a bound, have no derivative of their own.
    independent = (normals * inverse.T).sum(1) > 1 - MOST_ERROR
    found = gradient @ inverse
    left, doubt = xp.abs(gradient - found @ normals), doubts[0] + xp.abs(found) @ doubts[1:]
    forces = xp.abs(gradient) + xp.abs(found) @ xp.abs(normals)
    at_a_minimum = (left <= _UNBALANCED * forces + 2 * doubt).all()
    errors = (left + doubt) @ xp.abs(inverse)
    idle = (xp.abs(found) + errors) * lengths <= _NEGLIGIBLE * length(gradient)
    idle = ~active | (idle & independent & (xp.abs(found) <= errors))
    pulls_inwards = (lower == upper) | (found * sides < 0)
    shares = xp.where(independent & pulls_inwards, errors / xp.abs(found), np.inf)
    shares = xp.where(known & at_a_minimum, xp.where(idle, 0, shares), np.inf)
    return xp.where(idle, 0, found), xp.nan_to_num(shares, nan=np.inf, posinf=np.inf)
