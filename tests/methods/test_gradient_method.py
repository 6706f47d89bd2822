"""`method="gradient"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gdsjax
from benchmarks.problems import models
from benchmarks.problems.functions import function_problem
from gdsjax import Constraint, Status
from gdsjax._methods.gradient.descent import Curvature, DenseCurvature, learned, memory, newton
from gdsjax._problem.derivatives import differences
from gdsjax._problem.problem import make_problem
from gdsjax._problem.variables.space import make_space
from tests.support import BOX, CENTRE, assert_same, bowl, himmelblau, rastrigin, rosenbrock


def solve(fun, bounds=BOX, args=(), **options):
    return gdsjax.minimize(fun, bounds, args, method="gradient", **{"restarts": 2} | options)


def test_the_step_is_that_of_the_bfgs_formula(x64):
    rng, n = np.random.default_rng(0), 50
    root = rng.normal(size=(n, n))
    known, pairs = Curvature.empty(jnp.zeros((n, 1)), memory(n)), []
    for iteration in range(len(known.steps) + 3):
        step = rng.normal(size=(n, 1))
        pairs.append((step, root @ root.T @ step))
        yes, slot = jnp.ones(1, bool), jnp.int32(iteration % len(known.steps))
        known = jax.jit(learned)(known, *pairs[-1], slot, yes, yes)
    inverse = np.diag(known.diagonal[:, 0])
    for step, change in pairs[3:]:
        turn = np.eye(n) - step @ change.T / (step.T @ change)
        inverse = turn @ inverse @ turn.T + step @ step.T / (step.T @ change)
    slope = rng.normal(size=(n, 1))
    np.testing.assert_allclose(jax.jit(newton)(known, slope, True), -inverse @ slope, rtol=1e-8)


def test_the_dense_step_is_that_of_the_bfgs_formula(x64):
    rng, n = np.random.default_rng(0), 6
    root, yes = rng.normal(size=(n, n)), jnp.ones(1, bool)
    known, inverse = DenseCurvature.empty(jnp.zeros((n, 1))), None
    for step in rng.normal(size=(9, n, 1)):
        change = root @ root.T @ step
        known = jax.jit(learned)(known, step, change, jnp.int32(0), yes, yes)
        along = step.T @ change
        if inverse is None:
            inverse = np.eye(n) * along / (change.T @ change)
        inverse = inverse * np.maximum(along / (change.T @ inverse @ change), 1)
        turn = np.eye(n) - step @ change.T / along
        inverse = turn @ inverse @ turn.T + step @ step.T / along
    slope = rng.normal(size=(n, 1))
    np.testing.assert_allclose(jax.jit(newton)(known, slope, True), -inverse @ slope, rtol=1e-8)


def test_a_long_valley(x64):
    result = solve(rosenbrock, BOX[:1] * 60, target=1e-6, max_evals=50_000)
    assert result.success
    assert result.nit < result.nfev <= 2 * result.nit  # one a step, for each of two restarts


def test_a_descent_that_is_cut_short_is_taken_up_again(x64, lenient):
    """It needs more steps than one execution may take, and a shake would undo them."""
    problem = function_problem("ellipsoid", 60)
    assert solve(problem.fun, problem.bounds, problem.args, target=1e-9, max_evals=100_000).success


def test_a_flat_valley_does_not_hold_the_walk(x64, lenient):
    """A network's poor minima are valleys, in which no two descents end at the same point."""
    for instance in range(3):
        problem = models.network_problem(instance)
        assert solve(*problem[1:4], target=1e-6, max_evals=10_000, key=instance).success


def test_thousands_of_variables():
    centre = np.linspace(-1, 1, 3000, dtype=np.float32)
    result = solve(bowl, gdsjax.Real(-5, 5, shape=3000), (centre,), max_evals=200)
    np.testing.assert_allclose(result.x, centre, atol=1e-5)
    assert (result.nfev, result.status, result.minima.fun[0]) == (200, Status.MAX_EVALS, result.fun)


