"""Black boxes that are called at one point after another, so that they can share a simulation."""

import functools
import math
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced
from gdsjax._problem.black_boxes.function import (
    BlackBoxFunction,
    Caller,
    CaughtError,
    Note,
    on_host,
)
from gdsjax._problem.black_boxes.workers import Workers, submitted, worker_count
from gdsjax._problem.functions.constraints import Guard
from gdsjax._problem.precision import as_user, users_x64
from gdsjax._types import Array, PyTree, UserFunction

_COUNTED = "gdsjax: catch counted this as NaN, but no point had a finite value."

_CALLBACK_LOCK = threading.RLock()  # JAX may run the callbacks of several devices at once


def was_counted_as_nan(error: BaseException) -> bool:
    """Return whether a run raised this only because it found no finite value."""
    return _COUNTED in getattr(error, "__notes__", ())


@dataclass
class Cutoff:
    """When to leave a batch unfinished, and what became of it."""

    deadline: float = math.inf  # of time.monotonic()
    done: np.ndarray | None = None  # the points that were evaluated, if some were not
    error: BaseException | None = None  # that ended it, which the caller raises in its own time
    todo: list[int] | None = None  # the points to evaluate, if not all
    notes: dict[bytes, Note] = field(default_factory=dict)


class Points(NamedTuple):
    """Along the first axis."""

    x: Array
    keys: Array | None
    wanted: Array  # the objective is to be called here

    def part(self, where: Array | slice) -> "Points":
        return jax.tree.map(lambda array: array[where], self)


@dataclass(frozen=True)
class _Callers:
    """All that a worker needs for a whole run. It gives a row of values for each point."""

    callers: tuple[Caller, ...]
    outputs: tuple[int, ...]
    x64: bool
    caught: list[BaseException] = field(default_factory=list)  # the last, if any
    notes: dict[bytes, Note] = field(default_factory=dict)

    @functools.cached_property
    def vectorized(self) -> bool:
        return any(caller.blackbox.vectorized for caller in self.callers)

    def __call__(self, points: Points, members: Sequence[PyTree]) -> tuple[PyTree, ...]:
        """Evaluate points in a worker. Return also their notes, and what it has caught."""
        own = replace(self, caught=[], notes={})  # a worker may be a thread
        with as_user(self.x64):
            if self.vectorized:
                return own.together(points, members), own.notes, own.caught
            return [own.at(points, i, members) for i in range(len(points.x))], own.notes, own.caught

    def at(self, points: Points, i: int, members: Sequence[PyTree]) -> list[PyTree]:
        row, wanted, values = points.x[i], points.wanted[i], []
        for caller, outputs, (operands, guard) in zip(
            self.callers, self.outputs, members, strict=True
        ):
            key = points.keys[i] if caller.scalar and points.keys is not None else None
            try:
                is_due = wanted or not caller.scalar
                found = caller.one(row, key, operands, self.notes) if is_due else np.nan
            except CaughtError as caught:
                self.caught[:] = [caught.error]
                found = np.full(() if caller.scalar else outputs, np.nan)
            if caller.scalar:
                values.append(found)
            else:
                values.extend(_sized(caller, outputs, found))
                wanted = wanted and (guard is None or guard.holds(np.reshape(found, (-1, 1)))[0])
        return values

    def together(self, points: Points, members: Sequence[PyTree]) -> np.ndarray:
        wanted, columns = points.wanted, []
        for caller, outputs, (operands, guard) in zip(
            self.callers, self.outputs, members, strict=True
        ):
            found = np.full((len(wanted), outputs), np.nan)
            if not caller.scalar:
                found = self._many(caller, outputs, points._replace(keys=None), operands)
                wanted = wanted if guard is None else wanted & guard.holds(found.T)
            elif wanted.any():
                found[wanted] = self._many(caller, outputs, points.part(wanted), operands)
            columns.append(found)
        return np.concatenate(columns, 1)

    def _many(self, caller: Caller, outputs: int, points: Points, operands: PyTree) -> np.ndarray:
        """Evaluate a batch.

        If it raises, its points are tried one by one, to lose only the failures.
        """
        count = len(points.x)
        if count == 1 or caller.blackbox.vectorized:
            try:
                found = caller.many(points.x, points.keys, operands, self.notes)
                return _sized(caller, outputs, found)
            except CaughtError as caught:
                self.caught[:] = [caught.error]
            if count == 1:
                return np.full((1, outputs), np.nan)
        singles = (points.part(slice(i, i + 1)) for i in range(count))
        return np.concatenate([self._many(caller, outputs, single, operands) for single in singles])


