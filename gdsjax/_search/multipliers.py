"""The multipliers of the constraints, from differences at the result. NaN unless they are sure.

Each of several lengths of step gives an estimate and a bound on its error, which allows for
rounding, curvature and kinks. The best is taken. It runs on NumPy, or under a trace on JAX.
"""

from collections.abc import Callable

import jax
import numpy as np

from gdsjax._arrays import length, namespace
from gdsjax._problem.derivatives.differences import BoundedPoint, slopes
from gdsjax._problem.functions.constraints import Limits
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._search.active_set import TOUCHING, gaps_to_bounds
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array

MOST_VARIABLES = 200
MOST_ERROR = 0.015
_STEPS = {4: 0.02 / 4.0 ** np.arange(6), 8: 0.02 / 16.0 ** np.arange(5)}  # by a float's bytes
_UNBALANCED = 0.05  # the share of the forces on a variable that may be left at a minimum
_NEGLIGIBLE = 1e-3  # of the objective's gradient


def can_check(task: Task) -> bool:
    """Return whether the functions may be evaluated again, unseen and at little cost."""
    unseen = not (task.functions.is_seen or task.plan.noisy)
    return task.limits is not None and unseen and task.plan.layout.n <= MOST_VARIABLES


def checked(
    task: Task, best: Record, measure: Callable[[Array], Measured], otherwise: Array
) -> Array:
    """Return the derivative of the best value by each limit, or `otherwise` where it is unsure."""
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
