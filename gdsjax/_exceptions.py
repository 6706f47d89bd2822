"""An exception that is not ours reaches the caller as itself."""

import contextlib
import contextvars
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

in_users_code = contextvars.ContextVar("in_users_code", default=False)


class Carried(BaseException):
    """Takes an exception past `except Exception`, and a `StopIteration` past generators."""


def as_itself(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a public function raise what a signal's handler raised, wherever that found it.

    XLA keeps only the text of an exception, and Python drops one that is raised in a finaliser.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        raised: list[BaseException] = []
        try:
            with _noting_signals(raised):
                result = function(*args, **options)
        except Carried as carried:
            raised.append(carried.args[0])
        except Exception:
            if not raised:
                raise
        if raised:
            raise raised[0]
        return result

    return call


@contextlib.contextmanager
def _noting_signals(raised: list[BaseException]) -> Iterator[None]:
    def noting(handler: Any, *details: Any) -> None:
        try:
            handler(*details)
        except (Exception, SystemExit) as error:
            if in_users_code.get():  # which may mean to catch it
                raise
            raised.append(error)
            raise Carried(error) from None

    with contextlib.ExitStack() as stack:
        stack.callback(in_users_code.reset, in_users_code.set(False))
        is_main = threading.current_thread() is threading.main_thread()
        for number in signal.valid_signals() if is_main else ():
            handler = signal.getsignal(number)
            if callable(handler) and handler is not signal.default_int_handler:
                signal.signal(number, functools.partial(noting, handler))
                stack.callback(signal.signal, number, handler)
        yield
