"""Sequential quadratic programming, and the multipliers that it finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import gdsjax
from benchmarks.problems import structures
from gdsjax import Constraint, Status, blackbox
from gdsjax._methods.sqp import subproblem
from tests.search.test_constraints import ON_THE_PLANE
from tests.support import BOX, CENTRE, assert_same, bowl

RADIUS = np.linalg.norm(CENTRE)
solved = jax.jit(subproblem.solved)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_quadratic_program_against_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, normals, gradient = rng.normal(size=(4, 4)), rng.normal(size=(3, 4)), rng.normal(size=4)
    hessian, level = root @ root.T + 0.1 * np.eye(4), normals @ rng.uniform(-0.5, 0.5, 4)
    below, above = level - [0, 0.3, np.inf], level + np.array([0, 0.3, 0.1])
    limits = [
        scipy.optimize.LinearConstraint(normals[part], below[part], above[part])
        for part in (slice(1), slice(1, 3))
    ]
    theirs = scipy.optimize.minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        np.zeros(4),
        method="SLSQP",
        bounds=[(-1, 1)] * 4,
        constraints=limits,
        tol=1e-14,
    )
    with jax.enable_x64(True):
        sides = np.r_[below, -np.ones(4)], np.r_[above, np.ones(4)]
        step, forces = map(np.asarray, solved(hessian, gradient, normals, *sides))
    np.testing.assert_allclose(step, theirs.x, atol=1e-5)
    balance = gradient + hessian @ step + forces[:3] @ normals + forces[3:]
    np.testing.assert_allclose(balance, 0, atol=1e-4)


def test_a_stepped_cantilever_as_a_black_box():
    beam = next(design for design in structures.TUNING if design.name == "cantilever")
    limits = Constraint(blackbox(lambda x: beam.parts(x)[1]))
    result = gdsjax.minimize(blackbox(lambda x: beam.parts(x)[0]), beam.bounds, constraints=limits)
    assert (result.status, result.fun) == (Status.CONVERGED, pytest.approx(beam.minimum, rel=1e-5))
    assert result.history.nfev[np.argmax(result.history.fun < 1.0001 * beam.minimum)] < 2000
    assert result.nfev < 30_000


def ball_and_slab(radius=1.0):
    """Three rows, like every constraint below, so that they share a program."""
    ball = Constraint(lambda x: jnp.sum(x**2), upper=radius**2)
    return [ball, Constraint(lambda x: x[:2].reshape(2, 1), -4, 4)]


@pytest.mark.parametrize("wrap", [lambda fun: fun, blackbox])
def test_multipliers_against_a_closed_form(wrap, x64):
    """The minimum is (|centre| - sqrt(limit))**2."""
    result = gdsjax.minimize(wrap(bowl), BOX, constraints=ball_and_slab(), restarts=4)
    ball, slab = result.multipliers
    assert ball.shape == ()
    assert ball == pytest.approx(1 - RADIUS, rel=1e-2)
    np.testing.assert_array_equal(slab, np.zeros((2, 1)))


def test_multipliers_of_a_lower_limit_and_an_equality_in_the_users_units(x64):
    limits = Constraint(lambda x: x * np.array([1e3, 1, 1]), [2e3, 1, -9], [4e3, 1, 9])
    result = gdsjax.minimize(lambda x: 10 * bowl(x), BOX, constraints=limits)
    np.testing.assert_allclose(result.multipliers[0], [20 / 1e3, 60, 0], rtol=1e-5)


def test_multipliers_that_are_absent_or_unknown(x64):
    assert gdsjax.minimize(bowl, BOX, max_evals=500).multipliers == ()
    early = gdsjax.minimize(bowl, BOX, constraints=ball_and_slab(), restarts=4, max_evals=80)
    assert np.isnan(early.multipliers[0])


HARD = {
    "redundant": (lambda x: jnp.stack([x.sum(), x.sum(), 2 * x.sum() - 3]), 3, 3),
    "badly scaled": (lambda x: (x.sum() - 3) * np.array([1e-3, 1, 1e6]), 0, [0, np.inf, np.inf]),
    "degenerate": (lambda x: jnp.stack([x.sum() - 3, (x.sum() - 3) ** 3, 0 * x[0]]), 0, None),
    "kinked": (lambda x: jnp.stack([jnp.abs(x.sum() - 3), x.max() - 9, x.min() - 9]), None, 0),
}


@pytest.mark.parametrize("limits", HARD.values(), ids=HARD)
def test_hard_constraints(limits, x64):
    result = gdsjax.minimize(bowl, BOX, constraints=Constraint(*limits))
    assert result.success
    np.testing.assert_allclose(result.x, ON_THE_PLANE, atol=2e-3)


def test_contradictory_constraints_give_the_least_violation(x64):
    limits = Constraint(lambda x: jnp.stack([x[0] - 1, 3 - x[0], x[1] - 9]))
    result = gdsjax.minimize(bowl, BOX, constraints=limits, restarts=4, max_evals=20_000)
    assert (result.status, result.maxcv) == (Status.INFEASIBLE, pytest.approx(1, abs=1e-3))
    assert np.isnan(result.multipliers[0]).all()


def test_a_checkpoint_within_a_descent(tmp_path, x64):
    def run(file, budget):
        options = {"restarts": 4, "checkpoint": file, "max_evals": budget}
        return gdsjax.minimize(bowl, BOX, constraints=ball_and_slab(), **options)

    run(tmp_path / "run.npz", 160)
    assert_same(run(tmp_path / "run.npz", 6000), run(None, 6000))


def test_the_message_suggests_a_logarithm():
    def message(low):
        bounds, options = [(low, 100.0)] * 3, {"restarts": 4, "max_evals": 400}
        return gdsjax.minimize(lambda x: jnp.sum((x - 0.3) ** 2), bounds, **options).message

    assert "log=True" in message(0.01)
    assert "log=True" not in message(0.2)
