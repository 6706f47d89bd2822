"""Each public call under each of JAX's transformations and switches, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from tests.fits.test_least_squares import fit, scipys
from tests.support import BOX, CENTRE, bowl, staged

T, Y = np.array([1.0, 2, 3]), np.array([2.1, 3.9, 6.0])
SLOPE, RANGE = T @ Y / 14, [(-5, 5)]
QUICK = {"method": "gds", "max_evals": 400}
pytestmark = pytest.mark.usefixtures("x64")


def line(p, b):
    return p[0] * T + b - Y


def squares(p, b):
    return jnp.sum(line(p, b) ** 2)


def searched(b):
    search = gdsjax.Search(RANGE, method="gds")

    def step(state, _):
        return search.tell(state, (search.ask(state)[:, 0] - 1) ** 2 - 6 * b / 14), None

    return SLOPE + search.result(jax.lax.scan(step, search.init(), length=150)[0]).fun


# Each is SLOPE - 6 b / 14.
CALLS = {
    "least_squares": lambda b: gdsjax.least_squares(line, RANGE, (b,), **QUICK).x[0],
    "minimize": lambda b: gdsjax.minimize(squares, RANGE, (b,), **QUICK).x[0],
    "gds": lambda b: gdsjax.gds(squares, RANGE, (b,), max_evals=400).x[0],
    "Search": searched,
}
# Each takes a function of one number to another, and says whether it differentiates.
TRANSFORMATIONS = {
    "staged": (staged, 0),
    "vmap": (lambda f: lambda b: jax.vmap(f)(jnp.stack([b, b + 1]))[0], 0),
    "grad": (jax.grad, 1),
    "jvp": (lambda f: lambda b: jax.jvp(f, (b,), (1.0,))[1], 1),
}
ALONE = [(name,) for name in TRANSFORMATIONS]
PAIRS = list(itertools.permutations(TRANSFORMATIONS, 2))
# A fit and `gds` share all that a transformation meets in the search with `minimize`.
CASES = [("minimize", names) for names in ALONE + PAIRS]
CASES += [("least_squares", ("staged",)), ("gds", ("grad", "staged"))]
CASES += [("Search", ("grad",))]


@pytest.mark.parametrize(("call", "names"), CASES, ids=lambda case: "".join(case))
def test_transformations_alone_and_in_pairs(call, names):
    function, order = CALLS[call], 0
    for name in names:
        function, order = TRANSFORMATIONS[name][0](function), order + TRANSFORMATIONS[name][1]
    assert function(0.5) == pytest.approx([SLOPE - 3 / 14, -6 / 14, 0][order], abs=1e-4)


def test_a_fit_under_jit_inside_grad_by_its_data(given_optimum):
    def slope(y):
        return gdsjax.least_squares(lambda p: p[0] * T - y, RANGE, x0=[SLOPE], **given_optimum).x[0]

    np.testing.assert_allclose(jax.grad(jax.jit(slope))(Y), T / 14)


@pytest.mark.parametrize("switch", ["disable_jit", "debug_nans", "debug_infs"])
def test_the_switches_for_debugging(switch):
    seen = set()

    def simulated(x):
        seen.add(getattr(jax.config, f"jax_{switch}"))
        return np.sum(x**2)

    ball = gdsjax.Constraint(lambda x: x**2, upper=0.5)
    with getattr(jax, switch)(True):
        np.testing.assert_allclose(gdsjax.minimize(bowl, BOX).x, CENTRE, atol=1e-6)
        assert gdsjax.minimize(gdsjax.blackbox(simulated), BOX, max_evals=2000).fun < 1e-9
        early = gdsjax.minimize(bowl, BOX, constraints=ball, restarts=4, max_evals=80)
        np.testing.assert_allclose(fit().x, scipys()[0], rtol=1e-6)
        assert CALLS["gds"](0.0) == pytest.approx(SLOPE, abs=1e-4)
        search = gdsjax.Search(BOX)
        assert search.result(search.tell(search.init(), np.ones(search.batch_size))).fun == 1
    assert np.isnan(early.multipliers[0]).any()
    assert seen == {True}


def test_the_users_own_nan_trips_the_switch():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        gdsjax.minimize(lambda x: jnp.sqrt(x[0]), BOX)


def test_has_aux():
    def fun(x, centre):
        return ((x - centre) ** 2).sum(-1), {"twice": 2 * x}

    plain = gdsjax.minimize(fun, BOX, (CENTRE,), has_aux=True)
    np.testing.assert_array_equal(plain.aux["twice"], 2 * plain.x)
    assert gdsjax.minimize(bowl, BOX).aux is None
    for vectorized in (False, True):
        box = gdsjax.blackbox(fun, vectorized)
        result = gdsjax.minimize(box, BOX, (CENTRE,), has_aux=True, max_evals=2000)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)
        assert len(result.evaluations.fun) + 1 == result.nfev <= 2000
    with pytest.raises(TypeError, match="has_aux=True"):
        gdsjax.minimize(fun, BOX, (CENTRE,))
    with pytest.raises(TypeError, match=r"must return a pair"):
        gdsjax.minimize(bowl, BOX, has_aux=True)


def test_has_aux_in_a_fit(given_optimum):
    def fit(b, wrap=lambda fun: fun, **options):
        both = wrap(lambda p: (line(p, b), p[0] * T))
        return gdsjax.least_squares(both, RANGE, has_aux=True, **QUICK | options)

    for result in (fit(0.0), fit(0.0, gdsjax.blackbox)):
        np.testing.assert_allclose(result.aux, SLOPE * T, rtol=1e-4)
        assert result.dof == 2
    options = given_optimum | {"x0": [SLOPE]}
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda b: fit(b, **options).aux)))(jnp.zeros(2))
    np.testing.assert_allclose(slopes, [-6 / 14 * T] * 2)
