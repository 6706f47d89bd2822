"""Every form of `bounds`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import gdsjax
from gdsjax import Bounds, Integer, Real
from gdsjax._problem.variables.space import make_space
from tests.support import BOX, CENTRE, Logged, bowl


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        (np.array(BOX), None),
        (jnp.array(BOX), None),
        (tuple(BOX), None),
        (scipy.optimize.Bounds([-5] * 3, [5] * 3), None),
        (Bounds(np.full(3, -5), 5), None),
        (Real(-5, 5, shape=3), None),
        ((-5, 5), np.zeros(3)),
        (None, [1, 1, 1]),
    ],
)
def test_forms_that_give_a_vector(bounds, x0):
    result = gdsjax.minimize(bowl, bounds, x0=x0, method="gds", max_evals=3000)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-3)


def test_nested_space_with_every_kind_of_variable(method, x64):
    bounds = {
        "rate": Real(1e-9, 1e3, log=True),
        "layers": [Integer(1, 9), {"w": Real(-1, 1, shape=(1, 1))}],
        "offset": (None, None),
        "fixed": (3, 3),
    }

    def cost(p):
        depth, layer = p["layers"]
        assert jnp.issubdtype(depth.dtype, jnp.integer)
        rest = jnp.log10(p["rate"] / 2e-7) ** 2 + (p["offset"] - 10 * p["fixed"]) ** 2
        return jnp.abs(depth - 7).astype(float) + jnp.sum((layer["w"] - 0.5) ** 2) + rest

    result = gdsjax.minimize(cost, bounds, method=method, restarts=2, max_evals=14_000)
    expected = {"rate": 2e-7, "layers": [7, {"w": np.full((1, 1), 0.5)}], "offset": 30, "fixed": 3}
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-2), result.x, expected)
    assert result.minima.x["layers"][1]["w"].shape[1:] == (1, 1)


def test_two_trees():
    bounds = Bounds({"a": 0.0, "b": np.zeros(2)}, {"a": 1.0, "b": np.array([2.0, 3.0])})
    x = gdsjax.minimize(lambda p: -p["a"] - p["b"].sum(), bounds, method="gds", restarts=4).x
    np.testing.assert_allclose([x["a"], *x["b"]], [1, 2, 3], atol=1e-4)


def test_wide_integer_ranges_mixed_with_reals(method, x64):
    wanted = np.array([137, -4021, 0.25, 1])

    def cost(p):
        x = jnp.stack([value.astype(float) for value in p])
        return jnp.sum((x - wanted) ** 2) + 0.5 * (x[0] - 137) * (x[2] - 0.25)

    bounds = [Integer(0, 1000), Integer(-(10**4), 10**4), Real(None, 1), Real(0.1, 9, log=True)]
    result = gdsjax.minimize(cost, bounds, method=method, restarts=2, max_evals=14_000)
    np.testing.assert_allclose(result.x, wanted, atol=1e-3)


def test_every_integer_has_an_equal_share():
    box = make_space({"k": Integer(1, 4)})[1].box
    placed = box.place(jnp.linspace(-0.5, 0.5, 400)[None])
    np.testing.assert_allclose(np.bincount(placed[0].astype(int))[1:], 100, atol=1)


def pairs(low, high):
    return st.lists(st.floats(low, high), min_size=2, max_size=2).map(sorted)


# The kinds of variable are the same in every example, so that few programs are compiled.
@settings(max_examples=25)
@given(
    real=pairs(-1e30, 1e30).filter(lambda p: p[1] - p[0] > 1e-3 * (1 + abs(p[0]))),
    log=pairs(1e-20, 1e20).filter(lambda p: p[1] > 1.01 * p[0]),
    integer=pairs(-1e4, 1e4).filter(lambda p: p[1] - p[0] > 2),
    side=st.floats(-1e6, 1e6),
    fixed=st.integers(-9, 9),
    method=st.sampled_from(["adaptive", "gds"]),
    budget=st.integers(40, 900),
    key=st.integers(0, 2**40),
)
def test_properties_of_any_run(real, log, integer, side, fixed, method, budget, key):
    limits = {"real": real, "log": log, "int": integer, "open": (side, np.inf), "at": (fixed,) * 2}
    bounds = limits | {"log": Real(*log, log=True), "int": Integer(*integer)}

    def rough(p):
        value = np.sin(np.arcsinh(np.array(list(p.values()), float)) * 3).sum()
        return np.nan if 0.2 < value < 0.7 else np.float32(value)

    logged = Logged(rough)
    result = gdsjax.minimize(
        gdsjax.blackbox(logged), bounds, method=method, restarts=2, max_evals=budget, key=key
    )
    for name, (low, high) in limits.items():
        assert all(low <= float(point[name]) <= high for point in logged.points)
    assert result.nfev == len(logged.points) <= budget
    values = np.nan_to_num(logged.values, nan=np.inf)
    assert float(result.fun) == values.min()
    best = [point for point, v in zip(logged.points, values, strict=True) if v == values.min()]
    assert result.x in best
