"""Looks for a minimum that lies too near zero for the search to resolve.

The search steps evenly across a range, while floats grow ever denser towards zero. So where a
variable ends near zero, values of all smaller sizes are tried. Where its range is open or huge, it
says nothing of the variable's size, and a run that stops by itself begins again on a better scale.
"""

from typing import NamedTuple

import numpy as np

from gdsjax._problem.functions.evaluate import Measured
from gdsjax._problem.variables.layout import searched_names
from gdsjax._problem.variables.space import InitialPoint, Space
from gdsjax._problem.variables.unit_box import Box, opened
from gdsjax._result import Status
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree
from gdsjax._warnings import warn

_NEAR_ZERO = 100  # steps
_HUGE, _SLIVER = 1e6, 1e-5  # a width, and a share of it
_MOST_VARIABLES, _MOST_UNSEEN = 4, 32  # that are tried: of a black box, and of a JAX function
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
    # A rate that is far too large has no effect, so an open variable may have ended anywhere.
    holds_zero = (box.lower[:, 0] <= 0) & (box.upper[:, 0] >= 0)
    is_open = task.stops_itself & _is_plain(box) & _is_open(box) & holds_zero
    if not (near | is_open).any():
        return None
    signs = np.random.RandomState(0).choice([-1, 1], (len(x), _SHAKES))
    shaken = x[:, None] + np.where(near, 0, _SHAKE_STEPS * step)[:, None] * signs
    most = _MOST_VARIABLES if task.functions.is_seen else _MOST_UNSEEN
    variables, pages = np.flatnonzero(near | is_open)[:most], []
    for i in variables:
        ladder = _HALVINGS**2 if is_open[i] else _HALVINGS * reach[i]
        sizes = np.concatenate([[0], np.outer(ladder, [2, -2]).ravel(), x[i] * _NUDGES])
        varied = np.repeat(x[:, None], len(sizes), 1)
        varied[i] = sizes
        pages.append(np.column_stack([shaken, np.where(near, 0, x), varied]))
    points = np.clip(np.stack(pages, 1), box.lower[..., None], box.upper[..., None])
    affordable = task.stops_itself or points[0].size <= _MOST_SHARE * nfev
    return SmallValues(variables, points.astype(x.dtype)) if affordable else None


def judge(task: Task, best: Record, tried: SmallValues, measured: Measured) -> Space | None:
    """Act if a smaller value beats both the result and zero, by more than rounding can."""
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
            point, box = tried.points[:, page, _SHAKES + best_at], task.space.box
            if task.stops_itself and _is_open(box)[i]:
                return _opened(task.space, np.arange(len(point)) == i, point, point)
            warn(
                f"x{searched_names(task.plan.layout)[i]} ended at {best.x[i]:.3g}, but fun is "
                f"lower near {tried.points[i, page, _SHAKES + best_at]:.3g}, which is finer than "
                "the search resolves in so wide a range. Give it bounds of that size, or "
                "gdsjax.Real(low, high, log=True) with a positive low."
            )
            break
    return None


def as_if_open(task: Task, x: Array) -> Space | None:
    """Return the space to search again, if `x` lies in a sliver of a huge range."""
    box = task.space.box
    half = box.half[:, 0]  # since the whole width may overflow
    is_huge = _is_plain(box) & ~_is_open(box) & (half >= _HUGE / 2)
    if not (task.stops_itself and (is_huge & (np.abs(x) < 2 * _SLIVER * half)).any()):
        return None
    return _opened(task.space, is_huge, np.clip(0 * x, box.lower[:, 0], box.upper[:, 0]), x)


def _opened(space: Space, where: PyTree, centre: Array, x: Array) -> Space:
    with np.errstate(all="ignore"):
        box = opened(space.box, where[:, None], np.asarray(centre)[:, None])
    return space._replace(box=box, start=InitialPoint(x, box.unit(x[:, None])[:, 0]), starts=None)


def _is_open(box: Box) -> Array:
    return np.zeros(len(box.half), bool) if box.tails is None else box.tails.where[:, 0]


def _is_plain(box: Box) -> Array:
    """Mark the variables that are real, and neither logarithmic nor periodic."""
    kinds = (kind[:, 0] > 0 for kind in (box.log, box.cell, box.periodic) if kind is not None)
    return ~np.any([np.full(len(box.half), box.logistic is not None), *kinds], 0)
