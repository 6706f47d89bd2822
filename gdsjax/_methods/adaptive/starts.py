"""Where and how an execution begins. This is how the restarts cooperate."""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import materialised, take_columns
from gdsjax._methods.adaptive import frame
from gdsjax._methods.adaptive.fold import fold, unfold
from gdsjax._methods.adaptive.state import CONVERGE, EXPLORE, SMOOTH, AdaptiveState, Shares
from gdsjax._methods.archive import Archive, column, near
from gdsjax._methods.base import HALF_WIDTH, Context, choose
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import Periodic, wrapped
from gdsjax._types import Array, Flag

# The share of all iterations that smoothing gets while it holds the record, and while it does not.
SMOOTHING_AHEAD, SMOOTHING_BEHIND = 0.72, 0.38
LOCAL_SMOOTHING = 0.25  # the share of it that starts at the best minimum
RAMP = 140.0  # the slowest learning rate is this over the iterations so far
RATE_SPREAD = 0.55

# The odds of each start that does not smooth.
EXPLORE_ODDS, FRESH_ODDS, HOP_ODDS, BLEND_ODDS, KICK_ODDS = 0.34, 0.23, 0.32, 0.25, 0.25
FRESH_EXPLORING = 0.23
FROM_BEST = 0.58  # the chance that the parent is the best minimum, and not any
PROBE = 0.3  # the chance to converge from where a smoothing lane has got to
LEAST_PARENTS = 3

# First sizes, as the largest and the decades below it.
WIDE_SIZE, LEAST_WIDE_SIZE = 0.11, 0.2  # for each root of n, and in all
LOCAL_SIZE, LOCAL_DECADES = 0.125, 1.85
FRESH_SIZE, HOP_SIZE, KICK_SIZE, DECADES = 0.12, 0.04, 0.7, 1.5
RESUME_SIZE = 1e-3
FAR = 0.25  # a start this far from the best minimum, in some variable, does not depend on it
JITTER = 3e-3  # so that no start repeats another
_AWAY_FROM_BOUNDS = 0.8
_CHOICE_DRAW, _POINT_DRAW = 2, 3


class Parts(NamedTuple):
    explore: bool
    smooth: bool
    cooperate: bool


class ExecutionStart(NamedTuple):
    point: Array  # unfolded
    phase: Array
    size: Array
    shaped: Array  # it keeps the shape of the lane's last frame
    log_rate: Array
    independent: Array
    checking: Array


class _StartDraws(NamedTuple):
    kind: Array
    detail: Array
    size: Array
    rate: Array
    probe: Array
    from_best: Array
    parent: Array
    towards: Array
    away: Array


def _phases(exploring: Array, smoothing: Array) -> Array:
    return jnp.where(smoothing, SMOOTH, jnp.where(exploring, EXPLORE, jnp.int32(CONVERGE)))


def _wide_size(n: int) -> float:
    return max(WIDE_SIZE * n**0.5, LEAST_WIDE_SIZE)


def first(point: Array, from_user: Array, parts: Parts, periodic: Periodic) -> ExecutionStart:
    """Plan the first executions.

    One lane in four converges, one explores and two smooth. The first converges.
    """
    n, count = point.shape
    lane, zero = jnp.arange(count), jnp.zeros(count, point.dtype)
    exploring, smoothing = (lane % 4 == 2) & parts.explore, (lane % 2 == 1) & parts.smooth
    size = jnp.where(
        smoothing, _wide_size(n), jnp.where(exploring, 1, zero + max(HOP_SIZE, 1 / max(n, 2) ** 2))
    )
    none = jnp.zeros_like(from_user)
    return ExecutionStart(
        unfold(point, periodic), _phases(exploring, smoothing), size, none, zero, ~from_user, none
    )


def smoothing_share(shares: Shares) -> Array:
    ahead = shares.best_smoothed < shares.best_direct
    return jnp.where(ahead, SMOOTHING_AHEAD, jnp.asarray(SMOOTHING_BEHIND, shares.iterations.dtype))


