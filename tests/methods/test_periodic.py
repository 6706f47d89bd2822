"""Variables whose two ends are one point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax._methods import evolve, trade
from gdsjax._methods.adaptive.fold import fold, unfold
from gdsjax._methods.base import Context
from gdsjax._methods.draws import Stream
from gdsjax._problem.variables.space import make_space

pytestmark = pytest.mark.usefixtures("x64")

TURN = 2 * np.pi
ANGLE = gdsjax.Real(0, TURN, periodic=True)
BOUNDS = {"height": (0, 5), "phase": ANGLE}
TIMES = np.linspace(0, 10, 40)
NEAR_THE_ENDS = [0.0, 1e-4, 0.05, TURN - 0.05, TURN - 1e-4]
SECOND = np.array([[False], [True]])


def wave(p, xp=jnp):
    return p["height"] * xp.cos(TIMES + p["phase"])


def misfit(p, phase, xp=jnp):
    return ((wave(p, xp) - 2 * xp.cos(TIMES + phase)) ** 2).sum()


def arc(a, b):
    return np.abs((np.asarray(a) - b + np.pi) % TURN - np.pi)


@pytest.mark.parametrize("method", ["adaptive", "gds", "gradient"])
@pytest.mark.parametrize("phase", NEAR_THE_ENDS)
def test_a_phase_near_the_ends_is_found_and_listed_once(method, phase):
    for key in range(2):
        options = {"method": method, "key": key, "restarts": 4}
        result = gdsjax.minimize(misfit, BOUNDS, (np.float64(phase),), **options)
        assert result.success
        assert arc(result.x["phase"], phase) < 1e-5
        assert (np.asarray(result.minima.fun) < 1).sum() == 1


@pytest.mark.parametrize("method", ["adaptive", "gradient"])
def test_the_far_end_is_no_minimum(method):
    result = gdsjax.minimize(misfit, BOUNDS, (np.float64(0.3),), method=method, restarts=4)
    listed = np.asarray(result.minima.x["phase"])[np.isfinite(result.minima.fun)]
    assert arc(listed[0], 0.3) < 1e-5
    assert (arc(listed, 0) > 0.1).all()


def test_a_black_box_sees_only_the_range():
    seen = []

    def watched(p):
        seen.append(float(p["phase"]))
        return misfit(p, 0.0, np)

    result = gdsjax.minimize(gdsjax.blackbox(watched), BOUNDS, restarts=4)
    assert arc(result.x["phase"], 0) < 1e-5
    assert 0 <= min(seen) < 1e-3
    assert TURN - 1e-3 < max(seen) <= TURN


def test_the_optimum_moves_across_the_ends_under_jit_and_vmap(given_optimum):
    def best(phase):
        x0 = {"height": 2.0, "phase": phase}
        found = gdsjax.minimize(misfit, BOUNDS, (phase,), x0=x0, **given_optimum)
        return found.x["phase"]

    phases, slopes = jax.jit(jax.vmap(jax.value_and_grad(best)))(jnp.array(NEAR_THE_ENDS))
    assert (arc(phases, np.array(NEAR_THE_ENDS)) < 1e-6).all()
    np.testing.assert_allclose(slopes, 1, rtol=1e-5)


@pytest.mark.parametrize("opaque", [False, True])
def test_a_phase_on_an_end_has_its_standard_error(opaque):
    # Noise that is orthogonal to the Jacobian leaves the best phase at exactly 0.
    jacobian = np.stack([np.cos(TIMES), -2 * np.sin(TIMES)], 1)
    noise = 0.1 * np.random.default_rng(0).standard_normal(len(TIMES))
    noise -= jacobian @ np.linalg.lstsq(jacobian, noise)[0]
    variances = np.diag(np.linalg.inv(jacobian.T @ jacobian)) * (noise @ noise) / (len(TIMES) - 2)

    def residuals(p):
        return wave(p, np if opaque else jnp) - (2 * np.cos(TIMES) + noise)

    for key in range(2):
        fun = gdsjax.blackbox(residuals) if opaque else residuals
        fit = gdsjax.least_squares(fun, BOUNDS, key=key, restarts=4)
        assert arc(fit.x["phase"], 0) < 1e-5
        errors = [fit.stderr["height"], fit.stderr["phase"]]
        np.testing.assert_allclose(errors, np.sqrt(variances), rtol=1e-4)


def test_a_checkpoint_is_refused_if_periodicity_changed(tmp_path):
    def run(bounds, max_evals):
        path = tmp_path / "run"
        return gdsjax.minimize(
            misfit, bounds, (np.float64(0),), checkpoint=path, restarts=4, max_evals=max_evals
        )

    first = run(BOUNDS, 1000)
    with pytest.raises(gdsjax.CheckpointError, match="bounds"):
        run(BOUNDS | {"phase": (0, TURN)}, 2000)
    assert run(BOUNDS, 2000).nfev > first.nfev


def test_the_fold_wraps_only_periodic_variables():
    points = jnp.array([[0.6, -0.7, 0.499]] * 2)
    folded = fold(points, SECOND)
    np.testing.assert_array_equal(folded[0], fold(points)[0])
    np.testing.assert_allclose(folded[1], [-0.4, 0.3, 0.499])
    np.testing.assert_allclose(fold(unfold(folded, SECOND), SECOND), folded)


def test_the_trader_and_the_population_cross_the_ends():
    traded, sampled, bred = _near_the_ends()
    for points in (traded, sampled, bred):
        assert np.abs(points).max() <= 0.5
        assert points[1].min() < -0.45
    assert np.abs(bred).min() > 0.1  # the short way round does not lead through the middle


@jax.jit
def _near_the_ends():
    corner, count = jnp.full(2, 0.499), 64
    stream = Stream.of(jnp.zeros(2, jnp.uint32), jnp.int32(0))
    context = Context(None, None, jnp.ones((2, 1)), periodic=SECOND)
    traded = trade.points(trade.Trader.at(corner, jnp.zeros(())), context, count, stream)
    region = evolve.Population.empty(2, corner.dtype, False)._replace(
        centre=corner, radius=jnp.asarray(0.1), length=jnp.int32(100)
    )
    sampled = evolve.trials(region, count, SECOND, stream).points
    members = sampled[:, : len(region.order)]
    later = region._replace(members=members, former=members, iteration=jnp.int32(5))
    return traded, sampled, evolve.trials(later, count, SECOND, stream).points


def test_only_a_searched_variable_is_marked():
    assert make_space([(0, 1)])[1].box.periodic is None
    assert make_space([gdsjax.Real(1, 1, periodic=True), (0, 1)])[1].box.periodic is None
    np.testing.assert_array_equal(make_space(BOUNDS)[1].box.periodic, SECOND)


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        (gdsjax.Real(1, 2, log=True, periodic=True), {}, "cannot go with log=True"),
        (gdsjax.Real(0, None, periodic=True), {}, "two finite ends"),
        (ANGLE, {"integrality": [True]}, "is for reals"),
        (gdsjax.Real(0, 1, 2, periodic=[True, False]), {}, "True or False"),
    ],
)
def test_mistakes_are_named(variable, options, message):
    with pytest.raises((ValueError, TypeError), match=rf"bounds\['a'\].*{message}"):
        gdsjax.minimize(lambda p: p["a"].sum(), {"a": variable}, **options)
