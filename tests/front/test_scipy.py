import jax
import numpy as np
import pytest
from scipy import optimize

import gdsjax
from tests.support import BOX, CENTRE, Logged, bowl, output_of, start_python

START = np.zeros(3)


def squares(x, centre=CENTRE):
    return float(np.sum((x - centre) ** 2))


def solve(fun=squares, **arguments):
    defaults = {"bounds": BOX, "options": {"max_evals": 4000}}
    return optimize.minimize(fun, START, method=gdsjax.scipy_method, **defaults | arguments)


def test_a_numpy_objective_gets_float64():
    logged = Logged(squares)
    result = solve(logged, args=(-CENTRE,), tol=1e-8)
    assert isinstance(result, optimize.OptimizeResult)
    assert {point.dtype for point in logged.points} == {np.dtype(np.float64)}
    assert result.nfev == len(logged.points)
    assert not jax.config.jax_enable_x64
    np.testing.assert_allclose(result.x, -CENTRE, atol=1e-10)


@pytest.mark.parametrize(
    "bounds", [None, [(None, 5), (-5, None), (0, 1)], optimize.Bounds(-5, 5), np.array(BOX)]
)
def test_forms_of_bounds(bounds):
    options = {"method": "gds", "max_evals": 4000}
    np.testing.assert_allclose(solve(bounds=bounds, options=options).x, CENTRE, atol=1e-3)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": lambda x: float(x[0] - 2)},
        optimize.LinearConstraint([1, 0, 0], 2, 3),
        [optimize.NonlinearConstraint(lambda x: np.exp(x[0]), np.exp(2), np.inf)],
    ],
)
def test_forms_of_constraints(constraints):
    np.testing.assert_allclose(solve(constraints=constraints).x, [2, -2, 0.5], atol=1e-3)


def test_both_styles_of_callback():
    points, results = [], []

    def stop(intermediate_result):
        results.append(intermediate_result)
        raise StopIteration

    np.testing.assert_array_equal(solve(callback=points.append).x, points[-1])
    assert solve(callback=stop).fun == results[0].fun > 1e-6


def test_a_function_that_also_returns_its_gradient():
    result = solve(lambda x: (squares(x), 2 * (x - CENTRE)), jac=True)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


def test_unknown_options_warn():
    with pytest.warns(optimize.OptimizeWarning, match="xatol"):
        solve(options={"xatol": 1, "max_evals": 100})


@pytest.mark.parametrize("fun", [squares, bowl])
def test_basinhopping_compiles_once(lenient, fun, compilations):
    local = {"method": gdsjax.scipy_method, "bounds": BOX, "options": {"max_evals": 500}}
    counts = []
    result = optimize.basinhopping(
        fun,
        START,
        niter=4,
        minimizer_kwargs=local,
        callback=lambda *_: counts.append(len(compilations)),
        rng=0,
    )
    assert counts[0] == counts[-1]
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


def test_optional_packages_are_not_imported():
    code = "import sys, gdsjax; print({'scipy.optimize', 'matplotlib'} & set(sys.modules))"
    assert output_of(start_python(code)) == "set()\n"


def test_one_pair_of_bounds_serves_every_variable():
    np.testing.assert_allclose(solve(bounds=[(0, 5)]).x, [1, 0, 0.5], atol=1e-6)


def test_stop_iteration_is_scipys_status_99():
    def stop(xk):
        raise StopIteration

    ours, theirs = solve(callback=stop), optimize.minimize(squares, START, callback=stop)
    assert (ours.success, ours.status) == (theirs.success, theirs.status) == (False, 99)
