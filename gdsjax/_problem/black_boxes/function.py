"""One function of the user's, called on NumPy arrays."""

import functools
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from gdsjax._arrays import holds_tracers, is_traced
from gdsjax._exceptions import Carried
from gdsjax._problem.functions.wrappers import SEVERAL, BlackBox, as_values
from gdsjax._problem.tracing.cost import Cost
from gdsjax._problem.variables.layout import Constants, Layout, Skeleton, split
from gdsjax._types import Array, PyTree, Unchecked

Operands = tuple[Constants, list[Array]]
_WIDE = np.dtype(np.float64)


class CaughtError(Exception):
    """Carries an exception that the user asked to count as NaN."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(error)
        self.error = error


class Note(NamedTuple):
    """A fit's residuals at one point."""

    flat: Array
    returned: PyTree = None  # as the function gave them. A checkpoint does not keep that
    row: int | None = None  # of those, if the function is vectorized


class Squares(np.ndarray):
    """Sums of squares, which bring a note for each."""

    notes: list[Note]


def names_of(rows: Array) -> list[bytes]:
    """Return the bytes of each row in float64. The two zeros are one number."""
    wide = np.ascontiguousarray(rows, _WIDE) + 0.0
    return wide.view(f"V{wide.shape[1] * _WIDE.itemsize}").ravel().tolist()


@dataclass(frozen=True, eq=False)
class Caller:
    """It is sent to worker processes whole."""

    name: str
    blackbox: BlackBox
    layout: Layout
    args: tuple[PyTree, ...] | Skeleton  # the user's very objects, unless some are traced
    scalar: bool

    @functools.cached_property
    def _takes_the_vector(self) -> bool:
        """Building any other `x` takes longer than a cheap function does."""
        return self.layout == self.layout.plain() and not self.layout.slots[0].choice  # type: ignore[union-attr]

    def raw(self, row: Array, key: PyTree, operands: Operands) -> PyTree:
        """Return what the function returns at one point."""
        if self.blackbox.vectorized:
            returned = self._raw_rows(row[None], None if key is None else key[None], operands)
            return (
                jax.tree.map(lambda leaf: leaf[0], returned)
                if isinstance(returned, dict | tuple)
                else returned[0]
            )
        if self._takes_the_vector:
            return self._call(np.array(row, self.layout.dtype), key, operands)
        arrays = self.layout.arrays(row, operands[0])
        # A NumPy scalar can be a key of a dict or a cache, and an array without axes cannot.
        x = self.layout.fill([array if array.shape else array[()] for array in arrays], True)
        return self._call(x, key, operands)

    def one(self, row: Array, key: PyTree, operands: Operands, notes: dict[bytes, Note]) -> PyTree:
        value = _noted(row[None], self.raw(row, key, operands), notes)
        return value if self.scalar and isinstance(value, float) else self.checked(value)

    def many(
        self, rows: Array, keys: PyTree, operands: Operands, notes: dict[bytes, Note]
    ) -> Array:
        """Evaluate many points, with one row of values for each."""
        if self.blackbox.vectorized:
            returned = _noted(rows, self._raw_rows(rows, keys, operands), notes)
            return as_values(self.name, returned, np, _WIDE, False).reshape(len(rows), -1)
        keys = [None] * len(rows) if keys is None else keys
        values = [self.one(row, key, operands, notes) for row, key in zip(rows, keys, strict=True)]
        return np.reshape(values, (len(rows), -1))

    def checked(self, value: PyTree) -> Array:
        return as_values(self.name, value, np, _WIDE, self.scalar)

    def _raw_rows(self, rows: Array, keys: Array | None, operands: Operands) -> PyTree:
        constants = operands[0]
        repeated = constants._replace(passed=[np.stack([a] * len(rows)) for a in constants.passed])
        values = self._call(
            self.layout.build(np.ascontiguousarray(rows), repeated, True), keys, operands
        )
        if not self.scalar and len(rows) == 1 and isinstance(values, dict | tuple):
            return values  # a pytree of residuals
        if np.shape(values)[:1] != (len(rows),) or (self.scalar and np.size(values) != len(rows)):
            raise ValueError(
                f"{self.name} returned shape {np.shape(values)} for {len(rows)} points: "
                "with vectorized=True it must return one value for each row."
                + f" {SEVERAL}"
                * (np.shape(values)[1:] in ((2,), (3,)))
            )
        return values

    def _call(self, x: Array, key: Unchecked, operands: Operands) -> Array:
        args = self.args.fill(operands[1]) if isinstance(self.args, Skeleton) else self.args
        try:
            return self.blackbox.call_once(x, *(() if key is None else (key.copy(),)), *args)
        except self.blackbox.catch as error:
            raise CaughtError(error) from None
        except StopIteration as error:
            raise Carried(error) from None


def _noted(rows: Array, values: PyTree, notes: dict[bytes, Note]) -> PyTree:
    if isinstance(values, Squares):
        notes.update(zip(names_of(rows), values.notes, strict=False))
    return values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlackBoxFunction:
    operands: Operands
    caller: Caller = field(metadata={"static": True})
    outputs: int = field(default=1, metadata={"static": True})
    cost = Cost()


def host(
    name: str,
    blackbox: BlackBox,
    layout: Layout,
    constants: Constants,
    args: tuple[PyTree, ...],
    *,
    scalar: bool,
) -> BlackBoxFunction:
    if isinstance(blackbox.workers, Executor):
        try:
            blackbox.workers.submit(int).cancel()
        except Exception as error:  # each library has its own
            raise ValueError(
                f"The executor of {name} takes no work ({error}). Pass one that is open as workers."
            ) from error
    kept, tracers = split(args, is_traced) if holds_tracers(args) else (args, [])
    return BlackBoxFunction((constants, tracers), Caller(name, blackbox, layout, kept, scalar))


def on_host(tree: PyTree) -> PyTree:
    def converted(array: Array) -> PyTree:
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        return array if is_key else np.asarray(array)

    return jax.tree.map(converted, tree)
