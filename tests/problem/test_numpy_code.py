"""A black box and SciPy's constraints behave as they do in SciPy."""

import functools
import importlib
import os
import pickle
import sys
import threading

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import gdsjax
from gdsjax import Bounds, Constraint, blackbox
from tests.support import BOX, CENTRE, Logged, bowl

SHIFT = 0.0


def squares(x, centre=CENTRE):
    return np.sum((x - centre) ** 2)


def solve(fun, bounds=BOX, args=(), **options):
    return gdsjax.minimize(fun, bounds, args, **{"restarts": 1, "max_evals": 1500} | options)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_blackbox_gets_the_very_args():
    args = (
        np.ma.array([1, 2], mask=[0, 1]),
        np.matrix([[1]]),
        {"b": 1, "a": 2},
        [],
        {1: 0, "a": 0},
    )
    same = solve(blackbox(lambda x, *got: -all(map(lambda a, b: a is b, got, args))), args=args)
    assert same.fun == -1


def test_a_masked_value_is_no_value():
    result = solve(blackbox(lambda x: np.ma.log(np.ma.array(x[:1] - 1)).sum() ** 2))
    assert result.x[0] == pytest.approx(2)


def test_a_masked_array_is_refused_by_a_jax_function():
    with pytest.raises(TypeError, match=r"args\[0\] is a masked array.*lose its mask"):
        solve(bowl, args=(np.ma.array(CENTRE, mask=[0, 1, 0]),))


def guarded(x):
    try:
        return float(x[0]) - 2
    except Exception:
        return 1.0


def sorts(x):
    y = x.copy()
    y.sort()
    return y[0] + 1


@functools.lru_cache
def remembered(a, b):
    return a + b


QUIRKS = {
    "except": guarded,
    "sort": sorts,
    "cache": lambda x: remembered(x[0], x[1]),
    "list index": lambda x: x[[0, 1]].sum(),
    "format": lambda x: x[0] - 2 + 0 * len(f"{x[0]:.3f}"),
}


@pytest.mark.parametrize("fun", [bowl, blackbox(squares)], ids=["jax", "blackbox"])
@pytest.mark.parametrize("quirk", QUIRKS.values(), ids=QUIRKS)
def test_a_scipy_constraint_means_what_it_does_to_slsqp(fun, quirk, x64):
    constraint = {"type": "ineq", "fun": quirk}
    expected = optimize.minimize(squares, [3, 2, 1], bounds=BOX, constraints=constraint).x
    np.testing.assert_allclose(solve(fun, constraints=constraint).x, expected, atol=5e-3)


@pytest.mark.parametrize("form", [NonlinearConstraint, Constraint])
def test_beside_a_blackbox_a_constraint_is_not_traced(form):
    kinds = set()
    solve(
        blackbox(squares),
        constraints=form(lambda x: kinds.add((type(x), x.dtype.name)) or x[0], 2, 3),
    )
    assert kinds == {(np.ndarray, "float64")}


@pytest.mark.parametrize("form", [NonlinearConstraint, Constraint])
def test_a_constraint_that_needs_jax_still_works_beside_a_blackbox(form):
    result = solve(blackbox(squares), constraints=form(lambda x: x.at[1:].set(0).sum(), 2, 3))
    np.testing.assert_allclose(result.x, [2, -2, 0.5], atol=1e-4)


def test_a_faithful_scipy_constraint_is_compiled(x64):
    calls = []
    solve(bowl, constraints=NonlinearConstraint(lambda x: calls.append(x) or x[0], 2, 3))
    assert len(calls) < 10


@pytest.mark.parametrize("workers", [1, 2])
def test_one_simulation_serves_the_objective_and_the_constraints(tmp_path, workers):
    last, log = {}, tmp_path / "simulations"

    def simulate(x):
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = (squares(x), x.sum())
            with log.open("a") as file:
                file.write(".")
        return last[x.tobytes()]

    result = solve(
        blackbox(lambda x: simulate(x)[0], workers=workers),
        constraints=NonlinearConstraint(lambda x: simulate(x)[1], 3, 9),
        max_evals=300,
    )
    assert len(log.read_text()) <= result.nfev + 1  # one call finds the constraint's size


