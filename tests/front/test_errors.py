"""Bad input is refused before any evaluation, with the argument and the cure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gdsjax
from tests.support import BOX, Logged, bowl

BAD_ARGUMENTS = [
    ({"bounds": [(0, 1), (2, -1)]}, r"bounds\[1\] is \(2.0, -1.0\): the lower bound is above"),
    ({"bounds": [(0, 1), (np.nan, 1)]}, r"bounds\[1\].*NaN"),
    ({"bounds": []}, "bounds is empty"),
    ({"bounds": (0, 1)}, "how many variables"),
    ({"bounds": [(0, 1, 2)]}, r"not a \(low, high\) pair"),
    ({"bounds": np.zeros((2, 3))}, r"not \(n, 2\)"),
    ({"bounds": {"a": {"b": gdsjax.Real(1, 0, shape=2)}}}, r"bounds\['a'\]\['b'\]\[0\]"),
    ({"bounds": {"k": gdsjax.Real(0, 1, log=True)}}, r"\['k'\].*positive"),
    ({"bounds": {"k": gdsjax.Integer(0.2, 0.8)}}, r"\['k'\].*no integer"),
    ({"bounds": {"k": gdsjax.Integer(0, 2**60)}}, "not exact"),
    ({"bounds": {"k": gdsjax.Integer(0, 2**40)}, "x0": {"k": np.float32(0)}}, "not exact"),
    ({"x0": [0, 0]}, r"x0 has shape \(2,\)"),
    ({"x0": [0, 9, 0]}, r"x0\[1\] is 9.0"),
    ({"x0": [0, np.nan, 0]}, r"x0\[1\] is nan"),
    ({"integrality": [True, False]}, "integrality has shape"),
    ({"method": "cma"}, "method is 'cma'"),
    ({"restarts": 0}, "restarts is 0"),
    ({"restarts": 10**9}, "restarts.*limit"),
    ({"bounds": [(0, 1)] * 128, "restarts": 10**6}, "GiB.*memory limit"),
    ({"block_size": 0}, "block_size is 0"),
    ({"max_evals": "many"}, "max_evals is 'many'"),
    ({"max_time": 0}, "max_time is 0"),
    ({"target": np.nan}, "target is NaN"),
    ({"key": 1.5}, "key is 1.5"),
    ({"callback": 3}, "callback is 3"),
    ({"callback": lambda xk, convergence: False}, r"callback\(result\).*result.x"),
    ({"devices": ["cpu"]}, "devices is"),
    ({"checkpoint": 3}, "checkpoint is 3"),
    ({"constraints": bowl}, "constraints is.*gdsjax.Constraint"),
    ({"constraints": gdsjax.Constraint(jnp.sum, lower=1)}, "upper=None"),
    ({"constraints": gdsjax.Constraint(jnp.sin, upper=[1, 2])}, "returns 3 values"),
    ({"constraints": [{"type": "less", "fun": bowl}]}, r"constraints\[0\]\['type'\]"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD_ARGUMENTS)
def test_bad_argument(arguments, message):
    logged = Logged(np.sum)
    with pytest.raises((ValueError, TypeError), match=message):
        gdsjax.minimize(gdsjax.blackbox(logged), **{"bounds": BOX} | arguments)
    assert not logged.points


def assigns(x):
    x[0] = 1
    return x.sum()


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: np.sin(x).sum(), "NumPy.*blackbox"),
        (lambda x: x[0] if x[1] > 0 else x[2], "`if`.*jnp.where.*blackbox"),
        (lambda x: math.sin(x[0]), "math.*blackbox"),
        (assigns, "in place.*blackbox"),
        (3, "fun is 3"),
    ],
)
def test_untraceable_function(fun, message):
    with pytest.raises(TypeError, match=message):
        gdsjax.minimize(fun, BOX)


@pytest.mark.parametrize("wrap", [lambda fun: fun, gdsjax.blackbox])
@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: x, r"shape \(3,\)"),
        (lambda x: (x[0], x[1]), "a tuple"),
        (lambda x: x[0].astype(complex), "complex"),
        (lambda x: None, "None"),
    ],
)
def test_bad_return_value(wrap, fun, message):
    with pytest.raises((ValueError, TypeError), match=f"fun returned.*{message}"):
        gdsjax.minimize(wrap(fun), BOX, method="gds", max_evals=100)


@pytest.mark.parametrize(
    "host", [{"max_time": 1}, {"callback": print}, {"progress": True}, {"checkpoint": "run.npz"}]
)
def test_host_features_are_refused_under_jit(host):
    with pytest.raises(ValueError, match=f"{next(iter(host))} needs the host"):
        jax.jit(lambda: gdsjax.minimize(bowl, BOX, **host))()


def test_bounds_changed_in_place_are_read_again():
    bounds = np.array(BOX)
    gdsjax.minimize(bowl, bounds, method="gds", max_evals=300)
    bounds[:, 0] = 4
    assert gdsjax.minimize(bowl, bounds, method="gds", max_evals=300).x.min() >= 4


@pytest.mark.parametrize(
    "data",
    [
        pd.Series([1.0, 2, 3]),
        pd.DataFrame({"y": [1.0, 2, 3]}),
        pd.Index([1.0, 2, 3]),
        pd.RangeIndex(3),
        pd.array([1.0, 2, 3]),
    ],
    ids=lambda data: type(data).__name__,
)
@pytest.mark.parametrize(
    "use",
    [
        lambda x, data: x[0] * data,
        lambda x, data: data * x[0],
        lambda x, data: data - x[0],
        lambda x, data: x @ data,
        lambda x, data: jnp.exp(data) * x[0],
        lambda x, data: jnp.interp(x, data, data),
        lambda x, data: jnp.where(x[0] > 1, data, 0),
        lambda x, data: jax.vmap(lambda row: row * x[0])(data),
        lambda x, data: jax.lax.scan(lambda s, row: (s, row * s), x[0], data)[1],
        lambda x, data: pd.Series(x) * data,
    ],
)
def test_pandas_data_in_a_jax_function(use, data, lenient):
    def fun(x, data):
        return jnp.sum(use(x, data))

    for call in (
        lambda: gdsjax.minimize(fun, BOX, (data,)),
        lambda: gdsjax.minimize(lambda x: fun(x, data), BOX),
        lambda: gdsjax.minimize(bowl, BOX, constraints=gdsjax.Constraint(lambda x: fun(x, data))),
    ):
        with pytest.raises(TypeError, match=r"\.to_numpy\(\)"):
            call()
