"""Worker processes of our own. joblib's shared ones are left to joblib.

At the start of every run a worker takes over its caller's working directory, environment and import
path, and the variables of the user's own modules and their classes. It imports the code itself.
"""

import atexit
import contextlib
import functools
import inspect
import itertools
import math
import os
import pickle
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from gdsjax._problem.functions.wrappers import Shipped
from gdsjax._types import PyTree, Unchecked, UserFunction

_PIECE_SECONDS = 0.05  # long enough to repay the trip, short enough to stop promptly
_IDLE_SECONDS = 60
_EXECUTOR_WORKERS = 4  # an executor does not say how many it has, and that may change
_THREAD_LIMITS = (
    *(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)
_runs = itertools.count()
_specs: dict[str, Any] = {}  # of the user's modules, as the workers may have imported them
_function: dict[int, Callable[..., PyTree]] = {}  # in a worker: that of its last run

_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_INSTALLED = ("site-packages", "dist-packages")
_NOT_IMPORTED = ("gdsjax", "__main__", "__mp_main__")  # a script's functions bring their globals


class Module(NamedTuple):
    file: str
    variables: dict[tuple[str, str], bytes]  # pickles, by class (or "") and name


class Environment(NamedTuple):
    directory: str | None
    os_environ: dict[str, str]
    path: list[str]
    modules: dict[str, Module]


def worker_count(workers: int | Executor) -> int:
    if isinstance(workers, Executor):
        return _EXECUTOR_WORKERS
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


atexit.register(_pool.cache_clear)  # while loky's own modules are still whole


def _retire_stale_pools() -> None:
    """Let go of the workers once a module has been loaded again, since they hold its old code."""
    specs = {name: module.__spec__ for name, module in _users_modules().items()}
    if any(_specs.get(name, spec) is not spec for name, spec in specs.items()):
        _pool.cache_clear()
    _specs.update(specs)


def pickled(value: PyTree) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value)


def _work(run: int, job: Any, *arguments: PyTree) -> tuple[tuple[PyTree, ...], float] | None:
    """Evaluate a piece, in a worker. None asks for the `job`, which is too large to send always."""
    if run not in _function:
        if job is None:
            return None
        _function.clear()
        _adopt(job[0])
        _function[run] = pickle.loads(job[1])
    started = time.monotonic()
    return _evaluated(_function[run], *arguments), time.monotonic() - started


def _evaluated(function: UserFunction, *arguments: PyTree) -> tuple[PyTree, ...]:
    *found, caught = function(*arguments)
    return *found, [*map(_portable, caught)]


def _ended(running: dict[Future, slice]) -> list[Future]:
    """Wait for some futures. Those that failed come last, so that no other's result is lost."""
    done = wait(running, return_when=FIRST_COMPLETED).done
    return sorted(done, key=lambda future: future.exception() is not None)


def submitted(
    executor: Executor,
    function: UserFunction,
    points: PyTree,
    members: PyTree,
    most: int,
    singly: bool,
    deadline: float,
) -> Iterator[tuple[slice, PyTree]]:
    """Do as `Workers.map` does, on the user's executor. What has not begun in time is cancelled."""
    count, running = len(points.x), dict[Future, slice]()
    size = 1 if singly else min(most, math.ceil(count / _EXECUTOR_WORKERS))
    try:
        for where in (slice(first, first + size) for first in range(0, count, size)):
            call = functools.partial(_evaluated, function, points.part(where), members)
            running[executor.submit(Shipped(call))] = where
        while running:
            for future in _ended(running):
                yield running.pop(future), future.result()
            if time.monotonic() >= deadline:
                running = {f: where for f, where in running.items() if not f.cancel()}
    finally:
        for future in running:
            future.cancel()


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
    def _job(self) -> tuple[Environment, bytes]:
        _retire_stale_pools()
        present = _environment()
        present.os_environ.update(_thread_limits(self._count))
        return present, self._function

    def map(
        self, points: PyTree, members: PyTree, most: int, timed: bool, deadline: float
    ) -> Iterator[tuple[slice, PyTree]]:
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
                for future in _ended(running):
                    if (done := future.result()) is None:
                        submit(running.pop(future), job)
                        continue
                    found, seconds = done
                    self._seconds = max(seconds / len(found[0]), sys.float_info.epsilon)
                    yield running.pop(future), found
                if time.monotonic() >= deadline:
                    first = count
        except BaseException:
            _pool.cache_clear()
            pool.shutdown(wait=False, kill_workers=True)
            raise


def is_users_file(file: str) -> bool:
    """Return whether this is source code that is neither Python's nor an installed package's."""
    return not (file.startswith(_STANDARD_LIBRARY) or any(part in file for part in _INSTALLED))


def is_users_module(module: ModuleType) -> bool:
    file = inspect.getattr_static(module, "__file__", None)  # it sets off no lazy import
    return isinstance(file, str) and file.endswith(".py") and is_users_file(file)


def _users_modules() -> dict[str, ModuleType]:
    """List the user's modules, which a worker would import for itself."""
    return {
        name: module
        for name, module in list(sys.modules.items())
        if is_users_module(module) and name.partition(".")[0] not in _NOT_IMPORTED
    }


def _environment() -> Environment:
    """Return the environment of this process."""
    modules = {
        name: Module(str(module.__file__), dict(_variables(module)))
        for name, module in _users_modules().items()
    }
    try:
        directory = str(Path.cwd())
    except FileNotFoundError:
        directory = None
    return Environment(directory, dict(os.environ), list(sys.path), modules)


def _variables(module: ModuleType) -> Iterator[tuple[tuple[str, str], bytes]]:
    """Pickle a module's variables.

    What cannot be pickled, such as a lock, is left to the worker's own import.
    """
    import cloudpickle

    values = {("", name): value for name, value in vars(module).items()}
    for (_, owner), kind in list(values.items()):
        if issubclass(type(kind), type) and kind.__module__ == module.__name__:
            values |= {(owner, n): v for n, v in vars(kind).items() if not hasattr(v, "__get__")}
    for (owner, name), value in values.items():
        if name.isidentifier() and not name.startswith("__"):
            with contextlib.suppress(Exception):
                yield (owner, name), cloudpickle.dumps(value)


def _adopt(callers: Environment) -> None:
    """Take over the caller's environment in a worker, also for modules that it imports later."""
    if callers.directory is not None:
        os.chdir(callers.directory)
    os.environ.clear()
    os.environ.update(callers.os_environ)
    sys.path[:] = callers.path
    _Importer.modules = callers.modules
    if _Importer not in sys.meta_path:
        sys.meta_path.insert(0, _Importer)
    for name in [name for name in callers.modules if name in sys.modules]:
        _update(sys.modules[name], callers.modules[name])


def _update(module: ModuleType, callers: Module) -> None:
    """Set the variables that differ. The others keep their identity, which a sentinel needs."""
    own = dict(_variables(module))
    for (owner, name), value in callers.variables.items():
        if own.get((owner, name)) != value:
            with contextlib.suppress(Exception):
                setattr(getattr(module, owner) if owner else module, name, pickle.loads(value))


class _Importer(SourceFileLoader):
    """Imports a user's module from the caller's file, and then sets its variables."""

    modules: Any = None

    @classmethod
    def find_spec(cls, name: str, *_: Unchecked, **__: Unchecked) -> ModuleSpec | None:
        if name not in cls.modules:
            return None
        file = cls.modules[name].file
        return spec_from_file_location(name, file, loader=cls(name, file))

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _update(module, self.modules[self.name])
