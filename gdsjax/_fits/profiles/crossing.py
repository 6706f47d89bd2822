"""Where a profile crosses a level, and how well its values tell that."""

from typing import NamedTuple

import numpy as np

from gdsjax._arrays import namespace
from gdsjax._types import Array, Flag, PyTree

_LEAST_GAP = 0.25  # of the step that is crossed; a nearer third point would magnify rounding
_LEAST_LOG = 1e-3  # of a step; farther from the bound the logarithm only adds rounding
_MARGIN = 2  # by which the logarithm must do better, since an error may be small by chance


class Crossing(NamedTuple):
    value: PyTree
    error: Array  # an estimate
    is_last: Flag  # the profile ends below the level


def crossing(
    values: Array, heights: Array, level: Array, best: Array, limit: Array, whole: bool
) -> Crossing:
    """Find where `heights`, the roots of the rise, first come down to `level`.

    The `values` run from the bound `limit` towards `best`. For a parabola they are straight in the
    height. A likelihood often diverges at a bound, and then the log of the distance is straighter.
    """
    xp = namespace(values, heights, level, best, limit)
    inside = heights <= level
    at = inside.argmax()
    before = xp.maximum(at - 1, 0)
    inner, step = values[at], values[before] - values[at]
    if whole:
        return Crossing(inner, xp.maximum(xp.abs(step) - 1, 0), False)
    with np.errstate(all="ignore"):
        # With a sign, the root goes smoothly through the minimum.
        heights = xp.where((values - best) * xp.sign(step) < 0, -heights, heights)
        low, high = heights[at], heights[before]
        across, wanted = (heights - low) / (high - low), (level - low) / (high - low)
        share, error = _interpolated((values - inner) / step, across, wanted)
        moved, error = step * share, xp.abs(step) * error

        room = xp.asarray(limit).astype(values.dtype) - inner
        logs = xp.log1p((inner - values) / room)
        share, log_error = _interpolated(logs / logs[before], across, wanted)
        log_moved = -room * xp.expm1(logs[before] * share)
        log_error = _MARGIN * xp.abs((room - log_moved) * logs[before] * log_error)
        is_better = (log_error < error) & (logs[before] < -_LEAST_LOG)
        moved, error = xp.where(is_better, log_moved, moved), xp.where(is_better, log_error, error)

        is_between = (at > 0) & xp.isfinite(high)
        value = xp.where(inside.any(), inner + xp.where(is_between, moved, 0), np.nan)[()]
    return Crossing(value, xp.where(is_between, error, xp.abs(step)), inside[0])


def crossing_in_logs(
    values: Array, heights: Array, level: Array, best: Array, limit: Array
) -> Crossing:
    """Find the crossing of a variable that is searched on a logarithmic scale."""
    xp = namespace(values, heights, level, best, limit)
    with np.errstate(all="ignore"):
        end = crossing(xp.log(values), heights, level, xp.log(best), xp.log(limit), False)
        value = xp.where(end.is_last, values[0], xp.exp(end.value))[()]
        return Crossing(value, value * xp.expm1(end.error), end.is_last)


def _interpolated(ys: Array, xs: Array, x: Array) -> tuple[Array, Array]:
    """Interpolate at `x`, between the points (0, 0) and (1, 1), with one more on each side.

    Return the cubic's value, and as its error how far the two quadratics within it stray.
    """
    xp = namespace(ys, xs, x)

    def bend(gaps: Array, is_monotonic: Array) -> tuple[Array, Array, Array]:
        """Return what the nearest point on one side adds to the straight line."""
        third = xp.where(gaps >= _LEAST_GAP, gaps, np.inf).argmin()
        t = xs[third]
        added = (ys[third] - t) / (t * (t - 1)) * x * (x - 1)
        known = (gaps[third] >= _LEAST_GAP) & is_monotonic[third] & xp.isfinite(added)
        return xp.where(known, added, 0), t, known

    within, t_in, has_in = bend(-ys, xs < 0)
    beyond, t_out, has_out = bend(ys - 1, xs > 1)
    weight = xp.where(has_in & has_out, (x - t_in) / (t_out - t_in), has_out.astype(x.dtype))
    error = xp.where(has_in | has_out, xp.abs(beyond - within), xp.minimum(x, 1 - x))
    error = xp.where(has_in & has_out, error * xp.maximum(weight, 1 - weight), error)
    return xp.clip(x + within + weight * (beyond - within), 0, 1), error
