"""What JAX would spoil of a function's data, or refuses to trace, and what to do about it."""

import contextlib
import re
import traceback
from collections.abc import Sequence

import jax
import numpy as np

from gdsjax._arrays import default_float, default_int, is_traced
from gdsjax._jax import Equation, Jaxpr, bind, jaxpr_and_consts, run
from gdsjax._problem.precision import ENABLE_X64, FEW_FLOATS
from gdsjax._problem.tracing.survey import CALLS
from gdsjax._types import PyTree
from gdsjax._warnings import warn

_LARGE = 1e5  # below this, an array with little spread is more likely a constant than time stamps
_ARITHMETIC = frozenset(
    "add sub mul neg abs square integer_pow reduce_sum reduce_prod cumsum dot_general "  # noqa: SIM905
    "convert_element_type reshape squeeze transpose broadcast_in_dim slice".split()
)

_BLACKBOX = "or wrap it: gdsjax.blackbox(fun)"
_NEEDS_NUMBERS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_PANDAS = re.compile(
    r"pandas\.|'(Series|DataFrame|\w*Index|(Floating|Integer|NumpyExtension)Array)'"
)


def check_args(name: str, args: tuple[PyTree, ...]) -> None:
    for path, leaf in jax.tree.leaves_with_path(args):
        if isinstance(leaf, np.ndarray):
            check_array(name, f"args{jax.tree_util.keystr(path)}", leaf)


def check_array(name: str, label: str, array: np.ndarray) -> bool:
    """Raise or warn if JAX would spoil an argument. Return whether its range is at fault."""
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError(
            f"{label} is a masked array, and JAX would lose its mask. Pass .compressed(), or "
            f".filled(0) with the mask as an array of its own, or use gdsjax.blackbox({name})."
        )
    if isinstance(array, np.matrix):
        warn(
            f"{label} is an np.matrix, which {name} gets as a plain array: * no longer "
            "multiplies matrices. Pass np.asarray() of it and write @, or use gdsjax.blackbox."
        )
    return array.dtype.itemsize > default_float().itemsize and _check_range(label, array)


def check_closed_over(name: str, constants: Sequence[PyTree]) -> None:
    """Warn if float32 has spoilt arrays that the function closes over.

    These have been rounded already, so less can be seen.
    """
    for array in constants:
        if isinstance(array, np.ndarray) and array.dtype == default_float() == np.float32:
            _check_range(f"An array of shape {array.shape} that {name} reads", np.asarray(array))


def check_overflow(name: str, closed: Jaxpr, inputs: Sequence[PyTree]) -> None:
    """Warn if arithmetic on int32 data alone overflows, where NumPy's int64 would not.

    It is done again in floats. `inputs` has None for those that differ from point to point.
    """
    jaxpr, consts = jaxpr_and_consts(closed)
    if default_int() != np.int32 or not any(map(_is_int32, (*consts, *inputs))):
        return
    sizes = [0.0]

    def in_floats(equation: Equation, given: list[PyTree]) -> Sequence[PyTree]:
        operation, known = equation.primitive.name, [a is not None for a in given]
        if operation in CALLS and any(known):
            inner = jaxpr_and_consts(equation.params[CALLS[operation]])
            return run(inner[0], _known(inner[1]), *given, apply=in_floats)
        types = (atom.aval for atom in (*equation.invars, *equation.outvars))
        if operation not in _ARITHMETIC or not all(known) or not all(map(_is_int32, types)):
            return [None] * len(equation.outvars)
        wide = {k: np.dtype(float) for k, v in equation.params.items() if isinstance(v, np.dtype)}
        value = np.asarray(bind(equation, [np.asarray(a, float) for a in given], **wide)[0])
        sizes.append(np.abs(value + 0.5).max(initial=0))  # the integers lie evenly about -1/2
        return [value]

    with contextlib.suppress(Exception), jax.ensure_compile_time_eval(), jax.enable_x64(True):
        run(jaxpr, _known(consts), *_known(inputs), apply=in_floats)  # if not, fun still runs
    if size := next((size for size in sizes if size > 2**31), None):
        warn(
            f"{name} computes {size:.3g} from integer data, which overflows JAX's int32. "
            f"Pass the data as floats, with .astype(float), or {ENABLE_X64}."
        )


def _is_int32(value: PyTree) -> bool:
    return getattr(value, "dtype", None) == np.int32 and not is_traced(value)


def _known(values: Sequence[PyTree]) -> list[PyTree]:
    return [value if _is_int32(value) else None for value in values]


def _check_range(label: str, array: np.ndarray) -> bool:
    if array.dtype.kind not in "iuf" or not array.size:
        return False
    low, high = np.fmin.reduce(array, None).item(), np.fmax.reduce(array, None).item()
    size, narrow = max(abs(low), abs(high)), jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind == "f":
        limits = np.finfo(narrow)
        lost = float(limits.max) < size < np.inf or 0 < size < float(limits.tiny)
    else:
        lost = low < np.iinfo(narrow).min or high > np.iinfo(narrow).max
    spacing = size * float(np.finfo(default_float()).eps)
    blurred = size >= _LARGE and 0 < high - low < FEW_FLOATS * spacing
    if lost or blurred:
        warn(
            f"{label} runs from {low} to {high}, which {narrow} cannot "
            f"{'hold' if lost else 'resolve'}. Shift or scale it, or {ENABLE_X64}."
        )
    return lost or blurred


def explained(name: str, error: Exception) -> str | None:
    """Return the message for the user, or None for an error that is the function's own."""
    if not isinstance(error, (*_NEEDS_NUMBERS, TypeError, ValueError)):
        return None
    untraceable = isinstance(error, _NEEDS_NUMBERS) or _assigns_or_converts(error)
    if _PANDAS.search(str(error)) or (untraceable and _passed_through_pandas(error)):
        return f"{name} mixes a pandas object with JAX's arrays. Use its .to_numpy(), {_BLACKBOX}."
    if untraceable:
        return f"{name} cannot be traced by JAX {_advice(error)}."
    return None


def _passed_through_pandas(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(str(frame.f_globals.get("__name__")).startswith("pandas.") for frame, _ in frames)


def _assigns_or_converts(error: Exception) -> bool:
    """Return whether a tracer was stored in an array.

    NumPy then wraps JAX's error, and JAX has none of its own for `x[i] = v`.
    """
    return isinstance(error.__cause__, jax.errors.JAXTypeError) or "immutable" in str(error)


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"(a Python `if` or `while` depends on x). Use jnp.where, {_BLACKBOX}"
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            f"(it hands x to NumPy or pandas, or indexes their arrays by it). "
            f"Use jax.numpy and its arrays, with .to_numpy() for pandas data, {_BLACKBOX}"
        )
    if "immutable" in str(error):
        return f"(it changes an array in place). Use x.at[i].set(v), {_BLACKBOX}"
    return f"(it needs x as Python numbers, as float() and math do). Use jax.numpy, {_BLACKBOX}"
