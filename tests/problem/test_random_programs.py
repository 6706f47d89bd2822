"""Random small programs give what plain `jax.jit` does, also beside others of the same form."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.plain_jax import assert_as_jit

DEPTH, PROGRAMS = 3, 10


def leaf(form, numbers):
    """A function from two floats to two. `form` draws its operations, and `numbers` its data."""
    c, array = numbers.uniform(0.5, 1.5), np.array([numbers.uniform(-1, 1) for _ in range(4)])
    whole = numbers.randint(1, 3)
    return form.choice(
        [
            lambda v: jnp.sin(c * v),
            lambda v: v + array[:2].astype(v.dtype),
            lambda v: v @ jnp.asarray(array.reshape(2, 2), v.dtype) + v,
            lambda v: jnp.tanh(v) ** whole + c,
            lambda v: (1 + v * v) ** (whole / 2 - 1.25),
            lambda v: jnp.roll(v, whole) * c,
            lambda v: v + (c * jnp.arange(2.0)).astype(jnp.float16).astype(v.dtype),
            lambda v: v + (3 * v).astype(jnp.int8).astype(v.dtype) / 8,
            lambda v: jnp.exp(1j * c * v.astype(jnp.complex64)).real.astype(v.dtype),
            lambda v: jnp.where(v > c, v, v / 2),
        ]
    )


def with_jvp(f, c):
    """The rule is not the true derivative, so that it shows if it is dropped."""
    ruled = jax.custom_jvp(f)
    ruled.defjvp(lambda primals, tangents: (f(*primals), c * tangents[0]))
    return ruled


def with_vjp(f, c):
    ruled = jax.custom_vjp(f)
    ruled.defvjp(lambda v: (f(v), None), lambda _, cotangent: (c * cotangent,))
    return ruled


def program(form, numbers, depth):
    if not depth:
        return leaf(form, numbers)
    f, g = program(form, numbers, depth - 1), program(form, numbers, form.randrange(depth))
    c, count, reverse = numbers.uniform(0.5, 1.5), form.randint(1, 3), form.random() < 0.5

    def scanned(v):
        weights = jnp.linspace(0, c, count, dtype=v.dtype)
        last, each = lax.scan(lambda v, w: (f(v) + w, g(v)), v, weights, reverse=reverse)
        return last + each[0]

    def looped(v):
        return lax.while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, f(s[1])), (0, v))[1]

    return form.choice(
        [
            lambda v: f(g(v)),
            lambda v: f(v) * jnp.cos(g(v)),
            lambda v: jax.jit(lambda u: f(u) + c * v)(g(v)),
            lambda v: jax.checkpoint(f)(g(v)),
            lambda v: lax.cond(v[0] > c, f, g, v),
            lambda v: lax.switch((2 * v[1]).astype(jnp.int32), [f, g, jnp.cos], v),
            lambda v: lax.fori_loop(0, count, lambda _, u: f(u), g(v)),
            lambda v: jax.vmap(f)(jnp.stack([v, g(v)])).mean(0),
            lambda v: f(v.astype(jnp.float32)).astype(v.dtype),
            lambda v: with_jvp(f, c)(g(v)),
            lambda v: with_vjp(f, c)(g(v)),
            lambda v: with_vjp(looped, c)(g(v)),
            scanned,
        ]
    )


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.oldest] * (s < 4)) for s in range(PROGRAMS)]
)
def test_a_random_program(seed, lenient):
    with jax.enable_x64(seed % 2 == 1):
        for data in range(2):
            f = program(random.Random(seed), random.Random(PROGRAMS * data + seed), DEPTH)
            assert_as_jit(lambda x, f=f: f(x).sum(), block=1 if seed % 3 == 0 else 2)
