"""One execution: Levenberg-Marquardt steps within the box, with one Jacobian for each.

Linear variables are not damped. They are also solved for alone, at the start and wherever that
would rescue a step, which comes close to variable projection (Golub and Pereyra 1973).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gdsjax._methods.base import HALF_WIDTH, Context, UnitFitModel, choose
from gdsjax._methods.periodic import wrapped
from gdsjax._types import Array, PyTree

FIRST_DAMPING = 10.0
MARQUARDT_SHARE = 1e-3  # the damping is the value, for a step across the box, plus this of H's own
LINEAR_DAMPING = 1e-6  # of the others', in case a variable only seemed linear
LONGEST_STEP = 0.25  # of the box
MOST_EASING, FIRST_RAISE = 0.2, 2.0
PACE_MEMORY = 0.5
MOST_FAILURES = 10
_ROUNDINGS = 8
_NO_PROMISE = 1e-13  # of the value

_PASSES = 3
_LEAST_PIVOT = 4  # in units of the float type's epsilon


class MarquardtDescent(NamedTuple):
    point: Array  # the best of this execution, in the unit box
    value: Array  # infinite until it is measured
    gradient: Array  # J'r
    hessian: Array  # J'J
    trial: Array  # the point of the next iteration
    correcting: Array  # the trial changes only linear variables
    damping: Array
    promise: Array  # the decrease that the trial should bring
    pace: Array  # the running mean of the decrease in an iteration
    failures: Array  # trials in a row that brought none
    age: Array

    @staticmethod
    def at(point: Array) -> "MarquardtDescent":
        zero, none = jnp.zeros_like(point[0]), jnp.zeros(point.shape[1], jnp.int32)
        return MarquardtDescent(
            point=point,
            value=zero + jnp.inf,
            gradient=jnp.zeros_like(point),
            hessian=jnp.zeros((len(point), *point.shape), point.dtype),
            trial=point,
            correcting=none > 0,
            damping=zero + FIRST_DAMPING,
            promise=zero + jnp.inf,
            pace=zero,
            failures=none,
            age=none,
        )

    @property
    def stalled(self) -> Array:
        """Floats can show no further decrease."""
        eps = float(jnp.finfo(self.value.dtype).eps)
        exhausted = jnp.abs(self.promise) <= max(_NO_PROMISE, eps) * self.value
        still = (self.trial == self.point).all(0)
        eased = (self.damping < 1) | (self.failures > 1)
        return (self.age > 1) & ((exhausted & eased) | still | (self.failures > MOST_FAILURES))


def advanced(
    old: MarquardtDescent, value: Array, here: UnitFitModel, linear: Array, context: Context
) -> MarquardtDescent:
    """Accept the trial or refuse it, and aim again."""
    eps = float(jnp.finfo(value.dtype).eps)
    accepted, first = value < old.value, old.age == 0
    gain = jnp.where(accepted & ~first, old.value - value, 0)
    point, level, gradient, hessian = choose(
        accepted,
        (old.trial, value, here.gradient, here.hessian),
        (old.point, old.value, old.gradient, old.hessian),
    )

    # The minimum over the linear variables at the trial. The model is exact there.
    ridge = _ROUNDINGS * eps * diagonal(here.hessian)
    limits = (jnp.where(linear, room, 0) for room in here.room(old.trial))
    correction = bounded_step(with_diagonal(here.hessian, ridge), here.gradient, *limits)
    corrected = value - _decrease(here.gradient, here.hessian, correction)
    correcting = ~old.correcting & (first | ~accepted) & (corrected < (1 - eps**0.5) * level)

    # Nielsen's rule (1999), by how much of its promise the step has kept.
    kept = gain / old.promise
    easing = jnp.maximum(MOST_EASING, 1 - (2 * jnp.clip(kept, 0, 1) - 1) ** 3)
    raising = FIRST_RAISE ** (old.failures + 1).astype(value.dtype)
    factor = jnp.where(first | correcting, 1, jnp.where(accepted, easing, raising))
    damping = jnp.maximum(old.damping * factor, eps**2)

    sizes = diagonal(hessian)
    added = damping[None] * (jnp.abs(level)[None] + MARQUARDT_SHARE * sizes)
    added = jnp.where(linear, LINEAR_DAMPING * damping[None] * sizes, added)
    damped = with_diagonal(hessian, added + _ROUNDINGS * eps * sizes)
    step = bounded_step(damped, gradient, *_limits(point, here, linear, context))

    start, step = choose(correcting, (old.trial, correction), (point, step))
    trial = _inside(jnp.where(linear, here.moved(start, step), start + step), context)
    promise = jnp.where(correcting, level - corrected, _decrease(gradient, hessian, step))
    useful = gain > _ROUNDINGS * eps * level
    return MarquardtDescent(
        point=point,
        value=level,
        gradient=gradient,
        hessian=hessian,
        trial=jnp.where(jnp.isnan(trial), point, trial),
        correcting=correcting,
        damping=damping,
        promise=promise,
        pace=jnp.where(old.age <= 1, 0, old.pace + PACE_MEMORY * (gain - old.pace)),
        failures=jnp.where(useful | first, 0, old.failures + 1),
        age=old.age + 1,
    )


def _decrease(gradient: Array, hessian: Array, step: Array) -> Array:
    return -(step * (2 * gradient + times(hessian, step))).sum(0)


def _limits(point: Array, here: UnitFitModel, linear: Array, context: Context) -> list[Array]:
    limits: list[Array] = []
    for sign, room in zip((-1, 1), here.room(point), strict=True):
        reach = jnp.minimum(HALF_WIDTH - sign * point, LONGEST_STEP)
        if context.periodic is not None:
            reach = jnp.where(context.periodic, LONGEST_STEP, reach)
        limits.append(jnp.where(linear, room, sign * reach))
    return limits


def _inside(point: Array, context: Context) -> Array:
    return wrapped(point, context.periodic).clip(-HALF_WIDTH, HALF_WIDTH)


def solve(matrix: Array, right: Array, free: Array) -> Array:
    """Solve `matrix @ x = right` in the `free` variables, for semidefinite `(n, n, lanes)`.

    A variable that is not free, or that depends on the earlier ones, is 0. A call of LAPACK would
    cost more than this elimination, and would keep XLA from making one kernel of an iteration.
    """
    n, index = len(right), jnp.arange(len(right), dtype=jnp.int32)
    sizes = diagonal(matrix)
    scale = jnp.where(free & (sizes > 0), lax.rsqrt(sizes), 0)
    least = _LEAST_PIVOT * float(jnp.finfo(right.dtype).eps)

    def eliminate(k: Array, system: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(system, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        row = jnp.where(pivot > least, row / pivot, 0)
        return jnp.where((index == k)[:, None, None], row, system - column * row)

    scaled = jnp.concatenate([matrix * scale[None], right[:, None]], 1) * scale[:, None]
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, scaled)[:, n] * scale


def diagonal(matrix: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool)[..., None], matrix, 0).sum(0)


def with_diagonal(matrix: Array, added: Array) -> Array:
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool)[..., None], added[None], 0)


def times(matrix: Array, vector: Array) -> Array:
    """Multiply a symmetric matrix by a vector."""
    return (matrix * vector[:, None]).sum(0)


def bounded_step(hessian: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Find roughly the minimum of a quadratic, between limits that include 0.

    Variables that cross a limit are held there, and the others are solved for again.
    """

    def solved(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, free, passes = state
        held = jnp.where(free, 0, step)
        step = held + solve(hessian, -gradient - times(hessian, held), free)
        crossing = (step < lower) | (step > upper)
        passes = jnp.where(crossing.any(), passes - 1, 0)
        return jnp.clip(step, lower, upper), free & ~crossing, passes

    free = jnp.where(gradient > 0, lower < 0, upper > 0)
    first: PyTree = (jnp.zeros_like(gradient), free, jnp.int32(_PASSES))
    return lax.while_loop(lambda state: state[2] > 0, solved, first)[0]
