import pickle
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import lmfit
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import lambertw
from scipy.stats import f

import gdsjax
from tests.fits.test_least_squares import BOUNDS, DATA, decay

BOX = {"a": (-5, 5), "b": (-5, 5)}


def tilted(p):
    """With `a` held, `b` follows it, and the rest is `(a - 1)**2`."""
    return (p["a"] - 1) ** 2 + 30 * (p["b"] - p["a"] / 2) ** 2


def best(fun=tilted, bounds=BOX, **options):
    return gdsjax.minimize(fun, bounds, max_evals=2000, **options)


@pytest.mark.parametrize(
    ("wrap", "method"),
    [(lambda f: f, "adaptive"), (lambda f: f, "gradient"), (gdsjax.blackbox, "adaptive")],
)
def test_against_a_closed_form(wrap, method):
    curve = gdsjax.profile(wrap(tilted), BOX, best(wrap(tilted)), "a", method=method)
    np.testing.assert_allclose(curve.fun, (curve.values - 1) ** 2, atol=1e-4)
    np.testing.assert_allclose(curve.x["b"], curve.values / 2, atol=2e-3)
    np.testing.assert_array_equal(curve.x["a"], curve.values)
    np.testing.assert_allclose(curve.interval(4), [-1, 3], atol=1e-3)
    np.testing.assert_allclose(curve.interval(25), [-4, 5], atol=1e-3)
    assert "profile of: a" in repr(pickle.loads(pickle.dumps(curve)))


def test_against_lmfits_intervals(x64):
    start = lmfit.create_params(height=1, rate=1, level=0)
    fitter = lmfit.Minimizer(lambda p: decay([v.value for v in p.values()], DATA, np), start)
    theirs = fitter.minimize()
    (_, low), _, (share, high) = lmfit.conf_interval(fitter, theirs, ["rate", "level"], [2])["rate"]

    fit = gdsjax.least_squares(decay, BOUNDS, max_evals=3000)
    rise = float(fit.fun) * f.ppf(share, 1, theirs.nfree) / theirs.nfree
    curve = gdsjax.profile(decay, BOUNDS, fit, 1)
    np.testing.assert_allclose(curve.interval(rise), [low, high], rtol=2e-4)
    np.testing.assert_allclose(curve.interval(level=share), [low, high], rtol=2e-4)
    ax = gdsjax.plot.profile(curve, rise=rise)
    assert ax.get_xlim()[0] < low < high < ax.get_xlim()[1]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), curve.fun)
    plt.close("all")


def test_it_leaves_the_valley_that_a_local_profile_stays_in():
    def two_valleys(p):
        narrow = 25 * p["a"] ** 2 + 20 * (p["b"] - 3) ** 2
        return jnp.minimum(narrow, 0.5 + (p["a"] - 2) ** 2 / 2 + 20 * (p["b"] + 3) ** 2)

    curve = gdsjax.profile(two_valleys, BOX, best(two_valleys), "a")
    np.testing.assert_allclose(curve.interval(1), [-0.2, 3], atol=0.02)  # the local one ends at 0.2


def test_a_lower_point_and_an_open_interval_warn():
    stuck = best(bounds={"a": (3, 5), "b": (-5, 5)})
    with pytest.warns(gdsjax.GdsjaxWarning, match="below result.fun"):
        curve = gdsjax.profile(tilted, BOX, stuck, "a", values=[0, 1, 3])
    with pytest.warns(gdsjax.GdsjaxWarning, match="goes on beyond 0"):
        assert curve.interval(2.25) == pytest.approx((0, 2.5), abs=1e-3)


def test_one_variable_and_an_integer():
    bounds = {"k": gdsjax.Integer(0, 6)}

    def cost(p):
        return (p["k"].astype(float) - 2) ** 2

    curve = gdsjax.profile(cost, bounds, best(cost, bounds, method="gds"), "k")
    assert curve.fun.tolist() == [4, 1, 0, 1, 4, 9, 16]
    assert curve.interval(5) == (0, 4)


