"""The default call finds published minima."""

import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from benchmarks.problems import models
from gdsjax import Status
from gdsjax._methods.archive import Archive
from gdsjax._methods.base import Evaluations, Restart, Standing
from gdsjax._methods.draws import Stream
from tests.support import BOX, CENTRE, bowl, himmelblau, rastrigin, rosenbrock

HIMMELBLAU_MINIMA = [(3, 2), (-2.805118, 3.131312), (-3.779310, -3.283186), (3.584428, -1.848126)]
SHUBERT_MINIMUM = -186.7309


def test_an_easy_problem_stops_early(method):
    result = gdsjax.minimize(bowl, BOX, method=method, restarts=4)
    assert result.status == Status.CONVERGED
    assert result.nfev < {"adaptive": 30_000, "gds": 200_000}[method]
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_the_stopping_rule_does_not_give_up_on_rastrigin(x64):
    assert max(gdsjax.minimize(rastrigin, BOX[:1] * 10, key=key).fun for key in range(2)) < 1e-4


def test_accuracy_follows_the_float_type(precision):
    result = gdsjax.minimize(rosenbrock, BOX, max_evals=9000)
    assert result.x.dtype == precision
    np.testing.assert_allclose(result.x, 1, atol={"float32": 1e-3, "float64": 1e-9}[precision])


@pytest.mark.parametrize("method", ["adaptive", "auto"])
def test_a_narrow_valley_near_the_bounds_is_followed_quickly(x64, method):
    """Rounding the box's corners widely would bend the valley, and slow the search."""

    def valley(x, centre, axes):
        return jnp.sum(((x - centre) @ axes) ** 2)

    def iterations(key):
        rng = np.random.default_rng(key)
        axes = np.linalg.qr(rng.normal(size=(10, 10)))[0] * np.logspace(0, 3, 10)
        centre = rng.uniform(-4.9, 4.9, 10)
        options = {"method": method, "restarts": 4, "target": 1e-6, "key": key}
        return gdsjax.minimize(valley, BOX[:1] * 10, (centre, axes), **options).nit

    assert np.median([iterations(key) for key in range(20)]) < 85


def test_all_minima_of_himmelblau(method):
    minima = gdsjax.minimize(himmelblau, BOX[:2], method=method, restarts=4).minima
    found = np.asarray(minima.x)[np.isfinite(minima.fun)]
    np.testing.assert_allclose(sorted(found.tolist()), sorted(HIMMELBLAU_MINIMA), atol=1e-3)


def test_executions_that_stall_in_float32_are_not_reported_as_minima():
    runs = [gdsjax.minimize(himmelblau, BOX[:2], key=key).minima for key in range(20)]
    assert [int(np.isfinite(minima.fun).sum()) for minima in runs] == [4] * 20


def test_all_global_minima_of_shubert(method):
    def shubert(x):
        i = jnp.arange(1.0, 6.0)[:, None]
        return jnp.prod(jnp.sum(i * jnp.cos((i + 1) * x[None] + i), 0))

    budget = 200_000 if method == "gds" else None
    minima = gdsjax.minimize(
        shubert, [(-10, 10)] * 2, method=method, restarts=4, max_evals=budget
    ).minima
    assert np.sum(np.abs(minima.fun - SHUBERT_MINIMUM) < 1e-2) == 18
    assert (minima.fun[:-1] <= minima.fun[1:]).all()


def test_lennard_jones_cluster(lenient):
    """Ten atoms, whose least energy is published (Wales and Doye 1997)."""
    box = gdsjax.Real(-1.8, 1.8, shape=(10, 3))
    result = gdsjax.minimize(models.cluster_energy, box, restarts=1, target=-28.4224)
    assert result.fun == pytest.approx(-28.422532, abs=2e-4)


# Plateaus, ill-conditioning, a sharp ridge, ripples and scattered peaks.
@pytest.mark.parametrize("function", [7, 10, 13, 17, 21])
def test_coco(x64, function):
    problem = cocoex.BareProblem("bbob", function, 5, 21)
    fun = gdsjax.blackbox(problem, vectorized=True)
    target = problem.best_value() + 1e-7
    assert gdsjax.minimize(fun, BOX[:1] * 5, target=target).success


@pytest.mark.parametrize(("method", "restarts"), [("adaptive", 1), ("gds", 250)])
def test_any_number_of_restarts(method, restarts):
    options = {"method": method, "restarts": restarts, "max_evals": 2e6, "target": 1e-4}
    assert gdsjax.minimize(rastrigin, BOX, **options).success


def test_so_many_variables_that_the_frame_is_diagonal():
    weights = np.linspace(1, 30, 150, dtype=np.float32)
    result = gdsjax.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2), BOX[:1] * 150, method="adaptive", max_evals=3e4
    )
    assert result.fun < 1e-3


PARTS = ["explore", "learn", "smooth", "cooperate", "trade", "evolve"]


def test_each_part_that_is_switched_off_changes_the_steps():
    context, key = gdsjax.Search(BOX)._task.context, jnp.zeros(2, jnp.uint32)
    archive = Archive.empty(3, jnp.float32)

    def steps(method, start, values):
        stream, no = Stream.of(key, jnp.int32(0)), jnp.zeros(8, bool)
        lanes = method.init(start, no, context, stream)
        told = Evaluations(values, Standing(values, None))
        lanes, outcome = method.tell(lanes, context, told, values.min(), stream)
        return method.restart(lanes, context, Restart(outcome.ended, archive), stream)

    methods = [gdsjax.Adaptive(), *(gdsjax.Adaptive(**{part: False}) for part in PARTS[:4])]
    trace = jax.make_jaxpr(steps, static_argnums=0)
    traces = {str(trace(method, jnp.zeros((3, 8)), jnp.zeros((10, 8)))) for method in methods}
    assert len(traces) == len(methods)


@pytest.mark.parametrize(("part", "left"), [("trade", "epochs"), ("evolve", "trader")])
def test_a_helper_that_is_switched_off_has_no_turn(part, left):
    search = gdsjax.Search(BOX, method=gdsjax.Adaptive(**{part: False}))
    assert [helper.name for helper in search._task.plan.helpers] == [left]


def test_the_search_works_with_every_part_switched_off():
    method = gdsjax.Adaptive(**dict.fromkeys(PARTS, False))
    assert gdsjax.minimize(rastrigin, BOX, method=method, restarts=8, max_evals=60_000).fun < 1.1
