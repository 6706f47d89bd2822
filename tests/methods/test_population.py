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
from gdsjax._methods import epochs
from gdsjax._methods.base import Context, Progress, Report
from gdsjax._methods.draws import Stream
from gdsjax._methods.evolve import _ordinals
from gdsjax._methods.trade import Trading
from gdsjax._search.turns import OWN, Turns
from tests.support import BOX, CENTRE, Logged, bowl, rastrigin

RNG = np.random.default_rng(0)
PRICES, CAPACITIES = RNG.permutation(30) + 10.0, RNG.integers(20, 200, 30).astype(float)
DEMAND = 1500.0
HELPERS, TRADE, EVOLVE = (Trading(), epochs.Evolving()), 1, 2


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
        turns.append(int(state.islands.turns.turn.whose[0]))
    assert set(turns) == {OWN, TRADE, EVOLVE}
    assert set(turns[:590]) == {OWN}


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
NEW = Turns.initial(HELPERS, jnp.zeros((3, 1)), None, Context(None, None, jnp.ones((3, 1))))


def progress_at(age, budget=np.inf):
    return Progress(jnp.zeros(3), jnp.float32(10), jnp.float32(age), jnp.float32(budget), BATCH, 1)


@pytest.mark.parametrize(
    ("age", "evaluations", "due"),
    [
        (119, 40_000, False),
        (121, 40_000, True),
        (121, 10_000, False),
        (121, np.inf, False),
        (601, np.inf, True),
        (965, 40_000, False),
    ],
)
def test_the_first_epoch_follows_the_opening_of_a_large_budget(age, evaluations, due):
    assert epochs.Evolving().is_ready(progress_at(age, evaluations / BATCH)) == due


@given(st.integers(400, 10**6), st.floats(0.15, 0.55), st.booleans(), st.integers(0, 99))
def test_an_epoch_ends_within_the_budget(budget, share, regional, seed):
    age, state = int(share * budget), NEW.helpers["epochs"]
    stream = Stream.of(jnp.array([0, seed], jnp.uint32), jnp.int32(0))
    state = state._replace(regional_credit=jnp.float32(regional))
    population = epochs.planned(state, progress_at(age, budget), stream)
    assert age < age + population.length < budget
    assert population.is_regional == regional


def after_an_epoch(turns, gain, most_backoff=11.0):
    """Of 100 iterations."""
    turns = turns._replace(turn=turns.turn._replace(length=jnp.float32(99)))
    report = Report(turns.helpers["epochs"], None, jnp.bool_(True), most_backoff)
    return turns.after_help(HELPERS, 1, progress_at(1000), jnp.float32(gain), report)


def test_each_loss_makes_a_helper_wait_longer():
    turns, waits = NEW, []
    # The third gains, but the restarts would have gained more. The fourth only ties.
    for gain, pace in [(1, 0), (0, 0), (2, 1), (1e-8, 0), (0, 0), (1, 0)]:
        ended = after_an_epoch(turns._replace(pace=jnp.float32(pace)), gain)
        waits.append(ended.accounts["epochs"].wait)
        turns = ended.after_own(HELPERS, progress_at(1000)._replace(stride=10**4), jnp.float32(0))
    np.testing.assert_allclose(waits, [10, 40, 160, 640, 1100, 10], rtol=1e-6)


@pytest.mark.parametrize(("gain", "whose"), [(0.1, TRADE), (10.0, OWN)])
def test_no_turn_interrupts_a_steep_descent(gain, whose):
    assert NEW.after_own(HELPERS, progress_at(1000), jnp.float32(gain)).turn.whose == whose


def test_a_win_is_handed_to_the_restarts_and_to_the_quicker_helpers():
    waiting = NEW.accounts["trader"]._replace(wait=jnp.float32(50))
    turns = NEW._replace(accounts=NEW.accounts | {"trader": waiting})
    won, lost = after_an_epoch(turns, 1), after_an_epoch(turns, 0)
    assert (won.turn.whose, won.handover) == (TRADE, True)
    assert (lost.turn.whose, lost.handover) == (OWN, False)


def test_under_vmap_each_takes_its_own_turns():
    def branches(index, x):
        return switch(index, (jnp.negative, jnp.square, lambda x: x + 1), x)

    found = jax.jit(jax.vmap(branches))(jnp.array([TRADE, OWN, EVOLVE]), jnp.full(3, 3.0))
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
    assert result.nfev <= 10 * result.nit
    assert min(logged.values[:100]) < 1e-8


@given(
    st.lists(st.floats(allow_nan=False, allow_subnormal=False, width=32), min_size=8, max_size=8)
)
def test_ordinals_keep_the_order_of_floats(values):
    values = np.float32(values)
    ordinals = np.asarray(_ordinals(jnp.asarray(values)))
    np.testing.assert_array_equal(ordinals[:, None] < ordinals, values[:, None] < values)
