"""When an execution ends, and where the next begins.

A wrong fit mostly has one term in the wrong place. So a lane walks: it keeps its best minimum,
draws one term of it anew, and descends. When that has long failed, it begins again at random.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._methods.archive import Archive, Outcome
from gdsjax._methods.base import HALF_WIDTH, choose
from gdsjax._methods.draws import Stream
from gdsjax._methods.marquardt.descent import MarquardtDescent
from gdsjax._methods.marquardt.structure import Structure
from gdsjax._types import Array

HOPE = 0.1  # of its gap to the value that it must beat: the least that an execution may promise
RIVAL = 0.05  # a minimum within this share of the best is converged, since the user is told of it
LEAST_AGE, MOST_AGE = 3.0, 2000
PATIENCE = 3.0  # redrawn terms that bring nothing, for each variable that is not linear
BETTER = 0.02  # the share of its value that a walk must gain to count as going on
WHOLE_TERM = 0.5  # the chance that all of a term is drawn anew, and not just one variable
FROM_BEST = 0.3  # the chance that a new walk begins at the best minimum, and not at random
_SAME = 1e-5  # of the value
_SETTLED = 1e-4  # of the gap: the most that a reported minimum may yet gain
_CHOICE_DRAW, _POINT_DRAW = 0, 1


class TermWalk(NamedTuple):
    home: Array
    value: Array  # at home; infinite before the first descent
    stale: Array  # executions since the last real gain
    own: Array  # it began at a random point

    @staticmethod
    def at(point: Array, own: Array) -> "TermWalk":
        zero = jnp.zeros_like(point[0])
        return TermWalk(point, zero + jnp.inf, zero, own)


def verdict(descent: MarquardtDescent, walk: TermWalk, record: Array) -> Outcome:
    value, age = descent.value, descent.age.astype(descent.value.dtype)
    gap = value - jnp.where(value > walk.value, walk.value, record)
    hope = jnp.maximum(descent.promise, descent.pace)
    rival = value < (1 + RIVAL) * record
    settled = descent.stalled | ((hope < _SETTLED * gap) & (descent.damping < 1))
    cut = (hope < HOPE * gap) & ~rival
    ended = descent.stalled | ((age >= LEAST_AGE) & (settled | cut))
    ended |= (value == jnp.inf) | ((descent.age > MOST_AGE) & (gap > 0))
    independent = walk.own & (value < jnp.where(rival, walk.value, (1 - BETTER) * walk.value))
    settled &= value < jnp.inf
    return Outcome(ended, descent.point, value, settled, settled, independent)


def hopped(
    descent: MarquardtDescent,
    walk: TermWalk,
    structure: Structure,
    archive: Archive,
    stream: Stream,
) -> tuple[Array, TermWalk]:
    """Return each lane's next start and its walk, were its execution to end now."""
    (n, count), dtype = descent.point.shape, descent.point.dtype
    borrowing, which, whole = stream.uniform(_CHOICE_DRAW, (3, count), dtype)
    noise = stream.uniform(_POINT_DRAW, (n, count), dtype) - HALF_WIDTH
    best, record = archive.best()
    linear = structure.linear
    drawn = jnp.cumsum(~linear, 0, dtype)

    home, value = choose(descent.value < walk.value, (descent.point, descent.value), walk[:2])
    stale = jnp.where(value < (1 - BETTER) * walk.value, 0, walk.stale + 1)
    # A walk that has reached the best minimum has confirmed it, and can say no more.
    over = (
        (stale > PATIENCE * drawn[-1])
        | (value == jnp.inf)
        | (walk.own & (value <= (1 + _SAME) * record))
    )
    borrows = (borrowing < FROM_BEST) & (record < jnp.inf)
    fresh = over & ~borrows
    anew = TermWalk(
        choose(borrows, jnp.broadcast_to(best[:, None], home.shape), home),
        jnp.where(borrows, record, jnp.inf),
        jnp.zeros_like(stale),
        ~borrows,
    )
    walk = choose(over, anew, TermWalk(home, value, stale, walk.own))

    pivot = ~linear & (drawn == jnp.ceil(which[None] * drawn[-1:]))
    term = (pivot[:, None] & structure.coupled[..., None]).any(0)
    redrawn = fresh[None] | pivot | (term & (whole < WHOLE_TERM)[None])
    # Linear variables are solved for at once, which is most precise from sensible values.
    return jnp.where(redrawn & (~linear | (value == jnp.inf)[None]), noise, walk.home), walk
