"""Black boxes whose calls are dear: each is spent well, kept, and never made twice."""

import time

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import gdsjax
from gdsjax._host.engines import Descents
from gdsjax._methods.trust_region.step import bounded_step
from gdsjax._problem.black_boxes import ledger
from tests.support import BOX, CENTRE, Logged, assert_same, rosenbrock, start_python

TIMES = np.linspace(0, 8, 40)
TRUTH, BOUNDS = np.array([3, 0.7, 1]), [(0, 10), (0, 5), (-5, 5)]


def model(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2]


DATA = model(TRUTH) + np.random.default_rng(0).normal(0, 0.05, 40)


def residuals(p):
    return model(p) - DATA


def ripples(x):
    return np.sum((x - CENTRE) ** 2 - np.cos(3 * (x - CENTRE)))


def minimize(fun, bounds=BOX, **options):
    return gdsjax.minimize(gdsjax.blackbox(fun), bounds, **options)


def fit(fun=residuals, bounds=BOUNDS, **options):
    return gdsjax.least_squares(gdsjax.blackbox(fun), bounds, **options)


def assert_distinct(*logs):
    points = np.concatenate([log.points for log in logs])
    assert len(np.unique(points, axis=0)) == len(points)


def calls_to(level, logged):
    sums = np.array([np.sum(values**2) for values in logged.values])
    assert sums.min() <= level
    return np.argmax(sums <= level) + 1


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_a_step_is_the_minimum_in_its_ball(seed, n):
    random = np.random.default_rng(seed)
    gradient, root = random.normal(size=n), random.normal(size=(n, n))
    hessian, wide = root + root.T, np.full(n, 9.0)
    others = random.normal(size=(500, n))
    others *= random.uniform(size=(500, 1)) ** 0.1 / np.linalg.norm(others, axis=1, keepdims=True)
    steps = np.vstack([bounded_step(gradient, hessian, 1, -wide, wide), others])
    values = steps @ gradient + np.sum(steps @ hessian * steps, 1) / 2
    assert np.linalg.norm(steps[0]) <= 1.01
    assert values[0] <= values.min() + 1e-12
    assert np.abs(bounded_step(gradient, hessian, 1, -wide / 50, wide / 50)).max() <= 0.18 + 1e-15


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "marquardt"}, {"loss": "soft_l1", "f_scale": 0.05}, {"sigma": 1 + TIMES}],
    ids=["plain", "named", "robust", "weighted"],
)
def test_a_fit_is_scipys(options):
    logged = Logged(residuals)
    ours = fit(logged, **options)
    loss = {name: options[name] for name in options.keys() & {"loss", "f_scale"}}
    theirs = scipy.optimize.least_squares(
        lambda p: residuals(p) / options.get("sigma", 1), TRUTH, "3-point", ftol=1e-14, **loss
    )
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-5)
    assert (ours.method, ours.status) == ("marquardt", gdsjax.Status.CONVERGED)
    assert ours.hits[0] >= 8
    assert ours.smallest_basin < 0.09
    if not loss:
        covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / 37
        np.testing.assert_allclose(ours.covariance, covariance, rtol=1e-4)
    np.testing.assert_array_equal(ours.evaluations.x, logged.points)
    assert ours.evaluations.fun.min() == pytest.approx(2 * theirs.cost)
    assert ours.nfev == len(logged.points) < 2500
    assert_distinct(logged)


def test_from_a_good_guess_a_fit_takes_no_more_calls_than_scipys():
    ours, theirs, guess = Logged(residuals), Logged(residuals), TRUTH * [1.03, 0.97, 1.03]
    least = 2 * scipy.optimize.least_squares(theirs, guess, ftol=1e-14).cost * (1 + 1e-6)
    fit(ours, x0=guess, max_evals=100)
    np.testing.assert_array_equal(ours.points[0], guess)
    assert calls_to(least, ours) <= calls_to(least, theirs)


def test_a_constrained_fit_is_slsqps():
    limit = scipy.optimize.NonlinearConstraint(lambda p: p[0] * p[2], -np.inf, 2.5)
    theirs = scipy.optimize.minimize(
        lambda p: np.sum(residuals(p) ** 2), TRUTH, constraints=limit, tol=1e-14
    )
    ours = fit(constraints=limit, max_evals=200)
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-3)
    np.testing.assert_allclose(ours.multipliers[0], -theirs.multipliers[0], rtol=0.02)
    table = ours.evaluations
    np.testing.assert_allclose(table.maxcv, np.maximum(table.x[:, 0] * table.x[:, 2] - 2.5, 0))


