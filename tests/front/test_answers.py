"""Whatever the way in, the user's own functions bear out the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import gdsjax

TOL = 1e-6
ROUNDING = 2e-5  # of float32, on values of about ten
BUDGET, RESTARTS = 1200, 4
NUMBERS = st.floats(-3, 3).map(lambda number: round(number, 2))


def problem(xp, centre, ripple, hole, radius, slope):
    """New closures every time. The objective has no value where `x[1] > hole`."""

    def fun(x):
        value = xp.sum((x - centre) ** 2 + ripple * xp.cos(5 * x))
        return xp.where(x[1] > hole, np.nan, value)

    return fun, lambda x: xp.stack([xp.sum(x**2) - radius, x[0] + slope * x[1]])


def plain(fun, limit, bounds, **options):
    constraints = () if limit is None else gdsjax.Constraint(limit)
    return gdsjax.minimize(fun, bounds, constraints=constraints, max_evals=BUDGET, **options)


def blackbox(fun, limit, bounds, **options):
    return plain(gdsjax.blackbox(fun), limit, bounds, **options)


def scipys_constraint(fun, limit, bounds, **options):
    constraints = () if limit is None else optimize.NonlinearConstraint(limit, -np.inf, 0)
    return gdsjax.minimize(fun, bounds, constraints=constraints, max_evals=BUDGET, **options)


def through_scipy(fun, limit, bounds, **options):
    return optimize.minimize(
        fun,
        np.mean(bounds, 1),
        method=gdsjax.scipy_method,
        bounds=bounds,
        constraints=() if limit is None else {"type": "ineq", "fun": lambda x: -limit(x)},
        options={"max_evals": BUDGET, **options},
    )


def under_vmap(fun, limit, bounds, key, **options):
    results = jax.vmap(lambda key: plain(fun, limit, bounds, key=key, **options))(jnp.array([key]))
    return jax.tree.map(lambda field: field[0], results)


def ask_and_tell(fun, limit, bounds, **options):
    search = gdsjax.Search(bounds, **options)
    state = search.init()
    for _ in range(20):
        state = search.tell(state, [fun(x) for x in np.asarray(search.ask(state))])
    return search.result(state)


def paper(fun, limit, bounds, key, **_):
    return gdsjax.gds(fun, bounds, key=key, max_evals=BUDGET)


# Each way in, what its objective and its constraint are written in, and None if it takes none.
WAYS = [
    (plain, jnp, jnp),
    (blackbox, np, np),
    (blackbox, np, jnp),
    (scipys_constraint, jnp, np),
    (through_scipy, np, np),
    (under_vmap, jnp, jnp),
    (ask_and_tell, np, None),
    (paper, jnp, None),
]


@pytest.mark.parametrize(("way", "fun_in", "limit_in"), WAYS)
@settings(max_examples=8)
@given(
    numbers=st.tuples(*[NUMBERS] * 5),
    corner=st.tuples(NUMBERS, NUMBERS),
    constrained=st.booleans(),
    method=st.sampled_from(["adaptive", "gds"]),
    key=st.integers(0, 99),
)
def test_the_result_is_true(way, fun_in, limit_in, numbers, corner, constrained, method, key):
    constrained = constrained and limit_in is not None
    if way is under_vmap:  # which compiles a search for each kind of call
        constrained, method = True, "gds"
    elif constrained:  # a shape that tests/search/test_multipliers.py compiles
        method = "adaptive"
    bounds = [(low - 2, low + 1) for low in corner]
    given_limit = problem(limit_in, *numbers)[1] if constrained else None
    options = {"method": method, "key": key, "restarts": RESTARTS}
    result = way(problem(fun_in, *numbers)[0], given_limit, bounds, **options)

    x, (fun, limit) = np.array(result.x, float), problem(np, *numbers)
    assert all(low <= value <= high for value, (low, high) in zip(x, bounds, strict=True))
    if abs(x[1] - numbers[2]) > ROUNDING:
        value = np.nan_to_num(fun(x), nan=np.inf)
        assert float(result.fun) == pytest.approx(value, abs=ROUNDING, rel=ROUNDING)
    finite = np.isfinite(float(result.fun))
    violation = max(limit(x).max(), 0) if constrained else 0
    assert float(result.maxcv) == pytest.approx(violation, abs=ROUNDING)
    assert bool(result.success) == (finite and float(result.maxcv) <= TOL)
