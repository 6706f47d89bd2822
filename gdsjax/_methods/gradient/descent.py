"""One execution: projected L-BFGS, at one value and gradient an iteration.

No lane waits for another's line search, since a step that fails is shortened and tried next.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._methods.base import HALF_WIDTH, choose
from gdsjax._methods.gradient.curvature import Curvature, dot, learned, newton
from gdsjax._methods.periodic import Periodic, if_periodic, wrapped
from gdsjax._types import Array

FIRST_STEP, LONGEST_STEP = 0.04, 0.2  # of the box, in any variable
SUFFICIENT = 1e-4  # Armijo's share of the promised decrease
LEAST_RETREAT, MOST_RETREAT = 0.1, 0.5
PACE_MEMORY = 0.3
MOST_FAILURES = 12
_NEAR_ZERO = 1e-3  # floats are dense near the middle of the box, but not without end
_ROUNDING = 2  # in units of the float type's epsilon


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
    old: LBFGSDescent, known: Curvature, value: Array, slope: Array, slot: Array, periodic: Periodic
) -> tuple[LBFGSDescent, Curvature]:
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
