"""Test functions for NumPy and JAX alike. Variables run along the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The Cambridge Cluster Database (Wales and Doye, 1997).
CLUSTER_ENERGIES = {
    13: -44.326801,
    19: -72.659782,
    26: -108.315616,
    38: -173.928427,
    55: -279.248470,
    75: -397.492331,
}


class Problem(NamedTuple):
    name: str
    fun: Callable
    bounds: np.ndarray
    args: tuple
    minimum: float = 0.0


def rosenbrock(x, shift):
    z = x - shift + 1
    return (100 * (z[..., 1:] - z[..., :-1] ** 2) ** 2 + (1 - z[..., :-1]) ** 2).sum(-1)


def rastrigin(x, shift):
    xp, z = x.__array_namespace__(), x - shift
    return (z**2 + 10 - 10 * xp.cos(2 * np.pi * z)).sum(-1)


def ellipsoid(x, shift, axes):
    return (((x - shift) @ axes) ** 2).sum(-1)


def ackley(x, shift, rotation):
    xp, z = x.__array_namespace__(), (x - shift) @ rotation
    funnel = 20 - 20 * xp.exp(-0.2 * xp.sqrt((z**2).mean(-1)))
    return funnel + np.e - xp.exp(xp.cos(2 * np.pi * z).mean(-1))


def lennard_jones(x):
    atoms = x.reshape(*x.shape[:-1], -1, 3)
    first, second = np.triu_indices(atoms.shape[-2], 1)
    inverse_sixth = ((atoms[..., first, :] - atoms[..., second, :]) ** 2).sum(-1) ** -3
    return 4 * (inverse_sixth * (inverse_sixth - 1)).sum(-1)


def function_problem(name: str, n: int, instance: int = 0) -> Problem:
    """Shifted into the middle 60% of the usual box; the ellipsoid and Ackley are also rotated."""
    rng = np.random.default_rng([n, instance])
    half = {"Rastrigin": 5.12, "Ackley": 32.768}.get(name, 5.0)
    shift = rng.uniform(-0.6 * half, 0.6 * half, n)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    fun, args = {
        "Rosenbrock": (rosenbrock, (shift,)),
        "Rastrigin": (rastrigin, (shift,)),
        "ellipsoid": (ellipsoid, (shift, rotation * np.logspace(0, 3, n))),
        "Ackley": (ackley, (shift, rotation)),
    }[name]
    return Problem(f"{name}, n = {n}", fun, np.array([(-half, half)] * n), args)


def cluster_problem(atoms: int) -> Problem:
    half = 0.75 * atoms ** (1 / 3)  # room for about 3.4 times the cluster's volume
    bounds = np.array([(-half, half)] * (3 * atoms))
    return Problem(f"{atoms} atoms", lennard_jones, bounds, (), CLUSTER_ENERGIES[atoms])
