"""Multipliers are within 2% of their closed forms, or NaN."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax import Constraint


def first(x):
    return x.sum()


def twice(g):
    """Two rows, like every constraint here, so that they share a program."""
    return lambda x: x.__array_namespace__().stack([g(x), 0 * x[0] + 1.5])


CASES = {
    "inverse": (lambda x: (1 / x).sum(), (1e-3, 1e3), twice(first), None, 2, [-1, 0]),
    "quartic": (lambda x: (x**4).sum(), (-1e3, 1e3), twice(first), 1, None, [0.5, 0]),
    "cubic": (lambda x: (x**3).sum(), (0, 1e3), lambda x: x, [1, 2], None, [3, 12]),
    "wedge": (
        lambda x: x[0],
        (-1, 1),
        lambda x: x[0] / 1000 + x[1] * np.float32([1, -1]).astype(x.dtype),
        0,
        None,
        [500, 500],
    ),
    "kink": (
        lambda x: (x * np.float32([1, 2]).astype(x.dtype)).max(),
        (-5, 5),
        twice(first),
        1,
        None,
        [2 / 3, 0],
    ),
}


def assert_right_or_unknown(found, expected):
    found = np.asarray(found)
    np.testing.assert_allclose(np.where(np.isnan(found), expected, found), expected, rtol=0.02)


@pytest.mark.filterwarnings("ignore::gdsjax.GdsjaxWarning")
@pytest.mark.parametrize(
    ("wrap", "precision"),
    [(lambda fun: fun, "float32"), (lambda fun: fun, "float64"), (gdsjax.blackbox, "float64")],
    ids=["float32", "float64", "blackbox"],
    indirect=["precision"],
)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_hard_cases(case, wrap, precision):
    fun, side, limited, lower, upper, expected = case
    options = {"constraints": Constraint(limited, lower, upper), "restarts": 4, "max_evals": 6000}
    result = gdsjax.minimize(wrap(fun), [side] * 2, x0=np.ones(2, precision), **options)
    assert_right_or_unknown(result.multipliers[0], expected)


def scaled(length, height, weight, **options):
    """The least distance squared from (3, 4) to a disc of radius 1 is 16."""

    def fun(x):
        return height * jnp.sum((x / length - jnp.array([3.0, 4.0], x.dtype)) ** 2)

    disc = twice(lambda x: jnp.sum((x / length) ** 2))
    limit = Constraint(
        lambda x: weight * disc(x), None, weight * jnp.array([1.0, 2.0]), 1e-6 * weight
    )
    bounds = jnp.array([[-5.0, 5.0]] * 2) * length
    options = {"restarts": 4, "max_evals": 6000} | options
    return gdsjax.minimize(fun, bounds, constraints=limit, **options).multipliers[0]


@pytest.mark.filterwarnings("ignore:fun is about")
def test_over_twelve_orders_of_magnitude(precision):
    for length, height, weight in itertools.product([1e-6, 1e6], repeat=3):
        expected = [-4 * height / weight, 0]
        np.testing.assert_allclose(scaled(length, height, weight), expected, rtol=0.02)


def test_under_jit(given_optimum):
    found = jax.jit(lambda height: scaled(1.0, height, 1.0, x0=[0.6, 0.8], **given_optimum))(2.0)
    np.testing.assert_allclose(found, [-8, 0], rtol=0.02)