def _offspring(
    archive: Archive, known: Array, draws: _StartDraws, noise: Array, kind: Array
) -> Array:
    """Make a point from archived minima: one of them, a hop, a blend of two, or a kick."""
    slots = (jnp.stack([draws.parent, draws.towards, draws.away]) * known).astype(jnp.int32)
    anyone, towards, away = take_columns(archive.points, slots).swapaxes(0, 1)
    parent = jnp.where((draws.from_best < FROM_BEST)[None], archive.best()[0][:, None], anyone)
    # Minima often lie on a lattice, so the difference of two leads from a third to a fourth.
    hop = towards - away + JITTER * noise
    blend = 0.5 * wrapped(towards - parent, archive.periodic) + JITTER * noise
    kick = noise * (KICK_SIZE * 10 ** (-DECADES * draws.detail))[None]
    shift = jnp.where(kind < HOP_ODDS, hop, jnp.where(kind < HOP_ODDS + BLEND_ODDS, blend, kick))
    return parent + jnp.where(kind < 0, 0, shift)


def following(
    lanes: AdaptiveState, archive: Archive, stream: Stream, parts: Parts, afresh: Flag
) -> ExecutionStart:
    """Return the next start of each lane, were it to end now."""
    n, count = lanes.base.shape
    dtype, shares, periodic = lanes.base.dtype, lanes.shares, archive.periodic
    drawn = stream.uniform(_CHOICE_DRAW, (len(_StartDraws._fields), count), dtype)
    drawn, noise = materialised(
        (drawn, stream.uniform(_POINT_DRAW, (n, count), dtype) - HALF_WIDTH)
    )
    draws = _StartDraws(*drawn)
    known = (archive.values < jnp.inf).sum(dtype=dtype) * float(parts.cooperate)
    known, varied = jnp.where(afresh, 0, known), jnp.logical_not(afresh)

    active = lanes.phase == SMOOTH
    room = active.mean(dtype=dtype) < smoothing_share(shares) + 0.1
    smoothing = (shares.credit > 0) & room & parts.smooth & varied
    # A short run has time to smooth only once, and the whole box is then the better place.
    has_smoothed = (shares.best_smoothed < jnp.inf) & (known > 0)
    local = smoothing & (draws.kind < LOCAL_SMOOTHING) & has_smoothed
    wide = smoothing & ~local
    probing = ~smoothing & active.any() & (draws.probe < PROBE) & parts.cooperate & varied
    direct = ~smoothing & ~probing

    # Below 0 it explores from a parent, and above the odds of offspring it starts afresh.
    bred, explore_odds = HOP_ODDS + BLEND_ODDS + KICK_ODDS, EXPLORE_ODDS * parts.explore
    kind = draws.kind * (explore_odds + bred + FRESH_ODDS) - explore_odds
    fresh = direct & ((known == 0) | (kind > bred) | ((kind > 0) & (known < LEAST_PARENTS)))
    exploring = direct & jnp.where(fresh, draws.detail < FRESH_EXPLORING * parts.explore, kind < 0)
    exploring &= varied

    local, wide, probing, fresh, exploring = materialised((local, wide, probing, fresh, exploring))
    point = _offspring(archive, known, draws, noise, kind[None])
    point = jnp.where(local[None], archive.best()[0][:, None], point)
    point = jnp.where(fresh[None], noise, jnp.where(wide[None], _AWAY_FROM_BOUNDS * noise, point))
    leader = jnp.where(active, lanes.value, jnp.inf).argmin()
    probe = column(lanes.centre, leader)[:, None]
    point = jnp.where(probing[None], probe, unfold(materialised(point), periodic))

    largest = jnp.where(fresh, FRESH_SIZE, jnp.asarray(HOP_SIZE, dtype))
    decades = jnp.where(local, LOCAL_DECADES, jnp.asarray(DECADES, dtype))
    size = jnp.where(local, LOCAL_SIZE * n**0.5, largest) * 10 ** (-decades * draws.size)
    size = jnp.where(exploring, 1, jnp.where(wide, _wide_size(n), size))

    # Slower as the run grows older, like the growing population of IPOP-CMA-ES.
    slowest = jnp.minimum(jnp.log(RAMP / (shares.iterations + 1)), 0)
    log_rate = slowest * jnp.where(wide, 1 - RATE_SPREAD * draws.rate**2, draws.rate)
    shaped = ~(fresh | wide | exploring)
    offset = wrapped(fold(point, periodic) - archive.best()[0][:, None], periodic)
    far = jnp.abs(offset).max(0) > FAR
    independent = fresh | wide | (direct & far)
    phase = _phases(exploring, smoothing)
    return ExecutionStart(point, phase, size, shaped, log_rate, independent, jnp.zeros_like(shaped))


