"""Fronts, against those that are known in closed form."""

import itertools
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gdsjax
from gdsjax import Status, blackbox, pareto
from tests.support import BOX, Logged

FEW = {"max_evals": 300, "points": 12}  # for which a black box compiles nothing


def two_bowls(x, apart=1.0):
    """On the front, the roots of the two add up to `apart`."""
    rest = x[1] ** 2 + x[2] ** 2
    return [x[0] ** 2 + rest, (x[0] - apart) ** 2 + rest]


def share(x):
    return (x[0] + 5) / 10


def concave(x):
    radius = 1 + (x[1] - 1) ** 2 + (x[2] + 2) ** 2
    return [radius * jnp.sin(share(x) * np.pi / 2), radius * jnp.cos(share(x) * np.pi / 2)]


def broken(x):
    """ZDT3's curve, whose front has five pieces."""
    t = share(x)
    return [t, 1 - jnp.sqrt(t) - t * jnp.sin(10 * np.pi * t) + x[1] ** 2 + x[2] ** 2]


def sphere(x):
    up, around, radius = share(x) * np.pi / 2, share(x[1:]) * np.pi / 2, 1 + (x[2] - 1) ** 2
    flat = radius * jnp.cos(up)
    return [flat * jnp.cos(around), flat * jnp.sin(around), radius * jnp.sin(up)]


def assert_is_a_front(front, fun, most):
    values = np.asarray(front.fun)
    assert front.success
    assert 1 <= len(values) <= most
    assert (np.diff(values[:, 0]) >= 0).all()
    assert not any((a <= b).all() for a, b in itertools.permutations(values, 2))
    for at, row in enumerate(values):
        again = np.array(fun(jax.tree.map(lambda leaf, at=at: leaf[at], front.x)))
        np.testing.assert_allclose(row, again, 1e-4, 1e-6 * np.abs(values).max())


def widest_gap(values):
    return np.linalg.norm(np.diff(values, axis=0) / np.ptp(values, axis=0), axis=1).max()


def test_the_plain_call_finds_the_whole_front(precision):
    front = pareto(two_bowls, BOX, args=(2.0,))
    assert_is_a_front(front, lambda x: two_bowls(x, 2.0), 50)
    assert (front.status, len(front.fun), front.fun.dtype) == (Status.CONVERGED, 50, precision)
    assert isinstance(front.x, jax.Array)
    np.testing.assert_allclose(np.sqrt(front.fun).sum(1), 2, atol=2e-3)
    np.testing.assert_allclose(front.fun[np.array([0, -1])], [[0, 4], [4, 0]], atol=1e-2)
    np.testing.assert_allclose(front.fun.min(0), 0, atol=1e-5)
    assert widest_gap(np.asarray(front.fun)) < 0.15


@pytest.mark.parametrize("scales", [(1, 1), (1e-9, 1e12)])
def test_a_concave_front_at_any_scales(x64, scales):
    front = pareto(lambda x: jnp.stack(concave(x)) * np.array(scales, float), BOX, points=20)
    values = np.asarray(front.fun) / scales
    np.testing.assert_allclose(np.linalg.norm(values, axis=1), 1, atol=1e-4)
    np.testing.assert_allclose(values.min(0), 0, atol=1e-3)
    assert len(values) == 20
    assert widest_gap(values) < 0.25


def test_every_piece_of_a_broken_front(x64):
    front = pareto(broken, BOX, points=30)
    assert_is_a_front(front, broken, 30)
    # The pieces that Zitzler, Deb and Thiele's third problem is known to have.
    pieces = np.array(
        [[0, 0.083], [0.1822, 0.2578], [0.4093, 0.4539], [0.6184, 0.6525], [0.8233, 0.8518]]
    )
    first = np.asarray(front.fun)[:, :1]
    inside = (first >= pieces[:, 0] - 1e-3) & (first <= pieces[:, 1] + 1e-3)
    assert inside.any(1).all()
    assert inside.any(0).all()


def test_three_objectives(x64):
    front = pareto(sphere, BOX, points=30)
    assert_is_a_front(front, sphere, 30)
    values = np.asarray(front.fun)
    np.testing.assert_allclose(np.linalg.norm(values, axis=1), 1, atol=1e-3)
    anywhere = np.abs(np.random.default_rng(0).normal(size=(200, 3)))
    anywhere /= np.linalg.norm(anywhere, axis=1, keepdims=True)
    assert np.linalg.norm(anywhere[:, None] - values, axis=2).min(1).max() < 0.35


