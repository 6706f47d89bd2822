"""Work for several cores. JAX releases the GIL while a program runs."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from gdsjax._host.machine import usable_cores
from gdsjax._jax import thread_settings, with_settings
from gdsjax._types import PyTree


class Threads:
    """A thread for each core, but no more than there are `jobs`. Each has the caller's settings."""

    def __init__(self, jobs: int) -> None:
        count = min(jobs, usable_cores()) if jobs > 1 else 1
        settings = thread_settings() if count > 1 else None
        self._count, self._settings = 1 if settings is None else count, settings or []
        self._pool = ThreadPoolExecutor(self._count - 1) if self._count > 1 else None

    def map(self, function: Callable[[PyTree], PyTree], items: Sequence[PyTree]) -> list[PyTree]:
        """Apply `function` to the items, each in the next free thread.

        The calling thread works too, since to sleep is slow.
        """
        if self._pool is None:
            return [*map(function, items)]
        waiting, results = list(enumerate(items))[::-1], [None] * len(items)

        def work() -> None:
            with with_settings(self._settings):
                while True:
                    try:
                        at, item = waiting.pop()
                    except IndexError:
                        return
                    results[at] = function(item)

        others = [self._pool.submit(work) for _ in range(self._count - 1)]
        try:
            work()
        finally:
            waiting.clear()
        for other in others:
            other.result()
        return results

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
