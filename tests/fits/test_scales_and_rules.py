"""Fits with huge or open ranges, derivative rules of their own, and other hard inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import gdsjax
from gdsjax._fits.errors import analysis
from gdsjax._fits.fitting.least_squares import _is_spoilt_by_nan, _objective
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._problem.derivatives.jacobian import local_model, with_jacobian
from gdsjax._problem.problem import make_problem
from gdsjax._problem.variables.space import make_space
from tests.support import BOX

pytestmark = pytest.mark.usefixtures("x64", "lenient")
NOISE = np.random.default_rng(0).normal(size=30)
TIMES = np.linspace(0, 20, 30)


def assert_as_curve_fit(model, x, truth, noise, bounds, in_numpy):
    y = model(np, x, *truth) + noise * NOISE
    shares, covariance = curve_fit(lambda x, *p: model(np, x, *(p * truth)), x, y, np.ones(3))
    xp, wrap = (np, gdsjax.blackbox) if in_numpy else (jnp, lambda fun: fun)
    with np.errstate(all="ignore"):
        fit = gdsjax.least_squares(wrap(lambda p: model(xp, x, *p) - y), [bounds] * 3)
    np.testing.assert_allclose(fit.x, shares * truth, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, np.diag(covariance) ** 0.5 * truth, rtol=1e-2)


@pytest.mark.parametrize("in_numpy", [True, False])
@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_a_huge_bound_stands_for_none(huge, in_numpy):
    def decay(xp, x, a, b, c):
        return a * xp.exp(-x / b) + c

    assert_as_curve_fit(decay, TIMES, np.array([120, 3.5, 10]), 2, (0, huge), in_numpy)


def test_a_huge_bound_is_named_where_no_second_search_is_made(given_optimum):
    def fun(x):
        return ((x - 30) ** 2).sum()

    def under_jit(x0):
        return jax.jit(lambda: gdsjax.minimize(fun, wide, x0=np.full(3, x0), **given_optimum))()

    wide = [(0, 1e20)] * 3
    assert "too wide" in gdsjax.minimize(gdsjax.blackbox(fun), wide, max_evals=100).message
    assert "too wide" in under_jit(0.0).message
    assert "too wide" not in under_jit(1e19).message


@pytest.mark.parametrize(("rate", "in_numpy"), [(5e-16, True), (5e-16, False), (3e-7, False)])
def test_a_tiny_variable_with_an_open_side(rate, in_numpy):
    def response(xp, dose, a, b, k):
        return a + b * xp.exp(-k * dose)

    assert_as_curve_fit(
        response, TIMES / rate / 4, np.array([1, 2, rate]), 0.02, (0, None), in_numpy
    )


def test_a_large_constant_hides_no_minimum():
    def fun(x):
        ripples = jnp.sum(x[1:] ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * x[1:]))
        return 1e7 + 1e12 * jnp.abs(x[0] - 0.3) ** 1.5 + ripples

    assert max(gdsjax.minimize(fun, [(-5, 5.1)] * 5, key=k).fun for k in range(4)) < 1e7 + 0.01


@pytest.mark.parametrize("seed", range(8))
def test_a_straight_line_converges(seed):
    t = np.linspace(0, 10, 50)
    y = 3 * t + 5 + np.random.default_rng(seed).normal(0, 0.1, 50)
    fit = gdsjax.least_squares(
        lambda p: p[0] * t + p[1] + p[2] * t**2 - y, [(0, 100), *BOX[:1] * 2]
    )
    assert fit.status == gdsjax.Status.CONVERGED
    assert fit.nfev < 50_000


def hidden_cube(x):
    return jax.lax.stop_gradient(x) ** 3


forwards, backwards = jax.custom_jvp(hidden_cube), jax.custom_vjp(hidden_cube)
forwards.defjvp(lambda x, dx: (x[0] ** 3, 3 * x[0] ** 2 * dx[0]))
backwards.defvjp(lambda x: (x**3, x), lambda x, pull: (3 * x**2 * pull,))
called = jax.custom_jvp(
    lambda x: jax.pure_callback(lambda x: x**3, x, x, vmap_method="expand_dims")
)
called.defjvp(lambda x, dx: (called(x[0]), 3 * x[0] ** 2 * dx[0]))


def by_a_root(x):
    def solve(_, guess):
        return jax.lax.stop_gradient(x**3)

    return jax.lax.custom_root(lambda y: y - x**3, x, solve, lambda g, y: y / g(jnp.ones_like(y)))


def by_lineax(x):
    import lineax

    return lineax.linear_solve(lineax.MatrixLinearOperator(jnp.diag(1 / x**2)), x).value


CUBES = [forwards, backwards, called, by_a_root, by_lineax]


@pytest.mark.parametrize("cube", CUBES, ids=["jvp", "vjp", "callback", "root", "lineax"])
def test_jacobians_follow_the_users_rules(cube):
    constraint = gdsjax.Constraint(cube)
    problem = make_problem(_objective(cube, Weighting()), (), constraint, *make_space(BOX))
    x, ones = np.array([[1.0], [2], [-3]]), np.ones((3, 1))
    slopes = 3 * x[:, 0] ** 2
    model = local_model(problem.source.vector, jax.ShapeDtypeStruct((3,), float))
    hessian = model.all([x, ones, x - 1e-5, x + 1e-5], 1)[2]
    np.testing.assert_allclose(hessian[..., 0], np.diag(slopes**2), atol=1e-9)
    for function in (problem.source.after_the_search.weighted, *problem.functions.constraints):
        columns = with_jacobian(function, x[:, 0]).all([x, ones], 1)[1]
        np.testing.assert_allclose(columns[..., 0], np.diag(slopes), atol=1e-9)


def test_a_fit_through_a_rule():
    fit = gdsjax.least_squares(lambda p: jnp.append(forwards(p) - 8, 0.1), BOX)
    assert (fit.method, fit.hits[0] > 100) == ("marquardt", True)
    np.testing.assert_allclose(fit.x, 2, rtol=1e-6)


@pytest.mark.parametrize(("masks", "spoilt"), [(True, False), (False, True)])
@pytest.mark.parametrize("finite_above", [-9, 4.9])
def test_only_a_nan_that_counts_ends_a_fit_early(masks, spoilt, finite_above):
    def is_spoilt(data):
        weighting = Weighting(where=~jnp.isnan(data) if masks else None)
        residuals = _objective(lambda p: jnp.sqrt(p[0] - finite_above) - data, weighting)
        return _is_spoilt_by_nan(make_problem(residuals, (), (), *make_space(BOX)))

    assert jax.jit(is_spoilt)(jnp.array([1, np.nan, 2])) == (spoilt and finite_above < 0)


def test_a_twin_that_is_no_renaming_gets_a_warning():
    def absorbed(p):
        return p[0] * p[1] / (p[1] - p[2]) * (jnp.exp(-p[2] * TIMES) - jnp.exp(-p[1] * TIMES))

    y = absorbed(np.array([4, 1.5, 0.2])) + 0.02 * NOISE
    with pytest.warns(gdsjax.GdsjaxWarning, match="Another minimum fits about as well"):
        gdsjax.least_squares(lambda p: absorbed(p) - y, [(0, 50), (0, 3), (0, 3)])


def test_the_profile_of_a_single_residual_is_its_square():
    def residual(p):
        return jnp.sum(p**2, keepdims=True) + 2

    fit = gdsjax.least_squares(residual, BOX)
    curve = gdsjax.profile(residual, BOX, fit, 0, values=[-1, 2])
    np.testing.assert_allclose(curve.fun, [9, 36], rtol=1e-4)


def test_a_profile_reuses_the_fits_programs(compilations):
    def residuals(p):
        return p[0] + p[1] * TIMES + p[2] * jnp.cos(TIMES) - NOISE

    fit = gdsjax.least_squares(residuals, BOX, sigma=2.0, absolute_sigma=True)
    gdsjax.profile(residuals, BOX, fit, 2, values=[0])  # JAX compiles single operations
    compilations.clear()
    ends = gdsjax.profile(residuals, BOX, fit, 1).interval(1)
    assert not compilations
    np.testing.assert_allclose(ends, fit.x[1] + fit.stderr[1] * np.array([-1, 1]), rtol=1e-4)


def test_past_a_size_a_fit_has_no_errors(monkeypatch):
    monkeypatch.setattr(analysis, "MOST_VARIABLES", 2)
    fit = gdsjax.least_squares(lambda p: jnp.append(p - 1, 0.1), BOX)
    np.testing.assert_allclose(fit.x, 1)
    np.testing.assert_allclose(fit.residuals, [0, 0, 0, 0.1], atol=1e-7)
    assert np.isnan([*fit.stderr, *fit.covariance.ravel(), *fit.correlation.ravel()]).all()
    assert fit.dof == 1
    assert "no standard errors" in repr(fit)


def test_an_ill_conditioned_covariance_with_a_traced_mask():
    covariance = np.exp(-((TIMES[:, None] - TIMES) ** 2) / 8) + 1e-8 * np.eye(30)
    kept = np.arange(30) % 7 != 3
    residuals = np.linalg.cholesky(covariance) @ NOISE
    assert np.linalg.cond(covariance) > 5e8

    def chi_squared(where):
        weighting = Weighting(covariance, where).matched(residuals, np.dtype("f"))
        return jnp.sum(weighting.applied(residuals.astype("f"), jnp) ** 2)

    expected = residuals[kept] @ np.linalg.solve(covariance[kept][:, kept], residuals[kept])
    with jax.enable_x64(False):
        assert jax.jit(chi_squared)(kept) == pytest.approx(expected, rel=1e-2)


def test_a_traced_covariance_that_float32_cannot_factor(given_optimum):
    def fit(sigma):
        return gdsjax.least_squares(
            lambda p: p - 1, BOX, sigma=sigma, x0=np.ones(3), **given_optimum
        )

    with jax.enable_x64(False):
        found = jax.jit(fit)(np.ones((3, 3)) + 1e-9 * np.eye(3))
    assert (found.success, "float64" in found.message) == (False, True)
