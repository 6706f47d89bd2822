"""One execution of sequential quadratic programming, in one lane.

The Hessian of the Lagrangian begins in every iteration from its measured diagonal, which recent
steps then correct by Powell's damped BFGS update. A step stays within a radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from gdsjax._arrays import length
from gdsjax._methods.base import HALF_WIDTH, Context, choose
from gdsjax._methods.periodic import wrapped
from gdsjax._methods.sqp import subproblem
from gdsjax._types import Array, Flag, PyTree

LINE = (1.0, 0.5, 0.2, 0.04)  # shares of the step. The axes' points lie around the first

FIRST_RADIUS, GROWTH = 0.3, 2.0
BOLD_ITERATIONS = 6.0  # the radius is at most this over the age
LEAST_CURVATURE = 0.01  # in lengths of the objective's gradient
MOST_PAIRS = 24
DAMPING = 0.2  # the least share of its curvature that the Hessian keeps along a step
CORRECTABLE = 0.1  # a violation of this share of the step is mended by the next
STRAYING = 0.3  # a violation that grows to this share of the step shortens the next
WIDENING, WIDEST = 25.0, 3e-3  # of the spacing
_LOOSEST_RADIUS = 30.0  # in steps, since the quadratic program is precise to a share of it
PATIENCE = 15  # iterations without progress
_ITERATIONS_PER_VARIABLE, _LEAST_ITERATIONS = 6, 60
_NEARER = 0.9
_MARGIN = 1.5  # of the weights over the multipliers
_MOST_LINGERING = 200.0  # of an earlier weight, in lengths of the objective's gradient
_FINEST_GAIN = 1e-10  # of the objective
_ROUNDINGS = 16


class LocalModel(NamedTuple):
    """The objective and then the constraints, in rows."""

    values: Array
    gradients: Array
    curvatures: Array  # along each axis


def movable(context: Context) -> Array:
    """Return which variables a descent may move. Integers stay as they are."""
    real = context.width[:, 0] > 0
    return real if context.cell is None else real & (context.cell[:, 0] == 0)


def finest_spacing(dtype: DTypeLike) -> float:
    """Return the spacing that balances rounding against the bias of a central difference."""
    return float(jnp.finfo(dtype).eps) ** (1 / 3) / 2


def _offsets(centre: Array, spacing: Array) -> Array:
    """Return the offsets of the differences, as `(2, n)`.

    Near a bound both lie on the inner side.
    """
    inwards = jnp.where(centre > 0, -spacing, spacing)
    cramped = jnp.abs(centre) + spacing > HALF_WIDTH
    return jnp.stack([inwards, jnp.where(cramped, 2 * inwards, -inwards)])


def stencil_points(base: Array, step: Array, centre: Array, spacing: Array) -> Array:
    """Return the points of an iteration, as `(n, rows)`. `centre` is the end of the step.

    As in a poll, there are four points along the last step and two along each axis.
    """
    line = base[:, None] + step[:, None] * jnp.asarray(LINE[1:], base.dtype)[None]
    axes = (centre[:, None] + jnp.diag(offset) for offset in _offsets(centre, spacing))
    return jnp.concatenate([centre[:, None], line, *axes], 1)


def _local_model(table: Array, centre: Array, spacing: Array, context: Context) -> LocalModel:
    """Estimate derivatives from the values at `points`, given as `(1 + m, rows)`.

    One side serves if the other has no value.
    """
    first, second = _offsets(centre, spacing)[:, None]
    near, far = jnp.split(table[:, len(LINE) :] - table[:, :1], 2, 1)
    near, far = near / first, far / second
    bend = (far - near) / (second - first)
    both = jnp.isfinite(bend)
    gradients = jnp.where(both, near - bend * first, jnp.where(jnp.isfinite(near), near, far))
    counts = movable(context)[None] & jnp.isfinite(gradients)
    return LocalModel(
        table[:, 0], jnp.where(counts, gradients, 0), jnp.where(counts & both, 2 * bend, 0)
    )


class SQPLimits(NamedTuple):
    lower: Array
    upper: Array
    tol: Array

    def excess(self, constraints: Array) -> Array:
        """Return how far the constraints, along the last axis, pass their limits."""
        lower, upper = (jnp.broadcast_to(limit, constraints.shape) for limit in self[:2])
        return jnp.abs(constraints - jnp.clip(constraints, lower, upper))

    def hold(self, constraints: Array) -> Flag:
        return (self.excess(constraints) <= self.tol).all()


class SQPDescent(NamedTuple):
    base: Array
    here: LocalModel  # at the base
    step: Array
    sure: Array  # the end of the step will be accepted, as it has been tried or is the start
    radius: Array
    spacing: Array  # of the differences
    multipliers: Array  # positive where the upper limit binds
    weights: Array  # of each violation in the merit
    steps: Array  # (pairs, n): the last ones, oldest first
    changes: Array  # of the Lagrangian's gradient over them
    age: Array
    nearest: Array  # the least distance from the limits so far
    idle: Array  # iterations since the last progress
    converged: Array

    @staticmethod
    def at(point: Array, m: int) -> "SQPDescent":
        n, dtype = len(point), point.dtype
        rows, pairs = jnp.zeros((1 + m, n), dtype), jnp.zeros((min(n + 2, MOST_PAIRS), n), dtype)
        return SQPDescent(
            base=point,
            here=LocalModel(jnp.full(1 + m, jnp.inf, dtype), rows, rows),
            step=jnp.zeros_like(point),
            sure=jnp.bool_(True),
            radius=jnp.asarray(FIRST_RADIUS, dtype),
            spacing=jnp.asarray(finest_spacing(dtype), dtype),
            multipliers=rows[1:, 0],
            weights=rows[1:, 0],
            steps=pairs,
            changes=pairs,
            age=jnp.int32(0),
            nearest=jnp.asarray(jnp.inf, dtype),
            idle=jnp.int32(0),
            converged=jnp.bool_(False),
        )

    @property
    def over(self) -> Array:
        spent = self.age > _ITERATIONS_PER_VARIABLE * len(self.base) + _LEAST_ITERATIONS
        collapsed = self.radius < _ROUNDINGS * float(jnp.finfo(self.base.dtype).eps)
        undefined = ~jnp.isfinite(self.here.values).all()
        return self.converged | spent | collapsed | undefined | (self.idle > PATIENCE)

    @property
    def eps(self) -> Array:
        """Return the precision of the functions that the spacing suits."""
        return (2 * self.spacing) ** 3

    @property
    def next_spacing(self) -> Array:
        """Choose the spacing of the next descent's points.

        A descent may have failed since the functions have fewer digits than the floats.
        """
        wider, finest = WIDENING * self.spacing, finest_spacing(self.spacing.dtype)
        return jnp.where(self.converged, self.spacing, jnp.where(wider < WIDEST, wider, finest))

    def centre(self, context: Context) -> Array:
        end = wrapped(self.base + self.step, context.periodic)
        return jnp.clip(end, -HALF_WIDTH, HALF_WIDTH)


def advanced(old: SQPDescent, table: Array, limits: SQPLimits, context: Context) -> SQPDescent:
    """Accept the step and aim again, or fall back along it. `table` is the stencil's values."""
    eps, centre = old.eps, old.centre(context)
    there, reach = _local_model(table, centre, old.spacing, context), jnp.abs(old.step).max()
    line = jnp.concatenate([old.here.values[None], table[:, : len(LINE)].T])
    merits = line[:, 0] + limits.excess(line[:, 1:]) @ old.weights
    merits = jnp.where(jnp.isnan(merits), jnp.inf, merits)

    # Along a curved limit a good step can raise the merit (the Maratos effect).
    rise = there.values - old.here.values
    sizes = jnp.minimum(_lengths(there.gradients[1:]), _lengths(old.here.gradients[1:]))
    distance = (limits.excess(there.values[1:]) / sizes).max()
    mendable = (rise[0] + rise[1:] @ old.multipliers < 0) & (distance < CORRECTABLE * reach)
    accepted = old.sure | (merits[1] < merits[0]) | mendable

    change = there.gradients - old.here.gradients
    usable = (old.age > 0) & (reach > eps**0.5) & jnp.isfinite(there.values).all()
    pair = (old.step, change[0] + old.multipliers @ change[1:])
    newest: list[Array] = [
        jnp.concatenate([a[1:], v[None]])
        for a, v in zip((old.steps, old.changes), pair, strict=True)
    ]
    steps, changes = choose(usable & accepted, newest, [old.steps, old.changes])

    best = merits[2:].argmin()
    share = jnp.asarray(LINE[1:], table.dtype)[best]
    falls_back = ~accepted & (merits[2:].min() < merits[0])
    kept = jnp.minimum(old.radius, _LOOSEST_RADIUS * reach)
    radius = jnp.where(old.sure, old.radius, jnp.clip(kept, GROWTH * reach, 1))
    # The weights change from step to step, so long steps could go in circles.
    before = (limits.excess(old.here.values[1:]) / sizes).max()
    radius = jnp.where((distance > jnp.maximum(before, STRAYING * reach)), reach / GROWTH, radius)
    radius = jnp.minimum(radius, BOLD_ITERATIONS / (old.age + 1).astype(table.dtype))
    radius = jnp.where(accepted, radius, reach * jnp.where(falls_back, share, LINE[-1]))
    base, here = choose(accepted, (centre, there), (old.base, old.here))
    progress = merits[0] - merits[1:].min() > eps**0.5 * jnp.abs(merits[1:].min())
    progress &= (distance < _NEARER * old.nearest) | (distance < CORRECTABLE * reach)
    moved = old._replace(
        base=base,
        here=here,
        sure=falls_back,
        radius=radius,
        steps=steps,
        changes=changes,
        age=old.age + 1,
        nearest=jnp.fmin(old.nearest, distance),
        idle=jnp.where(progress, 0, old.idle + 1),
    )
    aimed = _aimed(moved._replace(sure=jnp.bool_(False)), limits, context)
    return choose(falls_back, moved._replace(step=share * old.step), aimed)


