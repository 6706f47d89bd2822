"""Work for several cores. JAX releases the GIL while a program runs."""

import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait

from gdsjax._jax import thread_settings
from gdsjax._types import PyTree


class Threads:
    """`count` threads with the caller's settings. The caller's is one, since to sleep is slow."""

    def __init__(self, count: int) -> None:
        self.count = count
        if count > 1:
            self._pool, self._settings = ThreadPoolExecutor(count - 1), thread_settings()

    def map(
        self, function: Callable[[PyTree], PyTree], items: Iterable[PyTree], compiles: bool = False
    ) -> list[PyTree]:
        """Apply `function` to the items, each in the next free thread. Work in hand is finished.

        If it `compiles`, the first item goes alone, since others would compile the same again.
        """
        if self.count == 1:
            return [*map(function, items)]
        waiting, lock, failed = enumerate(items), threading.Lock(), threading.Event()
        results = {at: function(item) for at, item in itertools.islice(waiting, compiles)}

        def take() -> tuple[int, PyTree] | None:
            with lock:
                return None if failed.is_set() else next(waiting, None)

        def work() -> None:
            try:
                for at, item in iter(take, None):
                    results[at] = function(item)
            except BaseException:
                failed.set()
                raise

        def help_out() -> None:
            with self._settings() as has_settings:
                if has_settings:
                    work()

        helpers = [self._pool.submit(help_out) for _ in range(self.count - 1)]
        try:
            work()
        finally:
            wait(helpers)
        for helper in helpers:
            helper.result()
        return [results[at] for at in sorted(results)]

    def close(self) -> None:
        if self.count > 1:
            self._pool.shutdown(wait=False)
