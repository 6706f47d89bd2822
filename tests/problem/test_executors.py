"""`blackbox(fun, workers=executor)`, with threads, processes and a Dask cluster on this machine."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import gdsjax
from tests.problem.test_costly import BOUNDS, residuals, ripples
from tests.support import BOX, Logged, assert_same, output_of, start_python


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


def run(fun, workers, catch=(), **options):
    box = gdsjax.blackbox(fun, workers=workers, catch=catch)
    return gdsjax.minimize(box, BOX, **{"max_evals": 120} | options)


@pytest.mark.parametrize("options", [{}, {"method": "adaptive", "max_evals": 400}])
def test_threads_give_the_result_of_one_worker(threads, options):
    lock = threading.Lock()  # which cannot be pickled

    def locked(x):
        with lock:
            return ripples(x)

    ours, alone = (run(locked, workers, restarts=4, **options) for workers in (threads, 1))
    assert_same((ours, ours.evaluations), (alone, alone.evaluations))
    assert threads.submit(int).result() == 0


def test_restarts_sets_the_points_that_are_out_at_once():
    barrier = threading.Barrier(6, timeout=60)
    with ThreadPoolExecutor(6) as executor:
        assert (
            run(lambda x: barrier.wait() * 0 + x @ x, executor, restarts=6, max_evals=60).nfev == 60
        )


def test_every_call_of_a_fit_is_the_executors(threads):
    def remote(p):
        assert threading.current_thread() is not threading.main_thread()
        return {"curve": residuals(p)}, "aux"

    box = gdsjax.blackbox(remote, workers=threads)
    fit = gdsjax.least_squares(box, BOUNDS, sigma=0.05, has_aux=True, max_evals=300)
    np.testing.assert_array_equal(fit.residuals["curve"], residuals(fit.x))
    assert np.isfinite(fit.stderr).all()


def test_processes_get_a_lambda():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert run(lambda x: x @ x, executor).fun < 1e-8


def test_catch(threads):
    def failing(x):
        return ripples(x) if x[0] > 0 else [][0]

    result = run(failing, threads, catch=IndexError)
    assert (np.isnan(result.evaluations.fun) == (result.evaluations.x[:, 0] <= 0)).all()
    with pytest.raises(IndexError):
        run(lambda x: [][0], threads, catch=IndexError)


@pytest.mark.parametrize("ending", ["an exception", "Ctrl-C", "max_time"])
def test_pending_calls_are_cancelled(ending):
    def slow(x):
        if len(logged.points) == 3 and ending == "an exception":
            raise LookupError("mine")
        if len(logged.points) == 3 and ending == "Ctrl-C":
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)
        return ripples(x)

    logged, options = Logged(slow), {"restarts": 50, "max_evals": 500}
    with ThreadPoolExecutor(1) as executor:
        if ending == "max_time":
            result = run(logged, executor, max_time=1, **options)
            assert result.status == gdsjax.Status.MAX_TIME
        else:
            with pytest.raises(gdsjax.Interrupted if ending == "Ctrl-C" else LookupError) as raised:
                run(logged, executor, **options)
            result = raised.value.result
    assert 1 <= len(result.evaluations.fun) <= len(logged.points) < 10
    assert result.fun == result.evaluations.fun.min()


def test_a_closed_executor_is_refused_before_any_call(threads):
    logged = Logged(ripples)
    threads.shutdown()
    with pytest.raises(ValueError, match=r"takes no work.*open"):
        run(logged, threads, constraints=gdsjax.Constraint(logged))
    assert not logged.points


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    """In a process of its own, since Dask leaves threads and handlers behind."""
    code = """
    import os, pathlib, signal, sys, time
    import numpy as np, gdsjax
    from dask.distributed import Client, LocalCluster

    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    def run(fun, workers, **options):
        box = gdsjax.blackbox(fun, workers=workers)
        return gdsjax.minimize(box, [(-2, 2)] * 2, max_evals=80, restarts=4, **options)

    alone, mark = run(valley, 1), pathlib.Path(sys.argv[1])
    fatal = alone.evaluations.x[41]

    def dying(x):
        if (x == fatal).all() and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return valley(x)

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        result = run(dying, executor)
        np.testing.assert_array_equal(result.evaluations.x, alone.evaluations.x)
        try:
            run(lambda x: {}["mine"], executor)
        except KeyError as error:
            print(mark.exists(), result.fun == alone.fun, error)
    try:
        run(valley, executor)
    except ValueError as error:
        print("takes no work" in str(error))
    """
    process = start_python(code, tmp_path / "killed", DASK_TEMPORARY_DIRECTORY=os.fspath(tmp_path))
    assert output_of(process) == "True True 'mine'\nTrue\n"
