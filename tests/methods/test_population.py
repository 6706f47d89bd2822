"""The trader and the population, which share the adaptive method's evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gdsjax
from gdsjax import Adaptive, Status
from gdsjax._arrays import switch
from gdsjax._methods.adaptive import epochs
from gdsjax._methods.adaptive.evolve import Population, _ordinals
from gdsjax._methods.base import EVOLVE, POLL, TRADE, Context
from gdsjax._methods.draws import Stream
from tests.support import BOX, CENTRE, Logged, bowl, rastrigin

RNG = np.random.default_rng(0)
PRICES, CAPACITIES = RNG.permutation(30) + 10.0, RNG.integers(20, 200, 30).astype(float)
DEMAND = 1500.0


def dispatch(x):
    return x @ PRICES.astype(x.dtype) + 1e4 * jnp.abs(x.sum() - DEMAND)


def merit_order():
    """The cheapest units run in full until the demand is met."""
    order = PRICES.argsort()
    before = np.cumsum(CAPACITIES[order]) - CAPACITIES[order]
    return np.clip(DEMAND - before, 0, CAPACITIES[order]) @ PRICES[order]


@pytest.mark.parametrize("integrality", [None, True])
def test_trades_follow_a_penalty_on_a_sum(integrality):
    bounds = gdsjax.Bounds(0 * CAPACITIES, CAPACITIES)
    result = gdsjax.minimize(dispatch, bounds, integrality=integrality, max_evals=90_000)
    assert result.fun == pytest.approx(merit_order(), rel=2e-3)


POLLS_ALONE = Adaptive(trade=False, evolve=False)


def test_without_trades_that_penalty_is_a_wall():
    bounds = gdsjax.Bounds(0 * CAPACITIES, CAPACITIES)
    result = gdsjax.minimize(dispatch, bounds, method=POLLS_ALONE, max_evals=30_000)
    assert result.fun > 1.05 * merit_order()


def test_a_budget_with_constraints():
    """Keane's bump, g02, in three variables. Its best point lies on the limit of the product."""

    def bump(x):
        squares = jnp.cos(x) ** 2
        return -jnp.abs(squares @ squares - 2 * squares.prod()) / jnp.sqrt(
            x**2 @ jnp.arange(1.0, 4)
        )

    options = {"constraints": gdsjax.Constraint(jnp.prod, 0.75, None), "restarts": 8}
    result = gdsjax.minimize(bump, [(0, 10)] * 3, max_evals=40_000, **options)
    assert result.success
    assert result.fun == pytest.approx(-0.515786, abs=1e-4)


def test_an_easy_problem_is_over_before_either_has_a_turn():
    search, measure = gdsjax.Search(BOX), jax.jit(jax.vmap(rastrigin))
    state, turns = search.init(), []
    for _ in range(900):
        state = search.tell(state, measure(search.ask(state)))
        turns.append(int(state.islands.lanes.turns.turn[0]))
    assert set(turns) == {POLL, TRADE, EVOLVE}
    assert set(turns[:590]) == {POLL}


def reservoir(x):
    """Penalties keep a level between limits. The minimum is n, where every release is 1."""
    level = jnp.cumsum(1 - x)
    outside = jnp.maximum(jnp.abs(level) - 1, 0).sum() + jnp.abs(level[-1])
    return jnp.sum(x**2) + 1e3 * outside


def test_a_budget_brings_the_population_to_many_variables():
    def best(method):
        return gdsjax.minimize(reservoir, [(0, 3)] * 30, method=method, max_evals=20_000).fun

    assert best(Adaptive()) < 0.95 * best(POLLS_ALONE)


BATCH = 40
planned = jax.jit(epochs.planned, static_argnums=4)
NEW = epochs.Schedule.initial(jnp.zeros(3), BATCH)


def context_at(age, budget):
    return Context(None, None, jnp.ones((3, 1)), False, False, False, iterations_left=budget - age)


