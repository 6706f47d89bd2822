"""The map from the unit box, [-1/2, 1/2]^n, to the user's variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from gdsjax._arrays import clipped, is_traced, namespace
from gdsjax._types import Array, PyTree

OPEN_REACH = 1e15  # how far an open side goes, in multiples of max(|x0|, 1)
_USUAL_REACH = 2.0  # before the two sinh, which make it 19 times the scale


class Tails(NamedTuple):
    """Variables with an open side are `centre + scale * sinh(sinh(v))`, for `v` in a box.

    That is linear near the centre, so half of all points lie within 30 scales of it, and the
    rest spread over the orders of magnitude with an even relative precision.
    """

    where: Array
    centre: Array
    scale: Array


class Box(NamedTuple):
    """Arrays of shape `(n, 1)`. A kind of variable that is absent is `None`, and costs nothing."""

    lower: Array
    upper: Array
    middle: Array
    half: Array  # half the width, since the whole may overflow
    log: Array | None = None
    tails: Tails | None = None
    logistic: Array | None = None  # open variables under the paper's map (Remark 1)
    cell: Array | None = None  # the share of the unit box that one integer takes; 0 for reals
    unordered: Array | None = None  # integers that stand for options with no order
    periodic: Array | None = None  # reals whose two ends are one point

    def place(self, unit: Array) -> Array:
        """Map `unit`, whose first axis runs over the variables, to the user's coordinates."""
        box = jax.tree.map(lambda a: a.reshape(a.shape[:1] + (1,) * (unit.ndim - 1)), self)
        xp = namespace(box, unit)
        # XLA would turn `half * (2 * unit)` into `(2 * half) * unit`, which can overflow.
        x = linear = box.middle + box.half * (unit + unit)
        if box.tails is not None:
            where, centre, scale = box.tails
            x = xp.where(where, centre + scale * _sinh(_sinh(linear)), x)
        if box.logistic is not None:
            inside = xp.clip(2 * unit, *np.array([-1, 1], unit.dtype) * _below_one(unit.dtype))
            x = xp.where(box.logistic, _from_logit(2 * xp.arctanh(inside), box), x)
        if box.log is not None:
            x = xp.where(box.log, xp.exp(x), x)
        if box.cell is not None:
            x = xp.where(box.cell > 0, xp.floor(x + 0.5), x)
        return clipped(x, box.lower, box.upper)

    def unit(self, x: Array) -> Array:
        """Map points in columns to the unit box, which undoes `place`."""
        xp = namespace(self, x)
        with np.errstate(all="ignore"):
            line = x if self.log is None else xp.where(self.log, xp.log(x), x)
            if self.tails is not None:
                where, centre, scale = self.tails
                line = xp.where(where, xp.arcsinh(xp.arcsinh((line - centre) / scale)), line)
            unit = xp.where(self.half > 0, (0.5 * line - 0.5 * self.middle) / self.half, 0)
        return xp.clip(unit, -0.5, 0.5)

    def usual(self) -> tuple[Array, Array] | None:
        """Return the part of the unit box in which any open variables have ordinary sizes."""
        if self.tails is None:
            return None
        xp, is_open = namespace(self), self.tails.where
        ends = (
            xp.clip((end - self.middle) / xp.where(is_open, 2 * self.half, 1), -0.5, 0.5)
            for end in (-_USUAL_REACH, _USUAL_REACH)
        )
        return xp.where(is_open, next(ends), -0.5), xp.where(is_open, next(ends), 0.5)

    def in_unit_terms(self, gradients: Array, unit: Array) -> Array:
        """Convert gradients at the columns of `unit` from the user's terms to the unit box's."""
        rate, linear = self.half, self.middle + self.half * (unit + unit)
        if self.tails is not None:
            stretch = self.tails.scale * jnp.cosh(_sinh(linear)) * jnp.cosh(linear)
            rate = jnp.where(self.tails.where, rate * stretch, rate)
        if self.log is not None:
            rate = jnp.where(self.log, rate * self.place(unit), rate)
        return 2 * (gradients * rate)

    def span(self, x: Array) -> Array:
        """Return how far each variable would move across the unit box, at its rate at `x`."""
        xp = namespace(self, x)
        rate = xp.ones_like(x)
        if self.tails is not None:
            where, centre, scale = (part[:, 0] for part in self.tails)
            rate = xp.where(where, xp.abs(x - centre) + scale, rate)
        if self.log is not None:
            rate = xp.where(self.log[:, 0], x, rate)
        return 2 * self.half[:, 0] * rate


