"""Fits, against closed forms, SciPy's `curve_fit` and NIST's certified errors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import gdsjax
from gdsjax import Constraint, blackbox
from tests.support import Logged

TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.7 * TIMES) + 0.3 + 0.02 * np.random.default_rng(0).normal(size=30)
BOUNDS = [(0, 5), (0, 3), (-1, 1)]
pytestmark = pytest.mark.usefixtures("x64")


def decay(p, data=DATA, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - data


def fit(residuals=decay, bounds=BOUNDS, args=(), **options):
    return gdsjax.least_squares(residuals, bounds, args, **{"max_evals": 3000} | options)


def scipys(offset=None, **options):
    def model(_, height, rate, level=offset):
        return decay([height, rate, level], 0, np)

    return curve_fit(model, TIMES, DATA, [1.0] * (3 if offset is None else 2), **options)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("method", ["adaptive", "marquardt"])
def test_against_curve_fit(method, absolute_sigma):
    result = fit(method=method, absolute_sigma=absolute_sigma)
    x, covariance = scipys(absolute_sigma=absolute_sigma)
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(result.stderr**2, np.diag(covariance), rtol=1e-4)
    assert result.fun == pytest.approx(np.sum(result.residuals**2))


def test_float32_and_variables_of_very_different_sizes():
    sizes = np.array([1e-12, 1, 1e9], np.float32)
    with jax.enable_x64(False):
        result = fit(lambda p: decay(p / sizes), np.array(BOUNDS) * sizes[:, None])
    np.testing.assert_allclose(result.stderr / sizes, np.diag(scipys()[1]) ** 0.5, rtol=2e-3)


def test_nists_boxbod():
    days, demand = np.array([1.0, 2, 3, 5, 7, 10]), np.array([109.0, 149, 149, 191, 213, 224])
    residuals = blackbox(lambda b: b[0] * (1 - np.exp(-b[1] * days)) - demand)
    result = fit(residuals, [(0, 1000), (0, 10)], restarts=4, max_evals=12_000)
    np.testing.assert_allclose(result.stderr, [12.354515176, 0.10455993237], rtol=1e-5)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_blackbox_is_differenced_inside_its_bounds(vectorized):
    logged = Logged(lambda p: decay(p.T[..., None], DATA, np) if vectorized else decay(p, DATA, np))
    x, covariance = scipys()
    bounds = [(0, 5), (x[1] - 1e-6, 3), (-1, 1)]
    with jax.enable_x64(False):
        result = fit(blackbox(logged, vectorized), bounds)
    points = np.vstack(logged.points)
    assert result.nfev == len(points) <= 3000
    assert points[:, 1].min() >= bounds[1][0]
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)


def test_complex_residuals_in_a_pytree():
    def halves(p):
        r = decay(p)
        return {"waves": jax.lax.complex(r[:10], r[10:20]), "rest": [r[20:]]}

    result = fit(halves)
    np.testing.assert_allclose(result.covariance, scipys()[1], rtol=1e-4)
    assert result.residuals["waves"].dtype == complex


@pytest.mark.parametrize("wrap", [lambda fun: fun, blackbox])
def test_errors_that_are_missing(wrap):
    bounds = {
        "a": (0, 2),
        "b": (0, 2),
        "fixed": (1, 1),
        "idle": (0, 1),
        "level": (0.4, 1),
        "rate": (0, 3),
        "whole": gdsjax.Integer(0, 3),
    }

    def residuals(p):
        xp = jnp if isinstance(p["a"], jax.Array) else np
        return decay([p["a"] + p["b"], p["rate"], p["level"]], DATA, xp) * (
            1 + p["whole"].astype(float)
        )

    x0 = dict(
        zip(
            bounds, [1.0, scipys(0.4)[0][0] - 1, 1.0, 0.5, 0.4, scipys(0.4)[0][1], 0.0], strict=True
        )
    )
    result = fit(wrap(residuals), bounds, x0=x0, method="gds", max_evals=600)
    # The bound and the integer take no degree of freedom, as in the fit without them.
    rate = scipys(offset=0.4)[1][1, 1] ** 0.5
    expected = [np.inf, np.inf, 0, np.inf, np.nan, rate, np.nan]
    np.testing.assert_allclose(list(result.stderr.values()), expected, rtol=1e-3)
    np.testing.assert_allclose(np.diag(result.covariance) ** 0.5, expected, rtol=1e-3)
    shown = repr(pickle.loads(pickle.dumps(result)))
    assert all(
        why in shown for why in ("(fixed)", "a bound holds", "integer", "not determine", "± 0.0")
    )
    assert "a bound holds" in result._repr_html_()


@pytest.mark.parametrize(("least", "offset"), [(0.4, 0.4), (0.1, None)])
def test_a_constraint_holds_its_variables_only_if_it_is_active(least, offset):
    result = fit(constraints=Constraint(lambda p: p[2], least, None), max_evals=9000)
    expected = np.diag(scipys(offset)[1]) ** 0.5
    np.testing.assert_allclose(result.stderr, [*expected, np.nan][:3], rtol=1e-3)


def test_no_more_residuals_than_variables():
    assert np.isinf(fit(lambda p: p - 0.5).stderr).all()
    np.testing.assert_allclose(fit(lambda p: 2 * p - 1, absolute_sigma=True).stderr, 0.5)


def test_another_minimum_that_fits_as_well():
    def squared(p, tilt):
        return decay([p[0], p[1] ** 2, p[2]]) + tilt * p[1] * np.cos(9 * TIMES)

    bounds = [(0, 5), (-2, 2), (-1, 1)]
    with pytest.warns(gdsjax.GdsjaxWarning, match=r"Another minimum.*x\[1\]"):
        fit(squared, bounds, (0.002,), max_evals=20_000)
    # A flipped sign that leaves the residuals as they are is the same fit.
    assert np.isfinite(fit(squared, bounds, (0.0,), max_evals=20_000).minima.fun[1])


HOLED = np.where(TIMES == 0, np.nan, DATA)


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (decay, (HOLED,)),
        (lambda p: decay(p, HOLED), ()),
        (blackbox(lambda p: decay(p, HOLED, np)), ()),
        (blackbox(lambda p: decay(p, np.where(TIMES == 0, np.nan, DATA), np)), ()),
    ],
)
def test_a_nan_in_the_data(residuals, args):
    with pytest.raises(ValueError, match=r"NaN.*[Dd]rop"):
        fit(residuals, args=args)


def test_a_nan_that_the_function_skips():
    assert fit(lambda p: jnp.where(np.isnan(HOLED), 0, decay(p, HOLED))).success


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"residuals": lambda p: None}, "residuals returned None"),
        ({"residuals": gdsjax.noisy(decay)}, "noisy"),
        ({"residuals": 3}, "residuals is 3"),
        ({"weights": 1}, "weights=.*max_evals"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**arguments)
