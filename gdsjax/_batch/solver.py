"""`solve`, compiled for a chunk of problems.

A core takes a chunk's problems one after another, so none waits for a slower one, and each runs
the code that it would alone. An accelerator takes them side by side.
"""

import collections
import functools
import hashlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced
from gdsjax._front.call import noted_successes
from gdsjax._host.checkpoints.identity import digest
from gdsjax._host.programs import Program, cached, compiler_options
from gdsjax._jax import Jaxpr, inner_jaxprs, jaxpr_and_consts, run
from gdsjax._problem.tracing.code import or_else
from gdsjax._problem.tracing.cost import Cost, estimate
from gdsjax._problem.tracing.data import check_args, explained
from gdsjax._problem.tracing.survey import content, survey
from gdsjax._result import Result
from gdsjax._types import Array, PyTree, Unchecked, UserFunction

_DIGEST_BYTES = 2**24  # are read at once

_MOST_ROWS = (128, 4096)  # in a chunk: of a core, and of an accelerator
_CHUNK_BYTES = 2**24
_NO_EVIDENCE = {"smallest_basin": 1, "hits": 0, "_restarts": 0}


class Rows:
    """Any array that can be sliced serves, such as a memory map or an HDF5 data set."""

    def __init__(self, args: tuple[PyTree, ...]) -> None:
        paths, self._structure = jax.tree.flatten_with_path(args)
        if not paths:
            raise ValueError("batch needs at least one argument, with a row for each problem.")
        lengths = {f"args{jax.tree_util.keystr(path)}": _length(path, leaf) for path, leaf in paths}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {count:,}" for name, count in lengths.items())
            raise ValueError(
                f"The arguments differ in their number of rows: {listed}. Each needs one row for "
                "each problem. Let solve close over what all the problems share."
            )
        self.count: int = max(lengths.values())
        self._key_kinds = [jax.random.key_impl(a) if _is_key(a) else None for _, a in paths]
        self._arrays = [_sliceable(leaf) for _, leaf in paths]
        self.types = [
            jax.ShapeDtypeStruct(a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype))
            for a in self._arrays
        ]
        self.row_bytes = sum(kind.size * kind.dtype.itemsize for kind in self.types)
        first = [np.asanyarray(array[:1]) for array in self._arrays]
        check_args("solve", jax.tree.unflatten(self._structure, first))

    def arguments(self, row: list[PyTree]) -> tuple[PyTree, ...]:
        """Return the arguments of `solve`, from the arrays of one row."""
        leaves = (
            array if kind is None else jax.random.wrap_key_data(array, impl=kind)
            for array, kind in zip(row, self._key_kinds, strict=True)
        )
        return jax.tree.unflatten(self._structure, leaves)

    def read(self, rows: slice, size: int) -> list[np.ndarray]:
        """Return these rows, and after them the first of them again until there are `size`."""
        chunks = []
        for array, kind in zip(self._arrays, self.types, strict=True):
            found, chunk = np.asarray(array[rows]), np.empty((size, *kind.shape), kind.dtype)
            with np.errstate(over="ignore"):
                chunk[: len(found)], chunk[len(found) :] = found, found[0]
            chunks.append(chunk)
        return chunks

    def digest(self) -> str:
        hashed = hashlib.sha256(repr([(t.shape, t.dtype.name) for t in self.types]).encode())
        step = max(_DIGEST_BYTES // max(self.row_bytes, 1), 1)
        for array, kind in zip(self._arrays, self.types, strict=True):
            for first in range(0, self.count, step):
                hashed.update(np.asarray(array[first : first + step], kind.dtype).tobytes())
        return hashed.hexdigest()


def _is_key(leaf: PyTree) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _length(path: Unchecked, leaf: PyTree) -> int:
    kind = getattr(getattr(leaf, "dtype", None), "kind", "O")
    if not getattr(leaf, "shape", ()) or not (isinstance(leaf, jax.Array) or kind in "biufc"):
        raise TypeError(
            f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__} of shape "
            f"{getattr(leaf, 'shape', ())}: it must be an array of numbers, with a row for each "
            "problem. Use np.asarray for a list or a table, and let solve close over the rest."
        )
    return leaf.shape[0]


def _sliceable(leaf: PyTree) -> PyTree:
    """Move a JAX array to NumPy. Slicing it in JAX would compile a program for each length."""
    leaf = jax.random.key_data(leaf) if _is_key(leaf) else leaf
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


