"""When an execution ends, and where the next begins.

A wrong fit mostly has one term in the wrong place. So a lane walks: it keeps its best minimum,
draws one term of it anew, and descends. When that has long failed, it begins again at random.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._methods.archive import Archive, Outcome, column
from gdsjax._methods.base import HALF_WIDTH, choose, first_minimum
from gdsjax._methods.draws import Stream
from gdsjax._methods.marquardt.descent import MarquardtDescent
from gdsjax._types import Array

_NUDGE = 0.037  # of the box
_ROUNDINGS = 100

RIVAL = 0.05  # a minimum within this share of the best is converged, since the user is told of it
LEAST_AGE, MOST_AGE = 3.0, 2000
PATIENCE = 3.0  # redrawn terms that bring nothing, for each variable that is not linear
BETTER = 0.02  # the share of its value that a walk must gain to count as going on
WHOLE_TERM = 0.5  # the chance that all of a term is drawn anew, and not just one variable
FROM_BEST = 0.3  # the chance that a new walk begins at the best minimum, and not at random
SAME = 1e-5  # of the value
_SETTLED = 1e-4  # of the gap: the most that a reported minimum may yet gain
_CHOICE_DRAW, _POINT_DRAW = 0, 1


class Structure(NamedTuple):
    """What a model is made of, found by moving one variable at a time from a point with a value.

    A variable is linear if its own column of the Jacobian stays the same. The columns that do
    change are those of its term: a peak's height and width change with its centre.
    """

    point: Array  # (n,)
    marks: Array  # (n,): see `UnitFitModel.marks`
    moved: Array  # how many variables have been tried; -1 until there is a point
    coupled: Array  # (n, n): moving the first variable changes the second's column

    @staticmethod
    def unknown(like: Array) -> "Structure":
        return Structure(like, like, jnp.int32(-1), jnp.ones((len(like),) * 2, bool))

    @property
    def probing(self) -> Array:
        return (self.moved >= 0) & (self.moved < len(self.point))

    @property
    def linear(self) -> Array:
        """Mark the linear variables, as `(n, 1)`.

        Of two that multiply each other, only the first counts.
        """
        index = jnp.arange(len(self.point))
        alone = ~jnp.diagonal(self.coupled)
        earlier = alone[None] & (index[None] < index[:, None])
        return (alone & ~(self.coupled & earlier).any(1))[:, None]

    def probes(self, lanes: int) -> Array:
        nudges = jnp.where(self.point > 0, -_NUDGE, jnp.full_like(self.point, _NUDGE))
        return self.point[:, None] + jnp.where(self._tried(lanes), nudges[:, None], 0)

    def told(self, points: Array, values: Array, marks: Array) -> "Structure":
        least, lane = first_minimum(values)
        chosen = Structure(column(points, lane), column(marks, lane), jnp.int32(0), self.coupled)

        room = _ROUNDINGS * float(jnp.finfo(marks.dtype).eps) * self.marks[:, None]
        changed = ~(jnp.abs(marks - self.marks[:, None]) <= room)
        tried = self._tried(len(values))
        # A column of zeros shows nothing, and its variable must not pass for linear.
        changed |= tried & (self.marks == 0)[:, None]
        found = (tried[:, None] & changed[None]).any(2)
        coupled = jnp.where(tried.any(1)[:, None], found, self.coupled)
        probed = self._replace(moved=self.moved + len(values), coupled=coupled)
        first = (self.moved < 0) & (least < jnp.inf)
        return choose(first, chosen, choose(self.probing, probed, self))

    def _tried(self, lanes: int) -> Array:
        """Mark the variable that each lane moves in this iteration, as `(n, lanes)`."""
        variables = jnp.arange(len(self.point), dtype=jnp.int32)
        return variables[:, None] == self.moved + jnp.arange(lanes, dtype=jnp.int32)[None]


class TermWalk(NamedTuple):
    home: Array
    value: Array  # at home; infinite before the first descent
    stale: Array  # executions since the last real gain
    own: Array  # it began at a random point

    @staticmethod
    def at(point: Array, own: Array) -> "TermWalk":
        zero = jnp.zeros_like(point[0])
        return TermWalk(point, zero + jnp.inf, zero, own)


def verdict(descent: MarquardtDescent, walk: TermWalk, record: Array, least: float) -> Outcome:
    value, age = descent.value, descent.age.astype(descent.value.dtype)
    gap = value - jnp.where(value > walk.value, walk.value, record)
    hope = jnp.maximum(descent.promise, descent.pace)
    rival = value < (1 + RIVAL) * record
    settled = descent.stalled | ((hope < _SETTLED * gap) & (descent.damping < 1))
    cut = (hope < least * gap) & ~rival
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
        | (walk.own & (value <= (1 + SAME) * record))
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