def test_a_cluster(x64):
    """Twenty atoms, whose least energy is published (Wales and Doye 1997)."""
    result = solve(models.cluster_energy, gdsjax.Real(-2.2, 2.2, shape=60), target=-77.177042)
    assert result.fun == pytest.approx(-77.177043, abs=2e-6)


def test_it_stops_by_itself_with_every_minimum():
    result = solve(lambda x: himmelblau(x) + x[2] ** 2)
    assert result.status == Status.CONVERGED
    assert np.sum(result.minima.fun < 1e-6) == np.isfinite(result.minima.fun).sum() == 4


def test_every_kind_of_real_variable():
    bounds = {
        "rate": gdsjax.Real(1e-9, 1e3, log=True),
        "open": (None, None),
        "held": gdsjax.Real(0.1, 0.7, shape=2),
        "fixed": (3, 3),
    }

    def cost(p):
        rest = jnp.log10(p["rate"] / 2e-7) ** 2 + (p["open"] - 100 * p["fixed"]) ** 2
        return rest + p["held"][0] - p["held"][1]

    x = solve(cost, bounds, max_evals=6000).x
    np.testing.assert_allclose([x["rate"], x["open"]], [2e-7, 300], rtol=2e-3)
    np.testing.assert_allclose(x["held"], [0.1, 0.7], rtol=2 * np.finfo(np.float32).eps)
    sloping = solve(lambda p: cost(p | {"open": 0.0}) + p["open"], bounds, max_evals=2000)
    assert sloping.status == Status.UNBOUNDED


@pytest.mark.parametrize(("height", "width"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1e20, 1e-6)])
def test_scaling_changes_little(height, width):
    def evaluations(height, width):
        widths = np.array([width, 1, 1], np.float32)
        bounds, aim = 5 * np.outer(widths, [-1, 1]), {"target": 1e-6 * height}
        runs = [
            solve(lambda x: height * rosenbrock(x / widths), bounds, key=k, **aim) for k in range(7)
        ]
        assert all(run.success for run in runs)
        return np.median([run.nfev for run in runs])

    assert evaluations(float(height), width) == pytest.approx(evaluations(1.0, 1), rel=0.3)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: jnp.sqrt(x[0]) + jnp.sum((x[1:] - 1) ** 2), [0, 1, 1]),
        (lambda x: jnp.where(x[0] > 2, jnp.sqrt(x[0] - 2), 0) + jnp.sum((x - 1) ** 2), [1, 1, 1]),
    ],
    ids=["sqrt at 0", "where trap"],
)
def test_gradients_that_are_not_finite(fun, expected):
    with pytest.warns(gdsjax.GdsjaxWarning, match="not finite at the result"):
        result = solve(fun, [(0, 5)] * 3, max_evals=2000)
    np.testing.assert_allclose(result.x, expected, atol=2e-3)


def test_a_region_with_no_value():
    result = solve(lambda x: jnp.where(x[0] > 2, np.nan, jnp.sum((x - 1) ** 2)), [(0, 5)] * 3)
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


@pytest.mark.oldest
def test_a_hill_curve_with_a_dose_of_zero():
    doses = np.array([0, 0.1, 0.3, 1, 3, 10, 30], np.float32)

    def response(p):
        return p[0] / (1 + (doses / p[1]) ** p[2])

    truth = np.array([90, 2, 0.7], np.float32)
    assert not np.isfinite(jax.jacrev(response)(truth)).all()
    bounds = [(0, 200), (0.01, 50), (0.1, 0.9)]
    with pytest.warns(gdsjax.GdsjaxWarning, match="not finite at the result"):
        result = solve(lambda p: jnp.sum((response(p) - response(truth)) ** 2), bounds)
    np.testing.assert_allclose(result.x, truth, rtol=1e-3)


