"""Where the next execution begins: a kick from the lane's home minimum, or a random point.

This is the paper's scheme, as basin hopping (Wales and Doye 1997) refines it: a slightly worse
minimum may become home, and the kick grows while executions fall back into the same one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdsjax._methods.archive import SAME_PLACE, Archive
from gdsjax._methods.base import HALF_WIDTH, choose
from gdsjax._methods.draws import Stream
from gdsjax._methods.gradient.descent import Descent

SHAKE, REDRAW, FRESH = 0, 1, 2  # every variable a little; a few neighbours anew; all anew
WEIGHTS = (1.0, 0.2, 0.05)  # of each kind, while all succeed equally
KINDS = len(WEIGHTS)
FIRST_KICK, LEAST_KICK, WIDEST_KICK = 0.08, 1e-4, 0.5
KICK_UP, KICK_DOWN = 1.05, 0.97
LONGEST_RUN = 8  # of neighbouring variables that are drawn anew
FIRST_ODDS, ODDS_MEMORY, LEAST_ODDS = 0.2, 0.03, 0.02
PULL = 2.0  # in kicks: a shake also shrinks the point towards the middle, which loosens it
WARMTH = 0.6  # the temperature, as a share of the usual gap between neighbouring minima
GAP_MEMORY = 0.1
PATIENCE = 1000  # executions without a better minimum, before the walk begins again
FROM_ARCHIVE = 0.2  # the chance that it then begins at an archived minimum

HORIZON = 20.0  # an execution ends if its pace would not be accepted within this many ticks
LEAST_AGE = 11
ROUGHLY = 1e-4  # of its gap to the record: how far a minimum that is not the best is converged
OF_THE_GAP = 1e-2
_TICKS_PER_VARIABLE, _LEAST_TICKS = 50, 2000
_SAME_VALUE = 1e-7
_CHOICE_DRAW, _POINT_DRAW = 0, 1


class Walk(NamedTuple):
    home: Array
    value: Array  # at home
    best: Array  # the best value of this walk
    bar: Array  # a minimum below this becomes home
    kick: Array
    gap: Array
    stale: Array  # executions since the best value
    kind: Array  # of the present execution
    odds: Array  # (KINDS, lanes): the running share of each kind that has led lower
    own: Array  # the walk began at a random point

    @staticmethod
    def at(point: Array, own: Array) -> "Walk":
        zero, none = jnp.zeros_like(point[0]), jnp.zeros(own.shape, jnp.int32)
        unknown, odds = zero + jnp.inf, jnp.full((KINDS, len(own)), FIRST_ODDS, point.dtype)
        kind = jnp.where(own, FRESH, none + SHAKE)
        return Walk(
            point, unknown, unknown, unknown, zero + FIRST_KICK, zero, none, kind, odds, own
        )


class Verdict(NamedTuple):
    ended: Array
    converged: Array
    independent: Array


def _tolerance(value: Array) -> Array:
    return max(_SAME_VALUE, 8 * float(jnp.finfo(value.dtype).eps)) * jnp.abs(value)


def _resolution(value: Array, walk: Walk) -> Array:
    """A difference that is too small to matter to the walk."""
    return jnp.minimum(OF_THE_GAP * walk.gap, ROUGHLY * jnp.abs(value))


def _returned(descent: Descent, walk: Walk) -> Array:
    near = jnp.abs(descent.point - walk.home).max(0) < jnp.minimum(SAME_PLACE, walk.kick / 10)
    return near & (descent.value >= walk.value)


def verdict(descent: Descent, walk: Walk, record: Array) -> Verdict:
    value, age = descent.value, descent.age
    hope = HORIZON * descent.pace
    old = age > LEAST_AGE
    level = jnp.minimum(record, walk.best)
    near_enough = jnp.maximum(ROUGHLY * (value - level), _resolution(value, walk))
    rough = old & (value >= level) & (hope < near_enough)
    cut = old & ((hope < value - walk.bar) | _returned(descent, walk))
    spent = (age > _TICKS_PER_VARIABLE * len(descent.point) + _LEAST_TICKS) | (value == jnp.inf)
    independent = (walk.kind == FRESH) | (walk.own & (value < walk.best - _tolerance(value)))
    return Verdict(descent.stalled | rough | cut | spent, descent.stalled | rough, independent)


class _Draws(NamedTuple):
    slack: Array
    kind: Array
    first: Array
    run: Array
    archived: Array
    slot: Array


def hopped(descent: Descent, walk: Walk, archive: Archive, stream: Stream) -> tuple[Array, Walk]:
    """Each lane's next start and its walk, were its execution to end now."""
    (n, count), value = descent.point.shape, descent.value
    draws = _Draws(*stream.uniform(_CHOICE_DRAW, (len(_Draws._fields), count), value.dtype))
    noise = stream.uniform(_POINT_DRAW, (n, count), value.dtype) - HALF_WIDTH

    rise, tolerance = value - walk.value, _tolerance(value)
    same = _returned(descent, walk) | (
        jnp.abs(rise) <= jnp.maximum(tolerance, _resolution(value, walk) / 5)
    )
    moves = (value < walk.bar) & (~same | (rise < 0))
    better = (value < walk.best - tolerance) & ~same
    hop = jnp.isfinite(rise) & ~same & (walk.kind == SHAKE)
    gap = jnp.where(walk.gap > 0, walk.gap + GAP_MEMORY * (jnp.abs(rise) - walk.gap), jnp.abs(rise))
    gap = jnp.where(hop, gap, walk.gap)
    growth = jnp.where(same, KICK_UP, jnp.asarray(KICK_DOWN, value.dtype))
    kick = jnp.where(walk.kind == SHAKE, jnp.maximum(walk.kick * growth, LEAST_KICK), walk.kick)
    tried = jnp.arange(KINDS, dtype=jnp.int32)[:, None] == walk.kind[None]
    lower = (moves & ~same & (rise < 0) & (walk.value < jnp.inf)).astype(value.dtype)
    odds = jnp.where(tried, walk.odds + ODDS_MEMORY * (lower[None] - walk.odds), walk.odds)
    weights = (odds + LEAST_ODDS) ** 2 * jnp.asarray(WEIGHTS, value.dtype)[:, None]
    pick = draws.kind * weights.sum(0)
    kind = (pick > weights[SHAKE]).astype(jnp.int32) + (
        pick > weights[SHAKE] + weights[REDRAW]
    ).astype(jnp.int32)
    home, level = choose(moves, (descent.point, value), (walk.home, walk.value))
    walk = Walk(
        home=home,
        value=level,
        best=jnp.minimum(value, walk.best),
        bar=level - WARMTH * gap * jnp.log(draws.slack),
        kick=kick,
        gap=gap,
        stale=jnp.where(better, 0, walk.stale + 1),
        kind=kind,
        odds=odds,
        own=walk.own,
    )

    offset = (
        jnp.arange(n, dtype=jnp.int32)[:, None] - (draws.first * n).astype(jnp.int32)[None]
    ) % n
    shaken = home + kick[None] * (2 * noise - PULL * home)
    redrawn = offset < (min(LONGEST_RUN, n) ** draws.run + 0.5).astype(jnp.int32)[None]
    start = jnp.where((kind == SHAKE)[None], shaken, jnp.where(redrawn, noise, home))
    start = choose(kind == FRESH, noise, jnp.clip(start, -HALF_WIDTH, HALF_WIDTH))

    # The restarts cooperate here: a walk that has run dry may take up what another has found.
    known = (archive.values < jnp.inf).sum(dtype=value.dtype)
    slot = jnp.where(
        draws.slot < 0.5,
        archive.values.argmin().astype(jnp.int32),
        ((2 * draws.slot - 1) * known).astype(jnp.int32),
    )
    borrows = (draws.archived < FROM_ARCHIVE) & (known > 0) & (level < jnp.inf)
    anew = choose(borrows, archive.points.at[:, slot].get(mode="clip"), noise)
    dry = (walk.stale > PATIENCE) | (level == jnp.inf) | (kick >= WIDEST_KICK)
    return choose(dry, (anew, Walk.at(anew, ~borrows)._replace(odds=odds)), (start, walk))
