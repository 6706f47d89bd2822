"""Inputs that other optimisers get wrong, for both methods and both float types."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax import Status
from gdsjax._host import planning
from tests.support import BOX, CENTRE, Logged, assert_same, bowl

pytestmark = pytest.mark.usefixtures("precision")
INF = np.inf


def shaped(x, centre, width, scale, edge, beyond):
    """One program for most of these tests: a bowl that is `beyond` where `x[0] > edge`."""
    return jnp.where(x[0] > edge, beyond, scale * jnp.sum((x / width - centre / width) ** 2))


def solve(method, bounds=BOX, centre=CENTRE, width=1.0, scale=1.0, edge=INF, beyond=0.0, **more):
    args = tuple(np.asarray(a, float) for a in (centre, width, scale, edge, beyond))
    more = {"restarts": 4, "max_evals": 12_000} | more
    return gdsjax.minimize(shaped, bounds, args, method=method, **more)


def test_nan_everywhere(method):
    result = solve(method, edge=-INF, beyond=np.nan)
    assert (result.success, result.status) == (False, Status.NO_FINITE_VALUE)
    assert "No finite value" in result.message


@pytest.mark.parametrize("beyond", [np.nan, INF])
def test_no_value_on_half_the_box_and_at_x0(method, beyond):
    result = solve(method, centre=[-0.1, 2, 2], edge=0, beyond=beyond, x0=[3, 0, 0])
    np.testing.assert_allclose(result.x, [-0.1, 2, 2], atol=1e-3)


def test_minimum_at_the_edge_of_the_defined_half(method):
    assert solve(method, edge=0, beyond=np.nan).fun == pytest.approx(1, abs=1e-3)


def test_minus_infinity_is_a_failure(method):
    result = solve(method, edge=4, beyond=-INF)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)


def test_a_constant_function_ends(method, monkeypatch):
    monkeypatch.setattr(planning, "DEFAULT_EVALS_PER_VARIABLE", 10_000)
    result = solve(method, edge=-INF, beyond=7, max_evals=None)
    assert (result.fun, result.success) == (7, True)
    assert result.status == Status.MAX_EVALS  # a dip may hide anywhere


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_scale_of_the_objective(scale):
    np.testing.assert_allclose(solve("adaptive", scale=scale).x, CENTRE, atol=1e-5)


def test_minimum_on_a_bound_that_rounds(method):
    logged = Logged(lambda x: -x[0] + x[1])
    result = gdsjax.minimize(
        gdsjax.blackbox(logged), [(-0.9, 0.2)] * 3, method=method, restarts=4, max_evals=4000
    )
    points = np.array([*logged.points, result.x], float)
    assert points.min() >= -0.9
    assert points.max() <= 0.2
    assert result.fun == pytest.approx(-1.1, abs=1e-5)


@pytest.mark.parametrize("pair", [(-1e308, 1e308), (1e-12, 3e-12), (-5, 0), (0, 1)])
def test_extreme_bounds(method, precision, pair):
    low, high = np.clip(pair, *np.array([-1, 1]) * float(np.finfo(precision).max))
    centre, width = 0.7 * low + 0.3 * high, high / 16 - low / 16
    result = solve(method, [pair] * 3, [centre] * 3, width)
    np.testing.assert_allclose(np.asarray(result.x, float) / width, centre / width, atol=1e-3)


@pytest.mark.parametrize("tiny", [1e-40, 1e-179, 1e-310])
def test_a_bound_that_the_hardware_would_flush_to_zero(method, tiny):
    result = solve(method, [(tiny, 1), (-1, -tiny), (0, 1)], centre=[-1, 1, 0])
    assert float(result.x[1]) <= -tiny < tiny <= float(result.x[0])


def test_fixed_variables_cost_nothing(method):
    def run(fun, bounds):
        return gdsjax.minimize(gdsjax.blackbox(fun), bounds, method=method, max_evals=500)

    logged = Logged(lambda x: np.sum(np.delete(x, 1) ** 2))
    fixed, without = run(logged, [BOX[0], (2, 2), *BOX[1:]]), run(lambda x: np.sum(x**2), BOX)
    assert {point[1] for point in logged.points} == {2}
    assert (fixed.fun, fixed.nfev) == (without.fun, without.nfev)


def test_all_variables_fixed(method):
    result = gdsjax.minimize(bowl, [(1, 1), (0, 0), (0.5, 0.5)], method=method)
    assert (result.fun, result.nfev, result.status) == (4, 1, Status.CONVERGED)


@pytest.mark.parametrize("where", [1e-3, 1e3, 1e6])
@pytest.mark.parametrize("side", [(None, None), (0, INF)])
def test_open_sides(precision, where, side):
    method = {"float32": "adaptive", "float64": "gds"}[precision]
    result = solve(method, [side] * 3, [where] * 3, where, max_evals=40_000)
    np.testing.assert_allclose(result.x, where, rtol=1e-2 if method == "gds" else 1e-3)


def test_x0_on_a_bound_is_left(method):
    np.testing.assert_allclose(solve(method, x0=[5, -5, 5]).x, CENTRE, atol=1e-3)


def test_x0_at_the_minimum_is_kept_exactly(method):
    result = solve(method, centre=[0.1, 0.2, 0.3], x0=[0.1, 0.2, 0.3], max_evals=100)
    np.testing.assert_array_equal(result.x, jnp.array([0.1, 0.2, 0.3]))


def test_one_variable(precision):
    options = {"float32": {}, "float64": {"method": "gds", "restarts": 1}}[precision]
    result = gdsjax.minimize(lambda x: jnp.cos(3 * x) + 0.1 * x**2, [(0, 5)], **options)
    assert result.x[0] == pytest.approx(1.024420, abs=1e-3)  # where 3 sin 3x = 0.2 x


def test_budget_is_a_hard_cap(method):
    logged = Logged(lambda x: np.sum(x**2))
    result = gdsjax.minimize(gdsjax.blackbox(logged), BOX, method=method, max_evals=777)
    assert result.nfev == len(logged.points) <= 777
    assert result.nit == 777 // {"adaptive": 10, "gds": 3}[method]


@pytest.mark.parametrize("too_few", [0, -5, 2])
def test_too_small_a_budget_names_the_least(method, too_few):
    least = {"adaptive": 40, "gds": 12}[method]
    with pytest.raises(ValueError, match=f"max_evals.*least that works is {least}"):
        solve(method, max_evals=too_few)
    assert solve(method, max_evals=least).nfev == least


@pytest.mark.parametrize("budget", [1e5, 2**40, 10**30, INF])
def test_large_budgets(method, budget):
    result = solve(method, max_evals=budget, target=1e-4)
    assert (result.success, result.status) == (True, Status.TARGET_REACHED)
    assert result.fun <= 1e-4


def test_keys(method):
    def run(key):
        return solve(method, key=key, max_evals=200)

    for same in (5, jax.random.key(5), jax.random.PRNGKey(5), np.int64(5)):
        assert_same(run(5), run(same))
    assert run(0).history.fun[0] != run(1).history.fun[0]


def test_integer_bounds_are_rounded_inwards():
    logged = Logged(lambda x: np.sum(x**2))
    gdsjax.minimize(
        gdsjax.blackbox(logged),
        [(-2.5, 3.5)] * 3,
        integrality=True,
        method="gds",
        restarts=8,
        max_evals=3000,
    )
    assert set(np.ravel(logged.points)) == {-2, -1, 0, 1, 2, 3}


@pytest.mark.parametrize(
    "convert", [lambda v: v[None], lambda v: v.astype(jnp.int32), lambda v: v.astype(jnp.float16)]
)
def test_other_kinds_of_number_are_accepted(precision, convert):
    result = gdsjax.minimize(lambda x: convert(bowl(x)), BOX, method="gds", max_evals=3000)
    assert (result.fun.shape, result.fun.dtype) == ((), precision)
    assert result.fun < 1e-3


def test_a_blackbox_owns_its_argument(method):
    def vandal(x):
        assert type(x) is np.ndarray
        assert x.flags.c_contiguous
        value = np.sum((x - CENTRE) ** 2)
        x[:] = 99
        return value

    result = gdsjax.minimize(gdsjax.blackbox(vandal), BOX, method=method, max_evals=3000)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-3)


def test_a_slope_along_an_open_side_is_unbounded(precision):
    method = {"float32": "adaptive", "float64": "gds"}[precision]

    def solve(slope):
        def fun(x):
            return slope * x[0] + jnp.sum((x[1:] - 1) ** 2)

        return gdsjax.minimize(fun, [(None, None)] * 3, method=method, restarts=4, max_evals=12_000)

    result = solve(1.0)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)
    assert "x[0] ran to -" in result.message
    assert solve(0.0).success


def test_a_likelihood_that_float32_rounds(precision):
    rounds = precision == "float32"
    with pytest.warns(gdsjax.GdsjaxWarning, match="float64") if rounds else np.errstate():
        result = gdsjax.minimize(lambda x: 1e6 + bowl(x), BOX, restarts=4, max_evals=3000)
    assert ("float64" in result.message) == rounds
