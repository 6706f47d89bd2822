"""The inverse Hessian of limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel.

That takes four passes over the memory, where the two-loop recursion is a chain of small steps.
Each pair is scaled so that its step times its change is 1, which keeps float32 in range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MEMORY, SMALL_MEMORY, SMALL = 8, 12, 40  # pairs; more of them for up to SMALL variables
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
        """A pair counts only through the solver."""
        return self._replace(solver=jnp.where(where[None, None], 0, self.solver))


def memory(n: int) -> int:
    return SMALL_MEMORY if n <= SMALL else MEMORY


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0)


def _products(rows: Array, vector: Array) -> Array:
    return (rows * vector[None]).sum(1)


def _combined(rows: Array, weights: Array) -> Array:
    return (rows * weights[:, None]).sum(0)


def learned(
    known: Curvature, step: Array, change: Array, slot: Array, usable: Array, bold: Array
) -> Curvature:
    """With this pair in place of the oldest. One that is not convex leaves its slot empty."""
    along = dot(step, change)
    convex = usable & (along > 0) & (along < jnp.inf)
    scale = lax.rsqrt(along)[None]
    step, change = (jnp.where(convex[None], vector * scale, 0) for vector in (step, change))

    # The diagonal of the BFGS update, after rescaling (Gilbert and Lemaréchal 1989).
    old = known.diagonal
    stiff, stretched = dot(change * old, change)[None], step / old
    inverse = stiff * (1 / old - stretched**2 / dot(step, stretched)[None]) + change**2
    sound = convex[None] & (inverse > 0) & (inverse < jnp.inf)
    plain = jnp.where(convex, 1 / stiff[0], jnp.where(bold, BOLDER, jnp.ones_like(along)))
    diagonal = jnp.where(sound, 1 / inverse, old * plain[None])

    steps, changes = (
        lax.dynamic_update_index_in_dim(rows, vector, slot, 0)
        for rows, vector in ((known.steps, step), (known.changes, change))
    )
    here = jnp.arange(len(steps), dtype=slot.dtype) == slot
    solver = jnp.where((here[:, None] | here[None])[..., None], 0, known.solver)
    column = jnp.where(
        here[:, None], convex[None].astype(step.dtype), -_products(solver, _products(steps, change))
    )
    return Curvature(
        steps, changes, jnp.where(here[None, :, None], column[:, None], solver), diagonal
    )


def newton(known: Curvature, slope: Array, free: Array) -> Array:
    """The quasi-Newton step in the `free` variables, where alone `slope` is not zero."""
    first = _products(known.solver, _products(known.steps, slope))
    plain = jnp.where(free, known.diagonal * (slope - _combined(known.changes, first)), 0)
    second = _combined(known.solver, first - _products(known.changes, plain))
    return jnp.where(free, -plain - _combined(known.steps, second), 0)
