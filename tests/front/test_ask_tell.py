import jax
import numpy as np
import pytest

import gdsjax
from tests.support import BOX, CENTRE, Logged, bowl, rastrigin, without_repeats


@pytest.mark.parametrize(("method", "restarts"), [("adaptive", 8), ("adaptive", 96), ("gds", 8)])
def test_it_visits_the_points_of_minimize(method, restarts):
    options = {"method": method, "restarts": restarts, "key": 3, "x0": np.float32([1, 2, 3])}
    search, measure = gdsjax.Search(BOX, **options), jax.jit(jax.vmap(rastrigin))
    state, asked = search.init(), []
    for _ in range(40):  # too few for a budget to be shared with the population
        asked.append(search.ask(state))
        state = search.tell(state, measure(asked[-1]))

    options["max_evals"] = 40 * search.batch_size
    logged = Logged(measure)
    gdsjax.minimize(gdsjax.blackbox(logged, vectorized=True), BOX, **options)
    np.testing.assert_array_equal(np.concatenate(logged.points), without_repeats(asked))
    compiled = gdsjax.minimize(rastrigin, BOX, **options)
    np.testing.assert_array_equal(search.result(state).minima.x, compiled.minima.x)


def test_inside_scan_with_a_pytree():
    bounds = {"x": gdsjax.Real(-5, 5, shape=3), "k": gdsjax.Integer(0, 9)}
    search = gdsjax.Search(bounds, method="gds", restarts=4)

    def step(state, _):
        xs = search.ask(state)
        return search.tell(state, jax.vmap(bowl)(xs["x"]) - xs["k"].astype(float)), None

    result = search.result(jax.lax.scan(step, jax.jit(search.init)(), length=2000)[0])
    np.testing.assert_allclose(result.x["x"], CENTRE, atol=1e-2)
    assert (result.x["k"], result.nfev) == (9, 2000 * search.batch_size)


def test_wrong_arguments_of_tell():
    search = gdsjax.Search(BOX, restarts=8)
    state = search.init()
    with pytest.raises(ValueError, match=r"shape \(3,\).*shape \(80,\)"):
        search.tell(state, [1, 2, 3])
    with pytest.raises(TypeError, match="state is"):
        search.tell(search.ask(state), np.zeros(80))
