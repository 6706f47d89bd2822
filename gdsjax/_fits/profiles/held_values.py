"""The values at which a profile holds its variable."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_traced, namespace
from gdsjax._fits.fit import Fit
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.layout import Slot
from gdsjax._problem.variables.parse_bounds import numbers
from gdsjax._problem.variables.unit_box import OPEN_REACH
from gdsjax._result import Result
from gdsjax._types import Array, PyTree, Unchecked

_NEAR = 16  # values on each side of the result, at rises that grow by equal factors
_LEAST_RISE, _MOST_RISE = 0.05, 36.0  # of those, in variances for a fit
_ERRORS = np.array([-4, -2, -1, 1, 2, 4])  # more values, in standard errors
_ACROSS = 25  # values over the whole range
_RIVALS = 4  # other minima, whose values are included
MOST_VALUES = 2 * _NEAR + 1 + len(_ERRORS) + _ACROSS + _RIVALS
_OPEN_REACH = 20  # standard errors, on an open side
_SCOUTS = MOST_VALUES // 2  # on each side
_NEAREST, _FARTHEST = 1e-36, 1e-6  # a scout's share of the way, from the result and from the bound
_WIDEST_RATIO = 1e30  # between a rise that is used and `_MOST_RISE`
_PLATEAU = 0.99  # of the highest rise, which a profile that levels off may never quite reach

# The minima at two rows of values that lead away from the result. It may stop at a given height.
Scout = Callable[[Array, Array], Array]


def held_values(
    problem: Problem, result: Result, slot: Slot, at: int, values: Unchecked, scout: Scout
) -> Array:
    """Choose the values at which to hold the searched variable `at`.

    It lies in `slot`. A choice is held at its indices.
    """
    if values is not None:
        return _checked_values(problem, slot, at, values)
    index = at if problem.layout.free is None else problem.layout.free[at]
    near = _near_values(problem, result, at, scout)
    return _default_values(problem, at, near, _error(problem, result, slot, index))


def _unit_rise(result: Result) -> PyTree:
    """Return the rise at one standard error: a residual's variance, or 1 as for a chi-square."""
    if not isinstance(result, Fit) or result._basis is None:
        return 1.0
    xp = namespace(result.fun, result._basis.unit_rise)
    variance = xp.asarray(result._basis.unit_rise).astype(xp.asarray(result.fun).dtype)
    return xp.where(variance > 0, variance, 1)


def _near_values(problem: Problem, result: Result, at: int, scout: Scout) -> Array:
    """Find where the profile passes the usual rises, by scouting every order of magnitude.

    A place is the logit of the share of the way to a bound, so steps are small near both ends.
    """
    space: Any = problem.space
    box, best = space.box, space.starts.x[at, 0]
    xp, dtype = namespace(box, best, result.fun), best.dtype
    bounds = xp.stack([box.lower[at], box.upper[at]])
    if box.tails is not None:
        reach = OPEN_REACH * xp.maximum(xp.abs(best), 1)
        reached = xp.clip(bounds, best - reach, best + reach)
        bounds = xp.where(box.tails.where[at, 0], reached, bounds)
    ways = bounds - best

    def placed(logits: Array) -> Array:
        xp = namespace(logits, ways)
        step = ways * (share := xp.exp(-xp.abs(logits))) / (1 + share)
        values = xp.where(logits < 0, best + step, bounds - step)
        if box.cell is not None:
            values = xp.where(box.cell[at, 0] > 0, xp.round(values), values)
        return xp.clip(values, bounds[0, 0], bounds[1, 0]).astype(dtype)

    def spread(first: PyTree, last: PyTree, count: int) -> Array:
        return first + (last - first) * np.linspace(0, 1, count, dtype=dtype)[None]

    with np.errstate(all="ignore"):
        spacing = np.finfo(dtype).eps * xp.abs(best) / xp.where(ways == 0, 1, xp.abs(ways))
        logits = spread(xp.log(xp.clip(spacing, _NEAREST, 1)), -math.log(_FARTHEST), _SCOUTS)
        most = _MOST_RISE * _unit_rise(result)
        scouted, least = placed(logits), xp.asarray(result.fun).astype(dtype)
    funs = scout(scouted, least + most)
    xp = namespace(funs, logits)
    with np.errstate(all="ignore"):
        rises = xp.nan_to_num((xp.asarray(funs) - least) / most, nan=np.inf).astype(dtype)
        heights = xp.log(xp.clip(rises, 1 / _WIDEST_RATIO, _WIDEST_RATIO))
        heights = (np.maximum.accumulate if xp is np else jax.lax.cummax)(heights, axis=1)
        top = xp.minimum(heights[:, -1:] + math.log(_PLATEAU), 0)
        wanted = spread(top + math.log(_LEAST_RISE / _MOST_RISE), top, _NEAR)
        sides = [xp.interp(wanted[side], heights[side], logits[side]) for side in range(2)]
        return placed(xp.stack(sides)).ravel()


