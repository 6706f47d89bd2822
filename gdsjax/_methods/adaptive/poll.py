"""The points of an iteration: a search step along one line, the simplex, and its rotation."""

import jax.numpy as jnp

from gdsjax._methods.adaptive import frame, screen
from gdsjax._methods.adaptive.state import (
    CONVERGE,
    EXPLORE,
    LINE,
    SCREEN,
    SMOOTH,
    AdaptiveState,
    Poll,
)
from gdsjax._methods.base import Context, first_minimum, in_columns
from gdsjax._methods.draws import Stream
from gdsjax._types import Array


def line(noisy: bool) -> tuple[float, ...]:
    """Return the multiples of the last step that a poll tries.

    Under noise the base is measured again, as the last point of the line.
    """
    return (*LINE, 0.0) if noisy else LINE


def lengths(lanes: AdaptiveState, context: Context) -> Array:
    """Return the factor of each edge. Integers go on exploring while the reals converge."""
    multiples = jnp.where((lanes.phase == EXPLORE)[None], lanes.reach, 1)
    if context.cell is None:
        return multiples
    stepping = (lanes.phase == CONVERGE)[None] & (context.cell > 0)
    return jnp.where(stepping, lanes.reach / frame.diagonal(lanes.frame), multiples)


def points(lanes: AdaptiveState, context: Context, stream: Stream) -> Array:
    """Return the points of a poll, unfolded, as `(n, rows * lanes)`."""
    edges = frame.edges(lanes.frame, lanes.phase == SMOOTH) * lengths(lanes, context)[:, None]
    edges = edges.swapaxes(0, 1)
    beyond = jnp.asarray(line(context.noisy), edges.dtype) - 1
    search = beyond[None, :, None] * (lanes.centre - lanes.base)[:, None]
    polled = lanes.centre[:, None] + jnp.concatenate([search, edges, -edges], 1)
    if screen.suits(len(polled), context):
        drawn = screen.points(lanes, polled.shape[1], stream)
        polled = jnp.where((lanes.phase == SCREEN)[None, None], drawn, polled)
    return in_columns(polled)


def read(lanes: AdaptiveState, context: Context, values: Array) -> Poll:
    n = len(lanes.base)
    vertices = values[-2 * n :]
    line_value, along = first_minimum(values[: len(LINE)])
    vertex_value, row = first_minimum(vertices)
    edge, length = jnp.arange(n, dtype=jnp.int32)[:, None], lengths(lanes, context)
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


def best_point(lanes: AdaptiveState, poll: Poll) -> Array:
    to_vertex = frame.combine(lanes.frame, poll.vertex, lanes.phase == SMOOTH)
    along_line = (poll.line_multiple - 1)[None] * (lanes.centre - lanes.base)
    at_vertex = poll.vertex_value < poll.line_value
    return lanes.centre + jnp.where(at_vertex[None], to_vertex, along_line)