@pytest.mark.parametrize(
    ("age", "evaluations", "descent", "due"),
    [
        (119, 40_000, 0, False),
        (121, 40_000, 0, True),
        (121, 40_000, 1, False),
        (121, 10_000, 0, False),
        (121, np.inf, 0, False),
        (965, 40_000, 0, False),
    ],
)
def test_the_first_epoch_follows_the_opening_of_a_large_budget(age, evaluations, descent, due):
    context, schedule = context_at(age, evaluations / BATCH), NEW._replace(descent=descent)
    assert epochs.is_due(schedule, jnp.float32(age), context, BATCH) == due


@given(st.integers(400, 10**6), st.floats(0.15, 0.93), st.booleans(), st.integers(0, 99))
def test_an_epoch_ends_within_the_budget(budget, share, regional, seed):
    age, schedule = int(share * budget), NEW._replace(regional_credit=jnp.float32(regional))
    stream = Stream.of(jnp.array([0, seed], jnp.uint32), jnp.int32(0))
    empty, context = Population.empty(3, jnp.float32, False), context_at(age, budget)
    population = planned(empty, schedule, jnp.float32(age), context, BATCH, stream)
    assert age < age + population.length < budget
    assert population.is_regional == regional


def test_each_loss_makes_the_population_wait_longer():
    population = Population.empty(3, jnp.float32, False)._replace(iteration=jnp.int32(100))
    schedule, waits = NEW.offered(jnp.zeros(3), jnp.float32(10)), []
    # The third ends lowest, but the restarts would have passed it. The fourth only ties.
    for value, pace in [(9, 0), (12, 0), (8, 1), (8, 0), (7, 0)]:
        schedule, _ = epochs.judged(schedule, population, jnp.ones(3), jnp.float32(value), pace)
        waits.append(schedule.wait)
    np.testing.assert_allclose(waits, [10, 40, 160, 640, 10], rtol=1e-6)


def test_a_regional_loss_does_not_end_the_populations_lead():
    regional = Population.empty(3, jnp.float32, False)._replace(
        radius=0.2, iteration=jnp.int32(100)
    )
    for before, after in [(0.1, 0.1), (1.6, 6.4)]:
        schedule = NEW.offered(jnp.zeros(3), jnp.float32(10))._replace(backoff=jnp.float32(before))
        schedule, won = epochs.judged(schedule, regional, jnp.ones(3), jnp.float32(11), 0)
        assert not won
        assert schedule.backoff == pytest.approx(after)


def test_under_vmap_each_takes_its_own_turns():
    def branches(index, x):
        return switch(index, (jnp.negative, jnp.square, lambda x: x + 1), x)

    found = jax.jit(jax.vmap(branches))(jnp.array([TRADE, POLL, EVOLVE]), jnp.full(3, 3.0))
    assert found.tolist() == [9, -3, 4]


def test_the_message_gives_the_evidence():
    result = gdsjax.minimize(bowl, BOX, method="adaptive")
    confirmations, searches = result.agreement
    assert result.status == Status.CONVERGED
    assert f"Of {searches} independent searches, {confirmations} ended" in result.message
    assert "max_evals" in result.message


def test_small_errors_do_not_keep_the_search_going(x64):
    def solved_roughly(x):
        return 2 + bowl(x) + 1e-7 * jnp.sin(1e7 * x).sum()

    result = gdsjax.minimize(solved_roughly, BOX, method="adaptive")
    assert result.nfev < 15_000
    np.testing.assert_allclose(result.x, CENTRE, atol=2e-3)


def test_a_target_makes_the_rule_more_patient():
    assert gdsjax.minimize(rastrigin, BOX, target=-1).nfev > gdsjax.minimize(rastrigin, BOX).nfev


def test_a_blackbox_with_no_budget_starts_quickly():
    logged = Logged(lambda x: np.sum((x - CENTRE) ** 2))
    result = gdsjax.minimize(gdsjax.blackbox(logged), BOX)
    assert result.nfev == 10 * result.nit
    assert min(logged.values[:100]) < 1e-8


@given(
    st.lists(st.floats(allow_nan=False, allow_subnormal=False, width=32), min_size=8, max_size=8)
)
def test_ordinals_keep_the_order_of_floats(values):
    values = np.float32(values)
    ordinals = np.asarray(_ordinals(jnp.asarray(values)))
    np.testing.assert_array_equal(ordinals[:, None] < ordinals, values[:, None] < values)