def checked(
    lanes: AdaptiveState, start: ExecutionStart, ended: Array, archive: Archive
) -> ExecutionStart:
    """Have a lane that has just archived a new minimum try it once more, along the axes.

    A learned frame can flatten on a saddle, and then sees no way down.
    """
    due = ended & lanes.converged & ~lanes.checking & ~lanes.young
    lane = jnp.where(due, lanes.value, jnp.inf).argmin()
    point = fold(column(lanes.base, lane), archive.periodic)
    twins = near(archive.points, point, archive.periodic) & (archive.values < jnp.inf)
    due &= (jnp.arange(len(due)) == lane) & (twins & ~archive.settled).any()
    check = _in_place(lanes)._replace(shaped=~due, independent=~due, checking=due)
    return choose(due, check, start)


def converging(point: Array, periodic: Periodic) -> ExecutionStart:
    """Plan executions that converge from points of the unit box that are thought to be good."""
    zero = jnp.zeros_like(point[0])
    no, phase = jnp.zeros_like(zero, bool), jnp.full_like(zero, CONVERGE, jnp.int32)
    return ExecutionStart(unfold(point, periodic), phase, zero + RESUME_SIZE, no, zero, no, no)


def resumed(lanes: AdaptiveState, start: ExecutionStart, again: Array) -> ExecutionStart:
    """Have the lanes marked `again` converge once more from where they are."""
    return choose(again, _in_place(lanes), start)


def _in_place(lanes: AdaptiveState) -> ExecutionStart:
    zero, phase = jnp.zeros_like(lanes.size), jnp.full_like(lanes.phase, CONVERGE)
    size, shaped = zero + RESUME_SIZE, jnp.ones_like(lanes.checking)
    return ExecutionStart(lanes.base, phase, size, shaped, zero, lanes.independent, lanes.checking)


def begin(
    start: ExecutionStart, old: AdaptiveState | None, context: Context, reach: Array, shares: Shares
) -> AdaptiveState:
    start = materialised(start)
    edges = frame.along_axes(start.size, len(start.point))
    if old is not None:
        shaped = start.shaped & (old.size > 0) & (old.size < jnp.inf)
        if context.cell is not None:  # converging needs the integers' edges on their axes
            shaped &= start.phase == SMOOTH
        inherited = old.frame * jnp.broadcast_to(start.size / old.size, old.frame.shape)
        edges = choose(shaped, inherited, edges)
    zero, origin = jnp.zeros_like(start.size), jnp.zeros_like(start.point)
    none = jnp.zeros_like(start.phase)
    return AdaptiveState(
        phase=start.phase,
        age=none,
        base=start.point,
        value=zero + jnp.inf,
        centre=start.point,
        frame=edges,
        size=start.size,
        reach=reach,
        step=origin,
        slope=origin,
        retry=none == 0,
        pace=zero,
        idle=none,
        calm=zero,
        log_rate=start.log_rate,
        independent=start.independent,
        smoothed=start.phase == SMOOTH,
        checking=start.checking,
        converged=none > 0,
        shares=shares,
    )
