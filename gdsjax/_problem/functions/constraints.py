"""Constraints in our form and SciPy's, all read as `lower <= fun(x) <= upper`."""

import inspect
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from gdsjax._arrays import is_traced, namespace
from gdsjax._problem.functions.wrappers import BlackBox, require_callable
from gdsjax._types import Array, PyTree, Unchecked, UserFunction
from gdsjax._warnings import warn

DEFAULT_TOL = 1e-6


class _Unstated(float):
    """A default that can be told from the same number, given."""


_UNSTATED_ZERO = _Unstated(0.0)


@dataclass(frozen=True)
class Constraint:
    """Require `lower <= fun(x) <= upper`, to within `tol`. Equal limits make an equality.

    `fun` returns one number or several, and the limits broadcast to them. It is called as
    `fun(x, *args)` if it asks for the objective's `args`, and may be a `blackbox`.
    """

    fun: UserFunction
    lower: Unchecked = -math.inf
    upper: Unchecked = _UNSTATED_ZERO
    tol: Unchecked = DEFAULT_TOL


class Limits(NamedTuple):
    """One row for each value of the constraints, as `(m, 1)` arrays."""

    lower: Array
    upper: Array
    tol: Array

    def violation(self, values: Array) -> tuple[Array, Array]:
        """Return each point's largest excess, and the same but 0 within tolerance."""
        xp = namespace(self, values)
        with np.errstate(invalid="ignore"):
            excess = xp.abs(values - xp.clip(values, self.lower, self.upper))
        excess = xp.where((self.lower <= values) & (values <= self.upper), 0, excess)
        excess = xp.where(xp.isnan(excess), np.inf, excess)
        largest = excess.max(0)
        return largest, xp.where((excess > self.tol).any(0), largest, 0)


class Guard(NamedTuple):
    """Limits, as `(m, 1)` arrays, outside which the objective must not be called."""

    lower: Array
    upper: Array
    kept: Array  # the rows that count

    def holds(self, values: Array) -> Array:
        values = namespace(self, values).asarray(values)
        return (((self.lower <= values) & (values <= self.upper)) | ~self.kept).all(0)


class DeclaredConstraint(NamedTuple):
    name: str
    constraint: Constraint
    args: tuple[PyTree, ...]
    foreign: bool  # SciPy's users write NumPy, and cannot be asked to wrap it
    keep_feasible: Unchecked = False

    @property
    def linear(self) -> bool:
        return self.constraint.fun is _product


def listed(constraints: Unchecked) -> list[PyTree]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def is_linear(constraint: Unchecked) -> bool:
    return isinstance(
        constraint, getattr(sys.modules.get("scipy.optimize"), "LinearConstraint", ())
    )


def read(constraints: Unchecked, args: tuple[PyTree, ...], n: int) -> Iterator[DeclaredConstraint]:
    scipy = sys.modules.get("scipy.optimize")
    several = isinstance(constraints, list | tuple)
    for i, item in enumerate(listed(constraints)):
        name = f"constraints[{i}]" if several else "constraints"
        if isinstance(item, Constraint):
            require_callable(f"{name}.fun", item.fun)
            yield DeclaredConstraint(name, item, args if _wants_args(item.fun) else (), False)
        elif isinstance(item, dict):
            own = item.get("args", ())
            yield DeclaredConstraint(
                name, _from_dict(name, item), tuple(own) if np.iterable(own) else (own,), True
            )
        elif scipy and isinstance(item, scipy.Bounds):
            yield DeclaredConstraint(
                name,
                Constraint(_product, item.lb, item.ub),
                (np.eye(n),),
                False,
                item.keep_feasible,
            )
        elif scipy and isinstance(item, scipy.NonlinearConstraint):
            yield DeclaredConstraint(
                name, Constraint(item.fun, item.lb, item.ub), (), True, item.keep_feasible
            )
        elif is_linear(item):
            matrix = np.asarray(item.A.toarray() if hasattr(item.A, "toarray") else item.A)
            if matrix.shape[1] != n:
                raise ValueError(f"{name}.A has {matrix.shape[1]} columns for {n} variables.")
            yield DeclaredConstraint(
                name, Constraint(_product, item.lb, item.ub), (matrix,), False, item.keep_feasible
            )
        else:
            raise TypeError(
                f"{name} is {item!r}: pass gdsjax.Constraint(fun, lower, upper), or SciPy's "
                "NonlinearConstraint, LinearConstraint or dict."
            )


