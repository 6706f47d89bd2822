import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from tests.support import BOX, CENTRE, bowl


@gdsjax.noisy
def shaken(x, key):
    """Its mean is `bowl(x) + 0.75`, and the noise moves the minimum of each draw."""
    return bowl(x + 0.5 * jax.random.normal(key, x.shape, x.dtype))


def test_it_minimises_the_mean_and_reports_a_fresh_estimate():
    options = {"restarts": 8, "max_evals": 100_000}
    results = [gdsjax.minimize(shaken, BOX, key=key, **options) for key in range(8)]
    excess, estimates = np.transpose([(bowl(result.x), result.fun) for result in results])
    assert np.median(excess) < 0.02
    assert np.mean(estimates - excess) == pytest.approx(0.75, abs=0.06)  # 4 standard errors


def test_under_vmap():
    def run(key):
        return gdsjax.minimize(shaken, BOX, method="gds", restarts=1, max_evals=8000, key=key)

    results = jax.jit(jax.vmap(run))(jnp.arange(8))
    assert np.median(jax.vmap(bowl)(results.x)) < 0.05
    assert np.mean(results.fun - jax.vmap(bowl)(results.x)) == pytest.approx(0.75, abs=0.06)


def test_noise_that_depends_on_the_point():
    def jagged(x, key):
        own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x.sum(), jnp.uint32))
        return bowl(x) + jax.random.normal(own)

    assert bowl(gdsjax.minimize(gdsjax.noisy(jagged), BOX, restarts=8, max_evals=200_000).x) < 0.1


def test_a_poll_shares_its_draws_and_all_are_counted():
    keys = []

    def measured(x, key):
        keys.append(tuple(key))
        return np.sum((x - CENTRE) ** 2) + np.random.default_rng(key).normal()

    fun = gdsjax.noisy(gdsjax.blackbox(measured))
    result = gdsjax.minimize(fun, BOX, method="gds", restarts=1, max_evals=2000)
    assert result.nfev == len(keys) <= 2000
    polls, final = [*itertools.groupby(keys[:-100])], keys[-100:]
    assert len(polls) == result.nit
    assert len(set(keys)) == result.nit + len(final)
    np.testing.assert_allclose(result.x, CENTRE, atol=0.05)


def test_a_lucky_draw_does_not_reach_the_target():
    result = gdsjax.minimize(shaken, BOX, restarts=8, target=0.3, max_evals=50_000)
    assert (result.success, result.status) == (False, gdsjax.Status.MAX_EVALS)