def _error(problem: Problem, result: Result, slot: Slot, index: int) -> PyTree:
    """Return the variable's standard error, or NaN."""
    if not isinstance(result, Fit):
        return np.nan
    skeleton = problem.layout.skeleton
    leaves = skeleton.structure.flatten_up_to(result.stderr)
    arrays = [leaf for leaf, static in zip(leaves, skeleton.leaves, strict=True) if not static]
    leaf = next(a for a, s in zip(arrays, problem.layout.slots, strict=True) if s is slot)
    return namespace(leaf).asarray(leaf).ravel()[index - slot.offset]


def _default_values(problem: Problem, at: int, near: Array, error: Array) -> Array:
    space: Any = problem.space
    box, best, rivals = space.box, space.starts.x[at, 0], space.starts.x[at, 1 : 1 + _RIVALS]
    xp = namespace(box, best, near, error)
    low, high, known = box.lower[at, 0], box.upper[at, 0], xp.isfinite(error) & (error > 0)
    is_log = False if box.log is None else box.log[at, 0]
    error = xp.where(known, error, 0)
    with np.errstate(all="ignore"):
        if box.tails is not None:
            reach = xp.maximum(_OPEN_REACH * error, 2 * box.tails.scale[at, 0])
            ends = xp.where(
                is_log, best * np.array([1e-3, 1e3], best.dtype), best + xp.stack([-reach, reach])
            )
            low, high = xp.where(
                box.tails.where[at, 0], xp.clip(ends, low, high), xp.stack([low, high])
            )
        steps = np.linspace(0, 1, _ACROSS, dtype=best.dtype)
        across = xp.where(is_log, low * (high / low) ** steps, low * (1 - steps) + high * steps)
    near = xp.concatenate([near, best + error * _ERRORS.astype(best.dtype)])
    if box.cell is not None:
        whole = box.cell[at, 0] > 0
        adjacent = best + (np.arange(len(near)) - len(near) // 2).astype(best.dtype)
        is_wide = xp.abs(near - best).max() > len(near)
        near = xp.where(whole, xp.where(is_wide, xp.round(near), adjacent), near)
        across = xp.where(whole, xp.round(across), across)
    values = xp.concatenate([best[None], near, across, rivals])
    values = xp.sort(xp.clip(values, box.lower[at, 0], box.upper[at, 0])).astype(best.dtype)
    return values if is_traced(values) else np.unique(values)


def _checked_values(problem: Problem, slot: Slot, at: int, values: Unchecked) -> Array:
    if slot.choice is not None:
        values = [slot.choice.index("values", option) for option in values]
    held, box = numbers("values", values), problem.space.box
    if held.ndim != 1 or not held.size:
        raise ValueError(f"values has shape {held.shape}: it must be a list of one number or more.")
    held, low, high = held.astype(problem.layout.dtype), box.lower[at, 0], box.upper[at, 0]
    if not is_traced((held, low, high)):
        slack = 2 * np.finfo(held.dtype).eps * np.abs(held)
        whole = box.cell is not None and box.cell[at, 0] > 0
        bad = ~((low <= held + slack) & (held - slack <= high)) | (whole & (np.floor(held) != held))
        if bad.any():
            raise ValueError(
                f"values holds {held[bad.argmax()]}: each must be within the variable's bounds, "
                f"({low}, {high}), and whole for an integer."
            )
    return namespace(held, low, high).clip(held, low, high)
