"""Small dense systems, one for each lane.

They are solved by elimination in plain array operations. A call of LAPACK would cost more than the
solve, and would keep XLA from making one kernel of an iteration.
"""

import jax.numpy as jnp
from jax import lax

from gdsjax._types import Array, PyTree

_PASSES = 3
_ROUNDINGS = 4


def solve(matrix: Array, right: Array, free: Array) -> Array:
    """Solve `matrix @ x = right` in the `free` variables, for semidefinite `(n, n, lanes)`.

    A variable that is not free, or that depends on the earlier ones, is 0.
    """
    n, index = len(right), jnp.arange(len(right), dtype=jnp.int32)
    sizes = diagonal(matrix)
    scale = jnp.where(free & (sizes > 0), lax.rsqrt(sizes), 0)
    least = _ROUNDINGS * float(jnp.finfo(right.dtype).eps)

    def eliminate(k: Array, system: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(system, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        row = jnp.where(pivot > least, row / pivot, 0)
        return jnp.where((index == k)[:, None, None], row, system - column * row)

    scaled = jnp.concatenate([matrix * scale[None], right[:, None]], 1) * scale[:, None]
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, scaled)[:, n] * scale


def diagonal(matrix: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool)[..., None], matrix, 0).sum(0)


def with_diagonal(matrix: Array, added: Array) -> Array:
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool)[..., None], added[None], 0)


def times(matrix: Array, vector: Array) -> Array:
    """Multiply a symmetric matrix by a vector."""
    return (matrix * vector[:, None]).sum(0)


def bounded_step(hessian: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Find roughly the minimum of a quadratic, between limits that include 0.

    Variables that cross a limit are held there, and the others are solved for again.
    """

    def solved(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, free, passes = state
        held = jnp.where(free, 0, step)
        step = held + solve(hessian, -gradient - times(hessian, held), free)
        crossing = (step < lower) | (step > upper)
        passes = jnp.where(crossing.any(), passes - 1, 0)
        return jnp.clip(step, lower, upper), free & ~crossing, passes

    free = jnp.where(gradient > 0, lower < 0, upper > 0)
    first: PyTree = (jnp.zeros_like(gradient), free, jnp.int32(_PASSES))
    return lax.while_loop(lambda state: state[2] > 0, solved, first)[0]
