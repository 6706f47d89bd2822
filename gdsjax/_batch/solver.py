"""`solve`, compiled for a chunk of problems.

A core takes a chunk's problems one after another, so none waits for a slower one, and each runs
the code that it would alone. An accelerator takes them side by side.
"""

import functools
import re
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced
from gdsjax._batch.rows import Rows
from gdsjax._front.call import noted_successes
from gdsjax._host.checkpoints.identity import digest
from gdsjax._host.programs import Program, cached, compiler_options
from gdsjax._jax import Jaxpr, Literal, inner_jaxprs, is_jaxpr, jaxpr_and_consts, run
from gdsjax._problem.tracing.code import or_else
from gdsjax._problem.tracing.cost import Cost, estimate
from gdsjax._problem.tracing.data import explained
from gdsjax._problem.tracing.function import UntraceableError
from gdsjax._problem.tracing.survey import content, survey
from gdsjax._result import Result
from gdsjax._types import Array, Atom, PyTree, UserFunction

_MOST_ROWS = (128, 4096)  # in a chunk: of a core, and of an accelerator
_CHUNK_BYTES = 2**24
_NO_EVIDENCE = {"smallest_basin": 1, "hits": 0, "_restarts": 0}
_OF_THE_WAY = {"history", "minima", "_basis", *_NO_EVIDENCE}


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
        paths = [path for path, _ in jax.tree.leaves_with_path(results)]
        fields = [{getattr(key, "name", "") for key in path} for path in paths]
        # The place of each array that a result has of its restarts, and its value without any.
        self.evidence = {
            at: _NO_EVIDENCE[name]
            for at, own in enumerate(fields)
            for name in own & {*_NO_EVIDENCE}
        }
        # The floats that do not depend on the way of the search.
        self.answers = [
            at
            for at, own in enumerate(fields)
            if self._trace.out_avals[at].dtype.kind == "f" and not own & _OF_THE_WAY
        ]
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
        """Hash the whole trace. Other software may trace `solve` to others."""
        return digest(list(_described(self._trace)))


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
        if explained("solve", error) is None and not isinstance(error, UntraceableError):
            raise
        raise TypeError(
            "solve cannot be traced by JAX, and batch compiles it. Write it and its model with "
            "jax.numpy: no float(), NumPy or Python `if` on their arrays. Or loop in Python."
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


def _described(closed: Jaxpr) -> Iterator[PyTree]:
    """Yield a trace's constants, and each operation with its settings and its inputs' numbers."""
    (jaxpr, consts), numbers = jaxpr_and_consts(closed), dict[Atom, int]()

    def named(atoms: Sequence[Atom]) -> list[PyTree]:
        return [
            a.val if isinstance(a, Literal) else numbers.setdefault(a, len(numbers)) for a in atoms
        ]

    yield [*consts, *named([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        leaves = jax.tree.leaves(equation.params)
        settings = re.sub("0x[0-9a-f]+", "", repr([leaf for leaf in leaves if not is_jaxpr(leaf)]))
        yield [equation.primitive.name + settings, *named([*equation.invars, *equation.outvars])]
        for inner in inner_jaxprs(equation):
            yield from _described(inner)
    yield named(jaxpr.outvars)
