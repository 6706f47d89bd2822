"""Batches are compiled for speed, which must not change what a function returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax._problem.problem import make_problem
from gdsjax._problem.tracing.cost import estimate
from gdsjax._problem.variables.space import make_space
from tests.support import BOX

MATRIX = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
PRODUCTS = {
    "vector first": lambda x, a: x @ a,
    "under jit": jax.jit(lambda x, a: jax.jit(jnp.dot)(jnp.sin(x), a)),
    "closed over": lambda x, a: x @ jnp.asarray(MATRIX),
    "twice": lambda x, a: jnp.tanh(x @ a) @ a.T,
    "matrix first": lambda x, a: a.T @ x,
    "varying matrix": lambda x, a: x @ (a * x[0]),
    "constant vector": lambda x, a: a[:, 0] @ jnp.outer(x, x),
    "two vectors": lambda x, a: x @ a[:, 0],
}


@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_matrix_products_keep_their_values(product):
    def fun(x, a):
        return jnp.cos(product(x, a)).sum()

    functions = make_problem(fun, (MATRIX,), (), *make_space(BOX)).functions
    points = np.random.default_rng(1).uniform(-1, 1, (3, 6)).astype(np.float32)
    expected = [fun(x, MATRIX) for x in points.T]
    for block in (1, 2, 6):
        values = functions.measure(points, None, block).values
        np.testing.assert_allclose(values, expected, atol=1e-5)


def test_a_matrix_for_each_problem_under_vmap():
    points = np.random.default_rng(1).uniform(-1, 1, (3, 6)).astype(np.float32)

    def values(a):
        functions = make_problem(lambda x: jnp.cos(x @ a).sum(), (), (), *make_space(BOX)).functions
        return functions.measure(points, None, 6).values

    matrices = np.stack([MATRIX, MATRIX[::-1]])
    expected = np.cos(points.T @ matrices).sum(-1)
    np.testing.assert_allclose(jax.vmap(values)(matrices), expected, atol=1e-5)


@pytest.mark.parametrize("add", [jnp.sum, jax.jit(jnp.mean), lambda v: v @ v])
def test_long_sums_are_noticed(add, precision):
    def is_long(terms):
        return estimate(jax.make_jaxpr(add)(jnp.ones(terms)).jaxpr).long_sums

    assert [is_long(terms) for terms in (100, 1000, 10_000)] == [
        False,
        precision == "float32",
        True,
    ]


@pytest.mark.parametrize(
    "add",
    [
        jnp.sum,
        lambda r: r.sum(2).sum(1).sum(),
        lambda r: r.mean(0).T.mean(1).mean() * r.size,
        lambda r: r.ravel() @ jnp.ones(r.size),
        lambda r: jax.vmap(jnp.sum)(r.reshape(-1, 100)).reshape(100, -1).sum(1).sum(),
    ],
)
def test_a_long_sum_is_as_precise_as_under_jit(add):
    """Added one after another, a million terms are off in the fourth or fifth digit."""
    data = np.random.default_rng(0).uniform(0, 0.2, (100,) * 3).astype(np.float32)

    def fun(x, data):
        return add(data + x[0] ** 2)

    result = gdsjax.minimize(fun, [(-1, 1)] * 2, (data,), x0=[0.0, 0], method="gds", max_evals=2)
    exact = data.sum(dtype=float)
    allowed = abs(float(jax.jit(fun)(result.x, data)) - exact) + 8 * 2.0**-23 * exact
    assert abs(float(result.fun) - exact) <= allowed
