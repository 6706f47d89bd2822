"""Marks that say how an objective is to be called."""

from dataclasses import dataclass
from numbers import Integral

from gdsjax._types import PyTree, Unchecked, UserFunction


@dataclass(frozen=True)
class BlackBox:
    fun: UserFunction
    vectorized: bool = False
    workers: int = 1
    catch: tuple[type[BaseException], ...] = ()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)


@dataclass(frozen=True)
class Noisy:
    fun: UserFunction

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)


def is_blackbox(fun: UserFunction) -> bool:
    return isinstance(fun.fun if isinstance(fun, Noisy) else fun, BlackBox)


def require_callable(name: str, fun: Unchecked) -> None:
    if not callable(fun):
        raise TypeError(f"{name} is {fun!r}: pass the function itself.")


def blackbox(
    fun: UserFunction, vectorized: bool = False, workers: int = 1, catch: Unchecked = ()
) -> UserFunction:
    """Wrap a Python function of NumPy arrays, which JAX cannot trace.

    Args:
        fun: `fun(x, *args)`. It gets an `x` of its own, which it may change, and `args` as
            they are. A plain call searches in float64, unless `x0` is float32.
        vectorized: `fun` takes a `(points, n)` array and returns `points` values.
        workers: Evaluate in this many processes; -1 means one for each core.
        catch: One type of exception, or a tuple, that counts as NaN. If no value is ever finite,
            the last one is raised.
    """
    require_callable("fun", fun)
    if not isinstance(workers, Integral) or (workers < 1 and workers != -1):
        raise ValueError(f"workers is {workers!r}: it must be 1 or more, or -1 for every core.")
    kinds = tuple(catch) if isinstance(catch, tuple | list) else (catch,)
    if not all(isinstance(k, type) and issubclass(k, Exception | SystemExit) for k in kinds):
        raise TypeError(f"catch is {catch!r}: it must be a type of Exception, or a tuple of them.")
    if isinstance(fun, Noisy):
        return Noisy(blackbox(fun.fun, vectorized, workers, kinds))
    return BlackBox(
        fun.fun if isinstance(fun, BlackBox) else fun, bool(vectorized), int(workers), kinds
    )


def noisy(fun: UserFunction) -> UserFunction:
    """Wrap `fun(x, key, *args)`, which draws its noise from `key`, to minimise its mean.

    A `blackbox` gets the key as two 32-bit words, which `numpy.random.default_rng` accepts.
    """
    require_callable("fun", fun)
    return fun if isinstance(fun, Noisy) else Noisy(fun)
