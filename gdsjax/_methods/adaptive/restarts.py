"""One iteration of the restarts: the points of their polls, and their moves.

Every lane works out the move of each phase and keeps that of its own, so that an iteration is the
same straight-line program for all.
"""

import jax.numpy as jnp

from gdsjax._arrays import materialised
from gdsjax._methods.adaptive import converge, explore, frame, smooth, starts
from gdsjax._methods.adaptive.fold import fold, periods
from gdsjax._methods.adaptive.state import (
    CONVERGE,
    EXPLORE,
    LINE,
    SMOOTH,
    AdaptiveState,
    Poll,
    Shares,
)
from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import Context, choose, first_minimum, in_columns
from gdsjax._methods.draws import Stream
from gdsjax._types import Array

PACE_MEMORY = 0.3
_REACH_DRAW, _SIGN_DRAW = 0, 1


def line(noisy: bool) -> tuple[float, ...]:
    """Return the multiples of the last step that a poll tries.

    Under noise the base is measured again, as the last point of the line.
    """
    return (*LINE, 0.0) if noisy else LINE


def _lengths(lanes: AdaptiveState, context: Context) -> Array:
    """Return the factor of each edge. Integers go on exploring while the reals converge."""
    multiples = jnp.where((lanes.phase == EXPLORE)[None], lanes.reach, 1)
    if context.cell is None:
        return multiples
    stepping = (lanes.phase == CONVERGE)[None] & (context.cell > 0)
    return jnp.where(stepping, lanes.reach / frame.diagonal(lanes.frame), multiples)


def poll_points(lanes: AdaptiveState, context: Context) -> Array:
    """Return the points of a poll, unfolded, as `(n, rows * lanes)`."""
    edges = frame.edges(lanes.frame, lanes.phase == SMOOTH) * _lengths(lanes, context)[:, None]
    edges = edges.swapaxes(0, 1)
    beyond = jnp.asarray(line(context.noisy), edges.dtype) - 1
    search = beyond[None, :, None] * (lanes.centre - lanes.base)[:, None]
    return in_columns(lanes.centre[:, None] + jnp.concatenate([search, edges, -edges], 1))


def _read(lanes: AdaptiveState, context: Context, values: Array) -> Poll:
    n = len(lanes.base)
    vertices = values[-2 * n :]
    line_value, along = first_minimum(values[: len(LINE)])
    vertex_value, row = first_minimum(vertices)
    edge, length = jnp.arange(n, dtype=jnp.int32)[:, None], _lengths(lanes, context)
    vertex = jnp.where(edge == row[None], length, jnp.where(edge + n == row[None], -length, 0))
    plus, minus = vertices[:n], vertices[n:]
    if context.cell is not None:  # steps between integers never shrink, so they do not count
        stepping = (lanes.phase == CONVERGE)[None] & (context.cell > 0)
        vertices = jnp.where(jnp.concatenate([stepping, stepping]), values[:1], vertices)
    multiple = jnp.ones_like(line_value)
    for index in range(1, len(LINE)):
        multiple = jnp.where(along == index, LINE[index], multiple)
    spread = vertices.max(0) - vertices.min(0)
    return Poll(values[0], plus, minus, line_value, multiple, vertex_value, vertex, spread)


def _best_point(lanes: AdaptiveState, poll: Poll) -> Array:
    to_vertex = frame.combine(lanes.frame, poll.vertex, lanes.phase == SMOOTH)
    along_line = (poll.line_multiple - 1)[None] * (lanes.centre - lanes.base)
    at_vertex = poll.vertex_value < poll.line_value
    return lanes.centre + jnp.where(at_vertex[None], to_vertex, along_line)