def test_a_constraint_that_cannot_go_to_the_workers_stays_here():
    lock = threading.Lock()
    here = Constraint(lambda x: x[0] + lock.locked(), 2, 3)
    assert solve(blackbox(squares, workers=2), constraints=here, max_evals=600).x[0] > 1.999
    with pytest.raises(pickle.PicklingError, match="workers=1"):
        solve(blackbox(lambda x: lock.locked(), workers=2))


def shifted(x):
    return float(np.sum((x - SHIFT) ** 2))


def test_workers_see_a_changed_global(monkeypatch):
    for shift in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        np.testing.assert_allclose(solve(blackbox(shifted, workers=2), max_evals=300).x, shift)


def test_workers_leave_joblib_alone_and_limit_their_threads():
    threads = blackbox(lambda x: float(os.environ["OPENBLAS_NUM_THREADS"]), workers=2)
    share = os.environ.get("OPENBLAS_NUM_THREADS", max(joblib.cpu_count() // 2, 1))
    assert solve(threads, max_evals=10).fun == int(share)
    assert joblib.Parallel(2)(joblib.delayed(abs)(i) for i in (-1, 2)) == [1, 2]


@pytest.mark.parametrize("fun", ["jax", "blackbox", "vectorized"])
@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(np.eye(2, 3), [2, -3], 9, keep_feasible=True),
        NonlinearConstraint(lambda x: [float(x[0]), x[1]], [2, -3], 9, keep_feasible=[True, False]),
    ],
)
def test_keep_feasible(fun, constraint):
    seen = []

    def noted(x):
        seen.extend(np.atleast_2d(x)[:, 0])
        return ((x - CENTRE) ** 2).sum(-1).astype(x.dtype)

    objective = {
        "jax": lambda x: jax.pure_callback(lambda x: noted(np.asarray(x)), x[0], x),
        "blackbox": blackbox(noted),
        "vectorized": blackbox(noted, vectorized=True),
    }[fun]
    result = solve(objective, constraints=constraint, method="gds", max_evals=3000)
    assert min(seen) >= 2
    assert result.fun == pytest.approx(1, abs=2e-2)


def test_an_integer_is_a_key():
    prices = {1: 5.0, 2: 3.0, 3: 4.0}
    result = solve(
        blackbox(lambda p: prices[p["k"]]), {"k": gdsjax.Integer(1, 3)}, method="gds", max_evals=200
    )
    assert prices[result.x["k"]] == result.fun == 3


LOWER, UPPER = pd.Series([-5.0] * 3, list("abc")), pd.Series([5.0] * 3, list("abc"))


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        (Bounds(LOWER, UPPER), LOWER),
        (pd.DataFrame({"low": LOWER, "high": UPPER}), None),
        ((-5, 5), UPPER),
        (zip(LOWER, UPPER, strict=True), None),
        (dict(zip("abc", BOX, strict=True)).values(), None),
    ],
)
def test_pandas_and_iterators(bounds, x0):
    np.testing.assert_allclose(solve(blackbox(squares), bounds, x0=x0).x, CENTRE, atol=1e-8)


def test_labels_in_two_orders_are_refused():
    with pytest.raises(ValueError, match="one order"):
        solve(bowl, Bounds(LOWER, UPPER[::-1]))


@pytest.mark.parametrize(
    "fun", [lambda x, a, b: squares(x, a + b), lambda x, ab: squares(x, sum(ab))]
)
def test_a_list_as_args(fun):
    np.testing.assert_allclose(solve(blackbox(fun), args=[1, 2]).x, 3, atol=1e-8)


