"""One execution: projected L-BFGS, at one value and gradient an iteration.

No lane waits for another's line search, since a step that fails is shortened and tried next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import materialised
from gdsjax._methods.base import HALF_WIDTH, choose
from gdsjax._methods.periodic import Periodic, if_periodic, wrapped
from gdsjax._types import Array, PyTree

# With about 2n pairs a narrow valley takes a tenth of the steps. Only a small n can afford them.
LEAST_MEMORY, MEMORY_FLOATS = 8, 1600
BOLDER = 3.0  # the growth of the diagonal after a step that met no curvature

FIRST_STEP, LONGEST_STEP = 0.04, 0.2  # of the box, in any variable
SUFFICIENT = 1e-4  # Armijo's share of the promised decrease
LEAST_RETREAT, MOST_RETREAT = 0.1, 0.5
PACE_MEMORY = 0.3
MOST_FAILURES = 12
_NEAR_ZERO = 1e-3  # floats are dense near the middle of the box, but not without end
_ROUNDING = 2  # in units of the float type's epsilon


class Curvature(NamedTuple):
    """The inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel.

    That takes four passes over the memory, where the two-loop recursion is a chain of small steps.
    Each pair is scaled so that its step times its change is 1, which keeps float32 in range.
    """

    steps: Array  # (pairs, n, lanes); zero in an empty slot
    changes: Array  # of the slope
    solver: Array  # (pairs, pairs, lanes): the inverse of the triangle of steps times later changes
    diagonal: Array  # (n, lanes): the inverse Hessian that the pairs correct

    @staticmethod
    def empty(like: Array, pairs: int) -> "Curvature":
        n, lanes = like.shape
        none = jnp.zeros((pairs, n, lanes), like.dtype)
        return Curvature(
            none, none, jnp.zeros((pairs, pairs, lanes), like.dtype), jnp.ones_like(like)
        )

    def forgetting(self, where: Array) -> "Curvature":
        """Drop the learned pairs of some lanes.

        A pair counts only through the solver.
        """
        return self._replace(solver=jnp.where(where[None, None], 0, self.solver))


class DenseCurvature(NamedTuple):
    """The whole inverse Hessian. In few variables that is both cheaper and better."""

    inverse: Array  # (n, n, lanes); zero until a pair has been learned
    diagonal: Array  # (n, lanes): what serves until then

    @staticmethod
    def empty(like: Array) -> "DenseCurvature":
        return DenseCurvature(jnp.zeros((len(like), *like.shape), like.dtype), jnp.ones_like(like))

    def forgetting(self, where: Array) -> "DenseCurvature":
        return self._replace(inverse=jnp.where(where[None, None], 0, self.inverse))

    def learned(
        self, step: Array, change: Array, convex: Array, boldness: Array
    ) -> "DenseCurvature":
        """Make the BFGS update, after enlarging a matrix that was too small (Al-Baali 1998)."""
        known, plain = self.inverse[0, 0] > 0, 1 / dot(change, change)
        bent = materialised(_combined(self.inverse, change))
        stiff = dot(change, bent)
        # On ground that is not convex, what was learned elsewhere only misleads.
        kept = (boldness == 1).astype(step.dtype)
        scale = jnp.where(convex & known & (stiff > 0), jnp.maximum(1 / stiff, 1), kept)
        first = jnp.where(convex & ~known, plain, 0)
        bent = scale[None] * bent + first[None] * change
        half = materialised((1 + dot(change, bent))[None] / 2 * step - bent)
        scale, first = materialised((scale, first))
        identity = jnp.eye(len(step), dtype=step.dtype)[..., None]
        inverse = scale[None, None] * self.inverse + first[None, None] * identity
        inverse += step[:, None] * half[None] + half[:, None] * step[None]
        diagonal = jnp.where(convex[None], plain[None], boldness[None] * self.diagonal)
        return DenseCurvature(inverse, diagonal)


def memory(n: int) -> int:
    return max(min(2 * n + 4, MEMORY_FLOATS // n), LEAST_MEMORY)


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _products(rows: Array, vector: Array) -> Array:
    return (rows * vector[None]).sum(1)


def _combined(rows: Array, weights: Array) -> Array:
    return (rows * weights[:, None]).sum(0)


def _with(rows: Array, vector: Array, slot: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(rows, vector, slot, axis)


def learned(
    known: PyTree, step: Array, change: Array, slot: Array, usable: Array, bold: Array
) -> PyTree:
    """Put this pair in place of the oldest. One that is not convex leaves its slot empty."""
    along = dot(step, change)
    convex = usable & (along > 0) & (along < jnp.inf)
    scale = lax.rsqrt(along)[None]
    step, change = materialised([jnp.where(convex[None], v * scale, 0) for v in (step, change)])
    boldness = jnp.where(bold & ~convex, BOLDER, jnp.ones_like(along))
    if isinstance(known, DenseCurvature):
        return known.learned(step, change, convex, boldness)

    # The diagonal of the BFGS update, after rescaling (Gilbert and Lemaréchal 1989).
    old = known.diagonal
    stiff, stretched = dot(change * old, change)[None], step / old
    inverse = stiff * (1 / old - stretched**2 / dot(step, stretched)[None]) + change**2
    sound = convex[None] & (inverse > 0) & (inverse < jnp.inf)
    plain = jnp.where(convex, 1 / stiff[0], boldness)
    diagonal = jnp.where(sound, 1 / inverse, old * plain[None])

    steps, changes = _with(known.steps, step, slot), _with(known.changes, change, slot)
    here = (jnp.arange(len(steps), dtype=slot.dtype) == slot)[:, None]
    overlaps = materialised(jnp.where(here, 0, _products(steps, change)))
    column = jnp.where(here, convex[None].astype(step.dtype), -_products(known.solver, overlaps))
    solver, column = materialised((known.solver, column))
    solver = _with(_with(solver, jnp.zeros_like(column), slot), column, slot, axis=1)
    return Curvature(steps, changes, solver, diagonal)


def newton(known: Curvature | DenseCurvature, slope: Array, free: Array) -> Array:
    """Return the quasi-Newton step in the `free` variables, where alone `slope` is not zero."""
    if isinstance(known, DenseCurvature):
        return jnp.where(free, -_combined(known.inverse, materialised(slope)), 0)
    first = _products(known.solver, _products(known.steps, materialised(slope)))
    plain = jnp.where(free, known.diagonal * (slope - _combined(known.changes, first)), 0)
    second = _combined(
        known.solver, materialised(first - _products(known.changes, materialised(plain)))
    )
    return jnp.where(free, -plain - _combined(known.steps, second), 0)


class LBFGSDescent(NamedTuple):
    point: Array  # the best of this execution, in the unit box
    value: Array  # infinite until it is measured
    slope: Array
    trial: Array  # the point of the next iteration
    age: Array
    pace: Array  # the running mean of the decrease in a step
    failures: Array  # steps in a row that did not decrease
    stalled: Array  # no step is left that floats can tell from none

    @staticmethod
    def at(point: Array) -> "LBFGSDescent":
        zero, none = jnp.zeros_like(point[0]), jnp.zeros(point.shape[1], jnp.int32)
        return LBFGSDescent(
            point, zero + jnp.inf, jnp.zeros_like(point), point, none, zero, none, none > 0
        )


def advanced(
    old: LBFGSDescent, known: PyTree, value: Array, slope: Array, slot: Array, periodic: Periodic
) -> tuple[LBFGSDescent, PyTree]:
    """Accept the trial and aim again, or else retreat along the step."""
    eps = float(jnp.finfo(value.dtype).eps)
    first, step = old.age == 0, wrapped(old.trial - old.point, periodic)
    # Where a slope is not finite its variable stays put, until a hop moves it. The others go on.
    finite = jnp.isfinite(slope)
    slope = jnp.where(finite, slope, 0)
    promised = dot(step, old.slope)
    accepted = first | (
        (value < jnp.inf) & (value <= old.value + SUFFICIENT * jnp.minimum(promised, 0))
    )

    change = jnp.where(finite & (step != 0), slope - old.slope, 0)
    # A failed step may have met a wall, whose curvature says nothing of where the lane stands.
    known = learned(known, step, change, slot, accepted & ~first, accepted)
    point, slope = choose(accepted, (old.trial, slope), (old.point, old.slope))
    steepest = (known.diagonal * jnp.abs(slope)).max(0)
    cautious = known.diagonal * jnp.where(steepest > 0, FIRST_STEP / steepest, 1)[None]
    known = known._replace(diagonal=choose(first, cautious, known.diagonal))

    on_bound = if_periodic(periodic, False, jnp.abs(point) >= HALF_WIDTH)
    free = ~(on_bound & (point * slope < 0))
    downhill = jnp.where(free, slope, 0)
    aim = newton(known, downhill, free)
    aim = jnp.where(on_bound & (point * aim > 0), 0, aim)
    aim = choose(dot(aim, downhill) < 0, aim, -known.diagonal * downhill)
    aim *= jnp.minimum(1, LONGEST_STEP / jnp.abs(aim).max(0))[None]
    # The minimum of the parabola through what is known of the line.
    share = -promised / (2 * (value - old.value - promised))
    retreat = jnp.where(share > LEAST_RETREAT, jnp.minimum(share, MOST_RETREAT), LEAST_RETREAT)
    trial = point + choose(accepted, aim, retreat[None] * step)
    trial = wrapped(trial, periodic, jnp.clip(trial, -HALF_WIDTH, HALF_WIDTH))
    trial = jnp.where(jnp.isnan(trial), point, trial)

    gain = jnp.where(accepted & ~first, old.value - value, 0)
    value = jnp.where(accepted, value, old.value)
    pace = jnp.where(accepted, old.pace + PACE_MEMORY * (gain - old.pace), old.pace)
    failures = jnp.where(gain > _ROUNDING * eps * jnp.abs(value), 0, old.failures + 1)
    still = jnp.abs(wrapped(trial - point, periodic)).max(0) <= eps * _NEAR_ZERO
    stalled = (
        still | (failures > MOST_FAILURES) | ((failures > 2) & (-promised <= eps * jnp.abs(value)))
    )
    pace = jnp.where(old.age <= 1, gain, pace)
    return LBFGSDescent(point, value, slope, trial, old.age + 1, pace, failures, stalled), known
