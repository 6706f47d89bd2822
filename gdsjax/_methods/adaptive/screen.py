"""Screening: an execution first draws random points of the whole box, and begins at the best.

A point finds a narrow well as surely as a descent does, for a hundredth of the evaluations. A run
that stops itself does this once its searches agree. It also ends any that finds a known minimum.
"""

import jax.numpy as jnp

from gdsjax._methods.adaptive.state import SCREEN, AdaptiveState
from gdsjax._methods.archive import SAME_PLACE
from gdsjax._methods.base import HALF_WIDTH, Context, first_minimum
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import wrapped
from gdsjax._types import Array

ITERATIONS = 140  # over n squared, since random points soon become too sparse
MOST_VARIABLES = 6
HANDOVER_SIZE = 0.02
_POINT_DRAW = 9


def suits(n: int, context: Context) -> bool:
    """Return whether the run has few variables, and values that can be compared as they are."""
    return n <= MOST_VARIABLES and not (context.noisy or context.constrained or context.branchless)


def points(lanes: AdaptiveState, rows: int, stream: Stream) -> Array:
    """Return random points for every lane, as `(n, rows, lanes)`."""
    n, count = lanes.base.shape
    return stream.uniform(_POINT_DRAW, (n, rows, count), lanes.base.dtype) - HALF_WIDTH


def best(lanes: AdaptiveState, values: Array, stream: Stream) -> tuple[Array, Array]:
    """Return the best point that each lane has drawn so far, and its value."""
    least, row = first_minimum(values)
    is_best = jnp.arange(len(values), dtype=jnp.int32)[:, None] == row[None]
    point = jnp.where(is_best[None], points(lanes, len(values), stream), 0).sum(1)
    point = jnp.where((least < lanes.value)[None], point, lanes.base)
    return point, jnp.minimum(least, lanes.value)


def is_over(lanes: AdaptiveState) -> Array:
    return (lanes.phase == SCREEN) & (lanes.age >= ITERATIONS // max(len(lanes.base), 2) ** 2)


def known_value(point: Array, context: Context) -> Array:
    """Return the value of the archived minimum at which each lane stands, or infinity."""
    assert context.known is not None
    known = context.known
    gaps = jnp.abs(wrapped(known.points[..., None] - point[:, None], context.periodic)).max(0)
    # A minimum is listed only once it is settled, which takes an execution that runs to its end.
    here = (gaps < SAME_PLACE) & known.settled[:, None] & context.stops_itself
    return jnp.where(here, known.values[:, None], jnp.inf).min(0)
