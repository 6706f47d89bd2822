import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from tests import pseudocode
from tests.support import Logged

pytestmark = pytest.mark.usefixtures("x64")
UNIT = [(0, 1)] * 3
X0 = np.array([0.81, 0.13, 0.57])


def rippled(x):
    xp = x.__array_namespace__()
    return xp.sum((x - 0.3) ** 2 * np.arange(1.0, 4.0) - 0.1 * xp.cos(23 * x)) + 0.3 * x[0] * x[1]


def example_2(x):
    return x[0] - jnp.sqrt(jnp.abs(x[0] * jnp.sin(3 * jnp.pi * x[0])))


class Replay:
    """The library's random choices, read at the poll that the pseudocode has come to."""

    def __init__(self, simplices, polls):
        self.simplices, self.polls = simplices, polls
        self.cell = lambda rng=np.random.default_rng(0): rng.random(3)  # noqa: B008

    def start(self):
        return np.asarray(self.simplices.x[len(self.polls), 0])

    def delta(self):
        return float(self.simplices.delta[len(self.polls)])


def test_lds_polls_the_points_of_algorithm_1():
    polls = []
    best, passes = pseudocode.lds(rippled, X0, 0.37, 1e-5, polls)
    result = gdsjax.lds(rippled, X0, delta=0.37, eps=1e-5, record=True)
    np.testing.assert_allclose(result.simplices.x[:, 1:], polls, atol=1e-12)
    np.testing.assert_allclose(result.x, best, atol=1e-12)
    assert result.nit == passes


@pytest.mark.parametrize(
    ("period", "repeats", "steps"),
    [(1000, 5, {}), (10, 1, {"rho": 1.3, "sigma": 0.7, "c": 0.2}), (100, 2, {"rho": 1.0})],
)
def test_gds_polls_the_points_of_algorithm_2(period, repeats, steps):
    settings = gdsjax.GDS(P=period, R=repeats, N=7, eps=1e-4, **steps)
    recorded = gdsjax.gds(rippled, UNIT, x0=X0, record=True, **vars(settings))
    polls = []
    draws = Replay(recorded.simplices, polls)
    best = pseudocode.gds(rippled, X0, 7, repeats, draws, polls, eps=1e-4, period=period, **steps)
    np.testing.assert_allclose(recorded.simplices.x[:, 1:], polls, atol=1e-8)

    compiled = gdsjax.minimize(rippled, UNIT, x0=X0, method=settings, restarts=1, max_evals=1e6)
    assert compiled.nfev == recorded.nfev
    assert compiled.status == gdsjax.Status.CONVERGED
    np.testing.assert_allclose(compiled.x, recorded.x, atol=1e-12)
    assert compiled.fun <= rippled(best) + 1e-9


def test_lemma_3_whole_periods_change_nothing():
    def first_poll(delta0):
        logged = Logged(rippled)
        gdsjax.bgds(gdsjax.blackbox(logged), UNIT, x0=X0, P=8, delta0=delta0, max_evals=6)
        return np.array(logged.points[3:])

    np.testing.assert_allclose(first_poll(0.03 + 5 / 8), (X0 + 0.24 * np.eye(3)) % 1, atol=1e-14)


def test_theorem_3_it_ends_on_a_discontinuous_function():
    def stairs(x):
        return jnp.sum(jnp.floor(7 * x) % 3 + jnp.where(x > 0.4, x, -x))

    statuses = {gdsjax.bgds(stairs, UNIT, key=key).status for key in range(20)}
    assert statuses == {gdsjax.Status.CONVERGED}


@pytest.mark.parametrize("eps", [1e-3, 1e-5])
def test_theorem_3_the_last_gradient_is_of_the_order_of_eps(eps):
    curvature = 0.1 * 23**2 + 7  # no second derivative of `rippled` is larger
    result = gdsjax.lds(rippled, X0, delta=0.37, eps=eps)
    assert np.abs(jax.grad(rippled)(result.x)).max() < 2 * curvature * eps


def test_example_2():
    def run(key):
        return gdsjax.bgds(example_2, [(0, 1)], key=key, P=10_000, eps=1e-4)

    results = jax.vmap(run)(jnp.arange(50))
    found = np.abs(results.x[:, 0] - 0.176672) < 1e-3
    assert found.mean() > 0.8
    np.testing.assert_allclose(results.fun[found], -0.242717, atol=1e-5)
    assert 20 <= np.median(results.nit) <= 35  # the paper's run takes 24


def test_gds_reaches_open_sides_through_the_logistic_map():
    result = gdsjax.gds(lambda x: jnp.sum((x - 7) ** 2), [(None, None), (0, None), (None, 9)], N=12)
    np.testing.assert_allclose(result.x, 7, atol=1e-2)


@pytest.mark.parametrize(
    "bad", [{"P": 0}, {"R": -1}, {"N": 0}, {"rho": 0.9}, {"sigma": 1}, {"c": 0}, {"eps": np.nan}]
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} is"):
        gdsjax.GDS(**bad)
