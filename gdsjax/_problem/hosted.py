"""A black box of the user's, evaluated in Python."""

import functools
import math
import threading
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced
from gdsjax._problem.cost import Cost
from gdsjax._problem.layout import Constants, Layout, Skeleton, split
from gdsjax._problem.values import as_values
from gdsjax._problem.wrappers import BlackBox

_CALLBACK_LOCK = threading.RLock()  # JAX may run the callbacks of several devices at once


@dataclass(frozen=True, eq=False)
class _Caller:
    """Evaluates rows of a NumPy array. It is sent to worker processes whole."""

    name: str
    blackbox: BlackBox
    layout: Layout
    skeleton: Skeleton
    scalar: bool

    def __call__(self, rows: np.ndarray, keys: Any, operands: Any) -> np.ndarray:
        constants, arrays = operands
        args = self.skeleton.fill(arrays)
        if self.blackbox.vectorized:
            return self._together(rows, keys, constants, args)
        values = []
        for i, row in enumerate(rows):
            key = () if keys is None else (keys[i].copy(),)
            value = self.blackbox.fun(self.layout.build(row, constants), *key, *args)
            plain = self.scalar and isinstance(value, float)
            values.append(value if plain else self._checked(value, self.scalar))
        return self._checked(np.array(values), False).reshape(len(rows), *self._tail)

    @property
    def _tail(self) -> tuple[int, ...]:
        return () if self.scalar else (-1,)

    def _checked(self, value: Any, scalar: bool) -> np.ndarray:
        with np.errstate(over="ignore"):
            return as_values(self.name, value, np, self.layout.dtype, scalar)

    def _together(self, rows: np.ndarray, keys: Any, constants: Constants, args: Any) -> np.ndarray:
        repeated = constants._replace(passed=[np.stack([a] * len(rows)) for a in constants.passed])
        x = self.layout.build(np.ascontiguousarray(rows), repeated)
        returned = self.blackbox.fun(x, *(() if keys is None else (keys.copy(),)), *args)
        values = self._checked(returned, False)
        if np.shape(returned)[:1] != (len(rows),) or (self.scalar and len(values) != len(rows)):
            raise ValueError(
                f"{self.name} returned shape {np.shape(returned)} for {len(rows)} points: "
                "with vectorized=True it must return one value for each row."
            )
        return values.reshape(len(rows), *self._tail)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HostedFunction:
    operands: Any
    caller: _Caller = field(metadata={"static": True})
    outputs: int = field(metadata={"static": True})
    cost = Cost()

    def __call__(self, points: Any, keys: Any, block: int) -> Any:
        """Values along the last axis, for `points` of shape `(n, count)`."""
        if not is_traced((points, keys, self.operands)):
            return _evaluate(self.caller, block, points, keys, self.operands)
        shape = points.shape[1:] if self.caller.scalar else (self.outputs, points.shape[1])
        return _call_back(
            functools.partial(_evaluate, self.caller, block),
            jax.ShapeDtypeStruct(shape, points.dtype),
            points,
            keys,
            self.operands,
        )


def host(
    name: str,
    blackbox: BlackBox,
    layout: Layout,
    constants: Constants,
    args: tuple[Any, ...],
    *,
    probe: Any = None,
) -> HostedFunction:
    """A constraint is called once at the point `probe`, to learn how many values it has."""
    skeleton, arrays = split(args)
    caller = _Caller(name, blackbox, layout, skeleton, scalar=probe is None)
    operands = (constants, arrays)
    if probe is None:
        return HostedFunction(operands, caller, 1)
    if is_traced((probe, operands)):
        raise TypeError(
            f"{name} is not written in JAX, so its size cannot be found while bounds, x0 or its "
            "args are traced. Write it with jax.numpy."
        )
    return HostedFunction(operands, caller, len(_evaluate(caller, 1, probe, None, operands)))


def _call_back(function: Any, out: jax.ShapeDtypeStruct, *arguments: Any) -> jax.Array:
    """Wide numbers travel as bytes: `jax.enable_x64` does not reach the callback's thread."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    wide = [leaf.dtype if leaf.dtype in (np.float64, np.int64) else None for leaf in leaves]

    def on_host(*sent: Any) -> np.ndarray:
        pairs = zip(sent, wide, strict=True)
        arrays = [a if kind is None else np.array(a).view(kind)[..., 0] for a, kind in pairs]
        with _CALLBACK_LOCK:
            values = function(*jax.tree.unflatten(structure, arrays))
        return np.ascontiguousarray(values)[..., None].view(np.uint8)

    pairs = zip(leaves, wide, strict=True)
    sent = [a if kind is None else lax.bitcast_convert_type(a, np.uint8) for a, kind in pairs]
    as_bytes = jax.ShapeDtypeStruct((*out.shape, out.dtype.itemsize), np.uint8)
    returned = jax.pure_callback(on_host, as_bytes, *sent, vmap_method="sequential")
    return lax.bitcast_convert_type(returned, out.dtype)


def _evaluate(caller: _Caller, block: int, points: Any, keys: Any, operands: Any) -> np.ndarray:
    rows, keys = np.asarray(points).T, None if keys is None else np.asarray(keys).T
    operands = jax.tree.map(_on_host, operands)
    workers = caller.blackbox.workers
    if workers != 1:
        from joblib import cpu_count
        from joblib.externals.loky import get_reusable_executor

        workers = cpu_count() if workers == -1 else workers
    pieces = max(math.ceil(len(rows) / block), workers)
    if pieces == 1:
        return caller(rows, keys, operands).T
    chunks = np.array_split(np.arange(len(rows)), min(pieces, len(rows)))
    tasks = [(rows[chunk], None if keys is None else keys[chunk], operands) for chunk in chunks]
    if workers == 1:
        return np.concatenate([caller(*task) for task in tasks]).T
    pool = get_reusable_executor(max_workers=workers)
    try:
        return np.concatenate(list(pool.map(caller, *zip(*tasks, strict=True)))).T
    except BaseException:
        pool.shutdown(wait=False, kill_workers=True)
        raise


def _on_host(array: Any) -> Any:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return array if is_key else np.asarray(array)
