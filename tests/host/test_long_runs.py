"""Callbacks, time limits, the progress bar and Ctrl-C."""

import signal
import time

import numpy as np
import pytest

import gdsjax
from gdsjax import Status
from gdsjax._search.clock import LAP, Clock
from tests.support import BOX, Logged, output_of, rastrigin, start_python


def run(**arguments):
    return gdsjax.minimize(rastrigin, BOX, **{"restarts": 8, "max_evals": 50_000} | arguments)


def raises_stop(result):
    raise StopIteration


@pytest.mark.parametrize("callback", [lambda result: True, raises_stop])
def test_a_callback_stops_the_run(callback):
    result = run(callback=callback)
    assert result.status == Status.CALLBACK
    assert result.nfev < 5000


def test_a_callback_sees_the_run_advance():
    seen = []
    result = run(callback=seen.append)
    assert len(seen) > 10
    assert (np.diff([r.nfev for r in seen]) > 0).all()
    assert (seen[0].status, seen[-1].fun) == (Status.RUNNING, result.fun)


def test_max_time_ends_a_run_that_has_no_other_end():
    assert run(max_evals=2**60, max_time=0.3).status == Status.MAX_TIME


@pytest.mark.parametrize("wrap", [lambda fun: fun, gdsjax.noisy])
def test_max_time_is_checked_after_every_call_of_a_blackbox(wrap):
    logged = Logged(lambda x, *key: time.sleep(0.1) or x.sum())
    result = gdsjax.minimize(
        wrap(gdsjax.blackbox(logged)), BOX, method="gds", restarts=1, max_time=0.1
    )
    assert (result.status, result.nit, result.nfev) == (Status.MAX_TIME, 1, 1)
    assert [result.fun] == logged.values


def test_max_time_with_workers():
    slow = gdsjax.blackbox(lambda x: time.sleep(0.1) or x.sum(), workers=2)
    result = gdsjax.minimize(slow, BOX, restarts=4, max_time=0.1)
    assert (result.status, result.fun) == (Status.MAX_TIME, result.x.sum())
    assert 2 <= result.nfev <= 3


def test_ctrl_c_keeps_the_best_of_an_unfinished_batch():
    def dips_and_stops(x):
        if len(logged.points) == 90:
            raise KeyboardInterrupt
        return -1.0 if len(logged.points) == 85 else np.sum(x**2)

    logged, options = Logged(dips_and_stops), {"restarts": 4, "max_evals": 800}
    with pytest.raises(gdsjax.Interrupted) as stop:
        gdsjax.minimize(gdsjax.blackbox(logged), BOX, **options)
    assert (stop.value.result.fun, stop.value.result.nfev) == (-1, 89)
    np.testing.assert_array_equal(stop.value.result.x, logged.points[84])


@pytest.mark.parametrize("returned", [lambda r: r.fun, lambda r: r.nfev, lambda r: [True], id])
def test_only_a_boolean_stops_the_run(returned):
    assert run(callback=returned).status == Status.MAX_EVALS
    assert run(callback=lambda result: result.fun < np.inf).status == Status.CALLBACK


def test_a_stream_with_no_isatty(monkeypatch):
    monkeypatch.setattr("sys.stderr", object())
    assert run().success


def test_progress_is_silent_in_a_pipe_unless_asked(capsys, monkeypatch):
    monkeypatch.setattr("gdsjax._host.progress.AUTOMATIC_DELAY", 0.0)
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    bar = capsys.readouterr().err
    assert all(part in bar for part in ("50.0k", "evals/s", "best"))


def test_ctrl_c_saves_and_keeps_the_best(tmp_path):
    child = start_python(
        """
        import sys, gdsjax
        from tests.support import BOX, rastrigin
        gdsjax._host.engines.is_long = lambda *_: False
        try:
            gdsjax.minimize(rastrigin, BOX, restarts=8, max_evals=2**60, checkpoint=sys.argv[1],
                            callback=lambda r: r.nit == 16 and print("running", flush=True))
        except KeyboardInterrupt as stop:
            print(stop.result.status.name, stop.result.nit)
        """,
        tmp_path / "run.npz",
    )
    child.stdout.readline()
    time.sleep(0.3)
    child.send_signal(signal.SIGINT)
    status, iterations = output_of(child).split()
    assert status == "INTERRUPTED"
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["found/ticks"].max() == int(iterations) >= 16


@pytest.mark.parametrize("now", [0, LAP - 1, 2 * LAP + 5, 2**40])
@pytest.mark.parametrize("left", [0, 1, 777, LAP, 2**45])
def test_the_clock_counts_past_32_bits(now, left):
    laps = max(now // LAP - 2, 0)
    clock = Clock(np.int32(laps), np.int32(now - laps * LAP)).carried()
    assert clock.counted() == now
    assert clock.until(Clock.of(now + left)) == min(left, LAP)


def test_ctrl_c_before_any_value():
    def interrupts(x):
        raise KeyboardInterrupt

    with pytest.raises(gdsjax.Interrupted) as stop:
        gdsjax.minimize(gdsjax.blackbox(interrupts), BOX, restarts=4)
    assert stop.value.result.status == Status.INTERRUPTED
    assert stop.value.result.message == "The run was interrupted."
