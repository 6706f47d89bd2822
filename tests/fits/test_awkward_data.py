"""Fits whose data or loss lie at the edge of what derivatives and floats can do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import gdsjax
from gdsjax import Status, blackbox
from gdsjax._fits.fitting.weighting import Weighting
from tests.fits.test_least_squares import BOUNDS, DATA, TIMES, decay, fit, scipys

pytestmark = pytest.mark.usefixtures("x64")
NOISE = 0.02 * np.random.default_rng(3).normal(size=30)
AWKWARD = {
    "zero": (lambda xp, t, a, b, c: a * xp.exp(-((t / b) ** c)), [2, 1, 0.8]),
    "an onset": (lambda xp, t, a, b, c: 0.3 + a * xp.maximum(1 - t / b, 0) ** c, [2, 2.55, 0.35]),
    "a pole": (lambda xp, t, a, b, c: a / (1 + (b / t) ** c), [2, 1, 1.5]),
}


@pytest.mark.parametrize(("model", "truth"), AWKWARD.values(), ids=AWKWARD)
def test_awkward_points_against_scipy(model, truth):
    with np.errstate(all="ignore"):
        data = model(np, TIMES, *truth) + NOISE
        x, covariance = optimize.curve_fit(lambda *given: model(np, *given), TIMES, data, truth)
    found = fit(lambda p: model(jnp, TIMES, *p) - data, [(0.01, 30)] * 3)
    np.testing.assert_allclose((found.x - x) / np.diag(covariance) ** 0.5, 0, atol=0.01)


RHO = {
    "soft_l1": lambda z: 2 * np.expm1(np.log1p(z) / 2),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("xp", [np, jnp])
def test_each_loss_over_the_whole_range_of_floats(loss, xp, precision):
    floats = np.finfo(precision)
    sizes = np.geomspace(2 * float(floats.tiny) ** 0.5, float(floats.max) / 10, 4001)
    sizes = sizes.astype(precision)
    weighting = Weighting(f_scale=floats.dtype.type(1), loss=loss)
    values = np.asarray(weighting.applied(xp.asarray(-sizes), xp) ** 2)
    assert (values > 0).all()
    assert (np.diff(values) >= -8 * floats.eps * values[1:]).all()
    held = sizes.astype(float) < 1e150  # by the squares of float64
    np.testing.assert_allclose(values[held], RHO[loss](sizes[held].astype(float) ** 2), rtol=1e-5)
    theirs = optimize.least_squares(lambda p: p, [7.0], loss=loss, max_nfev=1)
    assert 2 * theirs.cost == pytest.approx(RHO[loss](49))


def test_a_robust_fit_whose_squares_overflow():
    t = np.linspace(1000, 5000, 30, dtype=np.float32)
    data = (3 * t**0.5 * (1 + NOISE / 4)).astype(np.float32)

    def residuals(p):
        return p[0] * t ** p[1] + p[2] - data

    bounds = np.array([(0, 10), (0, 10), (0, 0.01)])
    theirs = optimize.least_squares(residuals, [3, 0.5, 0], bounds=bounds.T, loss="soft_l1")
    with jax.enable_x64(False):
        ours = fit(residuals, bounds, loss="soft_l1")
    assert ours.fun == pytest.approx(2 * theirs.cost, rel=1e-3)


BINS = np.arange(1000.0)
COUNTS = np.random.default_rng(0).poisson(100 * np.exp(-((BINS - 500) ** 2) / 32))


@pytest.mark.parametrize(
    ("way", "precision"),
    [("plain", "float32"), ("jit", "float64"), ("blackbox", "float64")],
    indirect=["precision"],
)
def test_empty_bins_are_not_padding(way, precision, given_optimum):
    def peak(p, counts):
        xp, bins = p.__array_namespace__(), BINS.astype(p.dtype)
        return p[0] * xp.exp(-(((bins - p[1]) / p[2]) ** 2) / 2) - counts

    def solve(counts, **options):
        fun, bounds = blackbox(peak) if way == "blackbox" else peak, [(0, 200), (490, 510), (1, 8)]
        return gdsjax.least_squares(fun, bounds, (counts,), max_evals=2000, **options)

    x, covariance = optimize.curve_fit(
        lambda _, *p: peak(np.array(p), 0), BINS, COUNTS, [100, 500, 4]
    )
    traced = jax.jit(lambda counts: solve(counts, x0=x.astype(precision), **given_optimum))
    result = (traced if way == "jit" else solve)(COUNTS.astype(precision))
    assert result.dof == 997
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, rtol=1e-2)


def test_a_weight_of_zero_is_padding():
    assert fit(lambda p: decay(p) * (TIMES < 2).astype(float)).dof == 15 - 3


def test_problems_with_nothing_to_fit_neither_delay_nor_spoil_the_others():
    data = np.stack([DATA, DATA, 0 * DATA, np.nan * DATA])
    where = np.array([True, False, True, True])[:, None].repeat(30, 1)

    def total(level):
        def one(data, where):
            return gdsjax.least_squares(decay, BOUNDS, (data + level,), where=where)

        fits = jax.vmap(one)(data, where)
        return jnp.where(np.arange(4) == 0, fits.x[:, 2], 0).sum(), fits

    slope, fits = jax.jit(jax.grad(total, has_aux=True))(0.0)
    assert slope == pytest.approx(1)
    assert fits.status.tolist() == [1, Status.NO_DATA, 1, Status.NO_FINITE_VALUE]
    assert fits.success.tolist() == [True, False, True, False]
    assert np.isnan(fits.x[1]).all()
    assert np.isnan(fits.stderr[1]).all()
    assert fits.nfev.max() <= 4 * fits.nfev[0]


COVARIANCE = 4e-4 * 0.6 ** np.abs(np.arange(30)[:, None] - np.arange(30))


@pytest.mark.parametrize("way", ["plain", "vmap", "blackbox"])
def test_a_covariance_matrix_against_curve_fit(way, given_optimum):
    kept = np.arange(30) != 7

    def solve(sigma, **options):
        fun = blackbox(lambda p: decay(p, DATA, np)) if way == "blackbox" else decay
        result = fit(fun, sigma=sigma, where=kept, absolute_sigma=True, **options)
        return result.x, result.covariance

    expected = optimize.curve_fit(
        lambda _, *p: decay(p, 0, np)[kept],
        TIMES[kept],
        DATA[kept],
        [1, 1, 1],
        COVARIANCE[kept][:, kept],
        absolute_sigma=True,
    )
    traced = jax.jit(jax.vmap(lambda sigma: solve(sigma, x0=expected[0], **given_optimum)))
    found = traced(COVARIANCE[None]) if way == "vmap" else solve(COVARIANCE)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.squeeze(ours), theirs, rtol=1e-4)


@pytest.mark.parametrize(
    "matrix", [np.ones((30, 30)), -COVARIANCE, np.tril(COVARIANCE), np.nan * COVARIANCE]
)
def test_a_matrix_that_is_no_covariance(matrix):
    with pytest.raises(ValueError, match=r"sigma is a matrix.*positive definite"):
        fit(sigma=matrix)


def test_a_constraint_that_never_binds_costs_little():
    free = gdsjax.least_squares(decay, BOUNDS)
    limited = gdsjax.least_squares(decay, BOUNDS, constraints=gdsjax.Constraint(jnp.sum, upper=8))
    np.testing.assert_allclose(limited.x, scipys()[0], rtol=1e-6)
    assert limited.nfev < 3 * free.nfev
    assert limited.multipliers[0] == 0
