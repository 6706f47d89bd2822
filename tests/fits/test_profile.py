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
QUICKLY = {"method": "gds", "max_evals": 200}


def tilted(p):
    """With `a` held, `b` follows it, and the rest is `(a - 1)**2`."""
    return (p["a"] - 1) ** 2 + 30 * (p["b"] - p["a"] / 2) ** 2


def best(fun=tilted, bounds=BOX, **options):
    return gdsjax.minimize(
        fun, bounds, **{"method": "gds", "restarts": 1, "max_evals": 600} | options
    )


def test_against_a_closed_form():
    curve = gdsjax.profile(tilted, BOX, best(x0={"a": 1.0, "b": 0.5}), "a", method="gds")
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
    values = np.linspace(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, 13)
    curve = gdsjax.profile(decay, BOUNDS, fit, 1, values=values, method="gradient")
    np.testing.assert_allclose(curve.interval(rise), [low, high], rtol=2e-4)
    np.testing.assert_allclose(curve.interval(level=share), [low, high], rtol=2e-4)
    ax = gdsjax.plot.profile(curve, rise=rise)
    assert ax.get_xlim()[0] < low < high < ax.get_xlim()[1]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), curve.fun)
    plt.close("all")


def test_it_leaves_the_valley_that_a_local_profile_stays_in():
    def two_valleys(p):
        narrow = 25 * p["a"] ** 2 + 20 * (p["b"] - 3) ** 2
        return np.minimum(narrow, 0.5 + (p["a"] - 2) ** 2 / 2 + 20 * (p["b"] + 3) ** 2)

    fun, values = gdsjax.blackbox(two_valleys), [-0.3, -0.2, -0.1, 0, 0.2, 1, 2, 2.9, 3, 3.1]
    result = best(fun, x0={"a": 0.0, "b": 3.0})
    curve = gdsjax.profile(fun, BOX, result, "a", values=values, **QUICKLY)
    np.testing.assert_allclose(curve.interval(1), [-0.2, 3], atol=0.02)  # the local one ends at 0.2


def test_a_lower_point_and_an_open_interval_warn():
    stuck = best(gdsjax.blackbox(tilted), {"a": (3, 5), "b": (-5, 5)})
    with pytest.warns(gdsjax.GdsjaxWarning, match="below result.fun"):
        curve = gdsjax.profile(
            gdsjax.blackbox(tilted), BOX, stuck, "a", values=[0, 1, 3], **QUICKLY
        )
    with pytest.warns(gdsjax.GdsjaxWarning, match="goes on beyond 0"):
        assert curve.interval(2.25) == pytest.approx((0, 2.5), abs=1e-3)


def test_one_variable_and_an_integer():
    bounds = {"k": gdsjax.Integer(0, 6)}

    cost = gdsjax.blackbox(lambda p: (p["k"] - 2.0) ** 2)
    curve = gdsjax.profile(cost, bounds, best(cost, bounds), "k")
    assert curve.fun.tolist() == [4, 1, 0, 1, 4, 9, 16]
    assert curve.interval(5) == (0, 4)


def test_under_jit_vmap_and_grad_in_an_open_range():
    def profiled(background):
        args = (2.0, background)
        curve = gdsjax.profile(counted, [(0, None)], result, 0, args=args)
        return curve.fun[3], (curve.values[3], jnp.stack(curve.interval(0.5)))

    result = best(counted, [(0, None)], args=(2.0, 3.0), x0=np.zeros(1))
    backgrounds = jnp.array([3.0, 3.1])
    slopes, (held, limits) = jax.jit(jax.vmap(jax.grad(profiled, has_aux=True)))(backgrounds)
    np.testing.assert_allclose(slopes, 1 - 2 / (held + backgrounds), rtol=1e-4)
    np.testing.assert_allclose(limits[0], [0, 1.148], rtol=1e-3)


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


def counted(x, count, background=0.0, scale=1.0):
    return poisson(x[0] / scale + background, count)


def poisson_limits(count, rise):
    return [-count * lambertw(-np.exp(-1 - rise / count), branch).real for branch in (0, -1)]


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_from_a_minimum_on_the_bound(scale, x64):
    args = (2.0, 3.0, scale)  # fewer counts than the background
    result = best(counted, [(0, None)], args=args, x0=np.zeros(1))
    curve = gdsjax.profile(counted, [(0, None)], result, 0, args=args)
    for rise in RISES:
        high = poisson_limits(2, rise + 1 - 2 * np.log(1.5))[1] - 3
        np.testing.assert_allclose(curve.interval(rise), [0, high * scale], rtol=2e-3)


@pytest.mark.parametrize(
    ("count", "bounds"), [(1.0, (0, None)), (30.0, (0, None)), (3.0, (0, 1000))]
)
def test_skewed_intervals_are_right_or_warn(count, bounds, x64):
    fun = counted if bounds[1] is None else gdsjax.blackbox(counted)
    result = best(fun, [bounds], args=(count, 0.0, 1.0), x0=np.array([count]))
    curve = gdsjax.profile(fun, [bounds], result, 0, args=(count, 0.0, 1.0))
    for rise in RISES[:-1]:
        np.testing.assert_allclose(curve.interval(rise), poisson_limits(count, rise), rtol=5e-3)

    warned = []
    for size in (5, 9, 17, 65):
        values = np.linspace(0, 4 * count + 10, size)
        coarse = gdsjax.Profile(
            values, counted([values], count), None, result.fun, (0, 1e3), "mean"
        )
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
    result = best(gdsjax.blackbox(tilted), x0={"a": 1.0, "b": 0.5})
    curve = gdsjax.profile(fun, BOX, result, "a", values=[4, 0, 1, 2], **QUICKLY)
    np.testing.assert_allclose(curve.fun, [np.inf, 1, 0, 1], atol=1e-3)
    np.testing.assert_array_equal(curve.x["a"], curve.values)
    with pytest.warns(gdsjax.GdsjaxWarning, match="ends near 2.*unsure by 2"):
        gdsjax.profile(fun, BOX, result, "a", values=[-2, 0, 2, 4], **QUICKLY).interval(4)
    with pytest.raises(KeyError, match="mine"):
        gdsjax.profile(fun, BOX, result, "a", values=[-4.5], **QUICKLY)


def test_a_logarithmic_variable_of_a_black_box():
    bounds = {"k": gdsjax.Real(1e-12, 1.0, log=True)}
    fun = gdsjax.blackbox(lambda p: np.log(p["k"] / 1e-6) ** 2)
    curve = gdsjax.profile(fun, bounds, best(fun, bounds, x0={"k": 1e-6}), "k")
    for root in (1, 2, 3):
        np.testing.assert_allclose(curve.interval(root**2), 1e-6 * np.exp([-root, root]), rtol=0.01)
