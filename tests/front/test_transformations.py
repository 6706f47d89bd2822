"""`minimize` under jit and vmap, and what it compiles."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax._host.programs import compiler_options
from tests.support import BOX, CENTRE, assert_same, bowl, rastrigin


def test_a_second_call_traces_once_and_compiles_nothing(method, compilations):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=2)
    def counted(x, centre):
        return bowl(x, centre)

    gdsjax.minimize(counted, BOX, (CENTRE,), method=method, max_evals=2000)
    moved, key = jnp.asarray(CENTRE + 1), jax.random.key(3)
    jax.random.key_data(key)
    compilations.clear()
    result = gdsjax.minimize(
        counted, [(-4, 6)] * 3, (moved,), method=method, max_evals=3000, key=key, target=1e-7
    )
    assert not compilations
    np.testing.assert_allclose(result.x, CENTRE + 1, atol=1e-3)


@pytest.mark.parametrize(("method", "restarts"), [("adaptive", 4), ("gds", 150)])
def test_slices_equal_the_unsliced_run(method, restarts):
    def run(**host):
        return gdsjax.minimize(
            rastrigin, BOX, method=method, restarts=restarts, max_evals=60_000, **host
        )

    sliced = run(callback=lambda result: None)
    assert_same(sliced, run())
    # XLA's code generators round differently, and only an outermost jit can choose one.
    assert_same(sliced, jax.jit(run, compiler_options=compiler_options())())


@pytest.mark.oldest
def test_vmap_over_args_bounds_x0_key_and_budget():
    def run(centre, bounds, x0, key, budget):
        options = {"method": "gds", "restarts": 1, "max_evals": budget}
        return gdsjax.minimize(bowl, bounds, (centre,), x0=x0, key=key, **options)

    bounds = jnp.array([BOX, [(2.0, 3.0)] * 3, BOX, [(1, -1)] * 3, [(np.nan, 1)] * 3])
    centres, keys = jnp.array([CENTRE, *[-CENTRE] * 4]), jax.random.split(jax.random.key(0), 5)
    budgets = jnp.array([4000, 777, 2, 9, 9])
    result = jax.jit(jax.vmap(run))(centres, bounds, bounds[..., 1], keys, budgets)
    np.testing.assert_allclose(result.x[:2], [CENTRE, [2, 2, 2]], atol=3e-3)
    assert result.nfev.tolist() == [3999, 777, 0, 0, 0]
    assert result.success.tolist() == [True, True, False, False, False]
    assert result.status[3:].tolist() == [gdsjax.Status.INVALID_BOUNDS] * 2
    assert "2 of 5: The traced bounds are invalid" in result.message


def test_x0_sets_the_float_type(x64):
    result = gdsjax.minimize(bowl, BOX, x0=np.zeros(3, np.float32), method="gds", max_evals=99)
    assert result.x.dtype == result.fun.dtype == np.float32


def test_history_and_repr():
    options = {"method": "adaptive", "restarts": 8}
    result = gdsjax.minimize(rastrigin, BOX, max_evals=50_000, **options)
    assert (np.diff(result.history.fun) <= 0).all()
    assert (np.diff(result.history.nfev) >= 0).all()
    assert (result.history.nfev[-1], result.history.fun[-1]) == (result.nfev, result.fun)
    shorter = gdsjax.minimize(rastrigin, BOX, max_evals=result.history.nfev[20], **options)
    assert shorter.fun == result.history.fun[20]
    assert "nfev: 50,000" in repr(result)
    assert result.message in result._repr_html_()
