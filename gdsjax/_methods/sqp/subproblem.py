"""The quadratic program of one step, by a primal-dual interior point method (Mehrotra 1992).

Every limit is elastic: it may be crossed, at a price for each unit. So there is a solution however
redundant or contradictory the constraints are (Fletcher's Sl1QP).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from gdsjax._types import Array

PRICE = 1e3  # in lengths of the objective's gradient
_BOUND_PRICE = 1e2  # times that
_MOST_ITERATIONS = 40
_TO_THE_BOUNDARY = 0.995


class _Iterate(NamedTuple):
    """But for the step, an entry for each side of each limit and bound."""

    step: Array
    slack: Array
    force: Array  # the multiplier
    excess: Array  # by which the limit is crossed
    spare: Array  # the price less the force


def solved(
    hessian: Array, gradient: Array, normals: Array, below: Array, above: Array
) -> tuple[Array, Array]:
    """Solve for the step, and a multiplier for each row of `normals` and each variable.

    It keeps `normals @ step`, and then `step` itself, between `below` and `above`, which may be
    infinite. All should be of about size 1. A multiplier is positive where the upper limit binds.
    """
    (m, n), eps = normals.shape, float(jnp.finfo(gradient.dtype).eps)
    limits = jnp.stack([above, -below])
    counts = jnp.isfinite(limits)
    limits, pairs = jnp.where(counts, limits, 1), 2 * counts.sum(dtype=gradient.dtype)
    price = jnp.where(jnp.arange(m + n) < m, PRICE, jnp.full_like(limits, PRICE * _BOUND_PRICE))

    def heights(step: Array) -> Array:
        up = jnp.concatenate([normals @ step, step])
        return jnp.stack([up, -up])

    def net(forces: Array) -> Array:
        return jnp.where(counts[0], forces[0], 0) - jnp.where(counts[1], forces[1], 0)

    def pulled(forces: Array) -> Array:
        return net(forces)[:m] @ normals + net(forces)[m:]

    def gap(it: _Iterate) -> Array:
        return jnp.where(counts, it.slack * it.force + it.excess * it.spare, 0).sum() / pairs

    def iterate(carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        it, left = carry
        # Any stiffer, and the Hessian would be lost in the matrix's rounding.
        stiffness = 1 / (it.slack / it.force + it.excess / it.spare + eps**0.6)
        weights = jnp.where(counts, stiffness, 0).sum(0)
        matrix = hessian + (normals.T * weights[None, :m]) @ normals + jnp.diag(weights[m:])
        matrix += jnp.diag(n * eps * jnp.diagonal(matrix))
        factor = lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False), True
        imbalance = hessian @ it.step + gradient + pulled(it.force)
        mismatch = heights(it.step) + it.slack - it.excess - limits

        def direction(first: Array, second: Array) -> _Iterate:
            """Take Newton's step to `slack * force = first` and `excess * spare = second`."""
            loosen, exceed = first / it.force - it.slack, second / it.spare - it.excess
            shift = mismatch + loosen - exceed
            step = -cho_solve(factor, imbalance + pulled(stiffness * shift))
            force = stiffness * (heights(step) + shift)
            slack = loosen - it.slack / it.force * force
            excess = exceed + it.excess / it.spare * force
            return _Iterate(
                step, *(jnp.where(counts, a, 0) for a in (slack, force, excess, -force))
            )

        def moved(change: _Iterate) -> _Iterate:
            rates = jnp.stack([-c / v for c, v in zip(change[1:], it[1:], strict=True)])
            share = 1 / jnp.maximum(rates.max() / _TO_THE_BOUNDARY, 1)
            return _Iterate(*(v + share * c for v, c in zip(it, change, strict=True)))

        guess = direction(0 * price, 0 * price)
        aim = gap(it) * (gap(moved(guess)) / gap(it)) ** 3
        new = moved(direction(aim - guess.slack * guess.force, aim - guess.excess * guess.spare))
        sound = jnp.isfinite(gap(new) + new.step.sum())
        unmet = jnp.where(counts, jnp.abs(heights(new.step) + new.slack - new.excess - limits), 0)
        going = sound & ((gap(new) > eps**0.8) | (unmet.max() > eps**0.7))
        new = _Iterate(*(jnp.where(sound, a, b) for a, b in zip(new, it, strict=True)))
        return new, jnp.where(going, left - 1, 0)

    # A start at which every product is of one size, and no limit is mismatched.
    level = price[0, 0] * jnp.maximum(jnp.where(counts, -limits, 0).max(), 1) / 100
    excess = jnp.maximum(-limits, 0) + 2 * level / price
    slack = jnp.maximum(limits + excess, 2 * level / price)
    force = jnp.minimum(level / slack, price / 2)
    first = _Iterate(jnp.zeros_like(gradient), slack, force, excess, price - force)
    carry: tuple[_Iterate, Array] = (first, jnp.int32(_MOST_ITERATIONS))
    it, _ = lax.while_loop(lambda c: c[1] > 0, iterate, carry)
    return it.step, net(jnp.where(it.force > it.slack, it.force, 0))