def test_differences_stay_inside_the_bounds_and_where_there_are_values():
    seen = []

    def measure(points):
        jax.debug.callback(seen.append, points)
        return jnp.where(points[1] > 0.5, np.nan, 3 * points[0] - 2 * points[1] + points[2])

    points = jnp.array([[0, 1, 0.3, 0.3], [0, 0.2, 0.5, 0.9], [0.5] * 4])
    sides = differences.central_sides(make_space([(0, 1)] * 3)[1].box, points)
    unknown = jnp.full_like(points, np.nan).at[2].set(7)
    gradients, differenced = differences.filled(measure, points, sides, measure(points), unknown)
    np.testing.assert_allclose(gradients.T[:3], [[3, -2, 7]] * 3, rtol=1e-2)
    np.testing.assert_array_equal(differenced, [True, True, True, False])
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


def test_a_gradient_that_is_always_zero():
    with pytest.warns(gdsjax.GdsjaxWarning, match="zero.*'adaptive'"):
        solve(lambda x: bowl(jnp.floor(x)), max_evals=400)


def test_a_loop_that_reverse_mode_refuses():
    def halved(x):
        return bowl(
            lax.while_loop(lambda s: s[1] < 2, lambda s: (s[0] / 2, s[1] + 1), (x, 0))[0] * 4
        )

    np.testing.assert_allclose(solve(halved, max_evals=400).x, CENTRE, atol=1e-4)


def test_the_users_rule_is_the_one_that_is_used():
    def stepped(factor):
        floor = jax.custom_jvp(lambda v: jnp.round(v * 64) / 64)
        floor.defjvps(lambda tangent, *_: factor * tangent)
        return solve(lambda x: bowl(floor(x)), max_evals=100)

    assert stepped(1.0).fun < 1e-3
    with pytest.warns(gdsjax.GdsjaxWarning, match="zero"):
        stepped(0.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve(gdsjax.blackbox(np.sum)),
        lambda: solve(gdsjax.noisy(lambda x, key: x.sum())),
        lambda: solve(bowl, integrality=[1, 0, 0]),
        lambda: solve(bowl, constraints=Constraint(gdsjax.blackbox(np.sum))),
        lambda: solve(lambda x: jax.pure_callback(np.sin, x[0], x[0])),
        lambda: gdsjax.Search(BOX, method=gdsjax.Gradient()),
    ],
)
def test_what_has_no_gradient_names_the_default(call):
    with pytest.raises((ValueError, TypeError), match="default method, 'adaptive'"):
        call()


@pytest.mark.oldest
def test_constraints():
    result = solve(bowl, constraints=Constraint(jnp.sum, 3, 3), max_evals=3000)
    assert result.success
    np.testing.assert_allclose(result.x, CENTRE + 3.5 / 3, atol=2e-3)
    assert result.multipliers[0] == pytest.approx(7 / 3, rel=0.02)


def test_the_pull_of_several_constraints():
    constraints = [Constraint(jnp.sum), Constraint(lambda x: x[:2] ** 2)]
    functions = make_problem(bowl, (), constraints, *make_space(BOX), gradients=True).functions
    point, weights = np.float32([[1], [2], [3]]), np.float32([[10], [1], [2]])
    assert functions.constraint_gradients(point, weights, 1)[:, 0].tolist() == [12, 18, 10]


def test_a_checkpoint(tmp_path):
    def run(**options):
        return solve(rastrigin, **{"max_evals": 6000} | options)

    run(checkpoint=tmp_path / "run.npz", max_evals=900)
    assert_same(run(checkpoint=tmp_path / "run.npz"), run())
    assert run().fun < 1e-4


def test_a_new_number_compiles_nothing(compilations):
    solve(lambda x: jnp.sum((x - 1.0) ** 4), max_evals=400)
    compilations.clear()
    np.testing.assert_allclose(
        solve(lambda x: jnp.sum((x - 3.0) ** 4), max_evals=400).x, 3, atol=0.01
    )
    assert not compilations
