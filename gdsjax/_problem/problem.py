"""Reads the user's functions, and decides for each whether it is compiled or called from Python."""

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gdsjax._arrays import holds_tracers, is_traced, namespace
from gdsjax._problem.black_boxes.function import BlackBoxFunction, CaughtError, host, on_host
from gdsjax._problem.derivatives.jacobian import pull_back, with_slope
from gdsjax._problem.functions import constraints as forms
from gdsjax._problem.functions.constraints import DeclaredConstraint, Limits
from gdsjax._problem.functions.evaluate import Function, Functions, assemble
from gdsjax._problem.functions.wrappers import (
    BlackBox,
    Noisy,
    is_blackbox,
    is_boolean,
    require_callable,
    shape_of,
)
from gdsjax._problem.precision import as_user, users_x64
from gdsjax._problem.tracing.function import Trace, trace
from gdsjax._problem.variables.layout import Constants, Layout
from gdsjax._problem.variables.space import Space, sample_points
from gdsjax._types import Array, Flag, PyTree, Unchecked, UserFunction
from gdsjax._warnings import warn

_COMPARED_POINTS = 5
_TRIED_POINTS = 100  # to find the size of a constraint that may raise
_ROUNDINGS = 100  # by which a trace may differ from a plain call


class Problem(NamedTuple):
    layout: Layout
    space: Space
    functions: Functions
    limits: Limits | None = None
    traces: tuple[Trace | None, ...] = ()  # of the objective, then of each constraint
    has_nan: Flag = np.False_  # see `Task`
    source: PyTree = None  # what a `DerivedObjective` objective was made from


@dataclasses.dataclass(frozen=True)
class DerivedObjective:
    """An objective that is made from the trace of another JAX function, as a fit's is."""

    fun: UserFunction
    read: Callable[[Layout, Constants, tuple[PyTree, ...]], PyTree]  # its `objective` is a `Trace`

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fun(*args)


class _ParsedFunction(NamedTuple):
    function: Function
    boolean: bool = False
    trace: Trace | None = None
    shape: tuple[int, ...] = ()  # of its value


def no_gradient(what: str) -> ValueError:
    return ValueError(
        f"method is 'gradient', but {what} has no gradient. Use the default method, 'adaptive'."
    )


def as_args(fun: UserFunction, args: PyTree) -> tuple[PyTree, ...]:
    """Turn `args` into a tuple.

    A list is one argument, as in SciPy's `minimize`, unless `fun` can only take its items.
    """
    if isinstance(args, tuple):
        return args
    leading = [None] * (1 + isinstance(fun, Noisy))
    while isinstance(fun, Noisy | BlackBox | DerivedObjective):
        fun = fun.fun
    if type(args) is list and accepts(fun, *leading, *args) and not accepts(fun, *leading, args):
        return tuple(args)
    return (args,)


def accepts(fun: UserFunction, *arguments: PyTree) -> bool:
    """Return whether `fun` can take these arguments, or its signature cannot be read."""
    try:
        signature = inspect.signature(fun)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*arguments)
    except TypeError:
        return False
    return True


def make_problem(
    fun: UserFunction,
    args: tuple[PyTree, ...],
    constraints: Unchecked,
    layout: Layout,
    space: Space,
    gradients: bool = False,
) -> Problem:
    require_callable("fun", fun)
    keyed = isinstance(fun, Noisy)
    if gradients and (keyed or is_blackbox(fun) or space.box.cell is not None):
        raise no_gradient(
            "a noisy function"
            if keyed
            else "a blackbox"
            if is_blackbox(fun)
            else "an integer or a choice"
        )
    inner = fun.fun if isinstance(fun, Noisy) else fun
    source = None
    if isinstance(inner, DerivedObjective):
        source = inner.read(layout, space.constants, args)
        objective = _compiled("residuals", source.objective)
    elif isinstance(inner, BlackBox):
        objective = _ParsedFunction(host("fun", inner, layout, space.constants, args, scalar=True))
    else:
        traced = trace("fun", inner, layout, space.constants, args, scalar=True, keyed=keyed)
        objective = _compiled("fun", traced)

    size = sum(math.prod(slot.shape) for slot in layout.slots if slot is not None)
    kept, rows, guards, shapes = [], [], [], []
    for reading in forms.read(constraints, args, size):
        read = _constraint(reading, layout, space, is_blackbox(fun))
        limits = forms.limits(reading, read.function.outputs, layout.dtype, read.boolean)
        shapes.append(read.shape)
        if read.function.outputs:
            kept.append(read)
            rows.append(limits)
            guards.append(forms.guard(reading, limits))
    functions = assemble(objective.function, [read.function for read in kept], guards)
    functions = dataclasses.replace(functions, shapes=tuple(shapes))
    joined = jax.tree.map(lambda *p: namespace(p).concatenate(p), *rows) if rows else None
    traces = tuple(read.trace for read in (objective, *kept))
    problem = Problem(layout, space, functions, joined, traces, source=source)
    return with_gradients(problem) if gradients else problem