def _sinh(v: Array) -> Array:
    """Compute sinh through `expm1`, which is as precise as `jnp.sinh` at half the cost."""
    xp = namespace(v)
    grown = xp.expm1(xp.abs(v))
    return xp.copysign(0.5 * (grown + grown / (grown + 1)), v)


def _below_one(dtype: DTypeLike) -> PyTree:
    return 1 - np.finfo(dtype).epsneg


def _from_logit(logit: Array, box: Box) -> Array:
    xp, largest = namespace(logit), np.finfo(logit.dtype).max
    one_sided = xp.where(box.lower > -largest, box.lower + xp.exp(logit), logit)
    return xp.where(box.upper < largest, box.upper - xp.exp(logit), one_sided)


class _Line(NamedTuple):
    """The interval on which each variable is searched evenly, and the start within it."""

    low: Array
    high: Array
    start: Array


def make_box(
    lower: Array,
    upper: Array,
    x0: Array | None,
    log: np.ndarray,
    integer: np.ndarray,
    logistic: bool,
) -> tuple[Box, PyTree]:
    """Build the box for vectors of valid bounds, and find where any `x0` lies in the unit box."""
    xp = namespace(lower, upper, x0)
    largest = np.finfo(lower.dtype).max
    line = _Line(lower, upper, xp.clip(log.astype(lower.dtype), lower, upper) if x0 is None else x0)
    if log.any():
        line = _Line(*(xp.where(log, xp.log(v), v) for v in line))
    margin = 0.5 * integer.astype(lower.dtype)  # gives the end values their full share
    line = _Line(line.low - margin, line.high + margin, line.start)

    is_open = xp.isinf(line.low) | xp.isinf(line.high)
    may_be_open = is_traced((lower, upper)) or np.isinf([lower, upper]).any()
    tails = None
    if may_be_open:
        opened, tails = _logistic(line) if logistic else _heavy_tails(line, is_open, log, integer)
        line = _Line(*(xp.where(is_open, a, b) for a, b in zip(opened, line, strict=True)))

    middle, half = 0.5 * line.low + 0.5 * line.high, 0.5 * line.high - 0.5 * line.low
    cell = 0.5 / (half if tails is None else xp.where(is_open, tails.scale * half, half))
    box = Box(
        lower=xp.maximum(lower, -largest),
        upper=xp.minimum(upper, largest),
        middle=middle,
        half=half,
        log=log if log.any() else None,
        tails=tails,
        logistic=is_open if may_be_open and logistic else None,
        cell=xp.where(integer, cell, 0) if integer.any() else None,
    )
    unit = xp.clip(xp.where(half > 0, (0.5 * line.start - 0.5 * middle) / half, 0), -0.5, 0.5)
    return jax.tree.map(lambda a: a[:, None], box), (None if x0 is None else unit)


def _heavy_tails(line: _Line, is_open: Array, log: Array, integer: Array) -> tuple[_Line, Tails]:
    xp = namespace(line)
    limit = np.finfo(line.low.dtype).max / 4
    scale = xp.where((line.start == 0) | log, 1, xp.abs(line.start))
    scale = xp.where(integer, xp.maximum(scale, 1), scale)
    reach = xp.where(log, np.log(limit) / 2, OPEN_REACH * xp.maximum(1 / scale, 1))

    def end(side: Array) -> Array:
        distance = xp.where(xp.isinf(side), xp.sign(side) * reach, (side - line.start) / scale)
        return xp.arcsinh(xp.arcsinh(xp.clip(distance, -limit, limit)))

    return _Line(end(line.low), end(line.high), 0 * scale), Tails(is_open, line.start, scale)


def opened(box: Box, where: np.ndarray, centre: np.ndarray) -> Box:
    """Search some real variables as open ones are around `centre`, but within their bounds."""
    largest, none = np.finfo(centre.dtype).max, np.zeros_like(where)
    low, high = (np.where(abs(side) < largest, side, side * np.inf) for side in box[:2])
    line, tails = _heavy_tails(_Line(low, high, centre), where, none, none)
    new = (line.low / 2 + line.high / 2, line.high / 2 - line.low / 2, tails)
    old = (box.middle, box.half, box.tails or tails._replace(where=none))
    middle, half, tails = jax.tree.map(lambda a, b: np.where(where, a, b).astype(b.dtype), new, old)
    return box._replace(middle=middle, half=half, tails=tails)


def _logistic(line: _Line) -> tuple[_Line, None]:
    xp = namespace(line)
    gap = xp.where(xp.isinf(line.high), line.start - line.low, line.high - line.start)
    logit = xp.where(xp.isinf(gap), line.start, xp.log(gap))
    one = xp.ones_like(gap)
    return _Line(-one, one, xp.tanh(logit / 2)), None