def test_under_jit_and_vmap():
    def interval(shift):
        def fun(p):
            return tilted({"a": p["a"] - shift, "b": p["b"]})

        options = {"method": "gradient", "restarts": 1}
        return jnp.stack(gdsjax.profile(fun, BOX, best(fun, **options), "a", **options).interval(1))

    np.testing.assert_allclose(
        jax.jit(jax.vmap(interval))(jnp.array([0.0, 1])), [[0, 2], [1, 3]], atol=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "c"}, r"variable has 'c'.*\['a', 'b'\]"),
        ({"values": [9]}, "values holds 9"),
        ({"values": []}, "values has shape"),
        ({"result": None}, "result must be"),
        ({"target": 0}, "target is for a single run"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gdsjax.profile(tilted, BOX, **{"result": best(), "variable": "a"} | arguments)


RISES = (0.5, 1, 1.92, 4.5, 12.5)


def poisson(mean, count):
    return mean - count * jnp.log(mean)


def poisson_limits(count, rise):
    return [-count * lambertw(-np.exp(-1 - rise / count), branch).real for branch in (0, -1)]


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_from_a_minimum_on_the_bound(scale, x64):
    def fun(x, scale):
        return poisson(x[0] / scale + 3, 2)  # fewer counts than the background of 3

    result = best(fun, [(0, None)], args=(scale,), method="gds", x0=np.zeros(1))
    curve = gdsjax.profile(fun, [(0, None)], result, 0, args=(scale,))
    for rise in RISES:
        high = poisson_limits(2, rise + 1 - 2 * np.log(1.5))[1] - 3
        np.testing.assert_allclose(curve.interval(rise), [0, high * scale], rtol=2e-3)


@pytest.mark.parametrize("bounds", [(0, None), (0, 1000)])
@pytest.mark.parametrize("count", [1.0, 3.0, 30.0])
def test_skewed_intervals_are_right_or_warn(count, bounds, x64):
    def fun(x, count):
        return poisson(x[0], count)

    result = best(fun, [bounds], args=(count,), method="gds", x0=np.array([count]))
    curve = gdsjax.profile(fun, [bounds], result, 0, args=(count,))
    for rise in RISES[:-1]:
        np.testing.assert_allclose(curve.interval(rise), poisson_limits(count, rise), rtol=5e-3)

    warned = []
    for size in (5, 9, 17, 65):
        values = np.linspace(0, 4 * count + 10, size)
        coarse = gdsjax.Profile(values, fun([values], count), None, result.fun, (0, 1e3), "mean")
        for rise in RISES[:-1]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                limits = replace(coarse, best=count).interval(rise)
            warned.append(any("closer values" in str(warning.message) for warning in caught))
            assert warned[-1] or np.allclose(limits, poisson_limits(count, rise), 0.01, 0)
    assert any(warned)


def test_a_held_value_at_which_every_point_raises():
    def fragile(p):
        if p["a"] > 3:
            raise ArithmeticError("diverged")
        return {}["mine"] if p["a"] == -4.5 else tilted(p)

    fun = gdsjax.blackbox(fragile, catch=ArithmeticError)
    result = best(gdsjax.blackbox(tilted), method="gds", x0={"a": 1.0, "b": 0.5})
    curve = gdsjax.profile(fun, BOX, result, "a", values=[4, 0, 1, 2], method="gds")
    np.testing.assert_allclose(curve.fun, [np.inf, 1, 0, 1], atol=1e-3)
    np.testing.assert_array_equal(curve.x["a"], curve.values)
    with pytest.warns(gdsjax.GdsjaxWarning, match="ends near 2.*unsure by 2"):
        gdsjax.profile(fun, BOX, result, "a", values=[-2, 0, 2, 4], method="gds").interval(4)
    with pytest.raises(KeyError, match="mine"):
        gdsjax.profile(fun, BOX, result, "a", values=[-4.5], method="gds")


def test_an_open_range_under_jit():
    def fun(x):
        return poisson(x[0] + 3, 2)

    result = best(fun, [(0, None)], method="gds", x0=np.zeros(1))
    limits = jax.jit(lambda r: gdsjax.profile(fun, [(0, None)], r, 0).interval(0.5))(result)
    np.testing.assert_allclose(limits, [0, 1.148], rtol=1e-3)


def test_a_logarithmic_variable_of_a_black_box():
    bounds = {"k": gdsjax.Real(1e-12, 1.0, log=True)}
    fun = gdsjax.blackbox(lambda p: np.log(p["k"] / 1e-6) ** 2)
    curve = gdsjax.profile(fun, bounds, best(fun, bounds, method="gds", x0={"k": 1e-6}), "k")
    for root in (1, 2, 3):
        np.testing.assert_allclose(curve.interval(root**2), 1e-6 * np.exp([-root, root]), rtol=0.01)
