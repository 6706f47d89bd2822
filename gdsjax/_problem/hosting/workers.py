"""Worker processes of our own. joblib's shared ones are left to joblib."""

import contextlib
import functools
import inspect
import math
import os
import pickle
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from types import ModuleType
from typing import Any

_PIECE_SECONDS = 0.05  # long enough to repay the trip, short enough to stop promptly
_IDLE_SECONDS = 60
_THREAD_LIMITS = (
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)


def worker_count(workers: int) -> int:
    if workers != -1:
        return workers
    from joblib import cpu_count

    return cpu_count()


@functools.cache
def _pool(workers: int) -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    threads = str(max(worker_count(-1) // workers, 1))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    return ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env=limits)


def _users_module(fun: Any) -> ModuleType | None:
    """The module that defines `fun`, unless it is an installed one."""
    while isinstance(fun, functools.partial):
        fun = fun.args[0] if fun.args and callable(fun.args[0]) else fun.func
    module = inspect.getmodule(fun)
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    file = getattr(module, "__file__", None)
    known = module is not None and sys.modules.get(module.__name__) is module
    return module if known and file and not file.startswith(installed) else None


def pickled(value: Any, funs: Sequence[Any] = ()) -> bytes:
    """With the globals that `funs` read as they are now: a worker's own import would be stale."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = {m for m in map(_users_module, funs) if m and m.__name__ not in registered}
    with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(value)
    return cloudpickle.dumps(value)  # a global may be something that only an import can make


@functools.lru_cache(maxsize=1)
def _unpickled(job: bytes, run: float) -> Callable[..., Any]:
    return pickle.loads(job)


def _work(job: bytes, run: float, *arguments: Any) -> tuple[Any, list[BaseException], float]:
    function, started = _unpickled(job, run), time.monotonic()
    values, caught = function(*arguments)
    return values, [_portable(error) for error in caught], time.monotonic() - started


def _portable(error: BaseException) -> BaseException:
    """An exception that cannot be rebuilt would break the pool."""
    try:
        pickle.loads(pickled(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


class Workers:
    """Calls `function(points.part(...), members)` in other processes."""

    def __init__(self, count: int, function: Callable[..., Any], funs: Sequence[Any]) -> None:
        self._count = count
        try:
            self._job = (pickled(function, funs), time.monotonic())
        except Exception as error:
            raise pickle.PicklingError(
                f"workers={count} needs to pickle the function and its args, which failed: "
                f"{error}. Make that object inside the function, or use workers=1."
            ) from error
        self._seconds = math.inf  # for one point

    def map(
        self, points: Any, members: Any, most: int, timed: bool, deadline: float
    ) -> Iterator[tuple[slice, Any, list[BaseException]]]:
        """Pieces of at most `most` points as they end. `timed` ones are kept short."""
        pool, count, first = _pool(self._count), len(points.x), 0
        most = min(most, math.ceil(count / self._count))
        running: dict[Any, slice] = {}
        try:
            while first < count or running:
                while first < count and len(running) < self._count:
                    affordable = max(int(_PIECE_SECONDS / self._seconds), 1) if timed else most
                    where = slice(first, min(first + min(affordable, most), count))
                    running[pool.submit(_work, *self._job, points.part(where), members)] = where
                    first = where.stop
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    values, caught, seconds = future.result()
                    self._seconds = max(seconds / len(values), sys.float_info.epsilon)
                    yield running.pop(future), values, caught
                if time.monotonic() >= deadline:
                    first = count
        except BaseException:
            _pool.cache_clear()
            pool.shutdown(wait=False, kill_workers=True)
            raise