def test_a_narrow_basin_that_holds_the_front_is_found(x64):
    def fun(x):
        depth = 2 - 0.8 * jnp.exp(-((x[1] + 2) ** 2)) - jnp.exp(-(((x[1] - 3) / 0.03) ** 2))
        return [share(x), depth * (2 - share(x)) + x[2] ** 2]

    np.testing.assert_allclose(pareto(fun, BOX, points=10).fun.sum(1), 2, atol=1e-3)


@pytest.mark.parametrize("lower", [-np.inf, 9.0])
def test_a_front_along_a_curved_constraint(lower):
    ball = gdsjax.Constraint(lambda x: (x**2).sum(), lower, 9.0, tol=1e-4)
    front = pareto(lambda x: x[:2], BOX, constraints=ball, points=15)
    assert len(front.fun) == 15
    np.testing.assert_allclose((np.asarray(front.x) ** 2).sum(1), 9, atol=2e-3)
    assert ((np.asarray(front.x) ** 2).sum(1) < 9 + 1.1e-4).all()
    np.testing.assert_allclose(np.linalg.norm(front.fun, axis=1), 3, atol=2e-3)
    np.testing.assert_allclose(front.fun.min(0), -3, atol=2e-3)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: [(x**2).sum(), 1 + 3 * (x**2).sum()],
        lambda x: [(x[0] - 1) ** 2 + 10 * x[1] ** 2, 10 * (x[0] - 1) ** 2 + x[1] ** 2],
        lambda x: [7 + (x[0] - 1) ** 2, (x[1] + 2) ** 2, jnp.abs(x[2])],
        lambda x: [(x**2).sum(), 1.0],
    ],
)
def test_objectives_that_do_not_conflict_give_one_point(fun, precision):
    front = pareto(fun, BOX)
    assert front.fun.shape[0] == 1
    assert front.success
    assert "One point" in front.message


def test_one_point_from_a_short_run_is_not_called_the_best_in_every_objective():
    front = pareto(blackbox(two_bowls), BOX, max_evals=1)
    assert len(front.fun) == 1
    assert "best in every objective" not in front.message
    assert "too short" in front.message


def test_a_front_that_is_a_speck_in_its_box(x64):
    front = pareto(two_bowls, [(-1e5, 1e5)] * 3, points=10)
    assert len(front.fun) == 10
    np.testing.assert_allclose(np.sqrt(front.fun).sum(1), 1, atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"max_evals": 300}])
def test_no_feasible_point_gives_an_empty_front(options):
    never = gdsjax.Constraint(lambda x: (x**2).sum(), upper=-1)
    fun = blackbox(two_bowls) if options else two_bowls
    front = pareto(fun, BOX, constraints=never, **options)
    assert (front.fun.shape, front.x.shape) == ((0, 2), (0, 3))
    assert (front.success, front.status) == (False, Status.INFEASIBLE)
    assert "no feasible point" in front.message in repr(front)
    assert front.to_frame().empty


def test_no_value_anywhere():
    front = pareto(blackbox(lambda x: np.nan), BOX, max_evals=50)
    assert (front.status, front.success, front.nfev) == (Status.NO_FINITE_VALUE, False, 50)
    with pytest.raises(ZeroDivisionError):
        pareto(blackbox(lambda x: 1 / 0, catch=ZeroDivisionError), BOX, max_evals=50)


def test_failures_are_left_out():
    def fun(x):
        if x[1] > 1:
            raise ZeroDivisionError
        return np.nan if x[0] > 0.5 else two_bowls(x)

    front = pareto(blackbox(fun, catch=ZeroDivisionError), BOX, **FEW)
    assert_is_a_front(front, two_bowls, 12)
    assert front.x[:, 0].max() <= 0.5


