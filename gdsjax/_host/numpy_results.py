"""The results of a black box are NumPy's: without x64, JAX would round them at the first use."""

import dataclasses
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import loose_leaves
from gdsjax._problem.black_boxes.ledger import Evaluations, Ledger
from gdsjax._problem.variables.layout import Layout
from gdsjax._problem.variables.space import Space
from gdsjax._result import Advice, History, Result
from gdsjax._search.clock import HISTORY_MARKS
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, Unchecked

Found = TypeVar("Found", bound=Result)


class HostArray(np.ndarray):
    """A NumPy array that also has the attributes of a JAX array, such as `.at`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        return getattr(jnp.asarray(np.asarray(self)), name)

    def block_until_ready(self) -> "HostArray":
        return self

    def __array_wrap__(
        self, array: Array, context: Unchecked = None, return_scalar: bool = False
    ) -> PyTree:
        return np.asarray(array)[()]

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _converted(leaf: PyTree) -> PyTree:
    if not isinstance(leaf, jax.Array) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.array(leaf).view(HostArray)


def in_numpy(result: Result) -> Result:
    """Convert a result to NumPy, for a black box's user.

    Single numbers in `x` are NumPy scalars, as the black box gets them.
    """
    rest = jax.tree.map(_converted, dataclasses.replace(result, x=None))
    return dataclasses.replace(rest, x=_point(result.x))


def table_of(ledger: Ledger, layout: Layout, space: Space) -> Evaluations:
    points, outputs = ledger.table(ledger.paid)
    arrays = layout.stacked(points[:, : layout.n].astype(layout.dtype), space.constants)
    has_constraints = outputs.shape[1] > 1
    return Evaluations(
        x=layout.fill([*map(np.asarray, arrays)], as_objects=True),
        fun=outputs[:, 0].copy(),
        maxcv=ledger.violation(outputs)[0] if has_constraints else None,
        constraints=outputs[:, 1:].copy() if has_constraints else None,
        omitted=ledger.omitted,
        earlier=ledger.earlier,
        notes=dict(ledger.notes) or None,
        order=layout.order,
    )


def with_table(result: Found, task: Task) -> Found:
    """Add a black box's calls. They, and not the points that were asked for, are what counts."""
    if (ledger := task.functions.ledger) is None:
        return result
    table = table_of(ledger, task.plan.layout, task.space)
    counts, values = np.append(result.history.nfev[:-1], ledger.calls), np.array(result.history.fun)
    if not (ledger.omitted or task.plan.noisy):
        limits, constraints = task.limits, np.transpose(cast(Any, table.constraints))
        infeasibility = 0 if limits is None else limits.violation(constraints)[1]
        counts, feasible = HISTORY_MARKS, np.where(infeasibility > 0, np.inf, table.fun)
        least = np.fmin.accumulate(np.append(np.inf, feasible)).take(counts, mode="clip")
        values[:] = np.where(counts < ledger.calls, np.maximum(least, values[-1]), values[-1])
    history = History(
        counts.astype(np.int64).clip(0, ledger.calls), cast(Any, values.view(HostArray))
    )
    advice = result.advice | Advice.OMITTED.value * bool(ledger.omitted)
    return dataclasses.replace(
        result, nfev=ledger.calls, history=history, advice=advice, evaluations=table
    )


def _point(x: Array) -> PyTree:
    """Convert `x` to NumPy.

    A choice's option stays the very object, though it may look like a pytree.
    """

    def is_option(node: PyTree) -> bool:
        return not any(isinstance(leaf, jax.Array) for leaf in loose_leaves(node))

    return jax.tree.map(
        lambda a: _converted(a)[()] if isinstance(a, jax.Array) else a, x, is_leaf=is_option
    )
