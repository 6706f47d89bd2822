import math
import os
from concurrent.futures import BrokenExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from tests.support import BOX, CENTRE, assert_same


def run(fun, **arguments):
    return gdsjax.minimize(fun, BOX, (CENTRE,), **{"restarts": 1, "max_evals": 400} | arguments)


def distance(x, centre):
    return np.abs(x - centre).sum(-1)


@pytest.mark.parametrize(
    "options", [{"vectorized": True}, {"workers": 2}, {"vectorized": True, "workers": 2}]
)
def test_how_it_is_called_does_not_change_the_search(options):
    fun = gdsjax.blackbox(lambda x, centre: np.abs(x - centre).sum(-1), **options)
    assert_same(run(fun), run(gdsjax.blackbox(distance)))


def test_workers_are_other_processes():
    assert run(gdsjax.blackbox(lambda x, _: os.getpid(), workers=2)).fun != os.getpid()


def test_a_worker_that_dies_leaves_the_checkpoint(tmp_path):
    poison, path = tmp_path / "poison", tmp_path / "run.npz"
    fun = gdsjax.blackbox(
        lambda x, centre: os._exit(1) if poison.exists() else np.abs(x - centre).sum(), workers=2
    )
    with pytest.raises(BrokenExecutor):
        run(fun, checkpoint=path, callback=lambda result: poison.touch())
    poison.unlink()
    assert_same(run(fun, checkpoint=path), run(fun))


def test_under_vmap(x64):
    fine = gdsjax.GDS(eps=1e-14)

    def solve(centre):
        fun = gdsjax.blackbox(distance)
        return gdsjax.minimize(fun, BOX, (centre,), method=fine, max_evals=3000).x

    centres = jnp.array([CENTRE / 3, -CENTRE])
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(centres), centres, atol=1e-11)


def test_vectorized_pytrees_and_blocks():
    sizes = set()

    def cost(p):
        sizes.add(len(p["a"]))
        return p["a"] ** 2 + (p["b"] ** 2).sum(1)

    bounds = {"a": (1, 2), "b": gdsjax.Real(-1, 1, shape=2)}
    fun = gdsjax.blackbox(cost, vectorized=True)
    assert gdsjax.minimize(fun, bounds, max_evals=2000, block_size=5).fun == pytest.approx(1)
    assert max(sizes) == 5


def test_vectorized_with_the_wrong_shape():
    with pytest.raises(ValueError, match="one value for each row"):
        run(gdsjax.blackbox(lambda x, _: x.sum(), vectorized=True))


@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"vectorized": True}])
def test_caught_exceptions_count_as_nan(options):
    def fragile(x, centre):
        if np.any(x[..., 0] > 1.5):
            raise FloatingPointError("diverged")
        return distance(x, centre)

    expected = run(gdsjax.blackbox(lambda x, centre: np.nan if x[0] > 1.5 else distance(x, centre)))
    assert_same(run(gdsjax.blackbox(fragile, catch=ArithmeticError, **options)), expected)
    with pytest.raises(KeyError, match="always"):
        run(gdsjax.blackbox(lambda x, _: {}["always"], catch=KeyError, **options), max_evals=40)


@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"vectorized": True}])
def test_other_exceptions_arrive_as_themselves(options):
    with pytest.raises(KeyError, match="mine"):
        run(gdsjax.blackbox(lambda x, _: {}["mine"], catch=(ArithmeticError, OSError), **options))


def test_a_constraint_that_raises():
    root = gdsjax.blackbox(lambda x: math.sqrt(x[0] - 2), catch=ValueError)
    result = run(
        gdsjax.blackbox(distance), constraints=gdsjax.Constraint(root, 1, None), max_evals=3000
    )
    assert result.x[0] == pytest.approx(3, abs=1e-3)


def test_catch_does_not_hide_our_own_errors():
    with pytest.raises(TypeError, match="fun returned None"):
        run(gdsjax.blackbox(lambda x, _: None, catch=Exception), max_evals=None)
    with pytest.raises(TypeError, match="catch is"):
        gdsjax.blackbox(distance, catch=BaseException)
