"""Six families of small fits, as people pose them: one model, wide boxes and many data sets.

Settings are tuned on `TUNING` alone, and reported on `HELD_OUT`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

TURN = 2 * np.pi


class Family(NamedTuple):
    name: str
    model: Callable
    bounds: list[tuple[float, float]]
    usual: list[tuple[float, float]]  # the ranges of the true parameters
    sigma: float | None  # None for counts, with Poisson noise

    def residuals(self, p, data):
        if self.sigma is None:  # Anscombe's root gives counts a variance of 1
            return 2 * (jnp.sqrt(self.model(p) + 3 / 8) - jnp.sqrt(data + 3 / 8))
        return self.model(p) - data

    def simulated(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The true parameters and the data, with a row for each problem."""
        rng = np.random.default_rng(seed)
        truth = rng.uniform(*np.transpose(self.usual), (count, len(self.usual)))
        clean = np.asarray(jax.vmap(self.model)(truth))
        if self.sigma is None:
            return truth, rng.poisson(clean).astype(float)
        return truth, clean + self.sigma * rng.normal(size=clean.shape)


ECHOES = np.arange(1, 33) * 10.0  # ms
DELAYS = np.linspace(0, 4, 64)  # µs
CHANNELS = np.linspace(0, 100, 128)
ROWS, COLUMNS = np.indices((11, 11), float).reshape(2, -1)
NIGHTS = np.sort(np.random.default_rng(1).uniform(0, 30, 80))
GUMBEL = -np.log(-np.log((np.arange(50) + 0.56) / 50.12))  # Gringorten's plotting positions


def relaxation(p):
    return p[0] * jnp.exp(-ECHOES / p[1]) + p[2] * jnp.exp(-ECHOES / p[3])


def fringes(p):
    return p[0] * jnp.exp(-p[1] * DELAYS) * jnp.cos(TURN * p[2] * DELAYS + p[3]) + p[4]


def lines(p):
    def line(height, centre, width):
        return height / (1 + ((CHANNELS - centre) / width) ** 2)

    return line(*p[:3]) + line(*p[3:6]) + p[6]


def spot(p):
    return p[0] * jnp.exp(-((ROWS - p[1]) ** 2 + (COLUMNS - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def light_curve(p):
    phase = TURN * p[0] * NIGHTS
    return p[1] * jnp.sin(phase) + p[2] * jnp.cos(phase) + p[3]


def return_levels(p):
    return p[0] + p[1] * jnp.expm1(p[2] * GUMBEL) / p[2]


TUNING = [
    Family(
        "Relaxation in MRI",
        relaxation,
        [(0, 2), (5, 500), (0, 2), (5, 500)],
        [(0.2, 0.6), (15, 35), (0.4, 1), (80, 200)],
        0.005,
    ),
    Family(
        "Ramsey fringes",
        fringes,
        [(0, 2), (0, 3), (0, 7), (-np.pi, np.pi), (-1, 1)],
        [(0.5, 1), (0.1, 0.8), (0.5, 6), (-2.5, 2.5), (-0.3, 0.3)],
        0.05,
    ),
    Family(
        "Two spectral lines",
        lines,
        [(0, 5), (0, 100), (0.3, 10)] * 2 + [(-1, 1)],
        [(1, 3), (10, 45), (1, 3), (0.5, 2), (55, 90), (1, 3), (-0.2, 0.2)],
        0.05,
    ),
]
HELD_OUT = [
    Family(
        "Spots with Poisson noise",
        spot,
        [(0, 1000), (0, 10), (0, 10), (0.3, 5), (0, 100)],
        [(40, 400), (2, 8), (2, 8), (0.8, 1.6), (2, 20)],
        None,
    ),
    Family(
        "Light curves",
        light_curve,
        [(0.05, 2), (-2, 2), (-2, 2), (-1, 1)],
        [(0.1, 1.9), (0.3, 1), (-1, 1), (-0.3, 0.3)],
        0.1,
    ),
    Family(
        "Extreme values",
        return_levels,
        [(0, 200), (0.1, 100), (-1, 1)],
        [(30, 100), (5, 25), (0.05, 0.4)],
        2.0,
    ),
]
