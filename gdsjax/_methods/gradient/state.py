"""What a lane of the gradient method remembers from one execution to the next."""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._types import Array

# An execution moves every variable a little, or draws a few neighbours anew, or all of them.
SHAKE, REDRAW, FRESH = 0, 1, 2
KINDS = 3
RESUME = 3  # or it goes on from the best point, which takes no part in the odds
FIRST_KICK, FIRST_ODDS = 0.1, 0.2


class BasinWalk(NamedTuple):
    home: Array
    value: Array  # at home
    best: Array  # the best value of this walk
    bar: Array  # a minimum below this becomes home
    kick: Array  # the most that a shake adds to a variable
    returns: Array  # shakes in a row that fell back
    gap: Array  # between the values of neighbouring minima
    stale: Array  # executions since the best value
    kind: Array  # of the present execution
    reach: Array  # how far from home it began
    odds: Array  # (KINDS, lanes): the running share of each kind that has led lower
    fresh_credit: Array  # iterations that random points are owed
    resume_in: Array  # iterations; infinite if nothing is unfinished
    own: Array  # the walk began at a random point

    @staticmethod
    def at(point: Array, own: Array) -> "BasinWalk":
        zero, none = jnp.zeros_like(point[0]), jnp.zeros(own.shape, jnp.int32)
        return BasinWalk(
            home=point,
            value=zero + jnp.inf,
            best=zero + jnp.inf,
            bar=zero + jnp.inf,
            kick=zero + FIRST_KICK,
            returns=zero,
            gap=zero,
            stale=none,
            kind=jnp.where(own, FRESH, none + SHAKE),
            reach=zero,
            odds=jnp.full((KINDS, len(own)), FIRST_ODDS, point.dtype),
            fresh_credit=zero,
            resume_in=zero + jnp.inf,
            own=own,
        )
