"""The edges of the simplex, which carry its size and the shape that it has learned.

A dense frame has shape `(edges, n, lanes)`. Above `DENSE_LIMIT` variables only the diagonal is
kept, as `(n, lanes)`, so that a point costs O(n) and a lane holds O(n) numbers.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import materialised
from gdsjax._types import Array

DENSE_LIMIT = 128
_LARGEST_CONSTANT = 1500  # a larger matrix would take the compiler long to copy
_FUSED_LIMIT = 32  # up to here a fused sum of products is quicker than a call of a matrix routine


def is_dense(frame: Array) -> bool:
    return frame.ndim == 3


def _identity(n: int) -> Array:
    return (jnp.arange(n)[:, None] == jnp.arange(n)[None])[..., None]


def _mixer(like: Array) -> Array:
    """Return an orthogonal, symmetric matrix that spreads each edge over all others (DCT-IV)."""
    n = len(like)
    if n > _LARGEST_CONSTANT:  # its entries are the cosines of only 8n angles
        cosines = jnp.asarray(
            np.sqrt(2 / n) * np.cos(np.pi / (4 * n) * np.arange(8 * n)), like.dtype
        )
        odd = lax.optimization_barrier(2 * jnp.arange(n, dtype=jnp.uint32) + 1)
        return cosines.at[odd[:, None] * odd[None] % (8 * n)].get(mode="clip")
    middles = np.arange(n) + 0.5
    return jnp.asarray(np.sqrt(2 / n) * np.cos(np.pi / n * np.outer(middles, middles)), like.dtype)


def mix(array: Array) -> Array:
    """Turn the first axis. All lanes share the matrix, so this is one matrix product."""
    flat = array.reshape(len(array), -1)
    if len(array) <= _FUSED_LIMIT:
        return (_mixer(array)[..., None] * flat[:, None]).sum(0).reshape(array.shape)
    # A GPU would otherwise round float32 factors to 10 bits, and lose the frame's short axes.
    return lax.dot(_mixer(array), flat, precision=lax.Precision.HIGHEST).reshape(array.shape)


def floats(n: int) -> int:
    return n * n if n <= DENSE_LIMIT else n


def along_axes(size: Array, n: int) -> Array:
    """Return the paper's simplex: edges of one length, along the axes."""
    if n <= DENSE_LIMIT:
        return jnp.where(_identity(n), size[None, None], 0)
    return jnp.broadcast_to(size, (n, len(size)))


def diagonal(frame: Array) -> Array:
    return jnp.where(_identity(len(frame)), frame, 0).sum(0) if is_dense(frame) else frame


def edges(frame: Array, turned: Array) -> Array:
    """Return every edge, as `(edges, n, lanes)`.

    A diagonal frame is turned here, as it cannot keep a turn.
    """
    if is_dense(frame):
        return frame
    axes = _identity(len(frame)).astype(frame.dtype)
    return jnp.where(turned[None, None], _mixer(frame)[..., None], axes) * frame[None]


def combine(frame: Array, weights: Array, turned: Array) -> Array:
    """Return the weighted sum of the edges."""
    if is_dense(frame):
        return (frame * weights[:, None]).sum(0)
    return frame * jnp.where(turned[None], mix(weights), weights)


def deform(frame: Array, stretch: Array, shear: Array, direction: Array) -> Array:
    """Stretch each edge, then add its `shear` times `direction`."""
    if is_dense(frame):
        return frame * stretch[:, None] + shear[:, None] * direction[None]
    return frame * stretch


def turn(frame: Array, turned: Array) -> Array:
    """Rotate the edges of the lanes that are `turned`, and keep their shape."""
    return jnp.where(turned[None, None], mix(frame), frame) if is_dense(frame) else frame


def size(frame: Array) -> Array:
    """Return the largest coordinate of any edge."""
    return (materialised(jnp.abs(frame).max(0)) if is_dense(frame) else jnp.abs(frame)).max(0)
