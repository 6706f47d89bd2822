"""Worker processes of our own. joblib's shared ones are left to joblib."""

import functools
import itertools
import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any

from gdsjax._problem.black_boxes import environment
from gdsjax._types import PyTree, UserFunction

_PIECE_SECONDS = 0.05  # long enough to repay the trip, short enough to stop promptly
_IDLE_SECONDS = 60
_THREAD_LIMITS = (
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)
_runs = itertools.count()
_specs: dict[str, Any] = {}  # of the user's modules, as the workers may have imported them
_function: dict[int, Callable[..., PyTree]] = {}  # in a worker: that of its last run


def worker_count(workers: int) -> int:
    if workers != -1:
        return workers
    from joblib import cpu_count

    return cpu_count()


def _thread_limits(workers: int) -> dict[str, str]:
    threads = str(max(worker_count(-1) // workers, 1))
    return {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}


@functools.cache
def _pool(workers: int) -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    return ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env=_thread_limits(workers))


def _retire_stale_pools() -> None:
    """Let go of the workers once a module has been loaded again, since they hold its old code."""
    specs = {name: module.__spec__ for name, module in environment.users_modules().items()}
    if any(_specs.get(name, spec) is not spec for name, spec in specs.items()):
        _pool.cache_clear()
    _specs.update(specs)


def pickled(value: PyTree) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value)


def _work(
    run: int, job: Any, *arguments: PyTree
) -> tuple[PyTree, list[BaseException], float] | None:
    """Evaluate a piece, in a worker. None asks for the `job`, which is too large to send always."""
    if run not in _function:
        if job is None:
            return None
        _function.clear()
        environment.adopt(job[0])
        _function[run] = pickle.loads(job[1])
    started = time.monotonic()
    values, caught = _function[run](*arguments)
    return values, [_portable(error) for error in caught], time.monotonic() - started


def _portable(error: BaseException) -> BaseException:
    """Return an exception that can be sent between processes.

    An exception that cannot be rebuilt would break the pool.
    """
    try:
        pickle.loads(pickled(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


class Workers:
    """Calls `function(points.part(...), members)` in other processes."""

    def __init__(self, count: int, function: UserFunction) -> None:
        self._count, self._run = count, next(_runs)
        try:
            self._function = pickled(function)
        except Exception as error:
            raise pickle.PicklingError(
                f"workers={count} needs to pickle the function and its args, which failed: "
                f"{error}. Make that object inside the function, or use workers=1."
            ) from error
        self._seconds = math.inf  # for one point

    @functools.cached_property
    def _job(self) -> tuple[environment.Environment, bytes]:
        _retire_stale_pools()
        present = environment.present()
        present.os_environ.update(_thread_limits(self._count))
        return present, self._function

    def map(
        self, points: PyTree, members: PyTree, most: int, timed: bool, deadline: float
    ) -> Iterator[tuple[slice, PyTree, list[BaseException]]]:
        """Yield pieces of at most `most` points as they end. `timed` ones are kept short."""
        job = self._job
        pool, count, first = _pool(self._count), len(points.x), 0
        most = min(most, math.ceil(count / self._count))
        running: dict[Any, slice] = {}

        def submit(where: slice, job: Any = None) -> None:
            running[pool.submit(_work, self._run, job, points.part(where), members)] = where

        try:
            while first < count or running:
                while first < count and len(running) < self._count:
                    affordable = max(int(_PIECE_SECONDS / self._seconds), 1) if timed else most
                    where = slice(first, min(first + min(affordable, most), count))
                    submit(where)
                    first = where.stop
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    if (done := future.result()) is None:
                        submit(running.pop(future), job)
                        continue
                    values, caught, seconds = done
                    self._seconds = max(seconds / len(values), sys.float_info.epsilon)
                    yield running.pop(future), values, caught
                if time.monotonic() >= deadline:
                    first = count
        except BaseException:
            _pool.cache_clear()
            pool.shutdown(wait=False, kill_workers=True)
            raise
