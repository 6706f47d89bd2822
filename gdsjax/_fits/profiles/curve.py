"""What a profile returns, and its intervals."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from gdsjax._arrays import is_array, is_traced, namespace, repeat_while
from gdsjax._problem.precision import ENABLE_X64
from gdsjax._tables import Table, show
from gdsjax._types import Array, Flag, PyTree, Unchecked
from gdsjax._warnings import warn

_TOLERANCE = 0.01  # of the way from an interval's end to the minimum, or to the bound if nearer
_ROUNDINGS = 4

_LEAST_GAP = 0.25  # of the step that is crossed; a nearer third point would magnify rounding
_LEAST_LOG = 1e-3  # of a step; farther from the bound the logarithm only adds rounding
_MARGIN = 2  # by which the logarithm must do better, since an error may be small by chance

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_MOST_FREEDOM = 1e10  # here the distribution is normal
_REACH = 12  # standard deviations, beyond which the density is nothing
_STEPS = 50


class Crossing(NamedTuple):
    value: PyTree
    error: Array  # an estimate
    is_last: Flag  # the profile ends below the level


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Profile(Table):
    """The global minimum with one variable held at each of many values.

    Attributes:
        values: Where the variable was held.
        fun: The minimum at each. It is infinite where nothing was feasible.
        x: Its point at each, along a leading axis.
        minimum: The least of these and of the result's value.
        limits: The variable's bounds.
        variable: Its name.
        best: Its value at `minimum`.
    """

    values: PyTree
    fun: PyTree
    x: PyTree
    minimum: Array
    limits: tuple[Array, Array]
    variable: str = field(metadata={"static": True})
    logarithmic: bool = field(default=False, metadata={"static": True})
    whole: bool = field(default=False, metadata={"static": True})  # nothing lies between its values
    best: PyTree = None
    _unit_rise: PyTree = None  # of a fit: see its `FitDetails`
    _freedom: PyTree = None

    def interval(self, rise: Unchecked = None, *, level: Unchecked = None) -> tuple[Array, Array]:
        """Return the lowest and the highest value at which `fun` is within `rise` of the minimum.

        For the profile of a `Fit`, a confidence `level` such as 0.95 can set the rise: by the
        F-test, as in lmfit's `conf_interval`, or with `absolute_sigma` by the chi-square.
        It interpolates between the values, and warns if an end may be off by more than 1%.
        """
        if (rise is None) == (level is None):
            raise TypeError("interval needs either a rise or a level, as in interval(level=0.95).")
        if level is not None:
            rise = self._rise_at(level)
        if not is_traced(rise) and not (np.ndim(rise) == 0 and rise >= 0):
            raise ValueError(f"rise is {rise!r}: it must be one number, 0 or more.")
        if not is_array(self.values) or self.values.ndim != 1:
            raise TypeError(f"The values of {self.variable} are not one row of numbers: read .fun.")
        xp = namespace(self.values, self.fun, self.minimum, self.best, rise)
        values, funs = xp.asarray(self.values), xp.asarray(self.fun)
        best = values[funs.argmin()] if self.best is None else xp.asarray(self.best)
        with np.errstate(invalid="ignore"):
            heights = xp.sqrt(funs - xp.asarray(self.minimum))
        if self.best is not None and not self.whole:
            values, heights = xp.append(values, best), xp.append(heights, xp.zeros_like(heights[0]))
        order, height = xp.argsort(values), xp.sqrt(xp.asarray(rise, heights.dtype))
        # Closer values cannot mend rounding, so that advice must not follow.
        is_rounded = not is_traced((funs, self.minimum, rise)) and self._warn_if_rounded(rise)
        ends = []
        for step, limit in zip((1, -1), self.limits, strict=True):
            inwards = order[::step]
            if self.logarithmic and not self.whole:
                end = crossing_in_logs(values[inwards], heights[inwards], height, best, limit)
            else:
                end = crossing(values[inwards], heights[inwards], height, best, limit, self.whole)
            if not (is_rounded or is_traced((end, limit))):
                self._warn_if_unsure(end, best, limit)
            ends.append(end.value)
        return ends[0], ends[1]

    def _rise_at(self, level: Unchecked) -> Array:
        if self._unit_rise is None:
            raise ValueError(
                "level needs the profile of a Fit, since only least_squares knows what fun means. "
                "Pass a rise: for 95% it is 3.84 of a chi-square, or 1.92 of a log likelihood."
            )
        if not is_traced(level) and not (np.ndim(level) == 0 and 0 < level < 1):
            raise ValueError(f"level is {level!r}: it must be between 0 and 1, such as 0.95.")
        if np.ndim(self._freedom):
            raise TypeError("This is a batch of profiles: call interval under jax.vmap.")
        if not is_traced(self._freedom) and self._freedom < 1:
            raise ValueError(
                "The fit has no degrees of freedom, so the scatter of its residuals is unknown. "
                "Give it sigma and absolute_sigma=True, or pass a rise."
            )
        xp = namespace(level, self._unit_rise, self._freedom)
        rise = xp.asarray(self._unit_rise) * squared_quantile(level, self._freedom)
        return xp.where((self._freedom >= 1) & (level > 0) & (level < 1), rise, np.nan)[()]

    def _warn_if_rounded(self, rise: Array) -> bool:
        """Warn if `fun` is too large to show the rise, and return whether it is.

        The search picks points that were rounded down, so a wrong curve can look smooth.
        """
        funs = np.asarray(self.fun)
        with np.errstate(over="ignore"):
            narrow = funs.astype(np.float32)
        # A black box's values are kept in float64, whatever it computes in.
        dtype = narrow.dtype if not self.whole and (narrow == funs).all() else funs.dtype
        spacing = np.spacing(np.abs(np.asarray(self.minimum, dtype)))
        if not 0 < _TOLERANCE * float(rise) < spacing:
            return False
        wider = f", or {ENABLE_X64}" if funs.dtype == np.float32 else ""
        warn(
            f"The interval of {self.variable} is unsure: near {float(self.minimum):.7g}, {dtype} "
            f"rounds fun to steps of {spacing:.2g}, too coarse for a rise of {float(rise):.3g}. "
            f"Make each term of fun small at the minimum, as in a deviance{wider}."
        )
        return True

    def _warn_if_unsure(self, end: Crossing, best: Array, limit: Array) -> None:
        value = float(end.value)
        scale = min(abs(value - float(best)), abs(value - float(limit)))
        if end.is_last and not np.isclose(value, limit, 1e-6, 0):
            warn(
                f"The interval of {self.variable} goes on beyond {value:.7g}, where the "
                "profile ends. Pass wider values."
            )
        elif end.error > max(_TOLERANCE * scale, _ROUNDINGS * np.spacing(abs(end.value))):
            warn(
                f"The interval of {self.variable} ends near {value:.7g}, but the profile's values "
                f"leave that unsure by {float(end.error):.2g}. Pass closer values around it."
            )

    def _rows(self) -> dict[str, str]:
        return {
            "profile of": self.variable,
            "minimum": show(self.minimum),
            "values": show(self.values),
            "fun": show(self.fun),
        }

    def _is_concrete(self) -> bool:
        return is_array(self.fun) and not is_traced(self.fun)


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


def squared_quantile(level: Array, freedom: Array) -> Array:
    """Return the quantile of F(1, `freedom`), which for infinite `freedom` is that of a chi-square.

    With t = √freedom tan θ, the density of θ is cos θ to the power `freedom` - 1. Its tail is
    convex, so Newton's steps from 0 rise to the root.
    """
    xp = namespace(level, freedom)
    freedom = xp.clip(xp.asarray(freedom, float), 1, _MOST_FREEDOM)
    nodes, weights = (a.astype(freedom.dtype) for a in ((_NODES + 1) / 2, _WEIGHTS / 2))
    end = xp.minimum(_REACH / xp.sqrt(freedom), np.pi / 2)
    below_one = 1 - float(np.finfo(freedom.dtype).eps)

    def density(angle: Array) -> Array:
        return xp.exp((freedom - 1) / 2 * xp.log1p(-xp.minimum(xp.sin(angle) ** 2, below_one)))

    def tail(angle: Array) -> Array:
        return (end - angle) * (weights * density(angle + (end - angle) * nodes)).sum()

    wanted = xp.asarray(1 - level, freedom.dtype) * tail(0 * end)

    def step(state: PyTree) -> PyTree:
        count, angle = state
        return count + 1, angle + (tail(angle) - wanted) / density(angle)

    _, angle = repeat_while(lambda state: state[0] < _STEPS, step, (0, 0 * wanted))
    return freedom * xp.tan(angle) ** 2
