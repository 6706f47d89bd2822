"""Smoothing: a wide simplex, turned at random each time, follows the ranks of its vertices.

It is an evolution strategy whose samples are the simplex and its rotation, so they are mirrored
and orthogonal. A low learning rate averages many polls, as a large population would.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import materialised
from gdsjax._methods.adaptive import frame
from gdsjax._methods.adaptive.state import AdaptiveState, Move, Poll
from gdsjax._types import Array

# At full rate, the gain of each update. The powers say how it falls with the rate.
CENTRE_GAIN, CENTRE_POWER = 0.87, 0.55
RANK_GAIN, FLATNESS_GAIN, SHAPE_POWER = 0.7, 0.67, 1.1
PATH_GAIN = 1.05
PATH_MEMORY, MEMORY_POWER = 0.38, 0.85
STRAIGHTNESS_GAIN, STRAIGHTNESS_POWER = 0.105, 1.1
SHRINK_GAIN, NEUTRAL_RANK = 0.09, 0.65
HASTE = 0.42  # how much of the slowness is dropped while the centre beats every vertex
CALM_MEMORY = 0.1

SMALLEST, SMALLEST_WHEN_YOUNG, LARGEST = 1e-9, 1e-3, 3.0
ITERATIONS_PER_VARIABLE = 40.0  # at full rate
LEAST_AGE = 20.0  # at full rate
HORIZON = 6.4  # it ends if the record is this many spreads below the poll
_FLAT = 1e-11
_ROUNDING = 4  # in units of the float type's epsilon


class Drift(NamedTuple):
    move: Move
    path: Array  # in the new frame
    fade: Array  # the unframed path is `fade * itself + gain * the centre's shift`
    gain: Array


def _ranks(values: Array, among: Array) -> Array:
    """Return the share of `among` that is better than each value. Ties count half."""

    def halves(own: Array, rivals: Array, axis: int) -> Array:
        points = jnp.where(rivals < own, 2, (rivals == own).astype(jnp.int32))
        return points.sum(axis, dtype=jnp.int32)

    def across(values: Array, among: Array) -> Array:
        return halves(values[None], among[:, None], 0)

    def along(values: Array, among: Array) -> Array:
        """Count with the rivals along the last axis.

        Only there does a CPU vectorise a sum that is too long to unroll.
        """
        rivals = materialised(among.T.ravel(), lambda flat: flat.reshape(among.shape[::-1]))
        return halves(materialised(values)[..., None], rivals[None], 2)

    count = lax.platform_dependent(values, among, cpu=along, default=across)
    return count.astype(values.dtype) / (2 * len(among))


def calm(lanes: AdaptiveState, poll: Poll) -> Array:
    centre_won = (poll.centre < poll.vertex_value).astype(lanes.calm.dtype)
    return lanes.calm + CALM_MEMORY * (centre_won - lanes.calm)


def _shape(poll: Poll, weights: Array) -> Array:
    """Return the growth of each edge.

    Those with good vertices, and with little curvature, lengthen.
    """
    n = len(poll.plus)
    pairs = weights[:n] + weights[n:]
    curves = poll.plus + poll.minus
    flatness = 0.5 - _ranks(curves, curves)
    by_rank = n * pairs - pairs.sum(0, keepdims=True)
    return (RANK_GAIN * by_rank + FLATNESS_GAIN * flatness) / (n + 2)


def move(lanes: AdaptiveState, poll: Poll, signs: Array, learn: bool) -> Drift:
    """Move and reshape the simplex by the ranks of its vertices.

    `signs` flips edges at random, which makes the fixed turn of the frame a random one.
    """
    n, dense = len(lanes.step), frame.is_dense(lanes.frame)
    log_rate = (lanes.log_rate * (1 - HASTE * lanes.calm**2))[None]

    def rate(power: float = 1.0) -> Array:
        return jnp.exp(power * log_rate)

    vertices = jnp.concatenate([poll.plus, poll.minus])
    ranks = _ranks(jnp.concatenate([vertices, poll.centre[None]]), vertices)
    weights = jnp.maximum(1 - 2 * ranks[:-1], 0) ** 2 * (3 / n)  # they sum to about 1
    pull: Array = weights[:n] - weights[n:]
    if not dense:  # a diagonal frame keeps its vectors along the axes
        pull = frame.mix(pull)

    # Steps that keep their direction mean that the simplex is too small (cumulative adaptation).
    memory = PATH_MEMORY * rate(MEMORY_POWER)
    length = jnp.sqrt((pull * pull).sum(0, keepdims=True)) + jnp.finfo(pull.dtype).eps
    gain = jnp.sqrt(memory * (2 - memory)) / length
    path = (1 - memory) * lanes.step + gain * pull
    straightness = jnp.minimum((path * path).sum(0, keepdims=True) - 1, 1)
    growth = STRAIGHTNESS_GAIN * rate(STRAIGHTNESS_POWER) * straightness
    growth += SHRINK_GAIN * rate() * (ranks[-1:] - NEUTRAL_RANK)

    shear: Array = jnp.zeros_like(path)
    if dense and learn:
        lean = PATH_GAIN * rate() * (n / (n + 1.3) ** 2)
        growth = growth + rate(SHAPE_POWER) * _shape(poll, weights) - lean / n
        shear = lean * path * signs
    stretch = jnp.exp(growth) * signs
    stride = CENTRE_GAIN * rate(CENTRE_POWER)
    step, path = materialised((stride * pull / stretch, path * signs))
    step, path = (step, frame.mix(path)) if dense else (frame.mix(step), path)
    return Drift(Move(step, stretch, shear, lanes.slope), path, 1 - memory, gain / stride)


def is_over(lanes: AdaptiveState, poll: Poll, size: Array, record: Array) -> Array:
    n, eps = len(lanes.step), float(jnp.finfo(size.dtype).eps)
    progress = lanes.age.astype(size.dtype) * jnp.exp(lanes.log_rate)
    shrunk = size < max(SMALLEST, _ROUNDING * eps)
    shrunk |= lanes.young & (size < SMALLEST_WHEN_YOUNG)
    flat = ~(poll.spread > max(_FLAT, _ROUNDING * eps) * jnp.abs(lanes.value))
    hopeless = (progress > LEAST_AGE) & (poll.vertex_value - HORIZON * poll.spread > record)
    return (
        shrunk
        | flat
        | hopeless
        | ~(size < LARGEST * n**0.5)
        | (progress > ITERATIONS_PER_VARIABLE * n)
    )
