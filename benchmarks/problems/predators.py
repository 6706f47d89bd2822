"""The Lotka-Volterra model, solved by Diffrax and fitted to the pelts of hares and lynxes."""

import diffrax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.functions import Problem

# Thousands of pelts taken by the Hudson's Bay Company, 1900 to 1920, from Stan's example models.
HARES = """
    30.0 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22.0 25.4 27.1
    40.3 57.0 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7
"""
LYNXES = """
    4.0 6.1 9.8 35.2 59.4 41.7 19.0 13.0 8.3 9.1 7.4
    8.0 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6
"""
YEARS = np.arange(21.0)
LEAST_SQUARES = 2.01866


def field(t, populations, rates):
    (hares, lynxes), (birth, predation, death, growth) = populations, rates
    return jnp.stack([(birth - predation * lynxes) * hares, (growth * hares - death) * lynxes])


def misfit(p, pelts):
    """The sum of the squared errors of the logarithms. `p` ends with the first populations."""
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        YEARS[0],
        YEARS[-1],
        0.1,
        p[4:],
        p[:4],
        saveat=diffrax.SaveAt(ts=YEARS),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        max_steps=1000,
        throw=False,
    )
    return jnp.sum((jnp.log(path.ys) - jnp.log(pelts)) ** 2)


def lynx_hare_problem() -> Problem:
    pelts = np.array([HARES.split(), LYNXES.split()], float).T
    bounds = np.array([(0, 3), (0, 0.3), (0, 3), (0, 0.3), (1, 100), (1, 100)])
    return Problem("Lotka-Volterra by Diffrax", misfit, bounds, (pelts,), LEAST_SQUARES)
