"""The census of random restarts: what it counts, what it promises, and what follows it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import gdsjax
from benchmarks.problems import basins
from gdsjax import Status
from gdsjax._methods.archive import CAPACITY, Archive, Outcome, absorb_all
from tests.support import BOX, CENTRE, Logged, bowl, himmelblau, rastrigin

SHARE = 0.02
RADIUS = (SHARE * 1000 * 3 / (4 * np.pi)) ** (1 / 3)  # of a ball with that share of BOX
WELL = np.array([-3.0, 3.0, -3.0], np.float32)


def planted(x, xp=jnp):
    """Flat, but for a ball that slopes to -1. So that ball is the whole basin."""
    return xp.minimum(((x - WELL) ** 2).sum() / RADIUS**2 - 1, 0)


def assert_binomial(successes, trials, chance):
    assert scipy.stats.binomtest(int(successes), int(trials), chance).pvalue > 1e-3


@pytest.mark.parametrize("way", ["plain", "jit", "black box"])
def test_a_planted_well_is_hit_as_often_as_its_volume_says(way):
    """With the restarts that were asked for, that gives the 95%."""
    fun = gdsjax.blackbox(functools.partial(planted, xp=np)) if way == "black box" else planted

    def solve(key):
        result = gdsjax.minimize(fun, BOX, key=key, smallest_basin=SHARE, max_evals=4000)
        return jnp.where(result.fun < 0, result.hits[0], 0), result.smallest_basin

    hits, basins = np.transpose([*map(jax.jit(solve) if way == "jit" else solve, range(40))])
    assert (basins <= SHARE).all()
    restarts = np.round(np.log(0.05) / np.log1p(-basins))
    assert_binomial(hits.sum(), restarts.sum(), SHARE)
    assert scipy.stats.binom.cdf((hits > 0).sum(), len(hits), 0.95) > 1e-3


def test_hits_share_the_restarts_among_the_minima():
    result = gdsjax.minimize(himmelblau, BOX[:2])
    restarts = result.agreement.searches
    assert restarts >= 2048
    assert result.hits.sum() == restarts
    assert (result.hits[:4] > restarts // 8).all()
    np.testing.assert_allclose(result.smallest_basin, 1 - 0.05 ** (1 / restarts), rtol=1e-5)
    assert result.message == (
        f"{result.agreement.confirmations:,} of {restarts:,} random restarts ended at this minimum "
        "or one as good, the best of 4. A better one would have a basin under 0.15% of the box "
        "(95% sure)."
    )


def test_the_users_starts_are_no_evidence():
    starts = np.random.default_rng(0).normal(0, 0.1, (20, 3)) + CENTRE
    result = gdsjax.minimize(bowl, BOX, starts=starts, restarts=8, smallest_basin=0.1, target=1e-6)
    assert result.status == Status.TARGET_REACHED
    assert (result.hits.sum(), result.smallest_basin) == (0, 1)


def test_islands_pool_their_restarts():
    result = gdsjax.minimize(bowl, BOX, restarts=256, smallest_basin=1e-3)
    assert result.smallest_basin <= 1e-3
    assert result.hits[0] == result.agreement.searches >= 2995


def test_a_black_box_gets_thirty_restarts_unasked():
    logged = Logged(lambda x: ((x - 1) ** 2).sum())
    result = gdsjax.minimize(gdsjax.blackbox(logged), BOX)
    assert result.status == Status.CONVERGED
    assert 30 <= result.hits[0] < 40
    assert result.nfev == len(logged.values)


def test_smallest_basin_lifts_the_cap_but_not_a_budget():
    lifted = gdsjax.minimize(bowl, BOX, smallest_basin=3e-5)
    assert lifted.status == Status.CONVERGED
    assert lifted.smallest_basin <= 3e-5
    assert lifted.nfev > 300_000
    capped = gdsjax.minimize(bowl, BOX, smallest_basin=3e-5, max_evals=50_000)
    assert capped.status == Status.MAX_EVALS
    assert capped.smallest_basin > 3e-5
    assert capped.nfev <= 50_000


def test_a_named_method_has_a_census_only_if_asked():
    alone = gdsjax.minimize(bowl, BOX, method="gds", restarts=8)
    assert (alone.hits.sum(), alone.smallest_basin) == (0, 1)
    asked = gdsjax.minimize(bowl, BOX, method="gds", restarts=8, smallest_basin=0.01)
    assert asked.method == "gds"
    assert asked.smallest_basin <= 0.01


@pytest.mark.parametrize("share", [0, 1, -0.1, 1.5, np.nan, 1e-9])
def test_a_bad_smallest_basin_is_refused(share):
    with pytest.raises(ValueError, match="smallest_basin is"):
        gdsjax.minimize(None, BOX, smallest_basin=share)


def test_smallest_basin_needs_a_plain_number_and_no_noise():
    with pytest.raises(TypeError, match="smallest_basin is traced"):
        jax.eval_shape(lambda share: gdsjax.minimize(bowl, BOX, smallest_basin=share), 0.1)
    with pytest.raises(ValueError, match="noisy"):
        gdsjax.minimize(gdsjax.noisy(lambda x, key: bowl(x)), BOX, smallest_basin=0.1)


@jax.custom_vjp
def reversing(x):
    return x


reversing.defvjp(lambda x: (x, None), lambda _, pull: (-pull,))
MISLEADING = {
    "a reversed gradient": (lambda x: bowl(reversing(x)), 0),
    "a rounded variable": (lambda x: bowl(x.at[2].set(jnp.round(x[2] / 0.1) * 0.1)), 0),
    "NaN past a sum": (lambda x: jnp.where(x.sum() > -3.5, jnp.nan, bowl(x)), 3),
    "a kink": (lambda x: jnp.abs(x - 1).max(), 0),
}


@pytest.mark.parametrize(("fun", "minimum"), MISLEADING.values(), ids=MISLEADING)
def test_a_misleading_gradient_does_not_decide(fun, minimum):
    assert gdsjax.minimize(fun, BOX).fun == pytest.approx(minimum, abs=1e-3)


@pytest.mark.usefixtures("x64")
def test_restarts_that_all_agree_on_a_wrong_minimum_are_caught_by_the_poll():
    def notched(x):
        """No descent falls into the notch, since its gradient is the bowl's."""
        return bowl(x) - (jnp.abs(x[0] - 1.05) < 0.01).astype(float)

    assert gdsjax.minimize(notched, BOX).fun == pytest.approx(0.04**2 - 1, abs=1e-6)


