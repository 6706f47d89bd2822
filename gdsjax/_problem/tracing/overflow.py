"""Finds integer data that overflows in a JAX function, where NumPy's int64 would not.

The arithmetic that a trace does on its int32 data alone is done again in NumPy's floats.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gdsjax._arrays import default_int, is_traced
from gdsjax._jax import Jaxpr, Literal, jaxpr_and_consts
from gdsjax._problem.precision import ENABLE_X64
from gdsjax._problem.tracing.survey import CALLS
from gdsjax._types import Atom, PyTree
from gdsjax._warnings import warn

_LIMITS = np.iinfo(np.int32)


def _broadcast(params: dict[str, Any], array: np.ndarray) -> np.ndarray:
    new = [a for a in range(len(params["shape"])) if a not in params["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(array, tuple(new)), params["shape"])


def _slice(params: dict[str, Any], array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _dot(params: dict[str, Any], left: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    contracted, (batch, _) = params["dimension_numbers"]
    return None if batch else np.tensordot(left, right, contracted)


# Each takes an equation's parameters and inputs.
_IN_NUMPY: dict[str, Callable[..., PyTree]] = {
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "mul": lambda _, a, b: a * b,
    "neg": lambda _, a: -a,
    "abs": lambda _, a: np.abs(a),
    "square": lambda _, a: a * a,
    "integer_pow": lambda p, a: a ** p["y"],
    "reduce_sum": lambda p, a: a.sum(tuple(p["axes"])),
    "reduce_prod": lambda p, a: a.prod(tuple(p["axes"])),
    "cumsum": lambda p, a: None if p["reverse"] else a.cumsum(p["axis"]),
    "dot_general": _dot,
    "convert_element_type": lambda _, a: a,
    "reshape": lambda p, a: None if p["dimensions"] else a.reshape(p["new_sizes"]),
    "squeeze": lambda p, a: a.squeeze(tuple(p["dimensions"])),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
}


def check_overflow(name: str, closed: Jaxpr, inputs: Sequence[PyTree]) -> None:
    """Warn if it happens. `inputs` has None for those that differ from point to point."""
    if default_int() != np.int32 or not any(map(_is_data, (*jaxpr_and_consts(closed)[1], *inputs))):
        return
    reached: list[float] = []
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the function runs regardless
        _follow(closed, [value if _is_data(value) else None for value in inputs], reached)
    if reached:
        warn(
            f"{name} computes {reached[0]:.3g} from integer data, which overflows JAX's int32. "
            f"Pass the data as floats, with .astype(float), or {ENABLE_X64}."
        )


def _is_data(value: PyTree) -> bool:
    return getattr(value, "dtype", None) == np.int32 and not is_traced(value)


def _follow(closed: Jaxpr, inputs: Sequence[PyTree], reached: list[float]) -> list[PyTree]:
    """Return the outputs that are known, with None for the others.

    Overflows are added to `reached`.
    """
    jaxpr, consts = jaxpr_and_consts(closed)
    known = {v: c for v, c in zip(jaxpr.constvars, consts, strict=True) if _is_data(c)}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Atom) -> PyTree:
        if isinstance(atom, Literal):
            return atom.val if _is_data(atom.aval) else None
        return known.get(atom)

    for equation in jaxpr.eqns:
        name, params, arguments = (
            equation.primitive.name,
            equation.params,
            [*map(read, equation.invars)],
        )
        given = [argument is not None for argument in arguments]
        if name in CALLS and any(given):
            outputs = _follow(params[CALLS[name]], arguments, reached)
            known.update(zip(equation.outvars, outputs, strict=True))
        elif name in _IN_NUMPY and all(given) and _is_data(equation.outvars[0].aval):
            value = _IN_NUMPY[name](params, *(np.asarray(a, np.float64) for a in arguments))
            known[equation.outvars[0]] = value
            if value is not None and np.any((value < _LIMITS.min) | (value > _LIMITS.max)):
                reached.append(np.abs(value).max())
    return [*map(read, jaxpr.outvars)]
