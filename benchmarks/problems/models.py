"""Differentiable models with many variables. Each is drawn from its instance's seed."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.problems.functions import CLUSTER_ENERGIES, Problem, cluster_problem

CHARGES_ENERGY = 4448.350634  # of 100 charges; the Cambridge Cluster Database


def _squared_distances(points):
    """Between all rows, with 1 on the diagonal."""
    return sum((c[:, None] - c[None]) ** 2 for c in points.T) + jnp.eye(len(points))


def cluster_energy(x):
    atoms = x.reshape(-1, 3)
    inverse_sixth = (1 / _squared_distances(atoms)) ** 3
    return 2 * jnp.sum(inverse_sixth * (inverse_sixth - 1))


def atoms_problem(atoms: int) -> Problem:
    assert atoms in CLUSTER_ENERGIES
    return cluster_problem(atoms)._replace(fun=cluster_energy)


def charges_energy(x):
    points = x.reshape(-1, 3)
    points = points / jnp.linalg.norm(points, axis=1, keepdims=True)
    return (jnp.sum(1 / jnp.sqrt(_squared_distances(points))) - len(points)) / 2


def charges_problem() -> Problem:
    return Problem("100 charges", charges_energy, np.array([(-1.0, 1)] * 300), (), CHARGES_ENERGY)


def sensors_misfit(x, anchors, first, second, squares):
    places = jnp.concatenate([x.reshape(-1, 2), anchors])
    return jnp.sum((jnp.sum((places[first] - places[second]) ** 2, 1) - squares) ** 2)


def sensors_problem(instance: int, count: int = 50, reach: float = 0.3) -> Problem:
    """In a unit square, from the distances to neighbours within `reach` and to four anchors."""
    anchors = np.array([(0.1, 0.1), (0.1, 0.9), (0.9, 0.1), (0.9, 0.9)])
    places = np.vstack([np.random.default_rng(instance).uniform(size=(count, 2)), anchors])
    squares = ((places[:, None] - places[None]) ** 2).sum(-1)
    first, second = np.nonzero(np.triu(squares < reach**2, 1)[:count])
    args = (anchors, first, second, squares[first, second])
    return Problem(f"{count} sensors", sensors_misfit, np.array([(0.0, 1)] * (2 * count)), args)


def network(weights, inputs):
    """One layer of tanh units. Each has its input weights, a bias and an output weight."""
    units = weights.reshape(-1, inputs.shape[1] + 2)
    return jnp.tanh(inputs @ units[:, :-2].T + units[:, -2]) @ units[:, -1]


def network_misfit(weights, inputs, outputs):
    return jnp.mean((network(weights, inputs) - outputs) ** 2)


def network_problem(instance: int) -> Problem:
    """A network of 8 inputs and 6 units must copy another on 200 examples."""
    rng = np.random.default_rng(instance)
    inputs, teacher = rng.normal(size=(200, 8)), rng.uniform(-1.5, 1.5, 60)
    args = (inputs, np.asarray(network(teacher, inputs)))
    return Problem("tanh network", network_misfit, np.array([(-3.0, 3)] * 60), args)


def logistic_loss(weights, inputs, labels):
    return jnp.logaddexp(0, -labels * (inputs @ weights)).mean() + 1e-3 * weights @ weights


def logistic_problem(instance: int) -> Problem:
    """A regression of 600 labels on 150 inputs."""
    rng = np.random.default_rng(instance)
    inputs = rng.normal(size=(600, 150))
    labels = np.sign(inputs @ rng.normal(size=150) + 3 * rng.normal(size=600))
    return _convex("logistic regression", logistic_loss, 150, (inputs, labels))


def roughness(image, noisy):
    slopes = jnp.concatenate([jnp.diff(image.reshape(20, 25), axis=a).ravel() for a in (0, 1)])
    return jnp.sum((image - noisy) ** 2) + 0.5 * jnp.sum(jnp.sqrt(slopes**2 + 1e-3))


def denoising_problem(instance: int) -> Problem:
    """An image of 20 by 25 pixels, under a smoothed penalty on its total variation."""
    noisy = np.tri(20, 25).ravel() + 0.3 * np.random.default_rng(instance).normal(size=500)
    return _convex("denoising", roughness, 500, (noisy,))


def _convex(name: str, fun, n: int, args: tuple) -> Problem:
    """Its one minimum is found by SciPy's L-BFGS-B."""
    both, options = jax.jit(jax.value_and_grad(fun)), {"ftol": 1e-15, "gtol": 1e-9}
    found = scipy.optimize.minimize(both, np.zeros(n), args, "L-BFGS-B", True, options=options)
    return Problem(name, fun, np.array([(-5.0, 5)] * n), args, found.fun)