class Solver:
    """`solve` is traced in every call, so it sees the data that it closes over as that is now."""

    def __init__(
        self, solve: UserFunction, rows: Rows, most_rows: int | None, side_by_side: bool
    ) -> None:
        affordable = max(_CHUNK_BYTES // max(rows.row_bytes, 1), 1)
        self.size = min(most_rows or affordable, affordable, _MOST_ROWS[side_by_side])
        self.side_by_side, types = side_by_side, rows.types
        function: UserFunction = functools.partial(_solved, solve, rows)
        if side_by_side:
            function = jax.vmap(function)
            types = [jax.ShapeDtypeStruct((self.size, *t.shape), t.dtype) for t in types]
        self._trace, (results, _) = _traced(function, types)
        self.reads_tracers = is_traced(
            jaxpr_and_consts(self._trace)[1]
        )  # as under `grad` by a closure
        self.structure = jax.tree.structure(results)
        # The place of each array that a result has of its restarts, and its value without any.
        self.evidence = {
            at: _NO_EVIDENCE[key.name]
            for at, (path, _) in enumerate(jax.tree.leaves_with_path(results))
            for key in path
            if getattr(key, "name", None) in _NO_EVIDENCE
        }
        # The last is whether the problem's searches succeeded.
        self.types = [(a.shape[side_by_side:], a.dtype) for a in self._trace.out_avals]

    def program(self) -> Program:
        """Return a function from a chunk and its number of rows to the results' arrays."""
        jaxpr, consts = jaxpr_and_consts(self._trace)
        own = functools.partial(_side_by_side if self.side_by_side else _in_turn, jaxpr, consts)

        def make() -> Program:
            long_sums = or_else(lambda: estimate(jaxpr).long_sums, True)
            options = None if self.side_by_side else compiler_options(long_sums)
            return Program(own, "batch", options)

        found = or_else(lambda: survey(self._trace), None)
        if found is None:
            return make()
        key = (Solver, self.size, found.form, *map(content, found.constants))
        return cached(key, make, Cost())

    def digest(self) -> str:
        """Hash the operations and the constants. Other software may trace `solve` to others."""
        constants: list[PyTree] = or_else(lambda: survey(self._trace).constants, [])
        return digest([repr(sorted(_operations(self._trace).items())), *constants])


def _solved(solve: UserFunction, rows: Rows, row: list[Array]) -> tuple[PyTree, Array]:
    with noted_successes() as successes:
        results = solve(*rows.arguments(row))
    nodes = jax.tree.leaves(results, is_leaf=lambda node: isinstance(node, Result))
    successes += [node.success for node in nodes if isinstance(node, Result)]
    return results, jnp.all(jnp.array([jnp.all(success) for success in successes], bool))


def _traced(function: UserFunction, types: list[PyTree]) -> tuple[Jaxpr, PyTree]:
    try:
        return jax.make_jaxpr(function, return_shape=True)(types)
    except Exception as error:
        if explained("solve", error) is None:
            raise
        raise TypeError(
            "solve cannot be traced by JAX, and batch compiles it. Write it with jax.numpy: no "
            "float(), NumPy or Python `if` on its arguments or on a result. Or loop in Python."
        ) from error


def _in_turn(
    jaxpr: Jaxpr, consts: Sequence[PyTree], chunk: list[Array], count: Array
) -> list[Array]:
    def solve_row(at: Array, results: list[Array]) -> list[Array]:
        found = run(jaxpr, consts, *(array[at] for array in chunk))
        pairs = zip(results, found, strict=True)
        return [lax.dynamic_update_index_in_dim(old, new, at, 0) for old, new in pairs]

    blank = [jnp.zeros((len(chunk[0]), *v.aval.shape), v.aval.dtype) for v in jaxpr.outvars]
    return lax.fori_loop(np.int32(0), count, solve_row, blank)


def _side_by_side(
    jaxpr: Jaxpr, consts: Sequence[PyTree], chunk: list[Array], count: Array
) -> list[Array]:
    return run(jaxpr, consts, *chunk)


def _operations(closed: Jaxpr) -> collections.Counter[str]:
    counts: collections.Counter[str] = collections.Counter()
    for equation in jaxpr_and_consts(closed)[0].eqns:
        counts[equation.primitive.name] += 1
        for inner in inner_jaxprs(equation):
            counts.update(_operations(inner))
    return counts
