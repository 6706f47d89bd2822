"""Constraints in our form and SciPy's, all read as `lower <= fun(x) <= upper`."""

import inspect
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from gdsjax._arrays import is_traced, namespace
from gdsjax._problem.wrappers import BlackBox, require_callable

DEFAULT_TOL = 1e-6


@dataclass(frozen=True)
class Constraint:
    """Require `lower <= fun(x) <= upper`, to within `tol`. Equal limits make an equality.

    `fun` returns one number or several, and the limits broadcast to them. It is called as
    `fun(x, *args)` if it asks for the objective's `args`, and may be a `blackbox`.
    """

    fun: Callable[..., Any]
    lower: Any = -math.inf
    upper: Any = 0.0
    tol: Any = DEFAULT_TOL


class Limits(NamedTuple):
    """One row for each value of the constraints, as `(m, 1)` arrays."""

    lower: Any
    upper: Any
    tol: Any

    def violation(self, values: Array) -> tuple[Array, Array]:
        """For `(m, points)` values: the largest excess, and the same but 0 within tolerance."""
        excess = jnp.abs(values - jnp.clip(values, self.lower, self.upper))
        excess = jnp.where((self.lower <= values) & (values <= self.upper), 0, excess)
        excess = jnp.where(jnp.isnan(excess), jnp.inf, excess)
        largest = excess.max(0)
        return largest, jnp.where((excess > self.tol).any(0), largest, 0)


class Reading(NamedTuple):
    name: str
    constraint: Constraint
    args: tuple[Any, ...]
    foreign: bool  # SciPy's users write NumPy, and cannot be asked to wrap it


def read(constraints: Any, args: tuple[Any, ...], n: int) -> Iterator[Reading]:
    if constraints is None:
        return
    scipy = sys.modules.get("scipy.optimize")
    several = isinstance(constraints, list | tuple)
    for i, item in enumerate(constraints if several else [constraints]):
        name = f"constraints[{i}]" if several else "constraints"
        if isinstance(item, Constraint):
            require_callable(f"{name}.fun", item.fun)
            yield Reading(name, item, args if _wants_args(item.fun) else (), False)
        elif isinstance(item, dict):
            yield Reading(name, _from_dict(name, item), tuple(item.get("args", ())), True)
        elif scipy and isinstance(item, scipy.NonlinearConstraint):
            yield Reading(name, Constraint(item.fun, item.lb, item.ub), (), True)
        elif scipy and isinstance(item, scipy.LinearConstraint):
            matrix = np.asarray(item.A.toarray() if hasattr(item.A, "toarray") else item.A)
            if matrix.shape[1] != n:
                raise ValueError(f"{name}.A has {matrix.shape[1]} columns for {n} variables.")
            yield Reading(name, Constraint(_product, item.lb, item.ub), (matrix,), False)
        else:
            raise TypeError(
                f"{name} is {item!r}: pass gdsjax.Constraint(fun, lower, upper), or SciPy's "
                "NonlinearConstraint, LinearConstraint or dict."
            )


def limits(reading: Reading, outputs: int, dtype: np.dtype) -> Limits:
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
    return Limits(*(row[:, None] for row in rows))


def _wants_args(fun: Callable[..., Any]) -> bool:
    """Whether a parameter after `x` lacks a default, or is `*args`."""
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


def _product(x: Any, matrix: Array) -> Array:
    vector = ravel_pytree(x)[0]
    return jnp.matmul(matrix.astype(vector.dtype), vector, precision="highest")
