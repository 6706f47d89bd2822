import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import gdsjax
from benchmarks.problems.designs import DESIGNS
from gdsjax import Constraint, Status
from tests.support import BOX, CENTRE, Logged, bowl

ON_THE_PLANE = CENTRE + 3.5 / 3  # the nearest point whose coordinates sum to 3


def total(x):
    return x.sum()


def solve(limit, method, precision, **options):
    """In the shapes that other tests compile."""
    options["restarts"] = {"float32": 8, "float64": 1}[precision]
    return gdsjax.minimize(bowl, BOX, constraints=limit, method=method, **options)


def test_equality(method, precision):
    result = solve(Constraint(total, 3, 3), method, precision)
    assert result.success
    assert result.maxcv <= 1e-6
    np.testing.assert_allclose(result.x, ON_THE_PLANE, atol=2e-2 if method == "gds" else 2e-3)


def test_nothing_is_feasible(method, precision):
    result = solve(Constraint(total, 20, 30), method, precision, max_evals=6000)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.maxcv == pytest.approx(5, abs=1e-3)
    np.testing.assert_allclose(result.x, 5, atol=1e-3)


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(np.ones((1, 3)), 3, np.inf),
        NonlinearConstraint(lambda x: float(np.sum(x)), 3, 4),
        {"type": "ineq", "fun": lambda x, least: x.sum() - least, "args": (3,)},
        [Constraint(lambda x: 3 - x.sum()), Constraint(lambda x: x[:0], -4, 4)],
    ],
)
def test_other_forms(x64, constraint):
    result = gdsjax.minimize(bowl, BOX, constraints=constraint, max_evals=8000)
    np.testing.assert_allclose(result.x, ON_THE_PLANE, atol=1e-3)


def test_the_result_is_the_best_feasible_point_evaluated(x64, method):
    logged = Logged(lambda x: np.sum((x - CENTRE) ** 2))
    constraint = Constraint(total, lower=3, upper=None, tol=0)
    result = gdsjax.minimize(
        gdsjax.blackbox(logged), BOX, constraints=constraint, method=method, max_evals=3000
    )
    feasible = np.sum(logged.points, 1) >= 3
    assert result.fun == np.min(np.array(logged.values)[feasible])
    assert result.nfev == len(logged.points)


def test_constraints_get_args_under_vmap():
    def nearest(radius):
        inside = Constraint(lambda x, radius: jnp.sum(x**2) - radius**2)
        return gdsjax.minimize(
            lambda x, _: bowl(x), BOX, (radius,), constraints=inside, max_evals=3000
        ).x

    expected = [CENTRE / np.linalg.norm(CENTRE), CENTRE]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(nearest))(jnp.array([1.0, 4.0])), expected, atol=3e-3
    )


@pytest.mark.parametrize("name", ["g06", "vessel"])
def test_published_designs(x64, lenient, name):
    design = next(design for design in DESIGNS if design.parts.__name__ == name)
    constraints = [
        Constraint(lambda x: design.parts(jnp, x)[1]),
        Constraint(lambda x: design.parts(jnp, x)[2], 0, 0),
    ]
    result = gdsjax.minimize(
        lambda x: design.parts(jnp, x)[0],
        design.bounds,
        constraints=constraints,
        integrality=design.integrality,
        restarts=4,
    )
    assert result.success
    assert result.fun == pytest.approx(design.minimum, rel=1e-4)
