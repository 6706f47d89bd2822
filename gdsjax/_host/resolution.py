"""Looks for a minimum that lies too near zero for the search to resolve.

The search steps evenly across a range, while floats grow ever denser towards zero. So where a
variable ends near zero, values of all smaller sizes are tried.
"""

from typing import NamedTuple

import numpy as np

from gdsjax._problem.functions.evaluate import Measured
from gdsjax._problem.variables.layout import searched_names
from gdsjax._result import Status
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree
from gdsjax._warnings import warn

_NEAR_ZERO = 100  # steps
_MOST_VARIABLES = 4
_MOST_SHARE = 0.1  # of a capped run's evaluations
_HALVINGS = 2.0 ** -np.arange(56)
_NUDGES = 1 + np.outer([1, -1], 2.0 ** -np.arange(2, 6)).ravel()
_SHAKES, _SHAKE_STEPS = 8, 4
_OVER_NOISE = 10
_LEAST_GAIN = 1e-3  # as a share of the value


class SmallValues(NamedTuple):
    variables: np.ndarray
    points: np.ndarray  # (n, variables, sizes): zeros and shakes of the others, then the sizes


def is_due(task: Task, status: Status) -> bool:
    """Return whether to try smaller values of variables that ended near zero.

    Only a run with no cap may make more calls that the user can see.
    """
    if task.plan.noisy:
        return False
    if task.functions.is_seen:
        return bool(task.stops_itself) and status == Status.CONVERGED
    return status in (Status.CONVERGED, Status.MAX_EVALS)


def small_values(task: Task, x: Array, nfev: PyTree) -> SmallValues | None:
    """Build the points to try, with ever smaller values of each variable near zero.

    None if no variable is near zero, or a capped run of `nfev` cannot afford the points.
    """
    box = task.space.box
    share = max(float(np.finfo(x.dtype).eps), task.plan.spec.resolution)
    with np.errstate(over="ignore"):
        step = share * box.span(x).astype(float)
    reach = _NEAR_ZERO * step
    near = (np.abs(x) < reach) & np.isfinite(reach)
    if box.cell is not None:
        whole = box.cell[:, 0] > 0
        near, step = near & ~whole, np.where(whole, 0, step)
    if not near.any():
        return None
    signs = np.random.RandomState(0).choice([-1, 1], (len(x), _SHAKES))
    shaken = x[:, None] + np.where(near, 0, _SHAKE_STEPS * step)[:, None] * signs
    variables, pages = np.flatnonzero(near)[:_MOST_VARIABLES], []
    for i in variables:
        sizes = np.concatenate(
            [[0], np.outer(_HALVINGS, [2, -2]).ravel() * reach[i], x[i] * _NUDGES]
        )
        varied = np.repeat(x[:, None], len(sizes), 1)
        varied[i] = sizes
        pages.append(np.column_stack([shaken, np.where(near, 0, x), varied]))
    points = np.clip(np.stack(pages, 1), box.lower[..., None], box.upper[..., None])
    affordable = task.stops_itself or points[0].size <= _MOST_SHARE * nfev
    return SmallValues(variables, points.astype(x.dtype)) if affordable else None


def judge(task: Task, best: Record, tried: SmallValues, measured: Measured) -> None:
    """Warn if a smaller value beats both the result and zero, by more than rounding can."""
    values = np.nan_to_num(np.asarray(measured.values, float), nan=np.inf, posinf=np.inf)
    shaken = values[:_SHAKES]
    noise = np.abs(shaken[np.isfinite(shaken)] - best.value).max(initial=0)
    if task.limits is not None:
        values[task.limits.violation(np.asarray(measured.constraints))[1] > 0] = np.inf
    pages = values.reshape(len(tried.variables), -1)[:, _SHAKES:]
    for page, (i, found) in enumerate(zip(tried.variables, pages, strict=True)):
        best_at, level = found.argmin(), min(float(best.value), *found[:2])
        beaten = level - found[best_at] > max(_OVER_NOISE * noise, _LEAST_GAIN * abs(level))
        if beaten and best_at > 3:  # not the zeros, nor the two largest sizes
            warn(
                f"x{searched_names(task.plan.layout)[i]} ended at {best.x[i]:.3g}, but fun is "
                f"lower near {tried.points[i, page, _SHAKES + best_at]:.3g}, which is finer than "
                "the search resolves in so wide a range. Give it bounds of that size, or "
                "gdsjax.Real(low, high, log=True) with a positive low."
            )
            return
