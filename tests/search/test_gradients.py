import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from tests.support import BOX, CENTRE, bowl

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def jacobians(given_optimum):
    """Searches with a plain call, and differentiates a traced one at the optimum that it found."""

    def at(solve, parameters):
        found = solve(jnp.asarray(parameters))

        def optimum(parameters):
            result = solve(parameters, **given_optimum, x0=found.x)
            return result.x, result.fun

        return jax.jit(jax.jacrev(optimum))(parameters)

    return at


def minimize(fun, bounds, args=(), **options):
    return gdsjax.minimize(fun, bounds, args, **{"max_evals": 20_000} | options)


def test_ridge_regression_against_its_closed_form(method, jacobians):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(8, 3)), rng.normal(size=8)

    def loss(x, weight):
        return jnp.sum((a @ x - b) ** 2) + weight * jnp.sum(x**2)

    def solve(weight, **options):
        return minimize(loss, BOX, (weight,), **{"method": method, "restarts": 4} | options)

    dx, dfun = jacobians(solve, 0.7)
    inverse = np.linalg.inv(a.T @ a + 0.7 * np.eye(3))
    x = inverse @ a.T @ b
    np.testing.assert_allclose(dx, -inverse @ x, atol=1e-5)
    assert dfun == pytest.approx(x @ x, rel=1e-4)


def test_many_minima_against_finite_differences(jacobians):
    def wavy(p, s):
        return jnp.cos(3 * p["a"] + s) + 0.1 * p["a"] ** 2 + (jnp.log(p["k"]) - s * p["a"]) ** 2

    def solve(s, **options):
        bounds = {"a": (-5, 5), "k": gdsjax.Real(1e-3, 1e3, log=True)}
        return minimize(
            wavy, bounds, (jnp.asarray(s),), **{"method": "gds", "restarts": 4} | options
        )

    dx, dfun = jacobians(solve, 0.4)
    above, below = solve(0.41), solve(0.39)
    np.testing.assert_allclose(dx["k"], (above.x["k"] - below.x["k"]) / 0.02, rtol=1e-2)
    np.testing.assert_allclose(dfun, (above.fun - below.fun) / 0.02, rtol=1e-2)


def test_bounds_and_integers_have_zero_derivative(jacobians):
    def solve(centre, **options):
        bounds = [(-5, 0), (-5, 5), (-5, 5)]
        return minimize(
            bowl,
            bounds,
            (centre,),
            integrality=[0, 1, 0],
            **{"method": "gds", "restarts": 8} | options,
        )

    dx, dfun = jacobians(solve, jnp.array([1.0, -2.2, 0.5]))
    np.testing.assert_allclose(dx, np.diag([0, 0, 1]), atol=1e-9)
    np.testing.assert_allclose(dfun, [2, -0.4, 0], atol=1e-5)


def test_an_active_constraint(jacobians):
    def solve(centre, **options):
        ball = gdsjax.Constraint(lambda x: jnp.sum(x**2), upper=1)
        return minimize(bowl, BOX, (centre,), constraints=ball, **options)

    expected = jax.jacrev(lambda centre: centre / jnp.linalg.norm(centre))(CENTRE)
    np.testing.assert_allclose(jacobians(solve, CENTRE)[0], expected, atol=2e-3)


def test_closed_over_data_under_jit_and_vmap(given_optimum):
    def best(scale):
        return (
            minimize(lambda x: bowl(x / scale), BOX, x0=scale * CENTRE, **given_optimum).x[1] ** 2
        )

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
        jax.eval_shape(jax.grad(lambda c: minimize(fun, BOX, (c,), method="gds").fun), CENTRE)


@pytest.mark.parametrize(
    ("precision", "idle"),
    [("float64", ()), ("float32", gdsjax.Constraint(lambda x: x[0], -1, 4000))],
    indirect=["precision"],
)
def test_a_minimum_near_a_limit_of_a_wide_range_is_free(precision, idle, given_optimum):
    def best(c, x0=None):
        options = given_optimum | {"x0": x0, "constraints": idle, "max_evals": 5000}
        return minimize(lambda x: (x[0] - c) ** 2, [(0, 5000)], **options).x

    centres = [2.0, 0.05, 3999.0, -0.5]
    found = jnp.stack([best(c) for c in centres])
    slopes = jax.jit(jax.vmap(jax.jacrev(best)))(jnp.array(centres), found)
    np.testing.assert_allclose(slopes[:, 0], [1, 1, 1, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("slopes", "levels", "lower"),
    [
        ([1, -1, 0], [-3, 3, -1], -np.inf),
        ([1, 2, 0], [-3, -6, 0], 0),
        ([-1, -1, -2], [2.9999, 3, 6], -np.inf),
    ],
    ids=["two inequalities", "twice", "parallel"],
)
def test_dependent_constraints(slopes, levels, lower, jacobians):
    def solve(centre, **options):
        plane = gdsjax.Constraint(
            lambda x: x.sum() * np.array(slopes, float) + np.array(levels, float), lower, 0
        )
        return minimize(bowl, BOX, (centre,), constraints=plane, **{"restarts": 4} | options)

    np.testing.assert_allclose(jacobians(solve, CENTRE)[0], np.eye(3) - 1 / 3, atol=1e-4)


def test_a_vertex_moves_with_its_bounds_and_limits(jacobians):
    def solve(p, **options):
        row = gdsjax.Constraint(lambda x: jnp.stack([x[0] + 2 * x[1], -x[1]]), upper=p[1])
        bounds = gdsjax.Bounds(jnp.zeros(2), jnp.array([p[0], 900.0]))
        return minimize(lambda x: -x.sum(), bounds, constraints=row, **{"restarts": 4} | options)

    dx, dfun = jacobians(solve, jnp.array([1.0, 1.1]))
    np.testing.assert_allclose(dx, [[1, 0], [-0.5, 0.5]], atol=1e-6)
    np.testing.assert_allclose(dfun, [-0.5, -0.5], atol=1e-6)


@pytest.mark.parametrize("in_python", [False, True])
def test_a_custom_vjp(in_python, jacobians):
    def slope(v):
        return (
            jax.pure_callback(np.sinh, v, v, vmap_method="expand_dims")
            if in_python
            else jnp.sinh(v)
        )

    cosh = jax.custom_vjp(jnp.cosh)
    cosh.defvjp(lambda v: (cosh(v), v), lambda v, g: (g * slope(v),))

    def solve(c, **options):
        options = {"method": "gds", "max_evals": 600} | options
        return minimize(lambda x: cosh(x[0] - c) + c * c, [(-5, 5)], **options)

    with jax.enable_x64(False):  # the setting would not reach the callback's thread
        dx, dfun = jacobians(solve, 1.5)
    assert dfun == pytest.approx(3, abs=2e-3)
    np.testing.assert_allclose(dx, 1, atol=1e-3)


def test_each_call_has_its_own_rule_for_derivatives(given_optimum):
    def slope(factor):
        same = jax.custom_jvp(lambda c: c)
        same.defjvps(lambda tangent, *_: factor * tangent)
        options = given_optimum | {"x0": CENTRE}
        return jax.jit(
            jax.grad(lambda c: minimize(lambda x: bowl(x) + same(c), BOX, **options).fun)
        )

    assert [slope(factor)(1.0) for factor in (2.0, 3.0)] == [2, 3]
