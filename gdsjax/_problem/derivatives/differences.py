"""Derivatives by central differences: for a black box, and where JAX's are not finite.

Such a derivative is unknown, and not zero. At a dose of 0 the chain rule gives `dose ** n` a
derivative of 0 * inf, and forward mode spreads that NaN to every other variable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import length, namespace, repeat_while
from gdsjax._problem.variables.unit_box import Box
from gdsjax._types import Array, Count, Flag

RUNG_RATIO = 3.7  # not a whole number, or rounded inputs could agree by chance
MOST_RUNGS = 29
STEPPED = 1 / 3  # an error above this, in a function that is flat close by, means that it steps
_LEAST_SIZE = 1e-2  # of the range, for a variable near zero
_GOOD_ERROR, _FAIR_ERROR = 1e-7, 1e-2
_WORSENING = 10  # past a fair error, the ladder ends where it is so many times worse
_ROUNDINGS = 10

Measure = Callable[[Array], Array]
"""From points as `(n, count)` to values as `(outputs, count)`."""

_LEAST_SCALE = 1e-2  # of a variable's range, for one that is near zero


class BoundedPoint(NamedTuple):
    """A point and its environment, with an entry for each searched variable."""

    x: Array
    lower: Array
    upper: Array
    span: Array  # see `Box.span`
    size: Array  # the variable's own unit, in which derivatives cannot overflow
    integer: Array
    periodic: Array | None = None  # see `Box.periodic`

    @staticmethod
    def at(x: Array, box: Box) -> "BoundedPoint":
        xp = namespace(x, box)
        span = xp.minimum(box.span(x), np.finfo(x.dtype).max)
        size = xp.where(span > 0, xp.clip(xp.abs(x), _LEAST_SIZE * span, span), 1)
        integer = np.zeros(len(x), bool) if box.cell is None else box.cell[:, 0] > 0
        return BoundedPoint(x, box.lower[:, 0], box.upper[:, 0], span, size, integer, box.periodic)

    @property
    def movable(self) -> Array:
        return ~self.integer & (self.span > 0)

    @property
    def longest_step(self) -> Array:
        return namespace(self).minimum(self.upper / 4 - self.lower / 4, self.span / 4)

    def inwards(self, step: Array) -> Array:
        """Point `step` away from the nearer bound."""
        return namespace(self, step).where(self.x - self.lower < self.upper - self.x, step, -step)


class Jacobian(NamedTuple):
    columns: Array  # (outputs, n): the derivative by each variable, times its `BoundedPoint.size`
    errors: Array  # of each column, as a share of its length


class _Rung(NamedTuple):
    step: Array
    columns: Array
    bend: Array  # how far the slopes on the two sides differ, as a share of their mean
    ratio: Array  # of the next step to this one
    going: Array


class _Ladder(NamedTuple):
    """It grows at its two ends in turn."""

    due: _Rung
    waiting: _Rung
    best: Jacobian
    flat: Array  # some step changed nothing
    rungs: Count
    calls: Count


def differences(
    measure: Measure,
    site: BoundedPoint,
    values: Array,
    wanted: Array,
    eps: float,
    most_calls: float = np.inf,
) -> Jacobian:
    """Find the `wanted` columns from points inside the bounds.

    Too short a step sees rounding or noise, and too long a one sees curvature. Neither is known,
    so each variable's steps spread up and down a ladder until two neighbouring rungs agree. How
    well they do is the column's error. It runs on NumPy, or under a transformation on JAX.

    `values` are those at the site, and `eps` is the precision that they are known to have at best.
    """
    xp = namespace(site, values, wanted)
    good = max(_GOOD_ERROR, _ROUNDINGS * eps ** (2 / 3))
    shortest = _ROUNDINGS * float(np.finfo(site.x.dtype).eps) * xp.abs(site.x)

    def is_open(ladder: _Ladder, end: _Rung) -> Array:
        step = end.step * end.ratio
        return (
            end.going & (ladder.best.errors > good) & (shortest < step) & (step < site.longest_step)
        )

    def going(ladder: _Ladder) -> Flag:
        due, waiting = is_open(ladder, ladder.due), is_open(ladder, ladder.waiting)
        affordable = most_calls == np.inf or ladder.calls + 2 * due.sum() <= most_calls
        return (due | waiting).any() & (ladder.rungs < MOST_RUNGS) & affordable

    def climb(ladder: _Ladder) -> _Ladder:
        last, best, active = ladder.due, ladder.best, is_open(ladder, ladder.due)
        step = last.step * last.ratio
        columns, bend = _slopes(measure, site, values, step, active)
        mean = columns / 2 + last.columns / 2
        gap = length(columns - last.columns) / length(mean)
        errors = xp.maximum(gap, xp.fmin(bend, last.bend) ** 2)
        better = active & (errors < best.errors)
        worsening = (best.errors < _FAIR_ERROR) & ~(errors < _WORSENING * best.errors)
        return _Ladder(
            ladder.waiting,
            _Rung(step, columns, bend, last.ratio, active & ~worsening),
            Jacobian(
                xp.where(better[None], mean, best.columns), xp.where(better, errors, best.errors)
            ),
            ladder.flat | (active & (columns == 0).all(0)),
            ladder.rungs + 1,
            ladder.calls + 2 * active.sum(dtype=np.int32),
        )

    step = xp.minimum(eps ** (1 / 3) * site.size, site.longest_step / RUNG_RATIO**2)
    step = xp.minimum(xp.maximum(step, RUNG_RATIO * shortest), site.longest_step)
    columns, bend = _slopes(measure, site, values, step, wanted)
    up, down = (
        _Rung(step, columns, bend, site.x.dtype.type(ratio), wanted)
        for ratio in (RUNG_RATIO, 1 / RUNG_RATIO)
    )
    first = Jacobian(columns, xp.full_like(bend, np.inf))
    calls = 2 * wanted.sum(dtype=np.int32)
    ladder = repeat_while(
        going, climb, _Ladder(up, down, first, (columns == 0).all(0), np.int32(1), calls)
    )
    columns, errors = ladder.best
    errors = xp.where(ladder.rungs > 1, errors, bend)  # a lone rung can only compare its two sides
    errors = xp.where((columns == 0).all(0), 0, errors)
    stepped = wanted & ladder.flat & (errors > STEPPED)
    return Jacobian(xp.where(stepped[None], np.nan, columns), errors)


def _slopes(
    measure: Measure, site: BoundedPoint, values: Array, step: Array, active: Array
) -> tuple[Array, Array]:
    """Return the columns, and how far their two sides differ, as a share of their length."""
    columns, gaps = slopes(measure, site, values, step, active)
    return columns, length(gaps) / length(columns)


def slopes(
    measure: Measure, site: BoundedPoint, values: Array, step: Array, active: Array
) -> tuple[Array, Array]:
    """Return the columns to second order, and the gaps between their two sides.

    Near a bound both points lie on one side.
    """
    xp, x = namespace(site, values, step, active), site.x
    inwards = site.inwards(step)
    cramped = (x - step < site.lower) | (x + step > site.upper)
    ends = xp.stack([x + inwards, x + xp.where(cramped, 2 * inwards, -inwards)])
    ends = xp.where(active[None], ends, x[None])
    points = xp.where(np.eye(len(x), dtype=bool)[:, None], ends[None], x[:, None, None])
    rises = _where_active(measure, points, values, active) - values[:, None, None]
    runs = xp.where(
        active[None], (ends - x[None]) / site.size[None], np.array([[1], [-1]], x.dtype)
    )
    (near, far), (first, second) = xp.moveaxis(rises / runs[None], 1, 0), runs[:, None]
    columns = near * (second / (second - first)) - far * (first / (second - first))
    return columns, near - far


def _where_active(measure: Measure, points: Array, values: Array, active: Array) -> Array:
    """Evaluate the `active` variables' points, of shape `(n, 2, n)`.

    The others get the site's values.
    """
    n, xp = len(points), namespace(points, values, active)
    same = xp.broadcast_to(values[:, None, None], (len(values), 2, n))
    if xp is not np:
        return xp.where(
            active[None, None], measure(points.reshape(n, -1)).reshape(same.shape), same
        )
    found = same.copy()
    if active.any():
        measured = jax.device_get(measure(points[..., active].reshape(n, -1)))
        found[..., active] = measured.reshape(len(values), 2, -1)
    return found


def central_sides(box: Box, points: Array) -> tuple[Array, Array]:
    """Return where each variable stands for a central difference, within the bounds."""
    eps = float(jnp.finfo(points.dtype).eps)
    span, size = jax.vmap(box.span, 1, 1)(points), jnp.abs(points)
    # The cube root of epsilon balances the rounding and the bias.
    step = jnp.maximum(eps ** (1 / 3) * jnp.clip(size, _LEAST_SCALE * span, span), eps * size)
    return jnp.maximum(points - step, box.lower), jnp.minimum(points + step, box.upper)


def filled(
    evaluate: Callable[[Array], Array],
    points: Array,
    sides: tuple[Array, Array],
    values: Array,
    derivatives: Array,
) -> tuple[Array, Array]:
    """Return the derivatives with their unknown entries filled in, and which values had any.

    `derivatives` is `(n, count)`. Either `points` is too and has one value for each column, or it
    is `(n, 1)` and has them all. Each variable with an unknown entry takes two evaluations.
    """
    unknown: Array = ~jnp.isfinite(derivatives) & jnp.isfinite(values)[None]
    variables = jnp.arange(len(points), dtype=jnp.int32)[:, None]

    def fill_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        derivatives, left = state
        wanted = left if points.shape == left.shape else left.any(1, keepdims=True)
        moved = wanted & (variables == wanted.argmax(0).astype(jnp.int32)[None])
        ends = jnp.where(moved[None], jnp.stack(sides), points[None])
        found = lax.map(evaluate, ends)
        # Where a side has no value, the point itself takes its place.
        finite = jnp.isfinite(found)
        found = jnp.where(finite, found, values[None])
        runs = jnp.where(finite, (ends - points[None]).sum(1), 0)
        quotient = (found[1] - found[0]) / (runs[1] - runs[0])
        return jnp.where(moved & left, quotient[None], derivatives), left & ~moved

    derivatives, _ = lax.while_loop(lambda state: state[1].any(), fill_one, (derivatives, unknown))
    return derivatives, unknown.any(0)
