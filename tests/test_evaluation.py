"""Batches are rewritten and compiled for speed, which must not change what a function returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax._problem.cost import estimate
from gdsjax._problem.problem import make_functions
from gdsjax._problem.space import make_space
from tests.support import BOX, CENTRE

MATRIX = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
PRODUCTS = {
    "vector first": (lambda x, a: x @ a, True),
    "under jit": (jax.jit(lambda x, a: jax.jit(jnp.dot)(jnp.sin(x), a)), True),
    "closed over": (lambda x, a: x @ jnp.asarray(MATRIX), True),
    "twice": (lambda x, a: jnp.tanh(x @ a) @ a.T, True),
    "matrix first": (lambda x, a: a.T @ x, False),
    "varying matrix": (lambda x, a: x @ (a * x[0]), False),
    "constant vector": (lambda x, a: a[:, 0] @ jnp.outer(x, x), False),
    "two vectors": (lambda x, a: x @ a[:, 0], False),
}


@pytest.mark.parametrize(("product", "rewritten"), PRODUCTS.values(), ids=PRODUCTS)
def test_matrix_products_keep_their_values(product, rewritten):
    def fun(x, a):
        return jnp.cos(product(x, a)).sum()

    functions, _ = make_functions(fun, (MATRIX,), (), *make_space(BOX, None, None))
    points = np.random.default_rng(1).uniform(-1, 1, (3, 6)).astype(np.float32)
    expected = [fun(x, MATRIX) for x in points.T]
    for block in (2, 6):
        values = functions.measure(points, None, block).values
        np.testing.assert_allclose(values, expected, atol=1e-5)
    batched = jax.make_jaxpr(lambda: functions.measure(points, None, 6))()
    assert ("_transposed_product" in str(batched)) == rewritten


def test_a_matrix_for_each_problem_under_vmap():
    def solve(a):
        goal = jnp.asarray(CENTRE, a.dtype) @ a
        return gdsjax.minimize(lambda x: ((x @ a - goal) ** 2).sum(), BOX, max_evals=1000).x

    found = jax.vmap(solve)(jnp.stack([MATRIX, MATRIX[::-1]]))
    np.testing.assert_allclose(found, [CENTRE, CENTRE], atol=1e-4)


@pytest.mark.parametrize("add", [jnp.sum, jax.jit(jnp.mean), lambda v: v @ v])
def test_long_sums_are_noticed(add, precision):
    def is_long(terms):
        return estimate(jax.make_jaxpr(add)(jnp.ones(terms)).jaxpr).long_sums

    assert [is_long(terms) for terms in (100, 1000, 10_000)] == [
        False,
        precision == "float32",
        True,
    ]


def test_a_long_sum_keeps_its_precision_in_float32():
    """Added one after another, a million tenths are off in the fourth digit."""
    tenths = np.full(10**6, 0.1, np.float32)
    result = gdsjax.minimize(
        lambda x, data: (data + x[0] ** 2).sum(), [(-1, 1)], (tenths,), x0=[0.0], max_evals=6
    )
    assert result.fun == pytest.approx(10**5, rel=1e-5)
