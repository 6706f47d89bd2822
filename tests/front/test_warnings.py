"""A call that may not mean what it says keeps its meaning, and warns at the caller's line."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import gdsjax
from gdsjax import Constraint, GdsjaxWarning, Status
from gdsjax._problem.problem import make_problem
from gdsjax._problem.variables.space import make_space
from tests.support import BOX, CENTRE, bowl, flax_nnx


@contextlib.contextmanager
def warns(message):
    with pytest.warns(GdsjaxWarning, match=message) as caught:
        yield
    assert [w.filename for w in caught if re.search(message, str(w.message))] == [__file__]


def solve(fun=bowl, bounds=BOX, args=(), **options):
    return gdsjax.minimize(fun, bounds, args, **{"method": "gds", "max_evals": 3000} | options)


def first(x):
    return x[0]


@pytest.mark.parametrize("lower", [0, -2])
def test_a_lower_limit_alone(lower):
    with warns(f"lower={lower}, upper=None.*lower={lower}, upper=0"):
        assert solve(constraints=Constraint(first, lower=lower)).x[0] == pytest.approx(0, abs=1e-3)
    solve(constraints=Constraint(first, lower, 0))


@pytest.mark.parametrize("wrap", [lambda fun: fun, gdsjax.blackbox])
def test_a_constraint_that_returns_a_boolean(wrap):
    with warns("True or False.*lower=2"):
        assert solve(constraints=Constraint(wrap(lambda x: x[0] > 2))).x[0] <= 2


@pytest.mark.parametrize("sides", [(np.array([0, 1]), np.array([4, 8])), ([0, 1], [4, 8])])
def test_two_sides_of_two_variables(sides):
    for _ in range(2):  # the second time, the bounds are remembered
        with warns(r"Bounds\(lower, upper\)"):
            np.testing.assert_allclose(solve(jnp.sum, sides).x, [0, 4], atol=1e-3)
    solve(jnp.sum, [(0, 1), (4, 8)])


@pytest.mark.parametrize(
    "option", [{"constraints": LinearConstraint([1, 0], 0, 1)}, {"integrality": [1, 0]}]
)
def test_a_dict_in_another_order(option):
    def cost(p):
        return p["a"] + p["b"]

    with warns("alphabetical"):
        solve(cost, {"b": (0, 3), "a": (0, 3)}, **option)
    solve(cost, {"a": (0, 3), "b": (0, 3)}, **option)


def test_an_int_among_the_floats_of_x0():
    with warns(r"x0\['a'\] is the int 1"):
        assert solve(lambda p: p["a"] + p["b"], (0, 3), x0={"a": 1, "b": 1.0}).x["a"] == 1


def swallows(x):
    try:
        return float(x[0])
    except Exception:
        return -1.0


@pytest.mark.parametrize("option", [{"fun": swallows}, {"constraints": Constraint(swallows)}])
def test_a_trace_that_ignores_x(option):
    with warns("does not depend on x.*blackbox"):
        solve(**option)


def test_a_callback_that_looks_like_scipys():
    with warns("differential_evolution"):
        solve(callback=lambda xk, convergence=0: None)


@pytest.mark.parametrize("way", [lambda bounds: solve(lambda p: p["t"], bounds), gdsjax.Search])
@pytest.mark.filterwarnings("ignore:fun is about")  # these minima are large as well
def test_a_range_with_few_floats(way):
    with pytest.raises(ValueError, match=r"bounds\['t'\].*no float32.*x64"):
        way({"t": (1.7e9 + 10, 1.7e9 + 50)})
    with warns(r"bounds\['t'\].*only about 8 float32.*x64"):
        way({"t": (1.7e9 + 10, 1.7e9 + 1000)})


@pytest.mark.parametrize("data", [1.7e9 + 10 * CENTRE, 1e40 * CENTRE, np.array([0, 1, 2**40])])
@pytest.mark.filterwarnings("ignore:fun is about")  # these minima are large as well
def test_data_that_float32_spoils(data):
    with warns(r"args\[0\] runs from.*x64"):
        solve(args=(data,))


@pytest.mark.filterwarnings("ignore:fun is about")  # these minima are large as well
def test_closed_over_time_stamps():
    stamps = 1.7e9 + 1000 * CENTRE
    with warns("An array.*x64"):
        solve(lambda x: bowl(x, jnp.asarray(stamps) - 1.7e9))


def scaled(x, size, offset=1.0):
    return (x[0] / size - offset) ** 2


@pytest.mark.parametrize(
    ("method", "side"), [("adaptive", (0, 1)), ("adaptive", (-1, 2)), ("gds", (0, 1))]
)
def test_a_minimum_finer_than_the_search(method, side):
    options = {"method": method, "max_evals": None, "restarts": 4}
    with warns(r"x\[0\] ended at.*log=True"):
        solve(scaled, [side], (2e-9,), **options)
    for offset in (0.0, -1.0)[: 1 + (side[0] == 0)]:  # a true minimum at zero, or on the bound
        assert abs(solve(scaled, [side], (1e-3, offset), **options).x[0]) < 1e-5


def test_with_an_open_side_such_a_minimum_is_found(method):
    result = solve(scaled, [(0, None)], (2e-9,), method=method, max_evals=None, restarts=4)
    assert result.x[0] == pytest.approx(2e-9, rel=1e-3)


def test_the_cure_for_a_fine_minimum_works():
    result = solve(scaled, gdsjax.Real(1e-15, 1, 1, log=True), (2e-9,))
    assert result.x[0] == pytest.approx(2e-9, rel=1e-3)


def test_a_fine_minimum_of_a_blackbox():
    fun = gdsjax.blackbox(lambda x: scaled(x, 2e-9) + x[1:] @ x[1:])
    assert gdsjax.minimize(fun, [(0, 1)] * 3).fun < 1e-10
    with warns("log=True"):
        gdsjax.minimize(gdsjax.blackbox(scaled), [(0, 1)], (2e-9,), method="gds")


def test_flat_ground_is_not_agreement():
    def dip(x, slope):
        hill = slope * jnp.maximum(x[0] - 0.6, 0)
        return jnp.minimum(jnp.sum((x - 0.3) ** 2) * 1e4, 1) + hill

    for key in range(8):
        result = gdsjax.minimize(dip, [(0, 1)] * 2, (float(key % 2),), key=key)
        assert result.fun < 1e-3 or result.status == Status.MAX_EVALS


@pytest.mark.parametrize(
    "term",
    [
        lambda t: t**2,
        lambda t: t * t,
        lambda t: jnp.square(t[1:] - 5),
        lambda t: t[:, None] * t[None],
        lambda t: t @ t,
        lambda t: jax.jit(lambda t: 50_000 * t)(t),
    ],
)
def test_integer_data_that_overflows(term, lenient):
    times = np.arange(0, 100_000, 2000)

    def fun(x, times):
        return jnp.sum(x[0] + x[1] * term(times))

    def functions_of(fun, args=()):
        return make_problem(fun, args, (), *make_space(BOX))

    with warns(r"overflows JAX's int32.*astype\(float\)"):
        functions_of(fun, (times,))
    closed_over = jnp.asarray(times)
    with warns("int32"):
        functions_of(lambda x: fun(x, closed_over))
    functions_of(fun, (times.astype(float),))
    functions_of(fun, (times // 100,))
    with jax.enable_x64(True):
        functions_of(fun, (times,))


def test_the_statistics_of_batch_normalisation_in_x0(lenient):
    nnx = flax_nnx()
    model = nnx.BatchNorm(1, rngs=nnx.Rngs(0))
    with warns(r"running statistics.*nnx\.split"):
        make_space((-1, 1), model)
    with warns(r"running statistics.*x0\['params'\]"):
        make_space((-1, 1), {"params": np.zeros(2), "batch_stats": np.zeros(2)})

    graph, params, rest = nnx.split(model, nnx.Param, ...)
    layout, space = make_space((-1, 1), params)
    assert layout.n == 2

    def fun(params):
        return nnx.merge(graph, params, rest, copy=True)(jnp.array([[1.0], [3.0]]))[1, 0]

    functions = make_problem(fun, (), (), layout, space).functions
    values = functions.measure(np.full((2, 1), 0.5, np.float32), None, 1).values
    assert values[0] == pytest.approx(1, rel=1e-4)
