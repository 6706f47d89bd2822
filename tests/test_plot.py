import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gdsjax
from tests.support import BOX, himmelblau

NAMED = {"rate": gdsjax.Real(1e-3, 10, log=True), "shift": (None, None), "w": gdsjax.Real(0, 1, 2)}


def named(p):
    return jnp.log(p["rate"]) ** 2 + (p["shift"] - 3) ** 2 + jnp.cos(9 * p["w"]).sum()


def solve(fun, bounds):
    return gdsjax.minimize(fun, bounds, method="gds", restarts=4, max_evals=20_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_convergence_of_several_results():
    results = {"one": solve(himmelblau, BOX[:2]), "two": solve(named, NAMED)}
    ax = gdsjax.plot.convergence(results)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "two"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), results["two"].history.fun)
    assert gdsjax.plot.convergence(results["one"], ax) is ax


def test_landscape_marks_the_minima():
    result = solve(himmelblau, BOX[:2])
    ax = gdsjax.plot.landscape(himmelblau, BOX[:2], result)
    others, best = (marks.get_offsets() for marks in ax.collections[-2:])
    np.testing.assert_allclose(np.vstack([best, others]), result.minima.x[:4])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]")


def test_slices_go_through_the_result():
    result = solve(named, NAMED)
    ax = gdsjax.plot.landscape(named, NAMED, result, variables=["shift"])
    shift, values = ax.lines[0].get_data()
    np.testing.assert_allclose(values, result.fun + (shift - 3) ** 2, atol=2e-2)
    ax = gdsjax.plot.landscape(named, NAMED, result, variables=["rate", "w[1]"])
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_ylabel()) == ("rate", "log", "w[1]")
    with pytest.raises(ValueError, match=r"variables.*'shift'"):
        gdsjax.plot.landscape(named, NAMED, variables=["size"])


def test_minima_show_their_hits():
    result = gdsjax.minimize(himmelblau, BOX[:2])
    written = [text.get_text() for text in gdsjax.plot.minima(result).texts]
    assert written == [f"{count:,}" for count in result.hits[:4].tolist()]


def test_minima():
    assert len(gdsjax.plot.minima(solve(himmelblau, BOX[:2])).collections[0].get_offsets()) == 4
    iterations = gdsjax.plot.minima(solve(named, NAMED)).get_xticklabels()
    assert [iteration.get_text().split()[0] for iteration in iterations] == [
        "rate",
        "shift",
        "w[0]",
        "w[1]",
    ]


def test_a_front_shows_each_point_and_a_third_objective_as_colour():
    values = np.array([[0.0, 2.0, 5.0], [1.0, 1.0, 7.0]])
    front = gdsjax.Front(values, values, 2, gdsjax.Status.CONVERGED)
    (dots,) = gdsjax.plot.front(front, labels=["cost", "sag", "mass"]).collections
    np.testing.assert_array_equal(dots.get_offsets(), values[:, :2])
    np.testing.assert_array_equal(dots.get_array(), values[:, 2])
    assert (dots.axes.get_ylabel(), dots.colorbar.ax.get_ylabel()) == ("sag", "mass")
    with pytest.raises(ValueError, match="no feasible point"):
        gdsjax.plot.front(gdsjax.Front(values[:0], values[:0], 2, gdsjax.Status.INFEASIBLE))