def _sized(caller: Caller, outputs: int, values: PyTree) -> np.ndarray:
    if values.shape[-1] != outputs:
        raise ValueError(
            f"{caller.name} returned {values.shape[-1]} values, and {outputs} at another point: "
            "it must always return as many."
        )
    return values


class BlackBoxGroup:
    """`positions` are those of its functions among the objective and the constraints."""

    def __init__(self, positions: Sequence[int], functions: Sequence[BlackBoxFunction]) -> None:
        self.positions, self._first = tuple(positions), True
        asked = [function.caller.blackbox.workers for function in functions]
        callers = tuple(
            replace(f.caller, blackbox=replace(f.caller.blackbox, workers=1)) for f in functions
        )
        self._callers = _Callers(callers, tuple(f.outputs for f in functions), users_x64())
        self._map: Any = None
        if executors := [workers for workers in asked if isinstance(workers, Executor)]:
            self._map = functools.partial(submitted, executors[0], self._callers)
        elif (count := max(map(worker_count, asked))) > 1:
            self._map = Workers(count, self._callers).map

    @property
    def caught(self) -> list[BaseException]:
        return self._callers.caught

    def __call__(
        self,
        members: Sequence[tuple[PyTree, Guard | None]],
        points: Points,
        block: int,
        cutoff: Cutoff | None,
    ) -> list[PyTree]:
        """Evaluate each function, with its operands and guard, as `(outputs, points)`."""
        outputs = self._callers.outputs
        if is_traced((members, points)):
            table = jax.ShapeDtypeStruct((sum(outputs), len(points.x)), points.x.dtype)
            values: Any = _call_back(
                functools.partial(self._table, block, None), table, members, points
            )
        else:
            values = self._table(block, cutoff, members, points)
        ends = np.cumsum(outputs)
        return [values[end - size : end] for size, end in zip(outputs, ends, strict=True)]

    def _table(
        self, block: int, cutoff: Cutoff | None, members: PyTree, points: Points
    ) -> np.ndarray:
        members, points = on_host((members, points))
        values = np.full((len(points.x), sum(self._callers.outputs)), np.nan)
        done, own = np.zeros(len(values), bool), cutoff or Cutoff()
        todo = np.arange(len(values)) if own.todo is None else np.array(own.todo)
        points = points.part(todo)
        try:
            with as_user(self._callers.x64):
                for where, found in self._pieces(members, points, block, own.deadline):
                    values[todo[where]], done[todo[where]] = found, True
        except BaseException as error:
            if cutoff is None:
                raise
            cutoff.error = cutoff.error or error
        own.notes |= self._callers.notes
        self._callers.notes.clear()
        for caught in self.caught:
            if not was_counted_as_nan(caught):
                caught.add_note(_COUNTED)
        if own.error is not None or not done[todo].all():
            own.done = done if own.done is None else own.done & done
        with np.errstate(over="ignore"):
            return values.T.astype(points.x.dtype)

    def _pieces(
        self, members: PyTree, points: Points, block: int, deadline: float
    ) -> Iterator[tuple[PyTree, PyTree]]:
        """Yield places in the batch and their values.

        The first piece is evaluated however late it is.
        """
        callers, count = self._callers, len(points.x)
        size = math.ceil(count / math.ceil(count / block))
        if self._first and size == points.x.shape[1] > 1:
            size -= 1  # in a square batch, a function that takes points in columns would not fail
        self._first = False
        if self._map is not None:
            pieces = self._map(points, members, size, not callers.vectorized, deadline)
            for where, (values, notes, caught) in pieces:
                callers.caught[:] = caught or callers.caught
                callers.notes.update(notes)
                yield where, values
            return
        for first in range(0, count, size if callers.vectorized else 1):
            if callers.vectorized:
                where = slice(first, first + size)
                yield where, callers.together(points.part(where), members)
            else:
                yield first, callers.at(points, first, members)
            if time.monotonic() >= deadline:
                return


def _call_back(function: UserFunction, out: jax.ShapeDtypeStruct, *arguments: PyTree) -> jax.Array:
    """Call a Python function from a compiled program.

    Wide numbers travel as bytes: `jax.enable_x64` does not reach the callback's thread.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    wide = [leaf.dtype if leaf.dtype in (np.float64, np.int64) else None for leaf in leaves]

    def on_host(*sent: Array) -> np.ndarray:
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