def test_the_errors_of_a_fit_are_found_without_a_forbidden_call():
    logged, limit = Logged(residuals), (lambda p: p[0] + p[2], -np.inf, 3.9)
    free, kept = (
        fit(
            fun,
            x0=np.ones(3),
            max_evals=600,
            constraints=scipy.optimize.NonlinearConstraint(*limit, keep_feasible=keep),
        )
        for fun, keep in ((residuals, False), (logged, True))
    )
    assert max(map(limit[0], logged.points)) <= 3.9
    np.testing.assert_allclose(kept.stderr, free.stderr, rtol=0.01)


@pytest.mark.filterwarnings("ignore::gdsjax.GdsjaxWarning")  # of errors that steps do not fix
@pytest.mark.parametrize(
    "rough",
    [lambda p: np.round(model(p), 3), lambda p: model(np.round(p, 1))],
    ids=["few digits", "steps"],
)
def test_a_rough_model_is_fitted_too(rough):
    assert fit(lambda p: rough(p) - DATA).fun <= np.sum((rough(TRUTH) - DATA) ** 2)


def test_a_small_budget_finds_the_end_of_a_valley():
    result = minimize(lambda x: float(rosenbrock(x)), BOX[:2], max_evals=200)
    assert (result.method, result.nfev) == ("quadratic", 200)
    assert result.fun < 1e-8


def test_a_small_budget_with_every_kind_of_variable():
    def cost(x):
        if x["rate"] > 10:
            return np.nan
        turn = 1 - np.cos(x["angle"] - 0.05)
        return np.log(x["rate"] / 0.01) ** 2 + (x["count"] - 37) ** 2 / 100 + turn + len(x["kind"])

    bounds = {
        "rate": gdsjax.Real(1e-5, 100, log=True),
        "count": gdsjax.Integer(0, 100),
        "angle": gdsjax.Real(0, 2 * np.pi, periodic=True),
        "kind": gdsjax.Choice(["x", "yy", "zzz"]),
    }
    result = minimize(cost, bounds, max_evals=400)
    assert result.fun == pytest.approx(1, abs=1e-6)
    again = minimize(cost, bounds, starts=result.evaluations, max_evals=20)
    assert again.fun <= result.fun


@pytest.mark.parametrize("max_evals", [300, 1500])
def test_repeats_are_free_and_the_budget_goes_to_new_points(max_evals):
    logged = Logged(ripples)
    result = minimize(logged, [(-20, 20)] * 3, integrality=[1] * 3, max_evals=max_evals)
    assert max_evals - 10 < result.nfev == len(logged.points) <= max_evals
    assert_distinct(logged)
    np.testing.assert_array_equal(result.evaluations.fun, logged.values)
    least = np.minimum.accumulate(logged.values)
    np.testing.assert_array_equal(result.history.fun, least[result.history.nfev - 1])


def test_a_space_with_fewer_points_than_the_budget():
    result = minimize(ripples, [(0, 1)] * 3, integrality=[1] * 3, max_evals=100)
    assert result.nfev == 8


def test_results_still_stack_and_a_jax_function_has_no_table():
    results = [minimize(ripples, max_evals=count) for count in (30, 40)]
    assert list(jax.tree.map(lambda *parts: np.stack(parts), *results).nfev) == [30, 40]
    assert gdsjax.minimize(rosenbrock, BOX, max_evals=3000).evaluations is None


@pytest.mark.parametrize(("solve", "fun"), [(minimize, ripples), (fit, residuals)])
def test_known_points_are_never_called_again(solve, fun):
    logs, result = [Logged(fun) for _ in range(3)], None
    for logged, budget in zip(logs, (200, 40, 40), strict=True):
        before, result = (
            result,
            solve(logged, starts=result and result.evaluations, max_evals=budget),
        )
        assert result.nfev == len(logged.points) == len(result.evaluations.fun) <= budget
        assert before is None or result.fun <= before.fun
    assert_distinct(*logs)


def test_the_users_own_records():
    x = np.array([CENTRE, [0, 0, 0], [9, 0, 0]])
    records, logged = gdsjax.Evaluations(x, [*map(ripples, x[:2]), -99]), Logged(ripples)
    with pytest.warns(gdsjax.GdsjaxWarning, match="1 of 3 known points lie outside"):
        result = minimize(logged, starts=records, max_evals=50)
    assert result.fun == -3
    assert not (np.array(logged.points)[:, None] == x).all(2).any()
    limit = gdsjax.Constraint(np.sum, lower=0, upper=None)
    records = gdsjax.Evaluations(x[:2], records.fun[:2])
    assert minimize(ripples, starts=records, constraints=limit, max_evals=50).x.sum() > -1e-6
    known = gdsjax.Evaluations(TRUTH[None], [np.sum(residuals(TRUTH) ** 2)])
    assert fit(starts=known, max_evals=40).fun == pytest.approx(fit(max_evals=200).fun)


