"""Evaluates a function as a search would, to compare it with plain `jax.jit`."""

from unittest import mock

import jax
import numpy as np

from gdsjax._problem.problem import make_problem
from gdsjax._problem.tracing import code
from gdsjax._problem.variables.space import make_space

POINTS = np.array([[0.5, 1.5], [1.25, 0.75]])  # one in each column


def functions_of(fun, args=(), gradients=False):
    return make_problem(fun, args, (), *make_space([(0, 2)] * 2), gradients).functions


def measured(fun, args=(), gradients=False, block=2):
    points = POINTS.astype(jax.dtypes.canonicalize_dtype(float))
    return functions_of(fun, args, gradients).measure(points, None, block)


def assert_as_jit(
    fun, gradient=jax.grad, tolerance=1e-4, block=2, understood=True, closed_form=None
):
    """In value, and also in gradient unless that is None.

    A trace that is not `understood` still runs, so a fault in reading it would pass unseen.
    """

    def close(found, expected):
        expected = np.stack(expected, -1)
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, tolerance, tolerance * np.abs(expected).max())

    same = closed_form or fun  # which is quicker to compile
    plain = jax.jit(lambda x: (same(x), gradient and gradient(same)(x)))
    values, gradients = zip(*map(plain, POINTS.T), strict=True)
    with mock.patch.object(code, "_as_it_is", wraps=code._as_it_is) as fallback:
        close(measured(fun, block=block).values, values)
        if gradient is not None:
            both = measured(fun, gradients=True, block=block)
            close(both.values, values)
            close(both.gradients, gradients)
    assert not (understood and fallback.called)
