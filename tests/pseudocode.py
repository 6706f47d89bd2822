"""Algorithms 1 and 2 of the paper, line by line in NumPy, on the unit box."""

import numpy as np


def frac(v):
    return v - np.floor(v)


def lds(phi, xi, delta, eps, polls, rho=1.05, sigma=0.5, c=0.01):
    """Returns the best point and the passes through `while`. Each poll is added to `polls`."""

    def poll():
        vertices = xi + delta * np.eye(len(xi))
        polls.append(vertices)
        return min(vertices, key=phi)

    xi_min, passes = poll(), 0
    while eps < abs(delta):
        passes += 1
        if phi(xi_min) < phi(xi) - c * delta**2:
            xi, delta = xi_min, rho * delta
            xi_min = poll()
        if phi(xi_min) >= phi(xi) - c * delta**2:
            delta = -delta
            xi_min = poll()
        if phi(xi_min) >= phi(xi) - c * delta**2:
            delta = sigma * delta
            xi_min = poll()
    return min([xi, xi_min], key=phi), passes


def bgds(f, x0, z, delta, eps, polls, period, **steps):
    xi0 = (np.floor(period * z) + x0) / period
    own = []
    xi, _ = lds(lambda xi: f(frac(period * xi)), xi0, delta, eps / period, own, **steps)
    polls.extend(frac(period * vertices) for vertices in own)
    return frac(period * xi)


def gds(f, x0, executions, repeats, draws, polls, **settings):
    """`draws` supplies what is random: `start()`, `cell()` and `delta()`."""
    x_min = x0
    for k in range(1, executions + 1):
        start = draws.start() if k % (repeats + 1) == 0 else x_min
        x = bgds(f, start, draws.cell(), draws.delta(), polls=polls, **settings)
        if f(x) < f(x_min):
            x_min = x
    return x_min