@pytest.mark.parametrize("way", [gdsjax.minimize, gdsjax.gds])
def test_a_blackbox_is_searched_in_float64(way):
    def late(x):
        assert not jax.config.jax_enable_x64
        return (x[0] - 1.7e9 - 23.4) ** 2

    result = way(blackbox(late), [(1.7e9 + 10, 1.7e9 + 50), *BOX[1:]], max_evals=1500)
    assert result.x[0] - 1.7e9 == pytest.approx(23.4, abs=1e-3)
    assert late(result.x) == result.fun


def test_a_float32_x0_keeps_a_blackbox_in_float32():
    logged = Logged(squares)
    solve(blackbox(logged), x0=jnp.zeros(3), method="gds", max_evals=100)
    assert {point.dtype.name for point in logged.points} == {"float32"}


def test_the_result_of_a_blackbox_still_serves_as_jax_arrays():
    result = pickle.loads(pickle.dumps(solve(blackbox(squares))))
    np.testing.assert_allclose(result.x.at[0].set(0), [0, -2, 0.5], atol=1e-6)
    assert result.fun.block_until_ready() == pytest.approx(float(jax.jit(bowl)(result.x)), abs=1e-9)
    assert type(2 * result.x) is np.ndarray


def test_a_blackbox_under_jit_with_a_scipy_constraint():
    def run(key):
        options = {"method": "gds", "constraints": {"type": "ineq", "fun": guarded}}
        return solve(blackbox(squares), key=key, **options).x

    np.testing.assert_allclose(jax.jit(run)(0), [2, -2, 0.5], atol=1e-2)


def test_a_series_goes_with_a_dict_by_its_labels():
    bounds, x0 = {"b": (0, 1), "a": (5, 6)}, pd.Series({"a": 5.5, "b": 0.5})
    result = solve(
        blackbox(lambda p: abs(p["a"] - 5.5) + abs(p["b"] - 0.5)), bounds, x0=x0, method="gds"
    )
    assert round(result.fun, 3) == 0


@pytest.mark.parametrize(
    "constraints",
    [
        ({"type": "ineq", "fun": lambda x, i=i: x[i] - 2} for i in range(3)),
        {"type": "ineq", "fun": lambda x, least: x - least, "args": 2},
        optimize.Bounds(2, 9),
    ],
)
def test_loose_forms_of_constraints(constraints):
    np.testing.assert_allclose(
        solve(blackbox(squares), constraints=constraints, restarts=4).x, 2, atol=1e-4
    )


def test_points_in_columns_are_noticed_in_a_square_batch():
    with pytest.raises(ValueError, match="one value for each row"):
        solve(blackbox(lambda x: (x**2).sum(0), vectorized=True), method="gds")


HELPER = """
import threading
LOCK, MISSING, SHIFT = threading.Lock(), object(), 0.0
class Settings:
    shift = 0.0
def shift(given=MISSING):
    with LOCK:
        return {} + SHIFT + Settings.shift if given is MISSING else given
"""


def test_workers_have_the_callers_surroundings(tmp_path, monkeypatch):
    def value(x):
        import a_helper

        with open("shift.txt") as file:
            return a_helper.shift() + float(file.read()) + float(os.environ["A_SHIFT"])

    def found():
        return [solve(blackbox(value, workers=n), method="gds", max_evals=20).fun for n in (1, 2)]

    (tmp_path / "a_helper.py").write_text(HELPER.format(0))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "a_helper", helper := importlib.import_module("a_helper"))
    for step in (1, 2):
        (folder := tmp_path / str(step)).mkdir()
        (folder / "shift.txt").write_text(str(step))
        monkeypatch.chdir(folder)
        monkeypatch.setenv("A_SHIFT", str(10 * step))
        helper.SHIFT, helper.Settings.shift = 100 * step, 1000 * step
        assert found() == [1111 * step] * 2
    (tmp_path / "a_helper.py").write_text(HELPER.format(500))
    importlib.reload(helper)
    assert found() == [522] * 2