def _lengths(rows: Array) -> Array:
    lengths = length(rows, -1)
    return jnp.where(lengths > 0, lengths, 1)


def _hessian(descent: SQPDescent, scale: Array) -> Array:
    """Estimate the Hessian of the Lagrangian, in units of `scale`."""
    curvatures = descent.here.curvatures
    diagonal = jnp.abs(curvatures[0] + descent.multipliers @ curvatures[1:]) / scale

    def corrected(hessian: jax.Array, pair: PyTree) -> tuple[jax.Array, None]:
        step, change = (vector / _lengths(pair[0]) for vector in pair)
        expected = hessian @ step
        bend, found = step @ expected, step @ change
        blend = jnp.where(found < DAMPING * bend, (1 - DAMPING) * bend / (bend - found), 1)
        change = blend * change + (1 - blend) * expected
        update = jnp.outer(change, change / (step @ change)) - jnp.outer(expected, expected / bend)
        return jnp.where((bend > 0) & jnp.isfinite(update).all(), hessian + update, hessian), None

    first = jnp.diag(jnp.maximum(diagonal, LEAST_CURVATURE))
    return lax.scan(corrected, first, (descent.steps, descent.changes / scale))[0]


def _aimed(descent: SQPDescent, limits: SQPLimits, context: Context) -> SQPDescent:
    """Set the next step by the quadratic program, which is solved in units of the radius."""
    (values, gradients, _), base, radius = descent.here, descent.base, descent.radius
    eps, m = descent.eps, len(limits.tol)
    scale, sizes = _lengths(gradients[0]), _lengths(gradients[1:])
    normals, reach = gradients[1:] / sizes[:, None], len(base) ** 0.5
    # Rounding must not put the end of the step outside a limit whose tolerance is finer.
    inset = jnp.clip(eps * sizes - limits.tol, 0, (limits.upper - limits.lower) / 2)
    sides = []
    for sign, limit in ((-1, limits.lower), (1, limits.upper)):
        room = (sign * (limit - values[1:]) - inset) / sizes / radius
        # A limit beyond the radius cannot bind, and one that is far crossed only gives a direction.
        room = jnp.where((room > reach) | ~normals.any(1), jnp.inf, jnp.maximum(room, -2 * reach))
        inside = jnp.minimum((HALF_WIDTH - sign * base) / radius, 1)
        if context.periodic is not None:
            inside = jnp.where(context.periodic[:, 0], 1, inside)
        sides.append(sign * jnp.concatenate([room, inside]))
    hessian = radius * _hessian(descent, scale)
    step, forces = subproblem.solved(hessian, gradients[0] / scale, normals, *sides)
    step = jnp.where(movable(context), jnp.clip(step, sides[0][m:], sides[1][m:]), 0)

    # Multipliers at the price say only that the limits cannot yet be met, and are no curvature.
    found, crossed = forces[:m] * scale / sizes, (jnp.abs(forces[:m]) > subproblem.PRICE / 2).any()
    wanted = _MARGIN * jnp.abs(found)
    lingering = jnp.minimum(descent.weights, _MOST_LINGERING * scale / sizes)
    weights = jnp.maximum(wanted, (lingering + wanted) / 2)
    gain = jnp.abs(gradients[0] @ step) * radius + jnp.abs(found) @ limits.excess(values[1:])
    finest = jnp.maximum(_FINEST_GAIN, _ROUNDINGS * eps)
    still = (gain <= finest * jnp.abs(values[0])) | (radius * jnp.abs(step).max() < finest)
    inner = jnp.abs(step).max() < 1 / 2  # or else it is only the radius that has collapsed
    return descent._replace(
        step=radius * step,
        multipliers=jnp.where(crossed, 0, found),
        weights=weights,
        converged=still & inner & limits.hold(values[1:]) & gradients[0].any(),
    )
