"""Runs a trace with other values for the constants that `survey` found, in the same order."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
from jax import lax

from gdsjax._jax import (
    Equation,
    Jaxpr,
    Literal,
    bind,
    is_sequential_vmap,
    jaxpr_and_consts,
    run,
    scan_counts,
)
from gdsjax._problem.tracing.survey import GUARD, SCAN_SETTINGS, bodies, changes, is_lifted, survey
from gdsjax._types import Array, Atom, PyTree

Body = functools.partial[list[Any]]  # of `replay`, with a jaxpr and its constants


def replay(closed: Jaxpr, constants: Sequence[Array], *inputs: PyTree) -> list[Array]:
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
