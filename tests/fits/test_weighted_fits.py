"""`sigma`, `where`, `loss` and what follows from a fit, against SciPy and statsmodels."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import gdsjax
from gdsjax import blackbox
from gdsjax._fits.errors.covariance import scatter
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._fits.profiles.curve import squared_quantile
from tests.fits.test_least_squares import BOUNDS, DATA, TIMES, decay, fit, scipys
from tests.support import Logged

SIGMA = 0.02 * (1 + TIMES)
KEPT = np.arange(30) % 7 != 3
HOLED = np.where(KEPT, DATA, np.nan)
SPIKED = DATA + 0.5 * ~KEPT
LOSSES = ["soft_l1", "huber", "cauchy", "arctan"]
pytestmark = pytest.mark.usefixtures("x64")


def in_numpy(p, data=DATA):
    return decay(p, data, np)


both = pytest.mark.parametrize("fun", [decay, blackbox(in_numpy)], ids=["jax", "blackbox"])


def curve_fit(kept=KEPT, **options):
    def model(_, *p):
        return in_numpy(p, 0)[kept]

    return optimize.curve_fit(model, TIMES[kept], DATA[kept], [1.0] * 3, SIGMA[kept], **options)


@both
@pytest.mark.parametrize("absolute", [False, True])
def test_sigma_and_where_against_curve_fit(fun, absolute):
    sigma = np.where(KEPT, SIGMA, np.nan)
    result = fit(fun, args=(HOLED,), sigma=sigma, where=KEPT, absolute_sigma=absolute)
    result = pickle.loads(pickle.dumps(result))
    x, covariance = curve_fit(absolute_sigma=absolute)
    errors = np.diag(covariance) ** 0.5
    np.testing.assert_allclose(result.x, x, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(errors, errors), rtol=1e-4)
    np.testing.assert_allclose(result.residuals, in_numpy(np.asarray(result.x), HOLED), atol=1e-12)
    assert "23 (26 residuals, 3 free variables)" in repr(result)


def test_weights_broadcast_over_a_pytree():
    def parts(p):
        r = decay(p)
        return {"a": jax.lax.complex(r[:5], r[5:10]), "b": [r[10:20].reshape(2, 5), r[20:]]}

    result = fit(parts, sigma={"a": 2, "b": [[[1], [3]], 4.0]})
    sigma = np.repeat([2, 2, 1, 3, 4, 4], 5)
    np.testing.assert_allclose(result.covariance, scipys(sigma=sigma)[1], rtol=1e-4)


def test_the_function_is_traced_once():
    calls = []
    fit(lambda p: calls.append(p) or decay(p), sigma=SIGMA, where=KEPT)
    assert len(calls) == 1


def test_a_weighted_blackbox_counts_every_call():
    logged = Logged(in_numpy)
    assert fit(blackbox(logged), sigma=SIGMA).nfev == len(logged.points) <= 3000


@pytest.mark.parametrize(
    ("fun", "loss"), [(decay, "soft_l1"), *((blackbox(in_numpy), loss) for loss in LOSSES)]
)
def test_losses_against_scipy(fun, loss):
    result = fit(fun, args=(SPIKED,), sigma=0.02, loss=loss, f_scale=2)
    theirs = optimize.least_squares(
        lambda p: in_numpy(p, SPIKED) / 0.02, [2, 0.7, 0.3], loss=loss, f_scale=2, ftol=1e-14
    )
    np.testing.assert_allclose(result.x, theirs.x, rtol=1e-4)
    assert result.fun == pytest.approx(2 * theirs.cost, rel=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_has_the_squares_derivative_at_zero(loss):
    weighting = Weighting.of(None, None, loss, 2.0)
    assert jax.grad(lambda r: weighting.applied(r, jnp))(0.0) == pytest.approx(1)


def test_robust_errors_against_statsmodels():
    from statsmodels.robust import robust_linear_model as models

    design = np.vander(TIMES, 3)
    data = (design @ [0.1, 0.5, 0.2] + SPIKED - in_numpy([2, 0.7, 0.3], 0)) / 0.02
    result = fit(blackbox(lambda p: design @ p - data), [(0, 50)] * 3, loss="huber", f_scale=1.3)
    model = models.RLM(data, design, models.norms.HuberT(1.3))
    theirs = model.fit(scale_est=lambda *_: 1.0, tol=1e-12)
    np.testing.assert_allclose(result.stderr, theirs.bse, rtol=1e-3)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_robust_errors_against_simulated_scatter(loss, absolute):
    random, weighting = np.random.default_rng(0), Weighting.of(None, None, loss, 2.0)
    data = random.normal(size=(1500, 60)) * np.where(random.random((1500, 60)) < 0.1, 20, 1)
    centres = np.median(data, 1)[:, None] + np.linspace(-0.6, 0.6, 61)
    sums = (weighting.applied(data[:, None] - centres[..., None], np) ** 2).sum(-1)
    means = centres[np.arange(len(data)), sums.argmin(1)]
    deviations = [
        scatter(row - mean, np.ones(60, bool), np.int32(59), weighting, absolute)[0]
        for row, mean in zip(data[:300], means, strict=False)
    ]
    assert np.mean(deviations) / 60**0.5 == pytest.approx(means.std(), rel=0.06)


def test_an_f_scale_below_the_noise_gives_no_errors():
    with pytest.warns(gdsjax.GdsjaxWarning, match="within f_scale"):
        assert np.isnan(fit(blackbox(in_numpy), loss="huber", f_scale=1e-5).stderr).all()


def test_padded_sets_under_jit_and_vmap(given_optimum):
    def solved(data, where, x0, sigma):
        result = fit(args=(data,), sigma=sigma, where=where, x0=x0, **given_optimum)
        return result.x[0], (result.dof, result.correlation, result.propagate(lambda p: p)[1])

    masks = np.stack([KEPT, TIMES < 3])
    solve = jax.jit(jax.vmap(jax.grad(solved, has_aux=True), (0, 0, 0, None)))
    data, optima = np.where(masks, DATA, np.nan), np.array([curve_fit(kept)[0] for kept in masks])
    slopes, (dofs, correlations, errors) = solve(data, masks, optima, SIGMA)
    for i, kept in enumerate(masks):
        x, covariance = curve_fit(kept)
        assert dofs[i] == int(kept.sum()) - 3
        assert slopes[i] @ DATA == pytest.approx(x[0], rel=1e-4)
        np.testing.assert_allclose(
            correlations[i] * np.outer(errors[i], errors[i]), covariance, rtol=1e-4
        )


@both
def test_a_band_around_the_curve(fun):
    result, (x, covariance) = fit(fun), scipys()
    value, errors = result.propagate(lambda p: {"curve": fun(p, 0), "life": 1 / p[1]})
    slopes = np.asarray(jax.jacfwd(decay)(x))
    np.testing.assert_allclose(value["curve"], in_numpy(x, 0), rtol=1e-5)
    np.testing.assert_allclose(errors["curve"] ** 2, np.diag(slopes @ covariance @ slopes.T), 1e-4)
    assert errors["life"] == pytest.approx(covariance[1, 1] ** 0.5 / x[1] ** 2, rel=1e-4)


def test_propagation_in_float32_and_extreme_units():
    units = np.array([1e-25, 1, 1e25], np.float32)
    with jax.enable_x64(False):
        result = fit(lambda p: decay(p * (1 / units)), np.array(BOUNDS) * units[:, None])
        value, errors = result.propagate(lambda p: 1 / p)
        in_numpy = result.propagate(lambda p: 1 / np.asarray(p))[1]
    x, covariance = scipys()
    np.testing.assert_allclose(errors / value, np.diag(covariance) ** 0.5 / x, rtol=3e-3)
    np.testing.assert_allclose(in_numpy, errors, rtol=1e-4)


def test_a_band_in_float32_where_the_covariance_is_nearly_singular():
    years = 200 + TIMES
    design = np.vander(years, 2) / [200, 1]
    with jax.enable_x64(False):
        columns = design.astype(np.float32)
        data = (design @ [1, 1] + in_numpy([2, 0.7, 0.3]) / 100).astype(np.float32)
        line = lambda p: jnp.matmul(columns, p[:2])  # noqa: E731
        result = fit(lambda p: line(p) - data, [(-9, 9)] * 3, x0=np.ones(3), absolute_sigma=True)
        band = result.propagate(line)[1]
    np.testing.assert_allclose(band, np.linalg.norm(np.linalg.qr(design)[0], axis=1), rtol=1e-4)


def test_propagation_of_errors_that_are_missing():
    bounds = {"height": (0, 5), "idle": (0, 1), "level": (0.4, 1), "one": (1, 1), "rate": (0, 3)}
    result = fit(blackbox(lambda p: in_numpy([p["height"], p["rate"], p["level"]])), bounds)
    assert result.propagate(lambda p: p)[1] == pytest.approx(result.stderr, nan_ok=True)
    errors = result.propagate(
        lambda p: [p["rate"] + np.floor(20 * p["idle"]), p["rate"] + p["level"]]
    )[1]
    assert errors == pytest.approx([np.inf, result.stderr["rate"]])


@pytest.mark.parametrize("freedom", [1, 2, 5, 60, 10**6, np.inf])
def test_quantiles(freedom):
    for level in (0.1, 0.95, 0.9999):
        theirs = stats.t.ppf((1 + level) / 2, freedom) ** 2
        assert squared_quantile(level, freedom) == pytest.approx(theirs, rel=1e-6)


def test_a_profile_takes_the_weights_from_its_fit():
    fun = blackbox(lambda p: p[0] - HOLED)
    options = {"absolute_sigma": True, "method": "gds", "max_evals": 500}
    with pytest.warns(gdsjax.GdsjaxWarning, match="far more than sigma explains"):
        result = fit(fun, [(0, 5)], sigma=SIGMA, where=KEPT, **options)
    curve = pickle.loads(pickle.dumps(gdsjax.profile(fun, [(0, 5)], result, 0)))
    expected = stats.norm.interval(0.9, result.x[0], np.sum(SIGMA[KEPT] ** -2.0) ** -0.5)
    np.testing.assert_allclose(curve.interval(level=0.9), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(lambda c: c.interval(level=0.9))(curve), expected, 1e-6)
    with pytest.raises(ValueError, match="level is 95"):
        curve.interval(level=95)
    with pytest.raises(TypeError, match="either a rise or a level"):
        curve.interval(1, level=0.9)


def test_a_level_needs_a_fit():
    curve = gdsjax.Profile(TIMES, TIMES**2, TIMES, 0.0, (0, 4), "a")
    with pytest.raises(ValueError, match="profile of a Fit"):
        curve.interval(level=0.95)


@both
def test_a_checkpoint_knows_its_weights(fun, tmp_path):
    options = {"sigma": SIGMA, "where": KEPT, "checkpoint": tmp_path / "fit.npz"}
    assert fit(fun, **options).fun == fit(fun, **options).fun
    for name, other in {"sigma": SIGMA * (1 + 1e-9), "where": None, "loss": "huber"}.items():
        with pytest.raises(ValueError, match=f"differs in.*{name}"):
            fit(fun, **options | {name: other})


def test_renamed_terms_are_the_same_fit():
    def waves(p):
        return np.cos(p[0] * TIMES) + np.cos(p[1] * TIMES) - np.cos(TIMES) - np.cos(3 * TIMES)

    fun = blackbox(lambda p: waves(p) + in_numpy([2, 0.7, 0.3]))
    result = fit(fun, [(0, 4)] * 2, restarts=4, max_evals=12_000)
    np.testing.assert_allclose(result.minima.x[1], result.x[::-1], rtol=1e-4)


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": np.ones(29)}, r"sigma has shape \(29,\).*\(30,\)"),
        ({"sigma": 1.0 * KEPT}, "sigma is 0.0 for residual 3.*where="),
        ({"sigma": {"a": 1}}, "sigma holds"),
        ({"sigma": 1j}, "real numbers"),
        ({"where": np.arange(30)}, "True and False"),
        ({"where": False}, "no residual counts"),
        ({"loss": "l1"}, "loss is 'l1'.*soft_l1"),
        ({"f_scale": 0}, "f_scale is 0"),
        ({"args": (HOLED,)}, "NaN.*where="),
    ],
)
def test_mistakes(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(fun, **options)
