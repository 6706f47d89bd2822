"""An exception that is not ours reaches the caller as itself, and takes no result with it."""

import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax import Status
from tests.support import BOX, Logged, bowl, output_of, rastrigin, start_python

QUICK = {"method": "gds", "restarts": 1, "max_evals": 600}
ENDLESS = {"method": "gds", "restarts": 1, "max_evals": 10**12}


@pytest.fixture
def alarm():
    """Sets a handler that raises this after so much of the process's time."""

    def set_off(error, seconds):
        def handler(*_):
            raise error

        signal.signal(signal.SIGVTALRM, handler)
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
        return handler

    yield set_off
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, signal.SIG_DFL)


@pytest.mark.parametrize("kind", [TimeoutError, SystemExit])
@pytest.mark.parametrize("fun", [rastrigin, gdsjax.blackbox(np.sum)], ids=["jax", "black box"])
def test_what_a_signals_handler_raises(alarm, kind, fun):
    gdsjax.minimize(fun, BOX, **QUICK)
    for step in range(8):
        handler = alarm(error := kind("mine"), 0.05 + 0.007 * step)
        with pytest.raises(kind) as caught:
            gdsjax.minimize(fun, BOX, max_time=20, **ENDLESS)
        assert caught.value is error
        assert signal.getsignal(signal.SIGVTALRM) is handler


def test_a_black_box_may_catch_its_own_alarm(alarm):
    def patient(x):
        try:
            signal.raise_signal(signal.SIGVTALRM)
        except TimeoutError:
            return x @ x

    alarm(TimeoutError(), 0)
    assert gdsjax.minimize(gdsjax.blackbox(patient), BOX, **QUICK).fun < 1


@pytest.mark.parametrize("solve", [gdsjax.minimize, gdsjax.least_squares])
def test_stop_iteration_in_a_black_box(solve):
    values = iter(range(50))
    with pytest.raises(StopIteration):
        solve(gdsjax.blackbox(lambda x: float(next(values))), BOX, **QUICK)


def line(p):
    return p[0] + p[1] * np.arange(6) + p[2] * np.arange(6) ** 2 - np.cos(np.arange(6))


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("last", [0, 1, 5])
def test_the_last_calls_of_a_fit_lose_no_result(kind, last):
    def fit(fun):
        return gdsjax.least_squares(gdsjax.blackbox(fun), BOX, has_aux=True, **QUICK)

    def fragile(p):
        if len(logged.values) == whole.nfev - last - 1:
            raise kind
        return line(p), 0

    whole = fit(lambda p: (line(p), 0))
    with pytest.raises(kind) as caught:
        fit(logged := Logged(fragile))
    assert caught.value.result.fun == whole.fun
    assert isinstance(caught.value, gdsjax.Interrupted) == (kind is KeyboardInterrupt)


def test_ctrl_c_in_a_callback_of_jaxs():
    def fragile(x):
        if len(logged.values) == 200:
            raise KeyboardInterrupt
        return np.sum(x**2)

    logged, like = Logged(fragile), jax.ShapeDtypeStruct((), np.float32)
    with pytest.raises(gdsjax.Interrupted) as stop:
        gdsjax.minimize(lambda x: jax.pure_callback(logged, like, x), BOX, **QUICK)
    assert stop.value.result.status == Status.INTERRUPTED
    assert stop.value.result.fun in logged.values


def test_the_errors_of_a_black_box_obey_max_time(monkeypatch):
    now = [time.monotonic()]

    def slow(p):
        now[0] += 1
        return line(p)

    logged = Logged(slow)
    gdsjax.least_squares(gdsjax.blackbox(line), BOX, **QUICK)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    fit = gdsjax.least_squares(gdsjax.blackbox(logged), BOX, max_time=10, **ENDLESS)
    assert fit.nfev == len(logged.values) <= 13
    assert np.isnan(fit.stderr).all()
    assert "max_time was up" in fit.message
    np.testing.assert_array_equal(fit.residuals, line(fit.x))


def test_aux_of_a_function_that_indexes_a_numpy_argument():
    def fun(x, table):
        return bowl(x), table.at[0].set(9.0)[jnp.argmax(x)]

    assert gdsjax.minimize(fun, BOX, (np.ones(3, np.float32),), has_aux=True, **QUICK).aux == 9


@pytest.mark.parametrize("wrap", [lambda fun: fun, gdsjax.blackbox])
def test_aux_is_not_taken_where_fun_is_forbidden(wrap):
    from scipy.optimize import NonlinearConstraint

    def fun(x):
        assert isinstance(x, jax.core.Tracer)
        return bowl(x), 1

    never = NonlinearConstraint(lambda x: x[0], 9, 10, keep_feasible=True)
    result = gdsjax.minimize(wrap(fun), BOX, constraints=never, has_aux=True, **QUICK)
    assert (result.success, result.aux) == (False, None)


def test_a_script_with_workers_ends_quietly():
    child = start_python(
        """
        import gdsjax, numpy as np
        box = gdsjax.blackbox(np.sum, workers=2)
        gdsjax.minimize(box, [(-5, 5)] * 3, method="gds", restarts=1, max_evals=30)
        """
    )
    assert child.communicate()[1] == ""
    assert child.returncode == 0


def test_too_many_variables_are_refused_under_a_cap_on_memory():
    code = """
    import resource, gdsjax, jax.numpy as jnp, pytest
    jnp.zeros(1).block_until_ready()
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
    for kind in (gdsjax.Real, gdsjax.Integer):
        with pytest.raises(ValueError, match="the limit is 1,000,000"):
            gdsjax.minimize(jnp.sum, kind(0, 1, shape=10**8))
    """
    output_of(start_python(code))