def update(
    lanes: AdaptiveState,
    context: Context,
    values: Array,
    record: Array,
    stream: Stream,
    learn: bool,
) -> tuple[AdaptiveState, Outcome]:
    if context.noisy:
        lanes = lanes._replace(value=values[len(LINE)])
    polled = materialised(_read(lanes, context, materialised(values)))
    exploring, converging, smoothing = (lanes.phase == p for p in (EXPLORE, CONVERGE, SMOOTH))
    descent = converge.move(lanes, polled, context, learn)
    moved = _take_best(lanes, polled, ~converging | descent.trusted)
    explored = exploring & explore.is_over(moved.age, moved.idle)
    leap, sound = explore.move(lanes, polled, explored)
    drift = smooth.move(lanes, polled, materialised(_signs(lanes.base, stream)), learn)

    move = materialised(choose(exploring, leap, choose(smoothing, drift.move, descent.move)))
    edges = materialised(frame.deform(lanes.frame, move.stretch, move.shear, move.direction))
    shift = frame.combine(edges, move.step, smoothing)
    centre = choose(smoothing | (exploring & sound), lanes.centre, moved.base) + shift
    size = frame.size(edges)
    edges = frame.turn(edges, smoothing)

    over, converged = converge.verdict(moved, polled, descent.promise, size, record, context)
    crawling = converge.is_crawling(lanes.base, moved.base)
    over, converged = over | crawling, converged | crawling
    ended = (converging & over) | (explored & (moved.idle == moved.age))
    smoothed = smoothing & smooth.is_over(moved, polled, size, record)
    if context.cell is not None:
        edges = choose(smoothed, frame.along_axes(size, len(centre)), edges)
    handover, ended, converged = materialised((explored | smoothed, ended, converged))
    strayed = periods(moved.base, context.periodic)
    lanes = moved._replace(
        phase=jnp.where(handover, CONVERGE, lanes.phase),
        age=jnp.where(handover, 0, moved.age),
        base=moved.base - strayed,
        centre=choose(handover, moved.base, centre) - strayed,
        frame=edges,
        size=size,
        reach=reach(centre, context, stream),
        step=jnp.where(handover[None], 0, choose(smoothing, drift.path, move.step)),
        slope=choose(smoothing, drift.fade * lanes.slope + drift.gain * shift, descent.slope),
        retry=handover | ~descent.trusted,
        converged=converging & converged,
        shares=_booked(moved, smoothing, ended),
    )
    # Under noise the base is only the luckiest point, and the centre is the estimate.
    point = choose(smoothing, centre, lanes.base) if context.noisy else lanes.base
    verdict = (lanes.converged, lanes.converged & lanes.checking)
    point = fold(point, context.periodic)
    return lanes, Outcome(ended, point, lanes.value, *verdict, lanes.independent)


def reach(like: Array, context: Context, stream: Stream) -> Array:
    return explore.reach(
        stream.uniform(_REACH_DRAW, like.shape, like.dtype), context.cell, context.unordered
    )


def _signs(like: Array, stream: Stream) -> Array:
    return jnp.where(stream.bits(_SIGN_DRAW, like.shape) & 1, -1, jnp.ones_like(like))


def _take_best(lanes: AdaptiveState, polled: Poll, allowed: Array) -> AdaptiveState:
    """Move each lane to the best point of its poll, if that is better.

    The best point of the iteration wins, which keeps this a direct search: kinks do not stop it.
    """
    best = jnp.minimum(polled.line_value, polled.vertex_value)
    won = allowed & (best < lanes.value)
    value = jnp.where(won, best, lanes.value)
    before = jnp.where(lanes.value < jnp.inf, lanes.value, polled.centre)
    gain = jnp.where(before < jnp.inf, before - value, 0)
    return lanes._replace(
        age=lanes.age + 1,
        base=choose(won, _best_point(lanes, polled), lanes.base),
        value=value,
        pace=lanes.pace + PACE_MEMORY * (gain - lanes.pace),
        idle=jnp.where(value < before, 0, lanes.idle + 1),
        calm=smooth.calm(lanes, polled),
    )


def _booked(lanes: AdaptiveState, smoothing: Array, ended: Array) -> Shares:
    shares = lanes.shares
    results = jnp.where(ended, lanes.value, jnp.inf)
    smoothed = jnp.where(lanes.smoothed & lanes.independent, results, jnp.inf)
    spent = smoothing.mean(dtype=shares.credit.dtype)
    return Shares(
        iterations=shares.iterations + 1,
        credit=shares.credit + starts.smoothing_share(shares) - spent,
        best_smoothed=jnp.minimum(shares.best_smoothed, smoothed.min()),
        best_direct=jnp.minimum(
            shares.best_direct, jnp.where(lanes.smoothed, jnp.inf, results).min()
        ),
    )
