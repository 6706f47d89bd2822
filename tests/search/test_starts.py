import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from tests.support import BOX, CENTRE, Logged, assert_same, bowl, rastrigin

STARTS = np.random.default_rng(0).uniform(-4, 4, (50, 3))


def wells(x, depths):
    """Flat, except for a narrow well beside each of the first starts."""
    distances = jnp.sum((x[None] - STARTS[: len(depths)].astype(x.dtype) - 0.005) ** 2, 1)
    return -jnp.max(depths * jnp.maximum(1 - distances / 0.02**2, 0))


@pytest.mark.parametrize(
    ("method", "count", "restarts"), [("adaptive", 50, 1), ("gds", 1, 1), ("gds", 50, 64)]
)
def test_each_is_evaluated_first(method, count, restarts):
    logged = Logged(lambda x: np.sum(x**2))
    options = {"method": method, "restarts": restarts, "max_evals": 700, "x0": [1.0, 2, 3]}
    result = gdsjax.minimize(gdsjax.blackbox(logged), BOX, starts=STARTS[:count], **options)
    first = {tuple(point) for point in logged.points[: max(60, 10 * restarts)]}
    assert first >= {(1, 2, 3), *map(tuple, STARTS[:count])}
    assert result.nfev == len(logged.points)


@pytest.mark.parametrize("method", ["adaptive", "gds", "gradient"])
def test_each_is_searched_from(method, x64):
    depths = np.linspace(1, 1.001, 5)
    result = gdsjax.minimize(
        wells, BOX, (depths,), starts=STARTS[:5], method=method, restarts=1, max_evals=9000
    )
    np.testing.assert_allclose(np.sort(-result.minima.fun[:5]), depths, rtol=1e-3)


def test_the_best_goes_first():
    logged = Logged(lambda x: np.sum((x - STARTS[37]) ** 2))
    gdsjax.minimize(gdsjax.blackbox(logged), BOX, starts=STARTS, restarts=1, max_evals=60)
    np.testing.assert_allclose(logged.points[50], STARTS[37] + [1, 0, 0])


@pytest.mark.parametrize("options", [{}, {"constraints": gdsjax.Constraint(jnp.sum, upper=2)}])
def test_earlier_minima_are_never_lost(options):
    earlier = gdsjax.minimize(rastrigin, BOX, restarts=8, max_evals=9000, **options)
    later = gdsjax.minimize(
        rastrigin, BOX, restarts=8, max_evals=160, starts=earlier.minima.x, key=1, **options
    )
    assert later.fun <= earlier.fun


def test_under_vmap_with_one_pair_of_bounds():
    def run(starts):
        return gdsjax.minimize(bowl, (-5, 5), starts=starts, method="gds", max_evals=3).x

    found = jax.jit(jax.vmap(run))(jnp.array([[STARTS[0], CENTRE], [CENTRE, STARTS[1]]]))
    np.testing.assert_array_equal(found, [CENTRE, CENTRE])


def test_search_and_checkpoints(tmp_path):
    options = {"starts": STARTS, "method": "gds", "restarts": 8}
    search = gdsjax.Search(BOX, **options)
    np.testing.assert_allclose(search.ask(search.init()), STARTS[:24], rtol=1e-6)
    path = tmp_path / "run.npz"
    gdsjax.minimize(rastrigin, BOX, max_evals=100, checkpoint=path, **options)
    resumed = gdsjax.minimize(rastrigin, BOX, max_evals=9000, checkpoint=path, **options)
    assert_same(resumed, gdsjax.minimize(rastrigin, BOX, max_evals=9000, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": CENTRE}, r"starts has shape \(3,\).*leading"),
        ({"starts": np.zeros((0, 3))}, "one point or more"),
        ({"starts": [CENTRE, [0, 9, 0]]}, r"9.0 for x\[1\] in its point 1"),
        ({"starts": STARTS, "max_evals": 20}, "too few for the starts.*least that works is 50"),
        ({"starts": STARTS, "bounds": {"a": (0, 1)}}, "structure of x"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        gdsjax.minimize(gdsjax.blackbox(pytest.fail), **{"bounds": BOX} | options)
