import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from tests.support import BOX, CENTRE, bowl

pytestmark = pytest.mark.usefixtures("x64")


def jacobians(solve, at):
    return jax.jacrev(lambda p: ((result := solve(p)).x, result.fun))(at)


def test_ridge_regression_against_its_closed_form(method):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(8, 3)), rng.normal(size=8)

    def loss(x, weight):
        return jnp.sum((a @ x - b) ** 2) + weight * jnp.sum(x**2)

    dx, dfun = jacobians(lambda w: gdsjax.minimize(loss, BOX, (w,), method=method), 0.7)
    inverse = np.linalg.inv(a.T @ a + 0.7 * np.eye(3))
    x = inverse @ a.T @ b
    np.testing.assert_allclose(dx, -inverse @ x, atol=1e-5)
    assert dfun == pytest.approx(x @ x, rel=1e-4)


def test_many_minima_against_finite_differences():
    def wavy(p, s):
        return jnp.cos(3 * p["a"] + s) + 0.1 * p["a"] ** 2 + (jnp.log(p["k"]) - s * p["a"]) ** 2

    def solve(s):
        bounds = {"a": (-5, 5), "k": gdsjax.Real(1e-3, 1e3, log=True)}
        return gdsjax.minimize(wavy, bounds, (jnp.asarray(s),), max_evals=20_000)

    dx, dfun = jacobians(solve, 0.4)
    above, below = solve(0.401), solve(0.399)
    np.testing.assert_allclose(dx["k"], (above.x["k"] - below.x["k"]) / 0.002, rtol=1e-3)
    np.testing.assert_allclose(dfun, (above.fun - below.fun) / 0.002, rtol=1e-3)


def test_bounds_and_integers_have_zero_derivative():
    def solve(centre):
        bounds = [(-5, 0), (-5, 5), (-5, 5)]
        return gdsjax.minimize(bowl, bounds, (centre,), integrality=[0, 1, 0], max_evals=5000)

    dx, dfun = jacobians(solve, jnp.array([1.0, -2.2, 0.5]))
    np.testing.assert_allclose(dx, np.diag([0, 0, 1]), atol=1e-9)
    np.testing.assert_allclose(dfun, [2, -0.4, 0], atol=1e-5)


def test_an_active_constraint():
    def solve(centre):
        ball = gdsjax.Constraint(lambda x: jnp.sum(x**2), upper=1)
        return gdsjax.minimize(bowl, BOX, (centre,), constraints=ball, max_evals=30_000)

    expected = jax.jacrev(lambda centre: centre / jnp.linalg.norm(centre))(CENTRE)
    np.testing.assert_allclose(jacobians(solve, CENTRE)[0], expected, atol=2e-3)


def test_closed_over_data_under_jit_and_vmap():
    def best(scale):
        result = gdsjax.minimize(lambda x: bowl(x / scale), BOX, method="gds", max_evals=3000)
        return result.x[1] ** 2

    slopes = jax.jit(jax.vmap(jax.grad(best)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, [8, 16], rtol=1e-3)


@pytest.mark.parametrize(
    "fun",
    [
        gdsjax.blackbox(lambda x, c: np.sum((x - c) ** 2)),
        gdsjax.noisy(lambda x, key, c: bowl(x, c)),
    ],
)
def test_what_cannot_be_differentiated_raises(fun):
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda c: gdsjax.minimize(fun, BOX, (c,), method="gds", max_evals=99).fun)(CENTRE)
