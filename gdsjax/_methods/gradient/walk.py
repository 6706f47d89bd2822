"""When an execution ends, and where the next begins: near the lane's home minimum, or at random.

This is the paper's scheme, as basin hopping (Wales and Doye 1997) refines it: a slightly worse
minimum may become home, and the kick grows while executions fall back into the same one.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import take_columns
from gdsjax._methods.archive import SAME_PLACE, Archive
from gdsjax._methods.base import HALF_WIDTH, choose
from gdsjax._methods.draws import Stream
from gdsjax._methods.gradient.descent import LBFGSDescent
from gdsjax._methods.periodic import Periodic, wrapped
from gdsjax._types import Array

# An execution moves every variable a little, or draws a few neighbours anew, or all of them.
SHAKE, REDRAW, FRESH = 0, 1, 2
KINDS = 3
RESUME = 3  # or it goes on from the best point, which takes no part in the odds
FIRST_KICK, FIRST_ODDS = 0.1, 0.2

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

REDRAW_WEIGHT = 0.1  # against a shake's, while both succeed equally
ODDS_MEMORY, LEAST_ODDS = 0.03, 0.02
LEAST_KICK, WIDEST_KICK = 1e-4, 0.5
KICK_UP, KICK_DOWN = 0.05, 0.96  # it grows by the first for each shake in a row that fell back
# In a flat valley a descent never returns to the same point, but it undoes most of the kick.
FALLEN_BACK = 0.55  # of the kick's length
PULL = 2.0  # in kicks: a shake also shrinks the point towards the middle, which loosens it
LONGEST_RUN = 8  # of neighbouring variables that are drawn anew
WARMTH = 0.7  # the temperature, as a share of the usual gap between neighbouring minima
GAP_MEMORY = 0.1
PATIENCE = 1000  # executions without a better minimum, before the walk begins again
FROM_ARCHIVE = 0.2  # the chance that it then begins at an archived minimum
_CHOICE_DRAW, _POINT_DRAW = 0, 1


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


def verdict(
    descent: LBFGSDescent, walk: BasinWalk | None, record: Array, periodic: Periodic
) -> Verdict:
    """Judge each execution. One that is part of no walk is never cut short."""
    value, is_over = descent.value, is_spent(descent) | (descent.value == jnp.inf)
    if walk is None:
        is_near = FRESH_HORIZON * descent.pace < ROUGHLY * (value - record)
        converged = descent.stalled | (is_near & (descent.age > LEAST_AGE))
        return Verdict(converged | is_over, converged, converged | is_over)
    hope = jnp.where(walk.kind == FRESH, FRESH_HORIZON * descent.pace, HORIZON * descent.pace)
    judged = (descent.age > LEAST_AGE) & (walk.kind != RESUME)
    level = jnp.minimum(record, walk.best)
    near_enough = jnp.maximum(ROUGHLY * (value - level), _resolution(value, walk))
    rough = judged & (value >= level) & (hope < near_enough)
    cut = judged & ((hope < value - walk.bar) | _returned(descent, walk, periodic))
    converged = descent.stalled | rough
    independent = (walk.kind == FRESH) | (walk.own & (value < walk.best - tolerance(value)))
    return Verdict(converged | cut | is_over, converged, independent)


class _HopDraws(NamedTuple):
    slack: Array
    kind: Array
    first: Array
    run: Array
    archived: Array
    slot: Array


def hopped(
    descent: LBFGSDescent, walk: BasinWalk, archive: Archive, stream: Stream
) -> tuple[Array, BasinWalk]:
    """Return each lane's next start and its walk, were its execution to end now."""
    (n, count), dtype = descent.point.shape, descent.point.dtype
    draws = _HopDraws(*stream.uniform(_CHOICE_DRAW, (len(_HopDraws._fields), count), dtype))
    noise = stream.uniform(_POINT_DRAW, (n, count), dtype) - HALF_WIDTH
    walk = _after(descent, walk, archive, draws.slack)
    walk = walk._replace(kind=_next_kind(walk, draws.kind))
    start = _start(walk, archive, draws, noise)
    walk = walk._replace(reach=distance(start, walk.home, archive.periodic))

    # The restarts cooperate here: a walk that has run dry may take up what another has found.
    known = (archive.values < jnp.inf).sum(dtype=dtype)
    anyone = ((2 * draws.slot - 1) * known).astype(jnp.int32)
    slot = jnp.where(draws.slot < 0.5, archive.values.argmin().astype(jnp.int32), anyone)
    borrows = (draws.archived < FROM_ARCHIVE) & (known > 0) & (walk.value < jnp.inf)
    anew = choose(borrows, take_columns(archive.points, slot), noise)
    dry = (walk.stale > PATIENCE) | (walk.value == jnp.inf) | (walk.kick >= WIDEST_KICK)
    begun = BasinWalk.at(anew, ~borrows)._replace(odds=walk.odds, resume_in=walk.resume_in)
    return choose(dry & (walk.kind != RESUME), (anew, begun), (start, walk))


