"""Cheap functions and fits whose best basin is small, or whose gradient misleads.

A minimum is published, follows from the construction, or is what SciPy reaches from the points at
which one was planted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.problems.functions import lennard_jones, rastrigin

TURN = 2 * np.pi


class Case(NamedTuple):
    fun: Callable  # of a fit, its residuals
    bounds: list
    minimum: float
    is_fit: bool = False
    options: dict | None = None
    room: float = 1e-6  # above the minimum, as a share of it or of 1


def _planted(fun: Callable, bounds: list, starts: np.ndarray) -> Case:
    both = jax.jit(jax.value_and_grad(fun))
    found = (scipy.optimize.minimize(both, x, jac=True, bounds=bounds, tol=1e-14) for x in starts)
    return Case(fun, bounds, min(result.fun for result in found))


def _observed(model: Callable, truth: list, bounds: list, sigma: float, seed: int, **options):
    clean = np.asarray(model(jnp.array(truth, float)))
    data = clean + sigma * np.random.default_rng(seed).normal(size=clean.shape)

    def residuals(p):
        return model(p) - data

    compiled, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    limits = np.transpose(bounds)
    best = scipy.optimize.least_squares(compiled, truth, jacobian, limits, x_scale="jac")
    scale = sigma if "absolute_sigma" in options else 1
    options |= {"sigma": sigma} if "absolute_sigma" in options else {}
    minimum = 2 * best.cost / scale**2
    return Case(residuals, bounds, minimum, True, options, 1e-4 * min(minimum, 1))


def wells(count: int, n: int, seed: int) -> Case:
    """Shekel's wells, of which the deepest is the narrowest."""
    rng = np.random.default_rng(seed)
    centres, widths = rng.uniform(0.5, 9.5, (count, n)), np.linspace(0.1, 0.9, count)

    def fun(x):
        return -(1 / (((x - centres) ** 2).sum(1) + widths)).sum()

    return _planted(fun, [(0, 10)] * n, centres[:3])


def hills(count: int, n: int, seed: int) -> Case:
    rng = np.random.default_rng(seed)
    centres, heights = rng.uniform(0.05, 0.95, (count, n)), rng.uniform(0.3, 1, count)
    widths = rng.uniform(0.025, 0.06, count) * np.sqrt(n)

    def fun(x):
        return -(heights * jnp.exp(-((x - centres) ** 2).sum(1) / (2 * widths**2))).sum()

    return _planted(fun, [(0, 1)] * n, centres)


def eggholder() -> Case:
    def fun(p):
        x, y = p[0], p[1] + 47
        return -y * jnp.sin(jnp.sqrt(jnp.abs(x / 2 + y))) - x * jnp.sin(jnp.sqrt(jnp.abs(x - y)))

    return Case(fun, [(-512, 512)] * 2, -959.6406627)


def fletcher_powell(n: int, seed: int) -> Case:
    rng = np.random.default_rng(seed)
    (a, b), answer = rng.integers(-100, 101, (2, n, n)) / 1, rng.uniform(-np.pi, np.pi, n)
    wanted = a @ np.sin(answer) + b @ np.cos(answer)

    def fun(x):
        return ((a @ jnp.sin(x) + b @ jnp.cos(x) - wanted) ** 2).sum()

    return Case(fun, [(-np.pi, np.pi)] * n, 0.0)


def atoms(count: int) -> Case:
    energy = {6: -12.712062, 7: -16.505384, 9: -24.113360}[count]  # Wales and Doye, 1997
    return Case(lennard_jones, [(-2, 2)] * (3 * count), energy)


def michalewicz(n: int) -> Case:
    def fun(x):
        return -(jnp.sin(x) * jnp.sin(np.arange(1, n + 1) * x**2 / np.pi) ** 20).sum()

    return Case(fun, [(0, np.pi)] * n, {5: -4.687658, 10: -9.6601517}[n])