def test_every_kind_of_variable():
    bounds = {
        "width": gdsjax.Real(0.01, 100, log=True),
        "ribs": gdsjax.Integer(1, 4),
        "metal": gdsjax.Choice(["steel", "tin", "brass"]),
        "angle": gdsjax.Real(0, 2 * np.pi, periodic=True),
        "fixed": (2.0, 2.0),
    }

    def fun(x):
        waste = (x["metal"] != "tin") + (x["ribs"] - 3) ** 2 + 1 - np.cos(x["angle"])
        return waste + np.log10(x["width"]), waste - np.log10(x["width"]) * x["fixed"]

    front = pareto(blackbox(fun), bounds, max_evals=590, points=8)
    assert_is_a_front(front, fun, 8)
    table = front.to_frame()
    assert [*table] == [*bounds, "fun[0]", "fun[1]"] == [*front.evaluations.to_frame()]
    assert (set(table["metal"]), set(table["ribs"])) == ({"tin"}, {3})
    np.testing.assert_allclose(table["width"].iloc[[0, -1]], [0.01, 100], 0.05)


@pytest.mark.parametrize("max_evals", [None, 5000])
def test_a_finite_space_gives_its_exact_front(max_evals):
    table = np.random.default_rng(0).random((5, 5, 5, 2))
    rows = table.reshape(-1, 2)
    exact = sorted(tuple(a) for a in rows if not any((b < a).all() for b in rows))
    fun = blackbox(lambda x: table[tuple(x.T)], vectorized=True)
    front = pareto(fun, gdsjax.Integer(0, 4, shape=3), max_evals=max_evals)
    np.testing.assert_array_equal(front.fun, exact)
    assert front.nfev <= len(rows)


@settings(max_examples=12)
@given(st.integers(1, 200), st.integers(2, 9), st.integers(0, 99))
def test_the_budget_holds_and_no_call_is_repeated(max_evals, points, key):
    fun = Logged(two_bowls)
    front = pareto(blackbox(fun), BOX, max_evals=max_evals, points=points, key=key)
    assert_is_a_front(front, two_bowls, points)
    assert front.nfev == len(fun.points) == len(np.unique(fun.points, axis=0)) <= max_evals
    np.testing.assert_array_equal(front.evaluations.fun, fun.values)


def test_the_budget_of_a_jax_function_holds():
    calls = []

    def fun(x):
        jax.debug.callback(calls.append, x)
        return two_bowls(x)

    front = pareto(fun, BOX, max_evals=400)
    assert len(calls) == front.nfev <= 400
    assert 390 <= pareto(two_bowls, BOX, max_evals=400).nfev <= 400
    for max_evals in (2, 3):
        assert pareto(two_bowls, BOX, starts=np.eye(3), max_evals=max_evals).nfev == max_evals


def test_the_key_decides_and_not_the_way_of_calling():
    front = pareto(blackbox(two_bowls), BOX, **FEW)
    rows = blackbox(lambda x: np.transpose(two_bowls(x.T)), vectorized=True)
    np.testing.assert_allclose(pareto(rows, BOX, **FEW).fun, front.fun)
    assert not np.array_equal(pareto(rows, BOX, **FEW, key=1).fun, front.fun)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(front)).x, front.x)
    with ThreadPoolExecutor(2) as threads:
        assert_is_a_front(pareto(blackbox(two_bowls, workers=threads), BOX, **FEW), two_bowls, 12)


def test_starts_are_kept_and_known_points_are_not_called_again():
    best = np.outer([0, 0.5, 1], [1, 0, 0])
    np.testing.assert_array_equal(
        pareto(blackbox(two_bowls), BOX, starts=best, max_evals=5).x, best
    )
    first, fun = pareto(blackbox(two_bowls), BOX, **FEW), Logged(two_bowls)
    second = pareto(blackbox(fun), BOX, starts=first.evaluations, max_evals=3, points=12)
    assert not {*map(bytes, fun.points)} & {*map(bytes, first.evaluations.x)}
    third = pareto(blackbox(fun), BOX, starts=second.evaluations, max_evals=3, points=12)
    assert (third.fun.min(0) <= first.fun.min(0) + 1e-4).all()


def test_a_forbidden_point_is_never_called():
    from scipy.optimize import NonlinearConstraint

    fun, safe = Logged(two_bowls), NonlinearConstraint(lambda x: x[0], 0.5, 9, keep_feasible=True)
    assert pareto(blackbox(fun), BOX, constraints=safe, **FEW).success
    assert min(x[0] for x in fun.points) >= 0.5


def stopping_at(calls, error):
    def fun(x):
        if len(logged.values) == calls:
            raise error
        return two_bowls(x)

    logged = Logged(fun)
    return logged


