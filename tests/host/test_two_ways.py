"""The function is compiled into the loop, or called out to from it. The call alone chooses."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import gdsjax
from gdsjax._cache import Cache
from gdsjax._front import call
from gdsjax._host import steps
from gdsjax._host.engines import Outside
from tests.support import BOX, assert_same, bowl, output_of, rastrigin, start_python

WAYS = {
    "calling out": {"max_evals": 4000},
    "compiled in": {"method": "gds", "restarts": 150, "max_evals": 10**6},
}
pytestmark = pytest.mark.usefixtures("usual_engine")
both_ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@pytest.mark.parametrize(
    ("options", "engine"),
    [
        ({}, "Outside"),
        ({"max_time": 60}, "Outside"),
        ({"max_evals": 10**5}, "Outside"),
        ({"max_evals": 10**8}, "Inside"),
        ({"restarts": 256, "max_evals": 10**6}, "Inside"),
        ({"method": "gds"}, "Inside"),
        ({"method": "gradient"}, "Inside"),
        ({"method": "gradient", "max_evals": 900}, "Outside"),
        ({"method": "gradient", "max_evals": 15_000}, "Inside"),
    ],
)
def test_the_way_follows_from_the_call(options, engine, monkeypatch):
    def named(portfolio, monitors, make_engine, saved):
        raise LookupError(type(make_engine(portfolio.posed)).__name__)

    monkeypatch.setattr(call, "drive", named)
    monkeypatch.setattr("gdsjax._host.steps.Steps.prepare", lambda *_, **__: None)
    with pytest.raises(LookupError, match=engine):
        gdsjax.minimize(bowl, BOX, **options)


@pytest.mark.oldest
def test_the_loop_calls_out_and_that_changes_no_bit(monkeypatch):
    threads, evaluate = [], Outside._evaluate

    def noted(*arguments):
        threads.append(threading.get_ident())
        return evaluate(*arguments)

    monkeypatch.setattr(Outside, "_evaluate", noted)
    inside = gdsjax.minimize(rastrigin, BOX, max_evals=4000)
    assert set(threads) <= {threading.get_ident()}
    assert len(threads) > inside.nit / 2 or jax.__version_info__ < (0, 12)
    monkeypatch.setattr(Outside, "_evaluate", lambda *_: 1 / 0)
    assert_same(gdsjax.minimize(rastrigin, BOX, max_evals=4000), inside)


@both_ways
def test_several_threads(way):
    def solve(key):
        return gdsjax.minimize(rastrigin, BOX, key=key, **way)

    alone = [*map(solve, range(4))]
    with ThreadPoolExecutor(4) as threads:
        assert_same([*threads.map(solve, range(4))], alone)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity")
def test_one_core_with_arrays_that_xla_hands_to_its_pool():
    code = """
    import os
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    import jax.numpy as jnp, numpy as np, gdsjax
    matrix = np.eye(300, 60, dtype=np.float32)
    fun = lambda x: jnp.sum(jnp.sort(matrix @ x) ** 2) + jnp.sum(jnp.tanh(matrix @ x**2))
    print(gdsjax.minimize(fun, [(-1, 2)] * 60, method="gds", restarts=32, max_evals=38_400).nit)
    """
    assert output_of(start_python(code)) == "20\n"


@pytest.mark.parametrize("way", [{"restarts": 4}, {"method": "gds", "restarts": 150}], ids=WAYS)
def test_ctrl_c_and_max_time(way, monkeypatch):
    monkeypatch.setattr("gdsjax._host.engines.is_long", lambda *_: "method" in way)
    options = way | {"max_evals": 2**50}
    gdsjax.minimize(rastrigin, BOX, callback=lambda result: True, **options)
    assert gdsjax.minimize(rastrigin, BOX, max_time=0.2, **options).status == gdsjax.Status.MAX_TIME

    def soon(result):
        if result.nit == 16:
            threading.Timer(0.003, signal.raise_signal, [signal.SIGINT]).start()

    for _ in range(5):  # it may fall in XLA, in the callback or between them
        with pytest.raises(gdsjax.Interrupted) as stop:
            gdsjax.minimize(rastrigin, BOX, callback=soon, max_time=60, **options)
        np.testing.assert_allclose(stop.value.result.fun, rastrigin(stop.value.result.x), atol=1e-4)


def test_an_exception_keeps_its_traceback():
    def refuses(x):
        raise ZeroDivisionError("mine")

    def fun(x):
        return jax.pure_callback(refuses, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(?s)in refuses.*mine"):
        gdsjax.minimize(fun, BOX, max_evals=4000)
    with pytest.raises(ZeroDivisionError) as raised:
        gdsjax.minimize(gdsjax.blackbox(refuses), BOX, max_evals=4000)
    assert raised.traceback[-1].name == "refuses"


def test_an_easy_plain_call_compiles_no_other_turn(monkeypatch, x64):
    engines, make = [], call.make_engine

    def noted(*given, **named):
        engines.append(make(*given, **named))
        return engines[-1]

    monkeypatch.setattr(call, "make_engine", noted)
    monkeypatch.setattr(steps, "_known", Cache(1))
    gdsjax.minimize(bowl, BOX[:1] * 10, (np.ones(10),))
    assert {engine.task.plan.census for engine in engines} == {True}
    assert set(engines[0].steps._programs) == {"init", "poll"}
