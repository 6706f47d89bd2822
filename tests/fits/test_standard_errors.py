"""Standard errors on hard inputs, against `curve_fit` in float64 and the scatter of estimates."""

import functools
import tracemalloc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import gdsjax
from gdsjax import Constraint, blackbox
from tests.fits.test_least_squares import BOUNDS, DATA, TIMES, decay, fit, scipys

ERRORS = np.diag(scipys()[1]) ** 0.5
TRUTH = np.array([2, 0.7, 0.3])
SIMULATED = decay(TRUTH, 0, np) + 0.02 * np.random.default_rng(1).normal(size=(150, len(TIMES)))
UNITS = np.array([1e-20, 1, 1e20])
pytestmark = pytest.mark.usefixtures("x64")


def errors_of(model, x, y, start):
    return np.diag(curve_fit(model, x, y, start)[1]) ** 0.5


def printed(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


def jitter(p):
    """Noise that repeats itself at the same point."""
    return np.random.default_rng(p.view(np.uint32)).normal(size=len(TIMES))


def assert_matches_the_scatter(x, stderr, units):
    scores = (np.asarray(x, float) / units - TRUTH) / (np.asarray(stderr, float) / units)
    np.testing.assert_allclose(scores.std(0), 1.04, atol=0.16)  # Student's t, with 27 degrees
    np.testing.assert_allclose(scores.mean(0), 0, atol=0.25)


OPTIMA = np.array([curve_fit(lambda _, *p: decay(p, 0, np), TIMES, y, TRUTH)[0] for y in SIMULATED])
ALL_UNITS = np.array([UNITS, UNITS[::-1], np.roll(UNITS, 1)] * (len(SIMULATED) // 3))
AT_X0 = {"target": 1e30}  # which the first iteration reaches, so nothing beats a given optimum


@pytest.mark.parametrize(
    ("traced", "precision"), [(False, "float64"), (True, "float32")], indirect=["precision"]
)
def test_the_scatter_of_a_jax_function(precision, traced, given_optimum):
    def solve(data, units, x0, **options):
        bounds = np.array(BOUNDS, precision) * units[:, None]
        result = fit(lambda p: decay(p / units, data), bounds, x0=x0, **options)
        return result.x, result.stderr

    rows = [array.astype(precision) for array in (SIMULATED, ALL_UNITS, OPTIMA * ALL_UNITS)]
    if traced:
        found = jax.jit(jax.vmap(functools.partial(solve, **given_optimum)))(*rows)
    else:
        found = zip(*map(functools.partial(solve, **AT_X0), *rows), strict=True)
    assert_matches_the_scatter(*found, ALL_UNITS)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_scatter_of_a_blackbox(dtype):
    def residuals(points, data):
        height, rate, level = (points / UNITS).astype(dtype).T[..., None]
        return height * np.exp(-rate * TIMES.astype(dtype)) + level - data.astype(dtype)

    bounds = np.array(BOUNDS) * UNITS[:, None]
    fits = [
        fit(blackbox(residuals, True), bounds, (data,), x0=x0, **AT_X0)
        for data, x0 in zip(SIMULATED, OPTIMA * UNITS, strict=True)
    ]
    assert_matches_the_scatter([f.x for f in fits], [f.stderr for f in fits], UNITS)


@pytest.mark.parametrize("wrap", [lambda fun: fun, blackbox])
def test_padding_is_no_freedom(wrap):
    def padded(p):
        xp = p.__array_namespace__()
        return xp.concatenate([decay(p, DATA, xp), xp.zeros(170)])

    result = fit(wrap(padded))
    np.testing.assert_allclose(result.stderr, ERRORS, rtol=1e-4)
    assert result.dof == 27


ROUGH = {
    "float32 inside": lambda p: decay(p.astype(np.float32), 0, np).astype(np.float32) - DATA,
    "five digits": lambda p: printed(decay(p, 0, np), 5) - DATA,
    "four digits": lambda p: printed(decay(p, 0, np), 4) - DATA,
    "rounded input": lambda p: decay(p.round(4), DATA, np),
    "a solver's error": lambda p: decay(p, DATA, np) + 1e-5 * jitter(p),
}


@pytest.mark.parametrize("residuals", ROUGH.values(), ids=ROUGH)
def test_a_rough_blackbox(residuals):
    np.testing.assert_allclose(fit(blackbox(residuals)).stderr, ERRORS, rtol=0.02)


def test_a_blackbox_that_is_too_rough():
    def residuals(p):
        return decay(p, DATA, np) + 0.2 * jitter(p)

    with pytest.warns(gdsjax.GdsjaxWarning) as caught:
        result = fit(blackbox(residuals))
    assert any("too rough" in str(warning.message) for warning in caught)
    assert np.isnan(result.stderr).all()


@pytest.mark.parametrize("half", [2e4, 1e6, 1e9])
def test_a_narrow_line_far_from_zero(half):
    offsets = np.linspace(-2e4, 2e4, 81)

    def line(offset, centre, height):
        return height / (1 + ((offset - centre) / 2500) ** 2)

    data = line(offsets, 300, 1) + 0.01 * np.random.default_rng(0).normal(size=81)
    residuals = blackbox(lambda p: line(offsets, p[0] - 5e9, p[1]) - data)
    result = fit(
        residuals, [(5e9 - half, 5e9 + half), (0, 2)], x0=np.array([5e9 + 300, 1]), restarts=4
    )
    np.testing.assert_allclose(result.stderr, errors_of(line, offsets, data, [300, 1]), rtol=1e-3)


@pytest.mark.parametrize("size", [1.6e-19, 6e23])
def test_a_constant_of_nature_as_a_divisor_in_float32(size):
    with jax.enable_x64(False):
        bounds = [(0.2 * size, size), *BOUNDS[1:]]
        result = fit(lambda p: decay([size / p[0], p[1], p[2]]), bounds)
    height = scipys()[0][0]
    np.testing.assert_allclose(result.stderr, ERRORS * [size / height**2, 1, 1], rtol=5e-3)


def test_residuals_whose_squares_float32_cannot_hold(given_optimum):
    traced = jax.jit(lambda size: fit(lambda p: size * decay(p), x0=TRUTH, **given_optimum))
    for size in (1e-20, 1e-25, 1e22):
        with jax.enable_x64(False):
            with pytest.raises(ValueError, match="Pass sigma="):
                fit(lambda p, size=size: size * decay(p))
            result = traced(size)
        assert not result.success
        assert np.isnan(result.stderr).all()


def test_an_exact_fit_at_zero_is_in_range():
    with jax.enable_x64(False):
        assert fit(lambda p: jnp.tile(p, 2), [(-1, 1)] * 3).fun < 1e-12


MODELS_AT_ZERO = {
    "stretched": lambda t, a, b, c: a * t.__array_namespace__().exp(-((t / b) ** c)),
    "Hill": lambda t, a, b, c: a / (1 + (b / t) ** c),
}


@pytest.mark.parametrize(("name", "traced"), [("stretched", True), ("Hill", False)])
def test_a_derivative_that_is_not_finite_at_zero(name, traced, given_optimum):
    model = MODELS_AT_ZERO[name]

    def errors(data, **options):
        bounds = [(0.1, 3)] * 3
        return fit(lambda p: model(jnp.asarray(TIMES), *p) - data, bounds, **options).stderr

    with np.errstate(divide="ignore"):
        data = model(TIMES, 2, 1, 0.8) + SIMULATED[0] - decay(TRUTH, 0, np)
        x, covariance = curve_fit(model, TIMES, data, [2, 1, 0.8])
    at_x = jax.jit(functools.partial(errors, x0=x, **given_optimum))
    np.testing.assert_allclose((at_x if traced else errors)(data), np.diag(covariance) ** 0.5, 1e-3)


def test_a_derivative_that_does_not_describe_the_function():
    result = fit(lambda p: decay((p + jax.lax.stop_gradient(p)) / 2))
    np.testing.assert_allclose(result.stderr, ERRORS, rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda fun: fun, blackbox])
def test_a_change_point_has_no_error_and_the_levels_keep_theirs(wrap):
    data = (TIMES > 1.5) + SIMULATED[0] - decay(TRUTH, 0, np)
    result = fit(wrap(lambda p: p.__array_namespace__().where(p[1] < TIMES, p[0], p[2]) - data))
    counts = np.array([np.sum(TIMES > 1.5), np.sum(TIMES < 1.5)])
    np.testing.assert_allclose(
        result.stderr[::2], (float(result.fun) / 28 / counts) ** 0.5, rtol=1e-6
    )
    assert not np.isfinite(result.stderr[1])


def test_fractions_that_sum_to_one():
    shapes = np.stack([np.exp(-TIMES), np.cos(TIMES), TIMES / 4], 1)
    data = shapes @ [0.2, 0.3, 0.5] + SIMULATED[0] - decay(TRUTH, 0, np)
    whole = Constraint(jnp.sum, 1, 1, tol=1e-9)
    result = fit(lambda p: shapes @ p - data, [(0, 1)] * 3, constraints=whole, max_evals=3000)
    two = curve_fit(lambda _, a, b: shapes @ [a, b, 1 - a - b], TIMES, data)[1]
    to_three = np.array([[1, 0], [0, 1], [-1, -1]])
    np.testing.assert_allclose(result.covariance, to_three @ two @ to_three.T, rtol=1e-3)
    assert result.dof == 28


def test_an_ode_solvers_own_rule_is_not_needed(lenient):
    def residuals(p):
        term = diffrax.ODETerm(lambda t, y, _: -p[1] * y)
        options = {
            "saveat": diffrax.SaveAt(ts=TIMES),
            "stepsize_controller": diffrax.PIDController(1e-8, 1e-8),
        }
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, None, p[0], **options).ys
        return path + p[2] - DATA

    np.testing.assert_allclose(fit(residuals, max_evals=400).stderr, ERRORS, rtol=1e-3)


def test_a_custom_vjp_takes_memory_in_proportion_to_the_data():
    times = np.linspace(0, 1, 20_000)
    data = 1 + 2 * times + np.random.default_rng(0).normal(size=len(times))

    @jax.custom_vjp
    def line(p):
        return jax.pure_callback(lambda p: p[0] + p[1] * times, data, p, vmap_method="sequential")

    line.defvjp(lambda p: (line(p), None), lambda _, w: (jnp.stack([w.sum(), w @ times]),))
    jax.config.update("jax_enable_x64", True)  # a callback's thread does not see the fixture's
    tracemalloc.start()
    try:
        result = fit(
            lambda p: line(p) - data,
            [(0, 5)] * 2,
            x0=np.polyfit(times, data, 1)[::-1],
            method="gds",
            max_evals=4,
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        jax.config.update("jax_enable_x64", False)
    expected = errors_of(lambda t, a, b: a + b * t, times, data, [1, 1])
    np.testing.assert_allclose(result.stderr, expected, rtol=1e-4)
    assert peak < 2**28


def test_the_printed_fit_shows_a_shape_that_was_broadcast(lenient):

    result = fit(lambda p: p[0] * TIMES + p[1] - DATA[:, None], [(-5, 5)] * 2, method="gds")
    assert "residuals: shape (30, 30)" in repr(result)
    assert "dof: 898" in repr(result)


@pytest.mark.parametrize("vectorized", [False, True])
def test_masked_residuals(vectorized):
    data = np.ma.masked_where(TIMES > 3, DATA)
    result = fit(blackbox(lambda p: decay(p.T[..., None], data, np), vectorized))
    kept = TIMES <= 3
    expected = errors_of(lambda t, a, b, c: a * np.exp(-b * t) + c, TIMES[kept], DATA[kept], TRUTH)
    np.testing.assert_allclose(result.stderr, expected, rtol=1e-4)


def test_the_same_fit_again_and_a_blackbox_of_a_new_length_compile_nothing(compilations):
    def both(count):
        fit(args=(count * DATA / 30,))
        fit(blackbox(lambda p: decay(p, DATA, np)[:count]))

    both(30)
    compilations.clear()
    both(20)
    assert not compilations