def _after(descent: LBFGSDescent, walk: BasinWalk, archive: Archive, luck: Array) -> BasinWalk:
    """Update the walk from the execution that has ended."""
    value, iterations = descent.value, descent.age.astype(descent.value.dtype)
    rise, shaken = value - walk.value, walk.kind == SHAKE
    same = is_home(descent, walk, archive.periodic)
    moves = (value < walk.bar) & (~same | (rise < 0))
    better = (value < walk.best - tolerance(value)) & ~same
    home, level = choose(moves, (descent.point, value), (walk.home, walk.value))

    gap = jnp.where(walk.gap > 0, walk.gap + GAP_MEMORY * (jnp.abs(rise) - walk.gap), jnp.abs(rise))
    gap = jnp.where(jnp.isfinite(rise) & ~same & shaken, gap, walk.gap)
    away = distance(descent.point, walk.home, archive.periodic)
    back = same | (away < FALLEN_BACK * walk.reach)
    returns = jnp.where(shaken, jnp.where(back, walk.returns + 1, 0), walk.returns)
    kick = jnp.maximum(walk.kick * jnp.where(back, 1 + KICK_UP * returns, KICK_DOWN), LEAST_KICK)

    tried = jnp.arange(KINDS, dtype=jnp.int32)[:, None] == walk.kind[None]
    lower = (moves & ~same & (rise < 0) & (walk.value < jnp.inf)).astype(value.dtype)
    # Random points get the share of the iterations that is their chance to lead lower.
    earned = jnp.where(walk.kind == FRESH, -1, walk.odds[FRESH] + LEAST_ODDS) * iterations
    # A best point that was cut short goes on, once the others have had as many iterations.
    unfinished = is_spent(descent) & (value == archive.values.min())
    return walk._replace(
        home=home,
        value=level,
        best=jnp.minimum(value, walk.best),
        bar=level - WARMTH * gap * jnp.log(luck),
        kick=jnp.where(shaken, kick, walk.kick),
        returns=returns,
        gap=gap,
        stale=jnp.where(better, 0, walk.stale + 1),
        odds=jnp.where(tried, walk.odds + ODDS_MEMORY * (lower[None] - walk.odds), walk.odds),
        fresh_credit=walk.fresh_credit + jnp.where(walk.value < jnp.inf, earned, 0),
        resume_in=jnp.where(
            unfinished,
            iterations,
            jnp.where(walk.kind == RESUME, jnp.inf, walk.resume_in - iterations),
        ),
    )


def _next_kind(walk: BasinWalk, draw: Array) -> Array:
    weights = (walk.odds + LEAST_ODDS) ** 2
    shakes = draw * (weights[SHAKE] + REDRAW_WEIGHT * weights[REDRAW]) < weights[SHAKE]
    kind = jnp.where(walk.fresh_credit > 0, FRESH, jnp.where(shakes, jnp.int32(SHAKE), REDRAW))
    return jnp.where(walk.resume_in <= 0, RESUME, kind)


def _start(walk: BasinWalk, archive: Archive, draws: _HopDraws, noise: Array) -> Array:
    n, home = len(noise), walk.home
    shaken: Array = jnp.clip(
        home + walk.kick[None] * (2 * noise - PULL * home), -HALF_WIDTH, HALF_WIDTH
    )
    if archive.periodic is not None:  # a circle has no middle to be pulled to
        shaken = wrapped(home + walk.kick[None] * (2 * noise), archive.periodic, shaken)
    first = (draws.first * n).astype(jnp.int32)
    length = (min(LONGEST_RUN, n) ** draws.run + 0.5).astype(jnp.int32)
    redrawn = (jnp.arange(n, dtype=jnp.int32)[:, None] - first[None]) % n < length[None]
    start = choose(
        walk.kind == SHAKE, shaken, jnp.where(redrawn | (walk.kind == FRESH)[None], noise, home)
    )
    return jnp.where((walk.kind == RESUME)[None], archive.best()[0][:, None], start)