def limits(reading: DeclaredConstraint, outputs: int, dtype: np.dtype, boolean: bool) -> Limits:
    name, constraint = reading.name, reading.constraint
    lower = -np.inf if constraint.lower is None else constraint.lower
    upper = np.inf if constraint.upper is None else constraint.upper
    given = (lower, upper, constraint.tol)
    xp = namespace(given)
    try:
        rows = Limits(*(xp.broadcast_to(xp.asarray(v, dtype).ravel(), outputs) for v in given))
    except ValueError:
        raise ValueError(
            f"{name} returns {outputs} values, but its limits have shapes "
            f"{np.shape(lower)} and {np.shape(upper)}: give one limit, or one for each value."
        ) from None
    if not is_traced(rows):
        if not (rows.lower <= rows.upper).all():
            raise ValueError(
                f"{name} has lower={lower} and upper={upper}: lower must not be above upper, "
                "which is 0 by default. For no upper limit, pass upper=None."
            )
        if not (rows.tol >= 0).all():
            raise ValueError(f"{name} has tol={constraint.tol}: it must be 0 or more.")
        _warn_of_two_readings(reading, rows, boolean)
    return Limits(*(row[:, None] for row in rows))


def _warn_of_two_readings(reading: DeclaredConstraint, rows: Limits, boolean: bool) -> None:
    name, lower = reading.name, reading.constraint.lower
    if boolean and ((rows.lower <= 0) & (rows.upper >= 0)).any():
        warn(
            f"{name} returns True or False, which count as 1 and 0, so False meets its limits. "
            "Return the amount, which also guides the search: for x[0] > 2, write "
            "gdsjax.Constraint(lambda x: x[0], lower=2, upper=None)."
        )
    elif isinstance(reading.constraint.upper, _Unstated) and (rows.lower > -np.inf).any():
        warn(
            f"{name} has lower={lower} and no upper, which is 0 by default, so it requires "
            f"{lower} <= fun(x) <= 0. For fun(x) >= {lower}, write Constraint(fun, lower={lower}, "
            f"upper=None). To keep this meaning, write Constraint(fun, lower={lower}, upper=0)."
        )


def guard(reading: DeclaredConstraint, limits: Limits) -> Guard | None:
    """Build the guard that keeps the objective from points where this constraint fails.

    As in SciPy, `keep_feasible` has no effect on an equality.
    """
    if not np.any(reading.keep_feasible):
        return None
    kept = np.reshape(reading.keep_feasible, (-1, 1)).astype(bool) & (limits.lower < limits.upper)
    return Guard(limits.lower, limits.upper, kept)


def _wants_args(fun: UserFunction) -> bool:
    """Return whether a parameter after `x` lacks a default, or is `*args`."""
    if isinstance(fun, BlackBox):
        fun = fun.fun
    try:
        after_x = list(inspect.signature(fun).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return any(p.default is p.empty and p.kind <= p.VAR_POSITIONAL for p in after_x)


def _from_dict(name: str, item: dict[str, Any]) -> Constraint:
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"{name}['type'] is {item.get('type')!r}: it must be 'eq' or 'ineq'.")
    require_callable(f"{name}['fun']", item.get("fun"))
    return Constraint(item["fun"], 0.0, 0.0 if kind == "eq" else math.inf)


def _product(x: Array, matrix: Array) -> Array:
    vector = ravel_pytree(x)[0]
    return jnp.matmul(matrix.astype(vector.dtype), vector, precision="highest")
