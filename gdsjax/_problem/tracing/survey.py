"""Splits a trace into its form and its constants, and runs it again with other constants.

Two traces with one `Form` differ only in their constants, so one compiled program serves both.
Whatever is not understood goes into the form as it is, or makes the form equal to no other.
"""

import functools
import hashlib
import itertools
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._jax import (
    Equation,
    Jaxpr,
    Literal,
    Tracer,
    bind,
    detach,
    expanded,
    inner_jaxprs,
    is_jaxpr,
    is_sequential_vmap,
    jaxpr_and_consts,
    run,
    scan_counts,
)
from gdsjax._types import Array, Atom, PyTree

# Equations that only call a jaxpr. Their derivative rules do not matter, since a compiled search
# is never differentiated.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
GUARD = "nontraceable"  # Equinox's identity that refuses to be transformed, as inside a solve
_RULES = ("custom_jvp_call", "custom_vjp_call", "remat2", GUARD)
_WRITES = ("swap", "addupdate")
SCAN_SETTINGS = ("length", "reverse", "unroll")
_QUICK_POWERS = (-1, -0.5, 0.5, 2, 3)  # the compiler turns these into cheaper operations
_64_BITS = frozenset(map(np.dtype, ("float64", "int64", "uint64", "complex128")))
_PLAIN_PACKAGES = ("builtins", "numpy", "jax", "jaxlib", "ml_dtypes")

Body = functools.partial[list[Any]]  # of `replay`, with a jaxpr and its constants


class Form:
    """A tuple that is hashed once. A large trace is mostly forms that have been seen before."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self._parts == other._parts


class Survey(NamedTuple):
    form: Form
    constants: list[PyTree]  # the closed-over arrays, then each equation's, then the outputs'
    has_rules: bool  # it says how it is to be differentiated, which the form leaves out
    has_64_bits: bool
    writes_refs: bool
    expansions: dict[int, Jaxpr]  # what stands in for an equation, by its position


def bodies(equation: Equation, expansion: Jaxpr | None) -> tuple[Jaxpr, ...]:
    """Return the jaxprs of a call, loop or branch that can be built again around new constants."""
    name, params = equation.primitive.name, equation.params
    if expansion is not None:
        return (expansion,)
    if is_sequential_vmap(equation):
        return (params["call"],)
    if name in CALLS and is_jaxpr(params.get(CALLS[name])):
        return (params[CALLS[name]],)
    if name == "scan" and scan_counts(params):
        return (params["jaxpr"],)
    if name == "while":
        return params["cond_jaxpr"], params["body_jaxpr"]
    if name == "cond" and set(params) == {"branches"}:
        return tuple(params["branches"])
    return ()


def changes(equation: Equation) -> dict[str, Any]:
    """Return the parameters that are replaced, in an equation without bodies."""
    name, params = equation.primitive.name, equation.params
    if name == "pure_callback" and params["vmap_method"] is None:  # which vmap refuses
        return {"vmap_method": "sequential"}
    if name == "reduce" and "computation" in params:  # only its jaxpr is run
        return {"computation": None}
    return {}


def is_64_bits(array: Array) -> bool:
    return getattr(array, "dtype", None) in _64_BITS


def is_lifted(atom: Atom, equation: Equation | None = None) -> bool:
    """Return whether a literal becomes an operand. Whole numbers are mostly indices and sizes."""
    if not isinstance(atom, Literal):
        return False
    kind: Any = atom.aval
    if kind.shape:
        return True
    is_power = equation and equation.primitive.name == "pow" and atom is equation.invars[1]
    if is_power and np.asarray(atom.val).item() in _QUICK_POWERS:
        return False
    return bool(jnp.issubdtype(kind.dtype, jnp.inexact))


_known: weakref.WeakKeyDictionary[Jaxpr, Survey] = weakref.WeakKeyDictionary()


def survey(jaxpr: Jaxpr) -> Survey:
    """Split a jaxpr into its form and its constants.

    A jaxpr never changes, and JAX reuses those of jitted functions, so each is read once.
    """
    if (known := _known.get(jaxpr)) is None:
        known = _known[jaxpr] = _read(jaxpr)
    return known


def _read(closed: Jaxpr) -> Survey:
    detach(closed)
    jaxpr, consts = jaxpr_and_consts(closed)
    constants, inputs = list(consts), [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def named(atom: Atom, equation: Equation | None) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers[atom]
        if is_lifted(atom, equation):
            constants.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return atom.aval
        return atom.aval, content(atom.val)

    parts: list[Hashable] = [len(consts), tuple(variable.aval for variable in inputs)]
    has_rules = has_64_bits = writes_refs = False
    expansions = {}
    for position, equation in enumerate(jaxpr.eqns):
        if (expansion := expanded(equation)) is not None:
            has_rules, expansions[position] = True, expansion
        arguments = tuple(named(atom, equation) for atom in equation.invars)
        inner = [survey(body) for body in bodies(equation, expansion)]
        constants.extend(constant for body in inner for constant in body.constants)
        settings = _settings(equation) if inner else _parameters(equation)
        nested = inner or [survey(part) for part in inner_jaxprs(equation)]
        has_rules |= equation.primitive.name in _RULES or any(n.has_rules for n in nested)
        has_64_bits |= any(n.has_64_bits for n in nested)
        writes_refs |= equation.primitive.name in _WRITES or any(n.writes_refs for n in nested)
        forms = tuple(body.form for body in inner)
        parts.append((equation.primitive, equation.ctx, arguments, settings, forms))
        for variable in equation.outvars:
            numbers[variable] = len(inputs)
            inputs.append(variable)
    parts.append(tuple(named(atom, None) for atom in jaxpr.outvars))
    has_64_bits |= any(map(is_64_bits, (*(variable.aval for variable in inputs), *constants)))
    return Survey(Form(tuple(parts)), constants, has_rules, has_64_bits, writes_refs, expansions)


def _settings(equation: Equation) -> Hashable:
    """Return all that is needed to build an equation with bodies again."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return scan_counts(params), *(params[setting] for setting in SCAN_SETTINGS)
    return (params["cond_nconsts"], params["body_nconsts"]) if name == "while" else None


