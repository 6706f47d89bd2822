"""Objectives and helpers that several test files share, and so compile once.

A search is compiled for each shape: its method, variables, restarts, float type and rows of
constraints. These shapes are compiled anyway, so a test that takes one of them is nearly free:

| variables | method          | restarts | rows of constraints                      |
|-----------|-----------------|----------|------------------------------------------|
| `BOX`     | adaptive or gds | 1, 4, 8  | 0                                        |
| `BOX`     | adaptive        | 8        | 1 in float32, and with 4 restarts 3      |
| `BOX`     | gds             | 1        | 1                                        |
| `BOX[:2]` | adaptive        | 4        | 0 or 2                                   |
"""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gdsjax._jax import jaxpr_and_consts, run

ROOT = Path(__file__).parents[1]
BOX = [(-5.0, 5.0)] * 3
CENTRE = np.array([1.0, -2.0, 0.5])


def bowl(x, centre=CENTRE):
    return jnp.sum((x - centre.astype(x.dtype)) ** 2)


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1)))


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


class Logged:
    """A NumPy objective that keeps every point and value."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x, *args):
        self.points.append(jax.tree.map(np.copy, x))
        self.values.append(self.fun(x, *args))
        return self.values[-1]


def without_repeats(batches):
    """The distinct rows, in order, which are those that a black box is called at."""
    points = np.concatenate(batches) + 0
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def assert_same(first, second):
    """Bit for bit."""
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


def start_python(code, *argv, cwd=ROOT, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, argv)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process, seconds=240):
    try:
        out, err = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def staged(function):
    """Traces `function` as `jit` does, but runs its parts in turn, so that they compile once."""

    def in_turn(*arguments):
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = run(*jaxpr_and_consts(traced), *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return in_turn


def flax_nnx():
    """It uses JAX's private names, so it may not yet import under the newest JAX."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