def with_gradients(problem: Problem) -> Problem:
    """Return the problem with functions that give their gradients too."""
    traces = [traced for traced in problem.traces if traced is not None]
    if len(traces) < len(problem.traces):
        raise no_gradient("a constraint that is not written with jax.numpy")
    x = jax.ShapeDtypeStruct((problem.layout.n,), problem.layout.dtype)
    pull_backs = tuple(pull_back("A constraint", traced, x) for traced in traces[1:])
    objective = with_slope("fun", traces[0], x)
    functions = dataclasses.replace(problem.functions, objective=objective, pull_backs=pull_backs)
    return problem._replace(functions=functions)


def _compiled(name: str, traced: Trace) -> _ParsedFunction:
    if traced.function.outputs and not traced.function.code.depends_on_x:
        warn(
            f"{name} does not depend on x when JAX traces it, so it is taken for a constant. An "
            "`except` may have swallowed JAX's error. If it is NumPy or Python code, wrap it in "
            "gdsjax.blackbox."
        )
    return _ParsedFunction(traced.function, traced.boolean, traced, traced.shape)


def _constraint(
    reading: DeclaredConstraint, layout: Layout, space: Space, beside_blackbox: bool
) -> _ParsedFunction:
    name, fun, args = reading.name, reading.constraint.fun, reading.args

    def traced() -> Trace:
        return trace(name, fun, layout, space.constants, args, scalar=False)

    wrapped, concrete = isinstance(fun, BlackBox), not (is_traced(space) or holds_tracers(args))
    may_be_numpy = reading.foreign or (beside_blackbox and not reading.linear)
    if not (wrapped or (may_be_numpy and concrete)):
        return _compiled(name, traced())
    if not concrete:
        raise TypeError(
            f"{name} is not written in JAX, so its size cannot be found while bounds, x0 or its "
            "args are traced. Write it with jax.numpy."
        )

    seen = layout.in_float64() if reading.foreign else layout
    blackbox = fun if isinstance(fun, BlackBox) else BlackBox(fun)
    hosted = host(name, blackbox, seen, space.constants, args, scalar=False)
    points = sample_points(space, _COMPARED_POINTS)
    try:
        first = _first_value(hosted, space)
        values = hosted.caller.checked(first)
    except Exception as error:
        if wrapped:
            raise
        try:  # it may need JAX's arrays, as x.at[i] does
            return _compiled(name, traced())
        except Exception:
            raise error from None
    # Beside a black box, only what is declared and written as JAX code is compiled.
    in_jax = not reading.foreign and any(isinstance(v, jax.Array) for v in jax.tree.leaves(first))
    compilable = not wrapped and (in_jax or not beside_blackbox)
    if compilable and (same := _faithful(traced, hosted, points)) is not None:
        return _ParsedFunction(same.function, same.boolean, same, same.shape)
    return _ParsedFunction(
        dataclasses.replace(hosted, outputs=len(values)), is_boolean(first), None, shape_of(first)
    )


def _first_value(hosted: BlackBoxFunction, space: Space) -> PyTree:
    """Return the value at the first sample point where the function raises nothing."""
    *points, last = sample_points(space, _TRIED_POINTS if hosted.caller.blackbox.catch else 1).T
    for point in points:
        with contextlib.suppress(CaughtError):
            return _call(hosted, point)
    try:
        return _call(hosted, last)
    except CaughtError as caught:
        raise caught.error from None


def _call(hosted: BlackBoxFunction, point: Array) -> Array:
    with as_user(users_x64()), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        return hosted.caller.raw(point, None, on_host(hosted.operands))


def _faithful(traced: Callable[[], Trace], hosted: BlackBoxFunction, points: Array) -> Trace | None:
    """Return the trace, if it gives what plain calls do. Tracing skips `except`, and `y.sort()`."""
    try:
        plain = np.stack([hosted.caller.checked(_call(hosted, point)) for point in points.T], 1)
        candidate = traced()
        with jax.ensure_compile_time_eval():
            compiled = np.asarray(candidate.function(points, None, points.shape[1]))
    except Exception:  # whatever stands in the way, the plain call is the right one
        return None
    if compiled.shape != plain.shape or not candidate.function.code.depends_on_x:
        return None
    size = np.abs(np.where(np.isfinite(plain), plain, 0)).max(1, keepdims=True)
    tolerance = _ROUNDINGS * np.finfo(points.dtype if users_x64() else np.float32).eps * size
    return candidate if np.allclose(compiled, plain, 0, tolerance, equal_nan=True) else None