def _parameters(equation: Equation) -> Hashable:
    params = equation.params | changes(equation)
    return tuple((name, _parameter(value, name)) for name, value in params.items())


def _parameter(value: PyTree, name: str = "") -> Hashable:
    if value is None or type(value) in (int, bool, str):
        return type(value), value
    if isinstance(value, tuple | list):
        return type(value), *map(_parameter, value)
    if is_jaxpr(value):
        # It is compiled as it is, so its constants count.
        return survey(value).form, *map(content, survey(value).constants)
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        return content(value)
    # A callback runs with the program, so it is never stale. Other code may run while compiling.
    owner = value if isinstance(value, types.FunctionType | types.MethodType) else type(value)
    plain = str(owner.__module__).partition(".")[0] in _PLAIN_PACKAGES
    if name == "callback" or (plain and not getattr(value, "__closure__", None)):
        try:
            hash(value)
        except TypeError:
            return object()
        return type(value), value
    return object()


def content(value: PyTree) -> Hashable:
    """Return what stands for a constant in a key. One that cannot be read equals no other."""
    if isinstance(value, Tracer) or (
        isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    ):
        return object()
    array = np.asarray(value)
    digest = hashlib.sha256(array.tobytes()).digest() if array.ndim else array.tobytes()
    return array.dtype, array.shape, digest


def replay(closed: Jaxpr, constants: Sequence[Array], *inputs: PyTree) -> list[Array]:
    """Run a trace with other values for the constants that `survey` found, in the same order."""
    jaxpr, _ = jaxpr_and_consts(closed)
    unused = iter(constants)
    values = {variable: next(unused) for variable in jaxpr.constvars}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Atom, equation: Equation | None) -> PyTree:
        if not isinstance(atom, Literal):
            return values[atom]
        return next(unused) if is_lifted(atom, equation) else atom.val

    def with_constants(body: Jaxpr) -> Body:
        own = list(itertools.islice(unused, len(survey(body).constants)))
        return functools.partial(replay, body, own)

    expansions = survey(closed).expansions
    for position, equation in enumerate(jaxpr.eqns):
        arguments = [read(atom, equation) for atom in equation.invars]
        inner = [with_constants(body) for body in bodies(equation, expansions.get(position))]
        outputs = _apply(equation, arguments, inner)
        if inner:
            _check_types(equation, outputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom, None) for atom in jaxpr.outvars]


def _check_types(equation: Atom, outputs: Sequence[Array]) -> None:
    """Raise if a loop that is built again promotes what it carries, which changes the function."""
    for variable, output in zip(equation.outvars, outputs, strict=True):
        old, new = variable.aval, jax.typeof(output)
        if getattr(old, "dtype", None) != getattr(new, "dtype", None):
            raise TypeError(f"{equation.primitive} gave {old}, and now gives {new}.")


def _apply(equation: Equation, arguments: list[Array], inner: list[Body]) -> Sequence[Array]:
    name, params = equation.primitive.name, equation.params
    if name == GUARD:
        return arguments
    if not inner:
        return bind(equation, arguments, **changes(equation))
    if name == "cond":
        return lax.switch(arguments[0], inner, *arguments[1:])
    if name == "while":
        return _while(params, arguments, *inner)
    if name == "scan":
        return _scan(params, arguments, *inner)
    if is_sequential_vmap(equation):
        return _sequential(arguments, *inner)
    return inner[0](*arguments)


def _sequential(arguments: list[Array], body: Body) -> list[Array]:
    """Build a `sequential_vmap` again.

    Its rule is called later, so it cannot close over the constants.
    """
    closed, constants = body.args
    traced = jax.make_jaxpr(functools.partial(replay, closed))(constants, *arguments)
    call = functools.partial(run, *jaxpr_and_consts(traced))
    return jax.custom_batching.sequential_vmap(call)(*constants, *arguments)


def _while(params: dict[str, Any], arguments: list[Array], test: Body, body: Body) -> list[Array]:
    first, second = itertools.accumulate((params["cond_nconsts"], params["body_nconsts"]))
    return lax.while_loop(
        lambda carry: test(*arguments[:first], *carry)[0],
        lambda carry: body(*arguments[first:second], *carry),
        arguments[second:],
    )


def _scan(params: dict[str, Any], arguments: list[Array], body: Body) -> list[Array]:
    fixed, carried = scan_counts(params)  # type: ignore[misc]

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = body(*arguments[:fixed], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    settings = {name: params[name] for name in SCAN_SETTINGS}
    first, stacked = arguments[fixed : fixed + carried], arguments[fixed + carried :]
    carry, outputs = lax.scan(step, first, stacked, **settings)
    return [*carry, *outputs]
