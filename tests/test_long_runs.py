"""Callbacks, time limits, the progress bar and Ctrl-C."""

import signal
import time

import numpy as np
import pytest

import gdsjax
from gdsjax import Status
from gdsjax._search.clock import LAP, Clock
from tests.support import BOX, output_of, rastrigin, start_python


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


def test_max_time_is_checked_after_every_batch_of_a_blackbox():
    slow = gdsjax.blackbox(lambda x: time.sleep(0.05) or x.sum())
    result = gdsjax.minimize(slow, BOX, method="gds", restarts=1, max_time=0.1)
    assert (result.status, result.nit) == (Status.MAX_TIME, 1)


def test_progress_is_silent_in_a_pipe_unless_asked(capsys):
    run(max_evals=2**60, max_time=2.2)
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    bar = capsys.readouterr().err
    assert all(part in bar for part in ("50.0k", "evals/s", "best"))


def test_ctrl_c_saves_and_keeps_the_best(tmp_path):
    child = start_python(
        """
        import sys, gdsjax
        from tests.support import BOX, rastrigin
        try:
            gdsjax.minimize(rastrigin, BOX, restarts=64, max_evals=2**60, checkpoint=sys.argv[1],
                            callback=lambda r: r.nit == 16 and print("running", flush=True))
        except KeyboardInterrupt as stop:
            print(stop.result.status.name, stop.result.nit)
        """,
        tmp_path / "run.npz",
    )
    child.stdout.readline()
    time.sleep(0.3)
    child.send_signal(signal.SIGINT)
    status, ticks = output_of(child).split()
    assert status == "INTERRUPTED"
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["state/clock/tick"].max() == int(ticks) >= 16


@pytest.mark.parametrize("now", [0, LAP - 1, 2 * LAP + 5, 2**40])
@pytest.mark.parametrize("left", [0, 1, 777, LAP, 2**45])
def test_the_clock_counts_past_32_bits(now, left):
    laps = max(now // LAP - 2, 0)
    clock = Clock(np.int32(laps), np.int32(now - laps * LAP)).carried()
    assert clock.exact() == now
    assert clock.until(Clock.of(now + left)) == min(left, LAP)