def rotated_rastrigin(n: int) -> Case:
    rng = np.random.default_rng(n)
    shift, rotation = rng.uniform(-3, 3, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Case(lambda x: rastrigin((x - shift) @ rotation, 0), [(-5.12, 5.12)] * n, 0.0)


def spread_points(count: int) -> Case:
    """The least distance between points in a unit square, from Packomania."""
    first, second = np.triu_indices(count, 1)

    def fun(x):
        points = x.reshape(count, 2)
        return -jnp.sqrt(((points[first] - points[second]) ** 2).sum(1).min())

    distance = {7: 4 - 2 * 3**0.5, 11: 0.398207310}[count]
    return Case(fun, [(0, 1)] * (2 * count), -distance, room=1e-4)


def trefethen() -> Case:
    """Problem 4 of SIAM's hundred-digit challenge."""

    def fun(p):
        x, y = p
        waves = jnp.exp(jnp.sin(50 * x)) + jnp.sin(60 * jnp.exp(y)) + jnp.sin(70 * jnp.sin(x))
        return waves + jnp.sin(jnp.sin(80 * y)) - jnp.sin(10 * (x + y)) + (x**2 + y**2) / 4

    return Case(fun, [(-1, 1)] * 2, -3.30686864747524)


def griewank(n: int) -> Case:
    shift = np.random.default_rng(n).uniform(-40, 40, n)

    def fun(x):
        z = x - shift
        return 1 + (z**2).sum() / 4000 - jnp.cos(z / np.sqrt(np.arange(1, n + 1))).prod()

    return Case(fun, [(-100, 100)] * n, 0.0)


def frequency_modulation() -> Case:
    """A sound of two nested waves, after CEC 2011's first problem, which has three."""
    t = np.arange(101) * TURN / 100

    def sound(p):
        return p[0] * jnp.sin(p[1] * t + p[2] * jnp.sin(p[3] * t))

    wanted = np.asarray(sound(np.array([1.0, 5.0, -1.5, 4.8])))
    return Case(lambda p: ((sound(p) - wanted) ** 2).sum(), [(-6.4, 6.35)] * 4, 0.0)


def phase_retrieval(n: int, seed: int) -> Case:
    rng = np.random.default_rng(seed)
    probes, signal = rng.normal(size=(2 * n, n)), rng.uniform(-1, 1, n)
    seen = (probes @ signal) ** 2
    return Case(lambda x: (((probes @ x) ** 2 - seen) ** 2).sum(), [(-2, 2)] * n, 0.0)


def docking(seed: int) -> Case:
    """Shifts and turns a rigid pattern of points in the plane onto its copy among clutter."""
    rng = np.random.default_rng(seed)
    pattern, truth = rng.normal(size=6) + 1j * rng.normal(size=6), np.array([2.1, -1.3, 0.9])

    def moved(p):
        return pattern * jnp.exp(1j * p[2]) + p[0] + 1j * p[1]

    scene = np.append(moved(truth), rng.uniform(-5, 5, 25) + 1j * rng.uniform(-5, 5, 25))

    def fun(p):
        gaps = moved(p)[:, None] - scene[None]
        return -jnp.exp(-(gaps.real**2 + gaps.imag**2) / 0.18).sum()

    return _planted(fun, [(-5, 5), (-5, 5), (-np.pi, np.pi)], [truth])


def mixture(seed: int) -> Case:
    """The likelihood of three normal groups, of which one is small and narrow."""
    rng = np.random.default_rng(seed)
    means, widths, counts = [-8.0, 3.0, 14.0], [3.0, 4.0, 0.3], [120, 160, 12]
    data = np.concatenate([*map(rng.normal, means, widths, counts)])

    def fun(p):
        logs = jax.scipy.stats.norm.logpdf(data[:, None], p[:3], jnp.exp(p[3:6]))
        weights = jax.nn.log_softmax(jnp.append(p[6:], 0))
        return -jax.nn.logsumexp(logs + weights, 1).sum()

    start = np.concatenate([means, np.log(widths), np.log(counts[:2]) - np.log(counts[2])])
    return _planted(fun, [(-20, 20)] * 3 + [(-1.5, 2.5)] * 3 + [(-4, 4)] * 2, [start])


def two_lines(seed: int = 0) -> Case:
    x = np.linspace(0, 50, 500)

    def model(p):
        lines = (p[i] * jnp.exp(-0.5 * ((x - p[i + 1]) / p[i + 2]) ** 2) for i in (0, 3))
        return sum(lines) + p[6] + p[7] * x

    bounds = [(0, 20), (0, 50), (0.1, 5)] * 2 + [(-10, 10), (-1, 1)]
    return _observed(model, [8, 18, 1.5, 2, 36.3, 0.25, 1, 0.05], bounds, 0.5, seed)


WAVELENGTHS = np.linspace(450, 900, 200)  # nm


def fringes(p):
    return p[1] + p[2] * jnp.cos(2 * TURN * 1.46 * p[0] / WAVELENGTHS)


def film(seed: int = 0) -> Case:
    return _observed(fringes, [2680, 0.2, 0.1], [(10, 10_000), (0, 1), (0, 0.5)], 0.02, seed)


NIGHTS = np.sort(np.random.default_rng(3).uniform(0, 300, 45))


def sine(p):
    return p[1] * jnp.sin(TURN * NIGHTS / p[0] + p[2]) + p[3]


def period(seed: int = 0) -> Case:
    bounds = [(2, 100), (0, 10), (0, TURN), (-10, 10)]
    return _observed(sine, [5.355, 3, 1, 0.5], bounds, 0.5, seed, absolute_sigma=True)


def chirp() -> Case:
    t = np.linspace(0, 1, 200)

    def model(p):
        return p[0] * jnp.sin(TURN * (p[1] + p[2] * t / 2) * t + p[3])

    return _observed(model, [1, 21, 17, 2], [(0, 3), (0, 40), (0, 40), (0, TURN)], 0.3, 1)


def transit() -> Case:
    t = np.linspace(0, 20, 600)

    def model(p):
        phase = p[0] / np.pi * jnp.sin(np.pi * (t - p[1]) / p[0])
        return 1 - p[2] * jnp.exp(-((phase / p[3]) ** 2))

    bounds = [(1.5, 8), (0, 8), (0, 0.05), (0.05, 0.3)]
    return _observed(model, [3.37, 1.2, 0.01, 0.12], bounds, 0.002, 2)


def echoes() -> Case:
    t = np.linspace(0, 10, 400)

    def model(p):
        lags = t[:, None] - p[:2]
        return (p[2:] * jnp.exp(-((lags / 0.4) ** 2)) * jnp.cos(TURN * 3 * lags)).sum(1)

    return _observed(model, [2.7, 7.1, 1, 0.4], [(0, 10)] * 2 + [(0, 2)] * 2, 0.05, 3)


def sphere_scattering() -> Case:
    q = np.linspace(0.05, 0.6, 150)

    def model(p):
        u = q * p[0]
        return jnp.log(p[1] * (3 * (jnp.sin(u) - u * jnp.cos(u)) / u**3) ** 2 + p[2])

    return _observed(model, [173, 50, 1e-5], [(5, 500), (1, 100), (1e-6, 1e-3)], 0.1, 4)


def sources() -> Case:
    """Two plane waves at a sparse array of microphones."""
    places = np.sort(np.random.default_rng(5).uniform(0, 25, 14))  # in wavelengths

    def model(p):
        waves = p[2:4] * jnp.exp(1j * (TURN * places[:, None] * jnp.sin(p[:2]) + p[4:]))
        return jnp.concatenate([waves.sum(1).real, waves.sum(1).imag])

    bounds = [(-1.2, 1.2)] * 2 + [(0, 2)] * 2 + [(0, TURN)] * 2
    return _observed(model, [-0.41, 0.63, 1, 0.6, 1, 4], bounds, 0.05, 5)


def rabi() -> Case:
    t = np.sort(np.random.default_rng(6).uniform(0, 5, 60))

    def model(p):
        return p[0] * jnp.exp(-t / p[1]) * jnp.cos(TURN * p[2] * t) + p[3]

    return _observed(model, [0.45, 4, 37.3, 0.5], [(0, 1), (0.1, 20), (0, 100), (0, 1)], 0.04, 6)


def resonances() -> Case:
    f = np.linspace(4, 8, 600)

    def model(p):
        return p[6] - (p[:2] / (1 + ((f[:, None] - p[2:4]) / p[4:6]) ** 2)).sum(1)

    bounds = [(0, 1)] * 2 + [(4, 8)] * 2 + [(0.005, 0.3)] * 2 + [(0, 2)]
    return _observed(model, [0.6, 0.2, 5.1, 7.23, 0.1, 0.01, 1], bounds, 0.03, 7)


def moire() -> Case:
    y, x = np.mgrid[:16, :16].reshape(2, -1) / 16

    def model(p):
        return p[0] * jnp.cos(TURN * (p[1] * x + p[2] * y) + p[3])

    return _observed(model, [1, 5.3, -3.6, 2], [(0, 3), (0, 8), (-8, 8), (0, TURN)], 0.5, 8)


def tides() -> Case:
    t = np.sort(np.random.default_rng(9).uniform(0, 120, 150))  # hours

    def model(p):
        angles = TURN * t[:, None] / p[:2]
        return (p[2:4] * jnp.cos(angles) + p[4:] * jnp.sin(angles)).sum(1)

    return _observed(
        model, [12.42, 6.21, 1, 0.2, 0.5, -0.15], [(3, 40)] * 2 + [(-2, 2)] * 4, 0.1, 9
    )


def _offsets(n: int) -> np.ndarray:
    return np.random.default_rng(n).uniform(-2, 2, n)


def partly_rippled() -> Case:
    shift = _offsets(40)

    def fun(x):
        return rastrigin(x[:15], shift[:15]) + ((x - shift)[15:] ** 2).sum()

    return Case(fun, [(-5, 5)] * 40, 0.0)


def argmax_penalty() -> Case:
    centre = _offsets(40)
    chosen = int(np.argsort(centre)[-6])

    def fun(x):
        return ((x - centre) ** 2).sum() + 5.0 * (jnp.argmax(x) != chosen)

    # The chosen variable, and all that stand above their common level, meet at that level.
    def cost(level):
        others = np.maximum(np.delete(centre, chosen) - level, 0)
        return (others**2).sum() + (level - centre[chosen]) ** 2

    return Case(fun, [(-5, 5)] * 40, scipy.optimize.minimize_scalar(cost).fun, room=1e-3)


def rounded() -> Case:
    centre = _offsets(40)

    def fun(x):
        return ((jnp.round(x[:5]) - centre[:5]) ** 2).sum() + 100 * ((x - centre)[5:] ** 2).sum()

    return Case(fun, [(-5, 5)] * 40, ((np.round(centre[:5]) - centre[:5]) ** 2).sum())


def undefined_past_a_sum() -> Case:
    def fun(x):
        return jnp.where(x.sum() > 20, jnp.nan, ((x - 1) ** 2).sum())

    return Case(fun, [(-5, 5)] * 40, 10.0, room=1e-3)


def reversed_gradient() -> Case:
    reverse = jax.custom_vjp(lambda x: x)
    reverse.defvjp(lambda x: (x, None), lambda _, pull: (-pull,))
    centre = _offsets(40)
    return Case(lambda x: ((reverse(x) - centre) ** 2).sum(), [(-5, 5)] * 40, 0.0)


def staircase() -> Case:
    t, truth = np.linspace(0, 10, 100), np.array([1.5, 4, 5.5, 8.2, 1.3])

    def model(p):
        return p[4] * jnp.searchsorted(p[:4], t)

    steps = np.searchsorted(truth[:4], t)
    data = truth[4] * steps + np.random.default_rng(0).normal(0, 0.1, len(t))
    minimum = np.linalg.lstsq(steps[:, None] / 1, data)[1][0]
    bounds = [(0, 10)] * 4 + [(0, 3)]
    return Case(lambda p: model(p) - data, bounds, minimum, True, {"max_evals": 20_000})


def coating(layers: int = 40) -> Case:
    """A filter that passes the blue half of its band, by transfer matrices. No minimum is known."""
    wavelengths = np.linspace(400, 800, 40)
    indices, wanted = np.resize([2.3, 1.45], layers), wavelengths > 600

    def through(fields, layer):
        index, phase = layer[0], TURN * layer[0] * layer[1] / wavelengths
        cos, sin = jnp.cos(phase), 1j * jnp.sin(phase)
        return (
            cos * fields[0] + sin * fields[1] / index,
            sin * index * fields[0] + cos * fields[1],
        ), 0

    def fun(thicknesses):
        glass = np.ones(len(wavelengths), complex)
        (e, h), _ = jax.lax.scan(through, (glass, 1.52 * glass), (indices, thicknesses))
        reflected = (e - h) / (e + h)
        return 100 * ((reflected.real**2 + reflected.imag**2 - wanted) ** 2).sum()

    return Case(fun, [(0, 200)] * layers, np.nan)


def lotka_volterra() -> Case:
    from benchmarks.problems.predators import lynx_hare_problem

    problem = lynx_hare_problem()
    return Case(lambda p: problem.fun(p, *problem.args), problem.bounds, problem.minimum, room=1e-5)


of = functools.partial
TUNING = {
    "Eggholder": eggholder,
    "20 wells, n = 4": of(wells, 20, 4, 0),
    "30 wells, n = 8": of(wells, 30, 8, 0),
    "100 hills, n = 5": of(hills, 100, 5, 0),
    "40 hills, n = 10": of(hills, 40, 10, 0),
    "Fletcher-Powell, n = 12": of(fletcher_powell, 12, 0),
    "6 atoms": of(atoms, 6),
    "Michalewicz, n = 10": of(michalewicz, 10),
    "rotated Rastrigin, n = 5": of(rotated_rastrigin, 5),
    "rotated Rastrigin, n = 6": of(rotated_rastrigin, 6),
    "11 points in a square": of(spread_points, 11),
    "two lines on a slope": two_lines,
    "a film's thickness": film,
    "a sine's period": period,
}
HELD_OUT = {
    "Trefethen": trefethen,
    "Griewank, n = 3": of(griewank, 3),
    "9 atoms": of(atoms, 9),
    "frequency modulation": frequency_modulation,
    "phase retrieval, n = 12": of(phase_retrieval, 12, 0),
    "docking": of(docking, 0),
    "a normal mixture": of(mixture, 0),
    "a chirp": chirp,
    "a planet's transits": transit,
    "two echoes": echoes,
    "scattering by a sphere": sphere_scattering,
    "two sound sources": sources,
    "Rabi oscillations": rabi,
    "two resonances": resonances,
    "moiré fringes": moire,
    "two tides": tides,
}
MISLEADING = {
    "ripples in 15 of 40 variables": partly_rippled,
    "a penalty on argmax": argmax_penalty,
    "five rounded variables": rounded,
    "NaN past a sum": undefined_past_a_sum,
    "a reversed gradient": reversed_gradient,
    "a staircase": staircase,
}