@pytest.mark.parametrize(
    ("x", "fun", "message"),
    [((4, 2), (4,), r"starts\.x has shape"), ((4, 3), (5,), r"starts\.fun has shape")],
)
def test_known_points_of_the_wrong_shape(x, fun, message):
    logged, records = Logged(ripples), gdsjax.Evaluations(np.zeros(x), np.zeros(fun))
    with pytest.raises(ValueError, match=message):
        minimize(logged, starts=records, constraints=gdsjax.Constraint(logged))
    assert not logged.points


def test_a_full_table_keeps_the_best_rows_and_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(ledger, "MOST_ROWS", 50)
    logged, path = Logged(ripples), tmp_path / "run.npz"
    result = minimize(logged, max_evals=200, checkpoint=path)
    table = result.evaluations
    assert len(table.fun) + table.omitted == result.nfev == 200
    assert list(np.sort(table.fun)[:10]) == sorted(logged.values)[:10]
    assert "omitted" in result.message
    longer = minimize(logged, max_evals=300, checkpoint=path)
    assert longer.nfev == 300
    assert set(result.minima.fun[1:3]) & set(longer.minima.fun)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize(
    ("solve", "fun", "options"),
    [
        (minimize, ripples, {"max_evals": 200, "restarts": 3}),
        (minimize, ripples, {"max_evals": 200, "restarts": 1, "method": "adaptive"}),
        (fit, residuals, {"max_evals": 200, "sigma": 0.05}),
    ],
    ids=["quadratic", "adaptive", "fit"],
)
def test_a_broken_run_keeps_its_calls_and_ends_as_a_whole_one(tmp_path, error, solve, fun, options):
    def breaking(x):
        if len(first.points) == 78:
            raise error
        return fun(x)

    first, second, path = Logged(breaking), Logged(fun), tmp_path / "run.npz"
    with pytest.raises(error) as raised:
        solve(first, checkpoint=path, **options)
    np.testing.assert_array_equal(raised.value.result.evaluations.x, first.points[:-1])
    resumed, whole = solve(second, checkpoint=path, **options), solve(fun, **options)
    assert_same((resumed, resumed.evaluations[:2]), (whole, whole.evaluations[:2]))
    checks = 3 if solve is fit else 1  # that it is the same function, and for its residuals' form
    assert len(second.points) <= whole.nfev - 77 + checks


def test_a_killed_run_loses_only_the_call_in_hand(tmp_path):
    code = """
    import sys, time, gdsjax
    from gdsjax._host import driver
    from gdsjax._host.checkpoints import file
    driver.SAVE_SECONDS, file.SAVE_SECONDS = 0.05, 1000

    def slow(x):
        print(flush=True)
        time.sleep(0.1)
        return x @ x

    gdsjax.minimize(gdsjax.blackbox(slow), [(-5, 5)] * 3, max_evals=100, checkpoint=sys.argv[1])
    """
    with start_python(code, tmp_path / "run.npz") as process:
        for _ in range(7):
            process.stdout.readline()
        time.sleep(0.02)
        process.kill()
        begun = 7 + len(process.stdout.readlines())
    with np.load(tmp_path / "run.npz") as saved:
        assert len(saved["evaluations/x"]) >= begun - 1
    logged = Logged(lambda x: x @ x)
    assert minimize(logged, max_evals=100, checkpoint=tmp_path / "run.npz").nfev == 100
    assert len(logged.points) <= 100 - (begun - 1) + 1


def test_a_fit_compiles_nothing():
    compiled = []

    def listen(event, seconds, **_):
        compiled.extend([event] * ("backend_compile" in event))

    fit(max_evals=50)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fit(lambda p: p - np.arange(7), [(-9, 9)] * 7)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def test_descents_that_go_on_are_not_run_again(monkeypatch):
    """Repeated points are free, so this run is given more iterations when it has had its first."""
    loads, load = [], Descents.load
    monkeypatch.setattr(Descents, "load", lambda *given: loads.append(load(*given)))
    bowl = gdsjax.blackbox(lambda x: ((x - 3) ** 2).sum())
    assert gdsjax.minimize(bowl, gdsjax.Integer(0, 9, shape=3), max_evals=200).nfev == 200
    assert len(loads) == 1
