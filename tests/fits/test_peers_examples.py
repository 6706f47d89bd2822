"""Everyday fits, against lmfit, SciPy and iminuit. They start at the truth; we have only bounds.

The examples have four variables, so that the black boxes share their compiled programs. Each JAX
function compiles its own, so only a few run that way, in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import lmfit
import numpy as np
import pytest
import scipy.special
from iminuit import Minuit
from jax.experimental.ode import odeint
from scipy import integrate, stats
from scipy.optimize import curve_fit

import gdsjax
from gdsjax import Constraint, blackbox

pytestmark = pytest.mark.usefixtures("lenient")
X = np.linspace(0, 10, 60)
DETUNING = np.linspace(-5, 5, 80)  # in MHz, from 6 GHz
ROWS, COLUMNS = np.mgrid[:12, :15].astype(float)
SUBSTRATE, INHIBITOR = np.meshgrid(np.geomspace(2e-6, 1e-3, 9), [0, 2e-8, 1e-7])


def special(xp):
    return scipy.special if xp is np else jax.scipy.special


def bell(x, centre, width, xp):
    return xp.exp(-(((x - centre) / width) ** 2) / 2)


def peak(p, xp):
    return p[0] * bell(X, p[1], p[2], xp) + p[3]


def voigt(p, xp):
    z = (X - p[1] + 1j * p[3]) / (p[2] * 2**0.5)
    return p[0] * special(xp).wofz(z).real / (p[2] * (2 * np.pi) ** 0.5)


def step(p, xp):
    return p[0] * special(xp).erf((X - p[1]) / p[2]) + p[3]


def decaying_sine(p, xp):
    return p[0] * xp.sin(p[1] * X + p[2]) * xp.exp(-X / p[3])


def doublet(p, xp):
    return p[0] * bell(X, 4, p[1], xp) + p[2] * bell(X, 6, p[1], xp)


def two_spectra(p, xp):
    return xp.stack([height * bell(X, p[2], p[3], xp) for height in (p[0], p[1])])


def resonator(p, xp):
    return 1 - p[1] / (p[2] + 1j * p[3]) / (1 + 2j * p[1] * (DETUNING - p[0]) / (6e3 + p[0]))


def spot(p, xp):
    return p[0] * bell(ROWS, p[1], p[3], xp) * bell(COLUMNS, p[2], p[3], xp)


def two_lifetimes(p, xp):
    return p[0] * xp.exp(-X / p[1]) + p[2] * xp.exp(-X / p[3])


def inhibited_enzyme(p, xp):
    return p[0] * SUBSTRATE / (p[1] * (1 + INHIBITOR / p[2]) + SUBSTRATE * (1 + INHIBITOR / p[3]))


def epidemic(p, xp):
    def rates(y, _):
        return xp.array([-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1]])

    solve = integrate.odeint if xp is np else odeint
    return p[3] * solve(rates, xp.array([1 - p[2], p[2]]), X)[:, 1]


class Example(NamedTuple):
    model: Callable
    truth: list
    bounds: list
    sigma: float | np.ndarray
    absolute: bool = False

    def residuals(self, xp):
        exact = self.model(np.array(self.truth, float), np)
        real, imaginary = np.random.default_rng(0).normal(size=(2, *exact.shape))
        data = exact + self.sigma * (real + 1j * imaginary if np.iscomplexobj(exact) else real)
        return lambda p: (self.model(p, xp) - data) / (self.sigma if self.absolute else 1)

    def fit(self, xp, **options):
        residuals = self.residuals(xp)
        return gdsjax.least_squares(
            blackbox(residuals) if xp is np else residuals,
            self.bounds,
            absolute_sigma=self.absolute,
            **options,
        )

    def by_lmfit(self, **changes):
        start = lmfit.Parameters()
        for i, value in enumerate(self.truth):
            start.add(f"p{i}", value)
        for name, change in changes.items():
            start[name].set(**change)
        residuals = self.residuals(np)
        return lmfit.minimize(
            lambda p: residuals(np.array([v.value for v in p.values()])).ravel().view(float),
            start,
            scale_covar=not self.absolute,
            xtol=1e-12,
            ftol=1e-12,
        )


PEAK_BOUNDS = [(0, 20), (0, 10), (0.05, 5), (0, 5)]
EXAMPLES = {
    "peak": Example(peak, [4, 6, 0.5, 1], PEAK_BOUNDS, 0.1),
    "Voigt": Example(voigt, [8, 4, 0.5, 0.4], PEAK_BOUNDS, 0.05),
    "step": Example(step, [2, 3, 0.7, 2], PEAK_BOUNDS, 0.1),
    "decaying sine": Example(
        decaying_sine, [3, 5, 0.6, 4], [(0, 10), (0, 15), (-np.pi, np.pi), (0.1, 50)], 0.1
    ),
    "shared parameters": Example(
        two_spectra, [2, 5, 4, 0.8], [(0, 10), (0, 10), (0, 10), (0.1, 5)], 0.1
    ),
    "resonator": Example(
        resonator, [1, 6e3, 9e3, 2e3], [(-5, 5), (1e2, 1e5), (1e2, 1e5), (-1e4, 1e4)], 0.01
    ),
    "spot": Example(spot, [900, 4, 9, 1.5], [(0, 5e3), (0, 11), (0, 14), (0.3, 8)], 20),
    "weighted": Example(
        two_lifetimes,
        [800, 0.5, 200, 4],
        [(0, 1e4), (0.01, 1.5), (0, 1e4), (1.5, 50)],
        np.sqrt(two_lifetimes([800, 0.5, 200, 4], np)),
        absolute=True,
    ),
    "enzyme": Example(
        inhibited_enzyme,
        [3e-7, 5e-5, 3e-8, 9e-8],
        [(0, 1e-5), (0, 1e-2), (1e-10, 1e-5), (1e-10, 1e-5)],
        3e-9,
    ),
    "epidemic": Example(
        epidemic, [2, 0.5, 0.01, 700], [(0.1, 5), (0.05, 2), (1e-4, 0.2), (100, 2e3)], 3
    ),
}


def assert_agrees(fit, values, errors):
    np.testing.assert_allclose((np.asarray(fit.x) - values) / errors, 0, atol=0.02)
    np.testing.assert_allclose(fit.stderr, errors, rtol=2e-3)


def values_and_errors(theirs):
    return np.array([(p.value, p.stderr) for p in theirs.params.values()]).T


@pytest.mark.parametrize(
    ("name", "xp"),
    [pytest.param(name, np, id=name) for name in EXAMPLES]
    + [pytest.param(name, jnp, id=f"{name} in JAX") for name in ("resonator", "enzyme")],
)
def test_against_lmfit(name, xp):
    fit, theirs = EXAMPLES[name].fit(xp, max_evals=5000), EXAMPLES[name].by_lmfit()
    assert_agrees(fit, *values_and_errors(theirs))
    assert fit.dof == theirs.nfree


def test_the_covariance_of_a_weighted_fit():
    example = EXAMPLES["weighted"]
    data = -example.residuals(np)(np.array([0, 1, 0, 1])) * example.sigma
    _, covariance = curve_fit(
        lambda _, *p: two_lifetimes(p, np), X, data, example.truth, example.sigma, True
    )
    np.testing.assert_allclose(example.fit(np, max_evals=5000).covariance, covariance, rtol=1e-3)


def test_a_constraint_gives_the_error_of_an_expression():
    example = Example(doublet, [4, 0.6, 2], [(0, 10), (0.1, 3), (0, 10)], 0.1)
    fit = example.fit(
        np, constraints=Constraint(blackbox(lambda p: p[0] - 2 * p[2]), 0, 0), max_evals=2000
    )
    theirs = example.by_lmfit(p2={"expr": "p0 / 2"})
    assert_agrees(fit, *values_and_errors(theirs))
    assert fit.dof == theirs.nfree


def test_a_background_on_its_bound_is_as_if_fixed():
    example = Example(peak, [4, 6, 0.5, -0.05], PEAK_BOUNDS, 0.1)
    fit, theirs = example.fit(np, max_evals=5000), example.by_lmfit(p3={"value": 0, "vary": False})
    values, errors = values_and_errors(theirs)
    np.testing.assert_allclose(fit.x, values, atol=1e-4)
    np.testing.assert_allclose(fit.stderr, [*errors[:3], np.nan], rtol=1e-3)
    assert fit.dof == theirs.nfree


def cubic_in_years(xp):
    """The fit, and the true values and errors. Those come from a shifted, well-posed basis."""
    first, since = 2000, 3 * X
    data = np.polyval([0.002, -0.03, 0.5, 3], since) + np.random.default_rng(0).normal(0, 0.1, 60)
    shifted, covariance = np.polyfit(since, data, 3, cov=True)
    change = np.stack(
        [np.pad(np.poly([first] * (3 - i)), (i, 0)) for i in range(3)] + [np.eye(4)[3]], 1
    )
    values = change @ shifted

    def residuals(p):
        return xp.polyval(p, first + since) - data

    bounds = 3 * np.abs(values)[:, None] * [-1, 1]
    fit = gdsjax.least_squares(
        blackbox(residuals) if xp is np else residuals, bounds, max_evals=12_000
    )
    return fit, values, np.diag(change @ covariance @ change.T) ** 0.5


def test_a_polynomial_whose_columns_are_nearly_parallel():
    assert_agrees(*cubic_in_years(np))


def test_float32_is_named_where_it_may_hide_what_the_data_determine():
    with pytest.warns(gdsjax.GdsjaxWarning, match="float64"):
        fit, *_ = cubic_in_years(jnp)
    assert np.isinf(fit.stderr).all()
    assert "do not determine it in float32" in repr(fit)


EVENTS = np.append(
    stats.norm(5, 0.5).rvs(60, random_state=0),
    stats.truncexpon(2.5, scale=4).rvs(400, random_state=1),
)
COUNTS, EDGES = np.histogram(EVENTS, 40, (0, 10))
YIELD_BOUNDS = [(0, 500), (3, 7), (0.2, 1.5), (1, 2000)]


def density(p, x):
    signal = bell(x, p[1], p[2], np) / (p[2] * (2 * np.pi) ** 0.5)
    return p[0] * signal + p[3] * np.exp(-x / 4) / (4 * (1 - np.exp(-2.5)))


def unbinned(p):
    return p[0] + p[3] - np.log(density(p, EVENTS)).sum()


def binned(p):
    means = density(p, EDGES[1:] / 2 + EDGES[:-1] / 2) * np.diff(EDGES)
    return (means - COUNTS * np.log(means)).sum()


@pytest.mark.parametrize(("cost", "variable"), [(unbinned, 0), (binned, 2)])
def test_against_minos(cost, variable):
    theirs = Minuit(cost, [60, 5, 0.5, 400])
    theirs.errordef, theirs.limits, theirs.tol = Minuit.LIKELIHOOD, YIELD_BOUNDS, 1e-4
    ends = theirs.migrad().minos().merrors[variable]

    result = gdsjax.minimize(blackbox(cost), YIELD_BOUNDS, max_evals=2000)
    np.testing.assert_allclose((result.x - theirs.values) / theirs.errors, 0, atol=0.01)
    values = theirs.values[variable] + theirs.errors[variable] * np.linspace(-1.4, 1.4, 9)
    options = {"values": values, "max_evals": 600}
    curve = gdsjax.profile(blackbox(cost), YIELD_BOUNDS, result, variable, **options)
    found = np.array(curve.interval(0.5)) - theirs.values[variable]
    np.testing.assert_allclose(found, [ends.lower, ends.upper], rtol=0.01)


@pytest.mark.parametrize("kept_as", [np.float32, np.float64])
def test_a_likelihood_too_large_for_float32_to_show_the_rise(kept_as):
    count = 3e5
    means = count + count**0.5 * np.linspace(-4, 4, 33)

    def curve(funs):
        return gdsjax.Profile(means, funs, means, funs.min(), (0, np.inf), "mean")

    exact = means - count * np.log(means)
    with pytest.warns(gdsjax.GdsjaxWarning, match="float32 rounds fun to steps of 0.25") as caught:
        curve(exact.astype(np.float32).astype(kept_as)).interval(0.5)
    assert len(caught) == 1
    for funs in (exact, (exact - exact.min()).astype(np.float32)):
        found = np.array(curve(funs).interval(0.5)) - count
        np.testing.assert_allclose(found, [-(count**0.5), count**0.5], rtol=0.01)


def test_padding_does_not_shorten_a_profile():
    def values(padding):
        residuals = blackbox(lambda p: np.pad(p[0] - np.sin(X[:30:5]), (0, padding)))
        fit = gdsjax.least_squares(residuals, [(-100, 100)], method="gds", max_evals=500)
        curve = gdsjax.profile(residuals, [(-100, 100)], fit, 0)
        return (np.array(curve.interval(25 * fit.fun / fit.dof)) - fit.x) / fit.stderr, curve

    (_, plain), (ends, padded) = values(0), values(500)
    np.testing.assert_allclose(ends, [-5, 5], rtol=1e-3)
    near = [np.sum(np.abs(curve.values - curve.best) < 0.3) for curve in (plain, padded)]
    assert abs(near[0] - near[1]) <= 2