@pytest.mark.parametrize("budget", [20_000, 33_333])
def test_with_a_budget_the_restarts_keep_it_only_if_they_agree(budget):
    easy, hard = (gdsjax.minimize(f, BOX, max_evals=budget) for f in (bowl, rastrigin))
    assert (easy.method, hard.method) == ("gradient", "adaptive")
    assert easy.smallest_basin < hard.smallest_basin / 8
    for result in (easy, hard):
        assert budget - 40 < result.nfev <= budget
        counts, values = result.history
        assert (counts[-1], values[-1]) == (result.nfev, result.fun)
        assert (np.diff(counts) >= 0).all()
        assert (values[1:] <= values[:-1]).all()


def test_the_history_of_several_methods_is_that_of_the_calls():
    logged = Logged(lambda x: np.sum((x - 1) ** 2 - 10 * np.cos(2 * np.pi * (x - 1))))
    result = gdsjax.minimize(gdsjax.blackbox(logged), BOX)
    counts, values = result.history
    best = np.minimum.accumulate(logged.values)
    assert result.hits[0] < 8  # so another method went on
    assert (best[counts - 1] <= values).all()
    assert (values <= best[(0.9 * counts).astype(int)]).all()


@pytest.mark.usefixtures("lenient")
def test_a_chi_squared_that_sigma_cannot_explain_prolongs_the_search_and_warns():
    times = np.linspace(0, 1, 30, dtype=np.float32)

    def fit(sigma):
        residuals = lambda p: p[0] + p[1] * times + p[2] * times**2 - np.cos(40 * times)  # noqa: E731
        return gdsjax.least_squares(residuals, BOX, sigma=sigma, absolute_sigma=True)

    explained = fit(0.7)
    with pytest.warns(gdsjax.GdsjaxWarning, match="for 27 degrees of freedom"):
        assert fit(0.1).nfev > 2 * explained.nfev


@pytest.mark.usefixtures("x64")
def test_a_few_hits_among_many_lone_ones_settle_nothing():
    """With this key, 11 restarts agree on minima of 2.98, and none finds a better one."""
    case = basins.rotated_rastrigin(5)
    assert gdsjax.minimize(case.fun, case.bounds, key=7).fun < 1e-6


@settings(max_examples=30)
@given(st.lists(st.integers(0, 49), min_size=1, max_size=64))
def test_the_archive_counts_as_a_plain_tally_does(ends):
    ends, lanes = np.array(ends), 16
    archive, hits = Archive.empty(1, np.float32), np.zeros(CAPACITY, np.int32)
    for first in range(0, len(ends), lanes):
        own = np.resize(ends[first : first + lanes], lanes).astype(np.float32)
        ended = np.arange(lanes) < len(ends) - first
        outcome = Outcome(ended, own[None] / 100, own + 1, ended, ended, ended)
        archive, hits, _ = jax.jit(absorb_all)(archive, hits, outcome)
    values, counts = np.unique(ends + 1, return_counts=True)
    order = np.argsort(archive.values)[: len(values)]
    np.testing.assert_array_equal(archive.values[order], values[:CAPACITY])
    np.testing.assert_array_equal(hits[order], counts[:CAPACITY])