@pytest.mark.parametrize("calls", [0, 2, 50, 170, 290])
def test_ctrl_c_keeps_the_front_and_a_resumed_run_is_the_same(tmp_path, calls):
    options, fun = (
        {"checkpoint": tmp_path / "front.npz", **FEW},
        stopping_at(calls, KeyboardInterrupt),
    )
    with pytest.raises(gdsjax.Interrupted) as stopped:
        pareto(blackbox(fun), BOX, **options)
    so_far = stopped.value.result
    assert (so_far.status, so_far.nfev) == (Status.INTERRUPTED, calls)
    if calls:
        assert_is_a_front(so_far, two_bowls, 12)
        np.testing.assert_allclose(so_far.fun.min(0), np.min(fun.values, 0), atol=1e-2)
    rest, whole = Logged(two_bowls), pareto(blackbox(two_bowls), BOX, **FEW)
    resumed = pareto(blackbox(rest), BOX, **options)
    np.testing.assert_array_equal(resumed.fun, whole.fun)
    assert len(rest.points) + calls <= whole.nfev + 1  # one call checks the function


def test_a_front_is_saved_only_while_its_file_is_locked(tmp_path, monkeypatch):
    locked, sync = [], os.fsync
    lock = tmp_path / "front.npz.lock"
    monkeypatch.setattr(os, "fsync", lambda file: locked.append(lock.exists()) or sync(file))
    pareto(blackbox(two_bowls), BOX, checkpoint=tmp_path / "front.npz", max_evals=20)
    assert set(locked) == {True}


def test_an_exception_carries_the_front():
    with pytest.raises(OSError, match="licence") as raised:
        pareto(blackbox(stopping_at(100, OSError("licence"))), BOX, **FEW)
    assert_is_a_front(raised.value.result, two_bowls, 12)


def test_a_checkpoint_goes_on_with_more_and_refuses_another_problem(tmp_path):
    options = {"checkpoint": tmp_path / "front.npz", "points": 12, "max_evals": 300}
    first = pareto(two_bowls, BOX, **options)
    np.testing.assert_array_equal(pareto(two_bowls, BOX, **options).fun, first.fun)
    assert 590 <= pareto(two_bowls, BOX, **options | {"max_evals": 600}).nfev <= 600
    for fun, changes in [(two_bowls, {"key": 1}), (lambda x: two_bowls(x, 3.0), {}), (concave, {})]:
        with pytest.raises(gdsjax.CheckpointError, match="another problem"):
            pareto(fun, BOX, **options | changes)
    with pytest.raises(gdsjax.CheckpointError, match="another problem"):
        gdsjax.minimize(lambda x: x[0], BOX, checkpoint=options["checkpoint"])


def test_max_time_and_the_bar(capsys):
    fun = blackbox(lambda x: time.sleep(0.01) or two_bowls(x))
    front = pareto(fun, BOX, max_time=0.3, progress=True, **FEW)
    assert front.status == Status.MAX_TIME
    assert front.nfev <= 32
    assert_is_a_front(front, two_bowls, 12)
    assert "points" in capsys.readouterr().err


@pytest.mark.parametrize("wrap", [lambda fun: fun, blackbox])
def test_errors_name_the_cure(wrap):
    with pytest.raises(ValueError, match=r"one number.*minimize"):
        pareto(wrap(lambda x: x[0]), BOX)
    with pytest.raises(ValueError, match=r"6 objectives.*two or three"):
        pareto(wrap(lambda x: [x, x]), BOX)
    with pytest.raises(ValueError, match="points is 0"):
        pareto(wrap(two_bowls), BOX, points=0)
    with pytest.raises(ValueError, match="max_evals is 0"):
        pareto(wrap(two_bowls), BOX, max_evals=0)
    with pytest.raises(TypeError, match="noisy"):
        pareto(gdsjax.noisy(wrap(two_bowls)), BOX)
    for transformed in (jax.jit, jax.grad):
        with pytest.raises(ValueError, match="needs the host"):
            transformed(lambda a: pareto(wrap(two_bowls), BOX, args=(a,)).fun.sum())(1.0)
    for fun in (lambda x: x[:2], lambda x: (x[0], x[1])):
        with pytest.raises((ValueError, TypeError), match=r"gdsjax\.pareto"):
            gdsjax.minimize(wrap(fun), BOX, max_evals=50)
