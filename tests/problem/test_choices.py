import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax import Choice, blackbox
from tests.support import Logged, assert_same


class Material:
    def __init__(self, cost):
        self.cost = cost


def solve(fun, bounds, **options):
    return gdsjax.minimize(fun, bounds, **{"max_evals": 1500} | options)


def test_numbers_and_arrays_in_jax(method, x64):
    bounds = {"size": Choice([6, 1.5, 25, 4]), "axis": Choice(list(np.eye(3))), "x": (0, 9)}

    def cost(p, aim=5.9):
        return (p["size"] - aim) ** 2 + (p["x"] - p["size"]) ** 2 - p["axis"][1]

    x = solve(cost, bounds, method=method).x
    np.testing.assert_allclose([x["size"], x["x"], *x["axis"]], [6, 6, 0, 1, 0], atol=1e-2)
    assert solve(cost, bounds, method=method, x0=x, max_evals=10).fun <= cost(x)


def test_under_vmap():
    def nearest(aim):
        return solve(lambda p: abs(p["k"] - aim), {"k": Choice([0.1, 2.2, 4.7])}, method="gds").x[
            "k"
        ]

    np.testing.assert_allclose(jax.jit(jax.vmap(nearest))(jnp.array([0.0, 4])), [0.1, 4.7])


def test_a_blackbox_gets_the_very_objects(tmp_path):
    materials, solvers = [Material(cost) for cost in (3, 1, 2)], ["lu", None, ("cg", 5), {"a": 1}]
    bounds = {"material": Choice(materials), "solver": Choice(solvers), "x": (0, 1)}
    fun = blackbox(lambda p: p["material"].cost + (p["solver"] is not solvers[2]) + p["x"])
    result = solve(fun, bounds, checkpoint=tmp_path / "run.npz")
    assert result.x["material"] is materials[1]
    assert result.x["solver"] is solvers[2]
    assert "'cg'" in repr(pickle.loads(pickle.dumps(result)))
    assert solve(fun, bounds, starts=result.minima.x, method="gds", max_evals=40).fun <= result.fun
    with pytest.raises(gdsjax.CheckpointError, match="choices"):
        solve(fun, bounds | {"solver": Choice(list("abcd"))}, checkpoint=tmp_path / "run.npz")


def test_the_order_of_the_list_changes_nothing():
    rng = np.random.default_rng(0)
    costs = {f"alloy {i}": cost for i, cost in enumerate(rng.permutation(30))}

    def search(names):
        logged = Logged(lambda p: costs[p["name"]] + (p["x"] - costs[p["name"]] / 30) ** 2)
        assert solve(blackbox(logged), {"name": Choice(names), "x": (0, 1), "y": (0, 1)}).fun < 1e-6
        return logged.values

    for _ in range(3):
        assert_same(search(rng.permutation(list(costs)).tolist()), search(list(costs)))


def test_ask_and_tell():
    search = gdsjax.Search(
        {"name": Choice(["b", "a"]), "size": Choice([8, 2]), "x": (0, 1)}, method="gds"
    )
    asked = search.ask(search.init())
    assert set(asked["name"]) <= {"a", "b"}
    assert set(asked["size"].tolist()) <= {2, 8}


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ([], {}, r"bounds\['c'\] is Choice\(\[\]\)"),
        ("abc", {}, "pass a list"),
        (["a", "b"], {}, "JAX cannot hold.*blackbox"),
        ([1, 2], {"x0": {"c": 3}}, r"x0\['c'\] is 3.*not one of its options"),
        ([1, 2], {"method": "gradient"}, "choice has no gradient"),
    ],
)
def test_mistakes(options, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(lambda p: p["c"], {"c": Choice(options)}, **arguments)
