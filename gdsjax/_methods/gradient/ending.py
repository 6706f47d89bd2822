"""When an execution ends. Only a new best minimum is converged to the last digit."""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._methods.archive import SAME_PLACE
from gdsjax._methods.gradient.descent import LBFGSDescent
from gdsjax._methods.gradient.state import FRESH, RESUME, SHAKE, BasinWalk
from gdsjax._methods.periodic import Periodic, wrapped
from gdsjax._types import Array

# An execution ends if its pace would not be accepted within so many iterations. One from a random
# point must cross the plateaus that the others begin beyond.
HORIZON, FRESH_HORIZON = 20.0, 200.0
LEAST_AGE = 11
RETURNED = 0.25  # of the kick's length: a shake that is so near home again would end there
ROUGHLY = 1e-4  # of its gap to the record: how far a minimum that is not the best is converged
OF_THE_GAP = 1e-2
_ITERATIONS_PER_VARIABLE, _LEAST_ITERATIONS = 20, 2000
_SAME_VALUE = 1e-7
_OF_THE_RESOLUTION = 0.2


class Verdict(NamedTuple):
    ended: Array
    converged: Array
    independent: Array


def tolerance(value: Array) -> Array:
    return max(_SAME_VALUE, 8 * float(jnp.finfo(value.dtype).eps)) * jnp.abs(value)


def distance(point: Array, other: Array, periodic: Periodic) -> Array:
    return jnp.sqrt((wrapped(point - other, periodic) ** 2).sum(0))


def _resolution(value: Array, walk: BasinWalk) -> Array:
    """Return a difference that is too small to matter to the walk."""
    return jnp.minimum(OF_THE_GAP * walk.gap, ROUGHLY * jnp.abs(value))


def _returned(descent: LBFGSDescent, walk: BasinWalk, periodic: Periodic) -> Array:
    radius = jnp.where(walk.kind == SHAKE, RETURNED * walk.reach, SAME_PLACE)
    return (distance(descent.point, walk.home, periodic) < radius) & (descent.value >= walk.value)


def is_home(descent: LBFGSDescent, walk: BasinWalk, periodic: Periodic) -> Array:
    """Return whether a descent is back at the walk's minimum.

    Its value counts as well as its place, since a symmetry can move a minimum far.
    """
    value = descent.value
    alike = jnp.maximum(tolerance(value), _OF_THE_RESOLUTION * _resolution(value, walk))
    return _returned(descent, walk, periodic) | (jnp.abs(value - walk.value) <= alike)


def is_spent(descent: LBFGSDescent) -> Array:
    return descent.age > _ITERATIONS_PER_VARIABLE * len(descent.point) + _LEAST_ITERATIONS


def verdict(descent: LBFGSDescent, walk: BasinWalk, record: Array, periodic: Periodic) -> Verdict:
    value = descent.value
    hope = jnp.where(walk.kind == FRESH, FRESH_HORIZON * descent.pace, HORIZON * descent.pace)
    judged = (descent.age > LEAST_AGE) & (walk.kind != RESUME)
    level = jnp.minimum(record, walk.best)
    near_enough = jnp.maximum(ROUGHLY * (value - level), _resolution(value, walk))
    rough = judged & (value >= level) & (hope < near_enough)
    cut = judged & ((hope < value - walk.bar) | _returned(descent, walk, periodic))
    converged = descent.stalled | rough
    independent = (walk.kind == FRESH) | (walk.own & (value < walk.best - tolerance(value)))
    return Verdict(converged | cut | is_spent(descent) | (value == jnp.inf), converged, independent)
