"""The calls that wrote the files in checkpoints/format2, each with max_evals=3000."""

import functools

import jax.numpy as jnp
import numpy as np

import gdsjax
from tests.support import BOX, bowl, rastrigin

TIMES = np.linspace(0, 4, 30, dtype=np.float32)
DATA = (2 * np.exp(-0.7 * TIMES) + 0.3 + 0.02 * np.cos(40 * TIMES)).astype(np.float32)
FIT_BOX = [(0, 5), (0, 3), (-1, 1)]
CIRCLES = gdsjax.Real(-5, 5, 3, periodic=True)
BELOW_TWO = gdsjax.Constraint(jnp.sum, upper=2)


def decay(p, data, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - data


def _minimize(fun=rastrigin, **options):
    return lambda **more: gdsjax.minimize(fun, BOX, **options | more)


def _fit(residuals=decay, **options):
    return lambda **more: gdsjax.least_squares(residuals, FIT_BOX, (DATA,), **options | more)


CALLS = {
    "adaptive": _minimize(restarts=8),
    "gds": _minimize(restarts=8, method="gds"),
    "gradient": _minimize(method="gradient"),
    "constrained": _minimize(restarts=8, constraints=BELOW_TWO),
    "constrained-gradient": _minimize(method="gradient", constraints=BELOW_TWO),
    "starts": _minimize(restarts=8, starts=np.array([[0.0, 1, 2], [3, 2, 1]])),
    "fit": _fit(),
    "fit-gradient": _fit(method="gradient"),
    "fit-blackbox": _fit(gdsjax.blackbox(lambda p, data: decay(p, data, np))),
}

# Those that wrote the files in checkpoints/0.3.0, and the evaluations that each had made.
LATER_CALLS = {name: (call, 3000) for name, call in CALLS.items()} | {
    "noisy": (_minimize(gdsjax.noisy(lambda x, key: rastrigin(x)), restarts=8), 3000),
    "periodic": (functools.partial(gdsjax.minimize, rastrigin, CIRCLES, restarts=8), 3000),
    "evolving": (_minimize(restarts=1), 6400),  # 40 iterations into an epoch
    "descending": (CALLS["constrained"], 400),  # 4 iterations into SQP's descents
}

# checkpoints/1055158 has a plain call of `bowl` that a callback stopped, CALLS["fit"], and a batch
# of this.
CENTRES = np.eye(3, dtype=np.float32)


def shifted_bowl(centre):
    return gdsjax.minimize(bowl, BOX, (centre,), method="gds", restarts=1, max_evals=300)
