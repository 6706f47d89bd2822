"""Converging: the poll's differences shape the simplex and aim a quasi-Newton step.

The next poll is made at the end of that step, in the same batch as the search along it. So an
iteration is one batch, and a step that fails costs a second.

Differences are taken in units of the edges and divided by the mean curvature at once, so that
nothing depends on the scale of the objective, and nothing overflows in float32.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import materialised
from gdsjax._methods.adaptive import frame
from gdsjax._methods.adaptive.state import LINE, AdaptiveState, Move, Poll
from gdsjax._methods.base import Context
from gdsjax._types import Array

MOST_STRETCH = 2.0
CONCAVE_STRETCH = 1.15
# A secant is believed if the curvature along its step, over that along the edges, is in this range,
LEAST_SECANT, MOST_SECANT = 0.01, 10.0
LEAST_COSINE = 0.35  # and the slope has changed along the step. Others flatten the frame
EDGE_PER_STEP = 0.043  # the edges follow the length of the step
LEAST_ZOOM, MOST_ZOOM = 0.3, 1.6
RESOLVED = 1000.0  # epsilons of the float type: the least size while steps succeed
UNRESOLVED = 4.0  # this many times smaller, the frame stops learning
RETREAT_ZOOM = 0.5
REACH = 45.0  # the longest step, in edges for each root of n
RETREAT = 0.01  # the share of a step that is left when no point along it was better

HORIZON = 130.0  # an execution ends if it would not catch the record in this many iterations
LEAST_AGE = 5
SETTLED = 1e-5  # of the gap to the record: the most that a reported minimum may yet gain
INTEGER_PATIENCE, CHECK_PATIENCE, YOUNG_PATIENCE = 4, 3, 4  # iterations without a decrease
_ITERATIONS_PER_VARIABLE = 200
_ROUNDING = 4  # in units of the float type's epsilon
_NO_PROMISE = 1e-13  # of the value
_NEAR_ZERO = 1e-3  # floats are dense near the middle of the box, but not without end


class QuasiNewtonMove(NamedTuple):
    move: Move
    slope: Array  # at the new base, in the new frame
    trusted: Array  # the poll was near enough to the best point to learn from
    promise: Array  # the decrease that the model still expects


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0, keepdims=True)


def _differences(poll: Poll, context: Context) -> tuple[Array, Array, Array]:
    """Return the slope and curvature along each edge, and which edges meet no value."""
    curve = (poll.plus - poll.centre[None]) + (poll.minus - poll.centre[None])
    blocked = ~jnp.isfinite(curve)
    ignored = blocked if context.cell is None else blocked | (context.cell > 0)
    slope = jnp.where(ignored, 0, 0.5 * (poll.plus - poll.minus))
    return slope, jnp.where(ignored, 0, curve), blocked


def _curvature(curve: Array, slope: Array) -> Array:
    """Return the geometric mean of the curvature over the convex edges.

    With none, return a value that makes the step long.
    """
    convex = curve > 0
    count = convex.astype(curve.dtype).sum(0, keepdims=True)
    logs = jnp.log(jnp.where(convex, curve, 1)).sum(0, keepdims=True)
    fallback = jnp.abs(slope).max(0, keepdims=True) / REACH
    mean = jnp.where(count > 0, jnp.exp(logs / jnp.maximum(count, 1)), fallback)
    return jnp.maximum(mean, jnp.finfo(curve.dtype).tiny)


def _equalising(curve: Array, curvature: Array, blocked: Array) -> Array:
    """Return stretches that go half of the way to equal curvature.

    More would undo what BFGS has learned.
    """
    convex = jnp.clip(jnp.sqrt(jnp.sqrt(curvature / curve)), 1 / MOST_STRETCH, MOST_STRETCH)
    otherwise = jnp.where(curve < 0, CONCAVE_STRETCH, jnp.ones_like(curve))
    return jnp.where(curve > 0, convex, jnp.where(blocked, 1 / MOST_STRETCH, otherwise))


def _secant_shear(step: Array, change: Array) -> Array:
    """Return `a` such that the frame times `I + step a'` is the BFGS update of a unit Hessian."""
    along, length = _dot(step, change), _dot(step, step)
    credible = (along > LEAST_SECANT * length) & (along < MOST_SECANT * length)
    credible &= along > LEAST_COSINE * jnp.sqrt(length * _dot(change, change))
    return jnp.where(credible, (step * jnp.sqrt(along / length) - change) * (1 / along), 0)


def move(lanes: AdaptiveState, poll: Poll, context: Context, learn: bool) -> QuasiNewtonMove:
    """Learn from a poll near the best point, or else fall back along the line."""
    n = len(lanes.step)
    advanced = poll.line_value < lanes.value
    trusted = lanes.retry | (advanced & (poll.line_multiple > min(LINE)))
    polled, curve, blocked = _differences(poll, context)
    curvature = _curvature(curve, polled)

    # The base moves to the best point, whose slope is inferred unless it is the centre.
    change = polled - lanes.slope
    beyond = jnp.where(advanced, poll.line_multiple - 1, 0)
    at_vertex = poll.vertex_value < jnp.minimum(poll.line_value, lanes.value)
    slope = polled + jnp.where(at_vertex[None], poll.vertex * curve, beyond[None] * change)

    # The differences over edges shorter than this are partly rounding, and would bend the frame.
    resolved = (RESOLVED * float(jnp.finfo(curve.dtype).eps) / lanes.size)[None]
    learning = (resolved < UNRESOLVED) & learn
    stretch = jnp.where(learning, _equalising(curve, curvature, blocked), 1)
    # Spelt as XLA sometimes rewrites it, so that one device and several round alike.
    normalised = stretch * (1 / curvature)
    step, slope, change = materialised(
        (lanes.step / stretch, slope * normalised, change * normalised)
    )
    shear = jnp.where(learning, _secant_shear(step, change), 0)
    sheared = slope + shear * _dot(step, slope)
    if frame.is_dense(lanes.frame):
        slope, newton = sheared, -sheared
    else:  # the shear serves this step alone, which makes it a conjugate-gradient step
        newton = -sheared - step * _dot(shear, sheared)

    length = jnp.sqrt(_dot(newton, newton) / n)
    usable = jnp.isfinite(length)
    stuck = (lanes.retry & ~(advanced | at_vertex))[None] | ~usable
    wanted = jnp.maximum(EDGE_PER_STEP * length, jnp.where(advanced[None], resolved, 0))
    zoom = jnp.where(stuck, LEAST_ZOOM, jnp.clip(wanted, LEAST_ZOOM, MOST_ZOOM))
    newton = jnp.where(usable, newton * jnp.minimum(1 / zoom, REACH / length), 0)

    keep = trusted[None]
    retreat = lanes.step * (jnp.where(advanced, poll.line_multiple, RETREAT) / RETREAT_ZOOM)[None]
    zoom = jnp.where(keep, zoom, RETREAT_ZOOM)
    return QuasiNewtonMove(
        Move(
            step=jnp.where(keep, newton, retreat),
            stretch=jnp.where(keep, stretch, 1) * zoom,
            shear=jnp.where(keep, shear, 0) * zoom,
            direction=lanes.centre - lanes.base,
        ),
        slope=jnp.where(keep, slope * curvature, lanes.slope) * zoom,
        trusted=trusted,
        promise=(curvature * length * length * n)[0],
    )


def verdict(
    lanes: AdaptiveState, poll: Poll, promise: Array, size: Array, record: Array, context: Context
) -> tuple[Array, Array]:
    """Return whether each execution is over, and whether it is at a minimum."""
    eps = float(jnp.finfo(size.dtype).eps)
    flat = poll.spread <= _ROUNDING * eps * jnp.abs(lanes.value)
    tiny = ~(size > eps * (jnp.abs(lanes.base).max(0) + _NEAR_ZERO))
    converged = flat | tiny | (lanes.checking & (lanes.idle >= CHECK_PATIENCE))
    if not context.noisy:
        exhausted = (lanes.idle > 0) & (promise < max(_NO_PROMISE, eps) * jnp.abs(lanes.value))
        converged |= lanes.young & (exhausted | (lanes.idle >= YOUNG_PATIENCE))
    if context.cell is not None:
        converged &= lanes.idle >= INTEGER_PATIENCE
    gap = lanes.value - record
    hopeless = (lanes.age > LEAST_AGE) & (HORIZON * lanes.pace < gap)
    spent = (lanes.age > _ITERATIONS_PER_VARIABLE * len(lanes.base)) | (lanes.value == jnp.inf)
    return converged | hopeless | spent, converged | (hopeless & (promise < SETTLED * gap))


def is_crawling(before: Array, after: Array) -> Array:
    """Return whether each base has moved by a step that floats can show only near zero.

    At a minimum in the very middle of the box, such steps would go on gaining for ever.
    """
    step = jnp.abs(after - before).max(0)
    return (step > 0) & (step < float(jnp.finfo(step.dtype).eps) * _NEAR_ZERO)
