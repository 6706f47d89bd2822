"""The default call finds published minima."""

import cocoex
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from examples import lennard_jones
from gdsjax import Status
from tests.support import BOX, CENTRE, bowl, himmelblau, rastrigin, rosenbrock

HIMMELBLAU_MINIMA = [(3, 2), (-2.805118, 3.131312), (-3.779310, -3.283186), (3.584428, -1.848126)]
SHUBERT_MINIMUM = -186.7309


def test_an_easy_problem_stops_early(method):
    result = gdsjax.minimize(bowl, BOX, method=method)
    assert result.status == Status.CONVERGED
    assert result.nfev < {"adaptive": 30_000, "gds": 200_000}[method]
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_the_stopping_rule_does_not_give_up_on_rastrigin():
    assert max(gdsjax.minimize(rastrigin, BOX[:1] * 10, key=key).fun for key in range(4)) < 1e-4


def test_accuracy_follows_the_float_type(precision):
    result = gdsjax.minimize(rosenbrock, BOX[:1] * 10, max_evals=100_000)
    assert result.x.dtype == precision
    np.testing.assert_allclose(result.x, 1, atol={"float32": 1e-3, "float64": 1e-9}[precision])


def test_a_narrow_valley_near_the_bounds_is_followed_quickly(x64):
    """Rounding the box's corners widely would bend the valley, and slow the search."""

    def valley(x, centre, axes):
        return jnp.sum(((x - centre) @ axes) ** 2)

    def iterations(key):
        rng = np.random.default_rng(key)
        axes = np.linalg.qr(rng.normal(size=(10, 10)))[0] * np.logspace(0, 3, 10)
        centre = rng.uniform(-4.9, 4.9, 10)
        options = {"restarts": 1, "target": 1e-6, "key": key}
        return gdsjax.minimize(valley, BOX[:1] * 10, (centre, axes), **options).nit

    assert np.median([iterations(key) for key in range(100)]) < 95


def test_all_minima_of_himmelblau(method):
    minima = gdsjax.minimize(himmelblau, BOX[:2], method=method).minima
    found = np.asarray(minima.x)[np.isfinite(minima.fun)]
    np.testing.assert_allclose(sorted(found.tolist()), sorted(HIMMELBLAU_MINIMA), atol=1e-3)


def test_executions_that_stall_in_float32_are_not_reported_as_minima():
    runs = [gdsjax.minimize(himmelblau, BOX[:2], key=key).minima for key in range(20)]
    assert [int(np.isfinite(minima.fun).sum()) for minima in runs] == [4] * 20


def test_all_global_minima_of_shubert(method):
    def shubert(x):
        i = jnp.arange(1.0, 6.0)[:, None]
        return jnp.prod(jnp.sum(i * jnp.cos((i + 1) * x[None] + i), 0))

    minima = gdsjax.minimize(shubert, [(-10, 10)] * 2, method=method).minima
    assert np.sum(np.abs(minima.fun - SHUBERT_MINIMUM) < 1e-2) == 18
    assert (minima.fun[:-1] <= minima.fun[1:]).all()


def test_lennard_jones_cluster(x64):
    box = gdsjax.Real(-1.8, 1.8, shape=(13, 3))
    result = gdsjax.minimize(lennard_jones.energy, box, target=lennard_jones.PUBLISHED + 1e-6)
    assert result.fun == pytest.approx(lennard_jones.PUBLISHED, abs=2e-6)


# Plateaus, ill-conditioning, a sharp ridge, ripples and scattered peaks.
@pytest.mark.parametrize("function", [7, 10, 13, 17, 21])
def test_coco(x64, function):
    problem = cocoex.BareProblem("bbob", function, 5, 21)
    fun = gdsjax.blackbox(problem, vectorized=True)
    target = problem.best_value() + 1e-7
    assert gdsjax.minimize(fun, BOX[:1] * 5, target=target).success


@pytest.mark.parametrize("restarts", [1, 3, 2000])
def test_any_number_of_restarts(restarts):
    result = gdsjax.minimize(rastrigin, BOX, restarts=restarts, max_evals=2e6, target=1e-4)
    assert result.success


def test_a_thousand_variables(method):
    weights = np.linspace(1, 30, 1000, dtype=np.float32)
    result = gdsjax.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2), BOX[:1] * 1000, method=method, max_evals=2e5
    )
    assert result.fun < (1e-3 if method == "adaptive" else 0.8 * result.history.fun[1])


@pytest.mark.parametrize("part", ["explore", "learn", "smooth", "cooperate", "trade", "evolve"])
def test_each_part_can_be_switched_off(part):
    def run(method):
        return gdsjax.minimize(rastrigin, BOX, method=method, restarts=8, max_evals=150_000)

    without = run(gdsjax.Adaptive(**{part: False}))
    assert without.fun < 1.1
    assert not np.array_equal(without.minima.x, run("adaptive").minima.x)
