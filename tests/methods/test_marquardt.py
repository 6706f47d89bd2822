"""The one-line fit: its method, when it is chosen, and when it stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import gdsjax
from gdsjax._methods.marquardt import descent
from tests.fits.test_least_squares import BOUNDS, DATA, TIMES, decay, scipys
from tests.support import assert_same, himmelblau

NOISE = DATA - decay([2, 0.7, 0.3], 0, np)
pytestmark = pytest.mark.usefixtures("x64")


@given(st.integers(0, 10**6))
def test_small_systems_against_numpy(seed):
    rng = np.random.default_rng(seed)
    roots, right = (
        rng.normal(size=(4, 7, 2)) * np.logspace(-6, 6, 4)[:, None, None],
        np.ones((4, 2)),
    )
    matrix, free = np.einsum("ikl,jkl->ijl", roots, roots), rng.random((4, 2)) < 0.8
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(descent.solve)(matrix, right, free))
    for x, a, kept in zip(found.T, matrix.T, free.T, strict=True):
        np.testing.assert_allclose(x[kept], np.linalg.solve(a[kept][:, kept], np.ones(kept.sum())))
        assert not x[~kept].any()


def test_terms_that_can_be_exchanged_raise_no_warning():
    def waves(p):
        return jnp.cos(p[:, None] * TIMES[None]).sum(0)

    data = waves(jnp.array([1.0, 3, 6])) + NOISE
    results = [
        gdsjax.least_squares(lambda p: waves(p) - data, [(0, 9)] * 3, key=k) for k in range(3)
    ]
    assert all(fit.fun <= np.sum(NOISE**2) for fit in results)
    assert all(fit.status == gdsjax.Status.CONVERGED for fit in results)


def test_listing_equal_minima_costs_a_small_multiple():
    def run(bounds):
        return gdsjax.minimize(lambda x: 1 + jnp.sum((x**2 - 1) ** 2), bounds)

    many = run([(-2, 2)] * 4 + [(0.2, 2)] * 6)  # which holds 16 equal minima
    assert many.status == gdsjax.Status.CONVERGED
    assert many.nfev < 5 * run([(0.2, 2)] * 10).nfev


def test_every_root_of_a_system_of_equations_is_listed():
    def equations(x):
        return jnp.stack([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7, x[2] - 1])

    minima = gdsjax.least_squares(equations, [(-5, 5)] * 3).minima
    roots = np.asarray(minima.x)[np.asarray(minima.fun) < 1e-20]
    assert len(roots) == 4
    assert max(map(himmelblau, roots)) < 1e-20


TABLE = np.exp(-np.linspace(0, 3, 50))
MODELS = {
    "a hinge": lambda p: jnp.where(p[1] < TIMES, p[0] * (TIMES - p[1]), 0) + p[2],
    "a change point": lambda p: jnp.where(p[1] < TIMES, p[0], p[2]),
    "a sudden onset": lambda p: (
        jnp.where(p[1] < TIMES, p[0] * jnp.exp(p[1] - TIMES), 0) + p[2] * (TIMES - p[1])
    ),
    "a lookup": lambda p: p[0] * jnp.asarray(TABLE)[(16 * p[1]).astype(int)] ** TIMES + p[2],
    "a sorted search": lambda p: p[0] * jnp.searchsorted(p[1:2], TIMES).astype(float) + p[2],
}


@pytest.mark.filterwarnings("ignore::gdsjax.GdsjaxWarning")  # a step leaves many equal minima
@pytest.mark.parametrize("max_evals", [6000, None])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_steps_that_derivatives_cannot_see(model, max_evals):
    data = model(jnp.array([2, 0.7, 0.3])) + NOISE
    fit = gdsjax.least_squares(lambda p: model(p) - data, BOUNDS, max_evals=max_evals)
    assert fit.fun <= np.sum(NOISE**2)


@pytest.mark.filterwarnings("ignore::gdsjax.GdsjaxWarning")
def test_a_walk_that_only_guesses_a_variable_never_gets_the_budget():
    model = MODELS["a sorted search"]
    data = model(jnp.array([2, 0.7, 0.3])) + NOISE
    for key in range(5):
        fit = gdsjax.least_squares(lambda p: model(p) - data, BOUNDS, max_evals=6000, key=key)
        assert fit.method == "adaptive"


@pytest.mark.parametrize("level", [gdsjax.Real(None, None), gdsjax.Real(0, None)])
def test_linear_variables_on_other_scales(level):
    fit = gdsjax.least_squares(decay, [gdsjax.Real(1e-3, 1e3, log=True), BOUNDS[1], level])
    assert fit.method == "marquardt"
    np.testing.assert_allclose(fit.x, scipys()[0], rtol=1e-6)


def test_a_minimum_on_a_bound_and_a_box_that_is_mostly_undefined():
    bounds = np.array([(0, 5), (0, 3), (0.35, 1)])
    fit = gdsjax.least_squares(
        lambda p: decay(p) + 0 * jnp.log(1.1 - p[1]) * jnp.log(2.2 - p[0]), bounds
    )
    theirs = scipy.optimize.least_squares(decay, [1, 1, 0.5], bounds=bounds.T, args=(DATA, np))
    np.testing.assert_allclose(fit.x, theirs.x, rtol=1e-5)


def test_a_checkpoint_resumes_with_the_method_in_its_file(tmp_path):
    def run(name, budget, **options):
        file = name and tmp_path / name
        return gdsjax.least_squares(decay, BOUNDS, checkpoint=file, max_evals=budget, **options)

    run("own", 800)
    assert_same(run("own", 2000).minima, run(None, 2000).minima)
    run("other", 800, method="adaptive")
    assert (run("own", 2000).method, run("other", 2000).method) == ("marquardt", "adaptive")


def through_a_callback(p):
    like = jax.ShapeDtypeStruct(p.shape, p.dtype)
    return jax.pure_callback(np.sin, like, p, vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("residuals", "options", "need"),
    [
        (jnp.sin, {"integrality": [True, False]}, "real variables"),
        (through_a_callback, {}, "functions that JAX can differentiate"),
    ],
)
def test_the_named_method_says_what_it_needs(residuals, options, need):
    with pytest.raises(ValueError, match=f"which needs {need}"):
        gdsjax.least_squares(residuals, [(0, 5)] * 2, method="marquardt", **options)
