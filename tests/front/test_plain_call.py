"""The call with no setting: the methods that it lines up, and when it stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from benchmarks.problems import classics
from gdsjax import Status
from gdsjax._front.call import Call
from tests.fits.test_least_squares import BOUNDS, decay, scipys
from tests.support import BOX, bowl, himmelblau, rastrigin, rosenbrock

MANY = BOX[:1] * 40
pytestmark = pytest.mark.usefixtures("x64")


@jax.custom_jvp
def misdifferentiated(x):
    return jnp.sum(x**2)


misdifferentiated.defjvp(lambda x, dx: (jnp.sum(x[0] ** 2), -dx[0].sum()))


def undifferentiable(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)


BOTH, POLLS = "BFGS Gradient Adaptive", "Adaptive Adaptive"
LINE_UPS = {
    "smooth": (rosenbrock, {}, BOTH),
    "a wrong rule": (misdifferentiated, {}, BOTH),
    "restarts": (rosenbrock, {"restarts": 256}, BOTH),
    "few variables": (rosenbrock, {"bounds": BOX}, "BFGS Adaptive"),
    "constraints": (rosenbrock, {"constraints": gdsjax.Constraint(jnp.sum)}, "Sequential Adaptive"),
    "very many": (rosenbrock, {"bounds": MANY * 4}, "BFGS Gradient"),
    "very many with ripples": (rastrigin, {"bounds": MANY * 4}, BOTH),
    "a small budget": (rosenbrock, {"max_evals": 10_000}, "Gradient"),
    "and steps": (lambda x: jnp.floor(x) @ x, {"max_evals": 10_000}, "Gradient Adaptive"),
    "and an index": (lambda x: x[x.argmax()], {"max_evals": 10_000}, "Gradient Adaptive"),
    "no rule": (undifferentiable, {}, POLLS),
    "a black box": (gdsjax.blackbox(np.sum), {}, POLLS),
    "integers": (rosenbrock, {"integrality": True}, POLLS),
    "noise": (gdsjax.noisy(lambda x, key: x @ x), {}, "Adaptive"),
    "named": (rosenbrock, {"method": "adaptive"}, "Adaptive"),
}


@pytest.mark.parametrize(("fun", "options", "expected"), LINE_UPS.values(), ids=LINE_UPS)
def test_the_methods_that_are_lined_up(fun, options, expected, monkeypatch):
    def named(call, portfolio):
        raise LookupError(" ".join(type(task.plan.method).__name__ for task in portfolio.tasks))

    monkeypatch.setattr(Call, "run", named)
    with pytest.raises(LookupError, match=f"^{expected}$"):
        gdsjax.minimize(fun, **{"bounds": MANY} | options)


def test_a_checkpoint_keeps_its_method_and_the_result_names_it(tmp_path):
    def solve(file, **options):
        return gdsjax.minimize(rosenbrock, BOX, checkpoint=tmp_path / file, **options)

    with jax.enable_x64(False):
        solve("other.npz", method="gradient", restarts=2, max_evals=300)
        assert "method: gradient" in repr(solve("other.npz", max_evals=600))
    solve("run.npz", method="gds", max_evals=400)
    assert solve("run.npz", max_evals=800).method == "gds"


def test_marquardts_method_by_name():
    def hinged(p):
        return decay(p) + jnp.where(p[0] > 9, 1.0, 0.0)

    fit = gdsjax.least_squares(hinged, BOUNDS, method="marquardt", max_evals=600)
    assert fit.method == "marquardt"
    np.testing.assert_allclose(fit.x, scipys()[0], rtol=1e-6)
    in_numpy = gdsjax.Constraint(gdsjax.blackbox(np.sum), upper=9)
    with pytest.raises(ValueError, match=r"'marquardt'.*jax\.numpy"):
        gdsjax.least_squares(decay, BOUNDS, method="marquardt", constraints=in_numpy)
    with pytest.raises(ValueError, match=r"'marquardt'.*least_squares"):
        gdsjax.minimize(bowl, BOX, method="marquardt")


def test_a_narrow_well_beside_a_wide_valley():
    def well(p):
        return 74 + rosenbrock(p) - 400 * jnp.exp(-10 * jnp.sum((p + 1) ** 2))

    found = [gdsjax.minimize(well, [(-2, 2)] * 2, key=key).fun < 35 for key in range(10)]
    assert all(found)


@pytest.mark.parametrize("key", range(5))
def test_terraces_end_soon(key):
    terraces = gdsjax.blackbox(lambda x: np.floor(np.abs(x)).sum(1), vectorized=True)
    result = gdsjax.minimize(terraces, [(-100, 100)] * 2, key=key)
    assert (result.fun, result.status) == (0, Status.CONVERGED)
    assert result.nfev < 30_000


def test_open_bounds_with_equalities():
    limits = gdsjax.Constraint(lambda x: jnp.stack([x.sum() - 3, x[1] - 2 * x[2] + 1]), 0, 0)
    result = gdsjax.minimize(
        lambda x: jnp.sum((x - 1) ** 2), [(None, None)] * 3, constraints=limits
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert result.status == Status.CONVERGED


@pytest.mark.parametrize("key", range(10))
def test_himmelblaus_four_minima_are_listed(key):
    assert np.sum(gdsjax.minimize(himmelblau, BOX[:2], key=key).minima.fun < 1e-6) == 4


def test_an_easy_function_ends_soon(lenient):
    booth = next(problem for problem in classics.CLASSICS if problem.name == "booth")
    result = gdsjax.minimize(gdsjax.blackbox(booth.fun), booth.bounds)
    assert result.fun < 1e-12
    assert result.nfev < 400 * result.agreement.searches


def test_a_run_that_is_cut_short_says_that_it_has_no_evidence():
    assert "no evidence" in gdsjax.minimize(bowl, BOX, max_evals=50).message
    assert "no evidence" not in gdsjax.minimize(bowl, BOX).message


def test_kinks_end_soon():
    def quintic(x):
        return np.abs(x**5 - 3 * x**4 + 4 * x**3 + 2 * x**2 - 10 * x - 4).sum(1)

    results = [
        gdsjax.minimize(gdsjax.blackbox(quintic, vectorized=True), [(-10, 10)] * 2, key=key)
        for key in range(5)
    ]
    assert max(result.fun for result in results) < 1e-9
    assert np.median([result.nfev for result in results]) < 60_000


@pytest.mark.parametrize("key", range(3))
def test_a_minimum_in_the_middle_of_the_box_ends_soon(key):
    sphere = gdsjax.blackbox(lambda x: (x**2).sum(1), vectorized=True)
    result = gdsjax.minimize(sphere, BOX[:1] * 5, key=key)
    assert result.fun < 1e-30
    assert result.nfev < 30_000
