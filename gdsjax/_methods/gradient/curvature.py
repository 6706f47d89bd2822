"""The inverse Hessian of limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel.

That takes four passes over the memory, where the two-loop recursion is a chain of small steps.
Each pair is scaled so that its step times its change is 1, which keeps float32 in range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import materialised
from gdsjax._types import Array

# With about 2n pairs a narrow valley takes a tenth of the steps. Only a small n can afford them.
LEAST_MEMORY, MEMORY_FLOATS = 8, 1600
BOLDER = 3.0  # the growth of the diagonal after a step that met no curvature


class Curvature(NamedTuple):
    steps: Array  # (pairs, n, lanes); zero in an empty slot
    changes: Array  # of the slope
    solver: Array  # (pairs, pairs, lanes): the inverse of the triangle of steps times later changes
    diagonal: Array  # (n, lanes): the inverse Hessian that the pairs correct

    @staticmethod
    def empty(like: Array) -> "Curvature":
        n, lanes = like.shape
        pairs = memory(n)
        none = jnp.zeros((pairs, n, lanes), like.dtype)
        return Curvature(
            none, none, jnp.zeros((pairs, pairs, lanes), like.dtype), jnp.ones_like(like)
        )

    def forgetting(self, where: Array) -> "Curvature":
        """Drop the learned pairs of some lanes.

        A pair counts only through the solver.
        """
        return self._replace(solver=jnp.where(where[None, None], 0, self.solver))


def memory(n: int) -> int:
    return max(min(2 * n + 4, MEMORY_FLOATS // n), LEAST_MEMORY)


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _products(rows: Array, vector: Array) -> Array:
    return (rows * vector[None]).sum(1)


def _combined(rows: Array, weights: Array) -> Array:
    return (rows * weights[:, None]).sum(0)


def _with(rows: Array, vector: Array, slot: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(rows, vector, slot, axis)


def learned(
    known: Curvature, step: Array, change: Array, slot: Array, usable: Array, bold: Array
) -> Curvature:
    """Put this pair in place of the oldest. One that is not convex leaves its slot empty."""
    along = dot(step, change)
    convex = usable & (along > 0) & (along < jnp.inf)
    scale = lax.rsqrt(along)[None]
    step, change = materialised([jnp.where(convex[None], v * scale, 0) for v in (step, change)])

    # The diagonal of the BFGS update, after rescaling (Gilbert and Lemaréchal 1989).
    old = known.diagonal
    stiff, stretched = dot(change * old, change)[None], step / old
    inverse = stiff * (1 / old - stretched**2 / dot(step, stretched)[None]) + change**2
    sound = convex[None] & (inverse > 0) & (inverse < jnp.inf)
    plain = jnp.where(convex, 1 / stiff[0], jnp.where(bold, BOLDER, jnp.ones_like(along)))
    diagonal = jnp.where(sound, 1 / inverse, old * plain[None])

    steps, changes = _with(known.steps, step, slot), _with(known.changes, change, slot)
    here = (jnp.arange(len(steps), dtype=slot.dtype) == slot)[:, None]
    overlaps = materialised(jnp.where(here, 0, _products(steps, change)))
    column = jnp.where(here, convex[None].astype(step.dtype), -_products(known.solver, overlaps))
    solver, column = materialised((known.solver, column))
    solver = _with(_with(solver, jnp.zeros_like(column), slot), column, slot, axis=1)
    return Curvature(steps, changes, solver, diagonal)


def newton(known: Curvature, slope: Array, free: Array) -> Array:
    """Return the quasi-Newton step in the `free` variables, where alone `slope` is not zero."""
    first = _products(known.solver, _products(known.steps, materialised(slope)))
    plain = jnp.where(free, known.diagonal * (slope - _combined(known.changes, first)), 0)
    second = _combined(
        known.solver, materialised(first - _products(known.changes, materialised(plain)))
    )
    return jnp.where(free, -plain - _combined(known.steps, second), 0)
