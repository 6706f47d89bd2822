"""How the user's functions are to be called, and what they may return."""

import functools
import math
import pickle
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from gdsjax._types import Array, PyTree, Unchecked, UserFunction

SEVERAL = "For two or three objectives, use gdsjax.pareto."


@dataclass(frozen=True, eq=False)
class Shipped:
    """A call for an executor. If that has processes, it gets lambdas and closures too."""

    call: UserFunction

    def __call__(self) -> PyTree:
        return self.call()

    def __reduce__(self) -> tuple[UserFunction, tuple[bytes]]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.call),)


@dataclass(frozen=True)
class BlackBox:
    fun: UserFunction
    vectorized: bool = False
    workers: int | Executor = 1
    catch: tuple[type[BaseException], ...] = ()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)

    def call_once(self, *args: PyTree) -> PyTree:
        """Call it outside a batch. It may only be able to run on an executor's machines."""
        if isinstance(self.workers, int):
            return self.fun(*args)
        return self.workers.submit(Shipped(functools.partial(self.fun, *args))).result()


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
    fun: UserFunction, vectorized: bool = False, workers: int | Executor = 1, catch: Unchecked = ()
) -> UserFunction:
    """Wrap a Python function of NumPy arrays, which JAX cannot trace.

    Args:
        fun: `fun(x, *args)`. It gets an `x` of its own, which it may change, and `args` as
            they are. A plain call searches in float64, unless `x0` is float32.
        vectorized: `fun` takes a `(points, n)` array and returns `points` values.
        workers: Evaluate in this many processes; -1 means one for each core. Or any
            `concurrent.futures.Executor`, which is never shut down. It gets `restarts` points at
            once, or 4.
        catch: One type of exception, or a tuple, that counts as NaN. If no value is ever finite,
            the last one is raised.
    """
    require_callable("fun", fun)
    if isinstance(workers, Integral) and (int(workers) >= 1 or workers == -1):
        workers = int(workers)
    elif not isinstance(workers, Executor):
        raise ValueError(
            f"workers is {workers!r}: it must be 1 or more, -1 for every core, or a "
            "concurrent.futures.Executor, such as Dask's client.get_executor()."
        )
    kinds = tuple(catch) if isinstance(catch, tuple | list) else (catch,)
    if not all(isinstance(k, type) and issubclass(k, Exception | SystemExit) for k in kinds):
        raise TypeError(f"catch is {catch!r}: it must be a type of Exception, or a tuple of them.")
    if isinstance(fun, Noisy):
        return Noisy(blackbox(fun.fun, vectorized, workers, kinds))
    return BlackBox(fun.fun if isinstance(fun, BlackBox) else fun, bool(vectorized), workers, kinds)


def noisy(fun: UserFunction) -> UserFunction:
    """Wrap `fun(x, key, *args)`, which draws its noise from `key`, to minimise its mean.

    A `blackbox` gets the key as two 32-bit words, which `numpy.random.default_rng` accepts.
    """
    require_callable("fun", fun)
    return fun if isinstance(fun, Noisy) else Noisy(fun)


def as_values(name: str, value: Unchecked, xp: ModuleType, dtype: DTypeLike, scalar: bool) -> Array:
    """Check a function's value, and return it as a scalar, or a constraint's as a vector."""
    if value is None or isinstance(value, dict | str) or (scalar and isinstance(value, tuple)):
        wanted = "one number" if scalar else "numbers"
        pair = f" For (value, aux), pass has_aux=True. {SEVERAL}" * isinstance(value, tuple)
        raise TypeError(f"{name} returned {_kind(value)}: it must return {wanted}.{pair}")
    if not scalar and isinstance(value, list | tuple) and value:
        return xp.concatenate([as_values(name, part, xp, dtype, scalar) for part in value])
    if isinstance(value, np.ma.MaskedArray):  # where it is masked, it has no value
        value = np.ma.filled(value.astype(np.result_type(value, dtype)), np.nan)
    array = xp.asarray(value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} returned a complex value: return its abs() or its real part.")
    if scalar and array.size != 1:
        raise ValueError(
            f"{name} returned shape {array.shape}: it must return one number. "
            "For residuals, use gdsjax.least_squares." + f" {SEVERAL}" * (array.size <= 3)
        )
    return array.astype(dtype).reshape(() if scalar else -1)


def shape_of(value: Unchecked) -> tuple[int, ...]:
    """Return the shape of a value that `as_values` has accepted.

    Parts of unequal shapes count as one vector.
    """
    if not isinstance(value, list | tuple):
        return np.shape(value)
    shapes = [*map(shape_of, value)]
    if len(set(shapes)) == 1:
        return (len(shapes), *shapes[0])
    return (sum(map(math.prod, shapes)),)


def is_boolean(value: Unchecked) -> bool:
    """Return whether `value`, or any part of it, is True or False."""
    if isinstance(value, list | tuple):
        return any(map(is_boolean, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def _kind(value: Unchecked) -> str:
    return "None" if value is None else f"a {type(value).__name__}"
