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


def test_a_worker_that_raises():
    with pytest.raises(KeyError, match="mine"):
        run(gdsjax.blackbox(lambda x, _: {}["mine"], workers=2))


def test_a_worker_that_dies_leaves_the_checkpoint(tmp_path):
    poison, path = tmp_path / "poison", tmp_path / "run.npz"
    fun = gdsjax.blackbox(
        lambda x, centre: os._exit(1) if poison.exists() else np.abs(x - centre).sum(), workers=2
    )
    with pytest.raises(BrokenExecutor):
        run(fun, checkpoint=path, callback=lambda result: poison.touch())
    poison.unlink()
    assert_same(run(fun, checkpoint=path), run(fun))


def test_under_vmap(precision):
    fine = gdsjax.GDS(eps=1e-14)

    def solve(centre):
        fun = gdsjax.blackbox(distance)
        return gdsjax.minimize(fun, BOX, (centre,), method=fine, max_evals=3000).x

    centres, error = jnp.array([CENTRE / 3, -CENTRE]), 100 * np.finfo(precision).resolution
    np.testing.assert_allclose(jax.vmap(solve)(centres), centres, atol=max(error, 1e-11))


def test_vectorized_pytrees_and_blocks():
    sizes = set()

    def cost(p):
        sizes.add(len(p["a"]))
        return p["a"] ** 2 + (p["b"] ** 2).sum(1)

    bounds = {"a": (1, 2), "b": gdsjax.Real(-1, 1, shape=2)}
    fun = gdsjax.blackbox(cost, vectorized=True)
    assert gdsjax.minimize(fun, bounds, max_evals=2000, block_size=5).fun == pytest.approx(1)
    assert sizes == {5}


def test_vectorized_with_the_wrong_shape():
    with pytest.raises(ValueError, match="one value for each row"):
        run(gdsjax.blackbox(lambda x, _: x.sum(), vectorized=True))
