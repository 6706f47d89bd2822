"""Differences stand in for the derivatives that are not finite at a finite value.

Such a derivative is unknown, and not zero. At a dose of 0 the chain rule gives `dose ** n` a
derivative of 0 * inf, and forward mode spreads that NaN to every other variable.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from gdsjax._problem.variables.unit_box import Box
from gdsjax._types import Array

_LEAST_SCALE = 1e-2  # of a variable's range, for one that is near zero


def sides(box: Box, points: Array) -> tuple[Array, Array]:
    """Return where each variable stands for a central difference, within the bounds."""
    eps = float(jnp.finfo(points.dtype).eps)
    span, size = jax.vmap(box.span, 1, 1)(points), jnp.abs(points)
    # The cube root of epsilon balances the rounding and the bias.
    step = jnp.maximum(eps ** (1 / 3) * jnp.clip(size, _LEAST_SCALE * span, span), eps * size)
    return jnp.maximum(points - step, box.lower), jnp.minimum(points + step, box.upper)


def filled(
    evaluate: Callable[[Array], Array],
    points: Array,
    sides: tuple[Array, Array],
    values: Array,
    derivatives: Array,
) -> tuple[Array, Array]:
    """Return the derivatives with their unknown entries filled in, and which values had any.

    `derivatives` is `(n, count)`. Either `points` is too and has one value for each column, or it
    is `(n, 1)` and has them all. Each variable with an unknown entry takes two evaluations.
    """
    unknown: Array = ~jnp.isfinite(derivatives) & jnp.isfinite(values)[None]
    variables = jnp.arange(len(points), dtype=jnp.int32)[:, None]

    def fill_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        derivatives, left = state
        wanted = left if points.shape == left.shape else left.any(1, keepdims=True)
        moved = wanted & (variables == wanted.argmax(0).astype(jnp.int32)[None])
        ends = jnp.where(moved[None], jnp.stack(sides), points[None])
        found = lax.map(evaluate, ends)
        # Where a side has no value, the point itself takes its place.
        finite = jnp.isfinite(found)
        found = jnp.where(finite, found, values[None])
        runs = jnp.where(finite, (ends - points[None]).sum(1), 0)
        quotient = (found[1] - found[0]) / (runs[1] - runs[0])
        return jnp.where(moved & left, quotient[None], derivatives), left & ~moved

    derivatives, _ = lax.while_loop(lambda state: state[1].any(), fill_one, (derivatives, unknown))
    return derivatives, unknown.any(0)
