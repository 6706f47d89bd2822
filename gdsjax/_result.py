"""What a run returns."""

import contextlib
import enum
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from gdsjax._arrays import is_array, is_traced
from gdsjax._jax import Tracer
from gdsjax._tables import Table, entries, frame, in_order, label, show
from gdsjax._types import Count, Flag, PyTree, Unchecked


class Status(enum.IntEnum):
    """Why a run stopped. `Result.message` says the same in a sentence, with what to try next.

    `UNBOUNDED` means that `fun` returned minus infinity, or fell all the way along an open side.
    `NO_DATA` means that no residual of a fit counts.
    """

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    MAX_EVALS = 3
    MAX_TIME = 4
    CALLBACK = 5
    INTERRUPTED = 6
    NO_FINITE_VALUE = 7
    UNBOUNDED = 8
    INFEASIBLE = 9
    INVALID_BOUNDS = 10
    NO_DATA = 11


class Missing(enum.IntEnum):
    """Why a variable of a fit has no ordinary error."""

    FIXED = 1
    INTEGER = 2
    BOUND = 3
    CONSTRAINT = 4
    NO_GRADIENT = 5
    UNDETERMINED = 6
    NO_FREEDOM = 7
    ROUGH = 8
    NO_DATA = 9
    SKIPPED = 10


METHOD_NAMES = ("adaptive", "gradient", "gds", "marquardt", "quadratic")


class Advice(enum.IntFlag):
    """What the message suggests."""

    LOGARITHM = 2
    FLOAT64 = 4
    NO_ERRORS = 8
    OMITTED = 16
    HUGE_RANGE = 32


_ADVICE = {
    Advice.HUGE_RANGE: (
        "This may be no minimum: a variable ended at about 0, in a range too wide to resolve "
        "ordinary numbers. For no limit, write None."
    ),
    Advice.OMITTED: "Some calls have no row in evaluations, which counts them as omitted.",
    Advice.NO_ERRORS: (
        "It has no standard errors, since max_time was up or it has more than 1,000 variables."
    ),
    Advice.FLOAT64: "The rounding of float32 may hide a better result, so try float64.",
    Advice.LOGARITHM: (
        "A positive variable ended in the lowest hundredth of a wide range, so try "
        "gdsjax.Real(low, high, log=True) for it."
    ),
}
_MESSAGES = {
    Status.RUNNING: "The search is still running.",
    Status.CONVERGED: "The search ended by its own stopping rule.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.MAX_EVALS: "The budget of evaluations is spent.",
    Status.MAX_TIME: "The time is up.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.NO_FINITE_VALUE: (
        "No finite value was found: fun was NaN or infinite at every point. "
        "Check fun at a point that you know, and pass that as x0."
    ),
    Status.UNBOUNDED: (
        "fun has no minimum: it returned -inf, or went on falling along an open side. Return NaN "
        "where it is not defined, or narrow bounds."
    ),
    Status.INFEASIBLE: (
        "No point met the constraints; x violates them least, by maxcv. "
        "Check that they can be met, loosen their tol, or raise max_evals."
    ),
    Status.NO_DATA: "No residual counts, so there is nothing to fit. Look at where.",
    Status.INVALID_BOUNDS: (
        "The traced bounds are invalid (NaN, low above high, or x0 outside them), so nothing "
        "was evaluated. The same call outside jit and vmap names the variable."
    ),
}
_EVIDENCE = (
    " Of {1:,} independent searches, {0:,} ended at this minimum. To search longer, pass max_evals."
)
_CUT_SHORT = (Status.MAX_EVALS, Status.MAX_TIME, Status.CALLBACK)
_NO_EVIDENCE = (
    " No two searches had ended at this point, so there is no evidence that it is the minimum."
)
_TARGET_MISSED = (
    " The target was not reached: raise max_evals, or check that the float type can resolve it."
)
_FAR_OUT = 1e14  # an open side ends beyond this


class History(NamedTuple):
    """The best value at about geometrically spaced counts. The last pair repeats to the end."""

    nfev: np.ndarray | Array
    fun: Array


class Minima(NamedTuple):
    """Distinct local minima along a leading axis, best first. Unused rows have `fun = inf`."""

    x: PyTree
    fun: Array


class Agreement(NamedTuple):
    """The evidence for the best minimum, in the island that holds it."""

    confirmations: Count  # independent searches that ended there
    searches: Count  # all that have ended


class Simplices(NamedTuple):
    """Every poll of a recorded run: the right vertex, then the `n` others."""

    x: Array  # (polls, n + 1, n)
    fun: Array  # (polls, n + 1)
    delta: Array  # (polls,): the paper's signed Δ


Kind = TypeVar("Kind", bound=type)


def as_pytree(kind: Kind) -> Kind:
    """Register a class of results. Without their tables, which differ in length, they stack."""
    names = [own.name for own in fields(kind) if own.name not in ("_order", "evaluations")]
    dropped: Any = ["evaluations", ("evaluations",)]  # JAX 0.8 takes each entry for a collection
    return jax.tree_util.register_dataclass(kind, names, ["_order"], dropped)


@as_pytree
@dataclass(frozen=True, repr=False, eq=False)
class Result(Table):
    """The outcome of a run. It is a pytree, so under `vmap` every field gains a leading axis.

    Attributes:
        x: The best point evaluated, in the structure of `bounds`.
        fun: Its value.
        nfev: Points evaluated. A black box is called once at each.
        nit: Iterations of the main loop.
        success: `x` is feasible, `fun` is finite, and the target, if any, was reached.
        status: Why the run stopped. Under a transformation, the `Status` as an integer array.
        maxcv: The largest violation of a constraint at `x`.
        history: `history.fun` is the best feasible value after `history.nfev` evaluations, at 200
            points of the run. The last pair repeats to the end.
        minima: `minima.x` and `minima.fun` hold the best point, and then up to 31 other minima
            where a search converged. Unused rows have an infinite `fun`. Two minima are one if no
            variable differs by more than 0.2% of its range. With `"gds"`, a minimum is any point
            where an execution ended, which can be partway along a narrow valley.
        simplices: Every poll, if `lds`, `bgds` or `gds` was asked to record.
        agreement: `agreement.searches` counts the searches that began at random points, or for a
            method that learns far from the best one. `agreement.confirmations` counts those of
            them that ended at the best minimum.
        multipliers: For each constraint, the derivative of `fun` by the limit that binds. It is 0
            where none does, and NaN if the search cannot tell.
        aux: With `has_aux`, what the function returns beside its value at `x`.
        smallest_basin: The share of the box that the run vouches for: a basin of that size would
            have been found with a chance of 95%. It is 1 if no random restart has ended.
        hits: For each row of `minima`, how many random restarts ended there.
        evaluations: The `Evaluations` of a black box, outside `jit` and `vmap`. Otherwise None.
            It is no part of the pytree.
        advice: The flags of what `message` suggests.
    """

    x: PyTree
    fun: Array
    nfev: Count
    nit: Count
    success: Flag
    status: Count
    maxcv: Array
    history: History
    minima: Minima
    simplices: Simplices | None = None
    agreement: Agreement | None = None
    advice: Count = 0
    multipliers: tuple[PyTree, ...] = ()
    aux: PyTree = field(default=None, kw_only=True)
    _method: Count = field(default=0, kw_only=True)  # its place in METHOD_NAMES
    smallest_basin: Array | float = field(default=1.0, kw_only=True)
    hits: PyTree = field(default=None, kw_only=True)
    _restarts: Agreement | None = field(default=None, kw_only=True)  # the evidence of the census
    evaluations: PyTree = field(default=None, kw_only=True)
    _order: tuple[str, ...] = field(default=(), kw_only=True)  # see `written_order`

    def __getitem__(self, index: Unchecked) -> Self:
        """Return one problem of a batched result, or those of a slice or a mask."""
        if not np.ndim(self.fun):
            raise TypeError(
                f"result[{index!r}] needs a batch, and this is one result: read its .x."
            )
        if not is_traced(index):  # JAX would clip what is out of range
            index = np.arange(len(self.fun))[index]
        one = jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, self)
        if np.ndim(one.status) or is_traced(one.status):
            return one
        return replace(one, status=Status(int(one.status)), success=bool(one.success))

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each variable, in the order of `bounds`.

        A batch has a row for each problem, with a column for each variable, and then the others.
        """
        if np.ndim(self.fun) > 1:
            raise ValueError(
                f"This batch has shape {np.shape(self.fun)}: take one row of it first."
            )
        parts = {name: entries(tree, np.ndim(self.fun)) for name, tree in self._columns().items()}
        paths = [
            p for p, value in in_order(parts["value"], self._order).items() if not callable(value)
        ]
        if not np.ndim(self.fun):
            columns = {name: [part.get(path) for path in paths] for name, part in parts.items()}
            return frame(columns, [*map(label, paths)])
        columns = {
            label(path) + ("" if name == "value" else f"_{name}"): part[path]
            for name, part in parts.items()
            for path in paths
        }
        others = {"fun": np.asarray(self.fun), "success": np.asarray(self.success)}
        return frame(others | columns).reindex(columns=[*(columns | others)])

    def _columns(self) -> dict[str, PyTree]:
        return {"value": self.x}

    @property
    def method(self) -> str:
        """Return the name of the method that searched, which `method="auto"` may have chosen."""
        return METHOD_NAMES[int(np.max(self._method, initial=0))]

    @property
    def message(self) -> str:
        """Return `status` as a sentence, which says what to try after a failure."""
        if isinstance(self.status, Tracer):
            return "The status is traced; read the message outside the transformation."
        codes, successes = np.ravel(self.status).tolist(), np.ravel(self.success).tolist()
        flags = int(np.bitwise_or.reduce(np.ravel(self.advice)))
        advice = [_ADVICE[flag] for flag in Advice if flags & flag]
        if np.ndim(self.status) == 0:
            sentence = _sentence(codes[0], successes[0], self.agreement, self._evidence())
            return " ".join([sentence, *self._runaways(), *advice])
        counts = Counter(map(_sentence, codes, successes))
        sentences = (f"{count} of {len(codes)}: {text}" for text, count in counts.items())
        return " ".join([*sentences, *advice])

    def _evidence(self) -> str:
        """Say what the random restarts have shown, if there were any."""
        if self._restarts is None or not self._restarts.searches:
            return ""
        (agreeing, restarts), hits = map(int, self._restarts), int(self.hits[0])
        listed = np.isfinite(self.minima.fun)
        place = "this minimum" if agreeing <= hits else "this minimum or one as good"
        if listed.sum() > 1:
            place += f", the best of {listed.sum()}{' or more' * bool(listed.all())}"
        share = np.format_float_positional(100 * float(self.smallest_basin), 2, False, False, "-")
        if count := max(agreeing, hits):
            found = f"{count:,} of {restarts:,} random restarts ended at {place}."
        else:
            found = f"A further search found {place}. None of {restarts:,} random restarts did."
        return f"{found} A better one would have a basin under {share}% of the box (95% sure)."

    def _runaways(self) -> list[str]:
        """Name the variables that ran to the end of an open side."""
        if self.status != Status.UNBOUNDED or self.fun == -np.inf:
            return []
        numbers = ((path, x) for path, x in entries(self.x).items() if is_array(x))
        return [f"x{path} ran to {x:.3g}." for path, x in numbers if abs(x) >= _FAR_OUT]

    def _rows(self) -> dict[str, str]:
        rows = {"message": self.message, "success": show(self.success), "fun": show(self.fun)}
        if np.ndim(self.status):
            counts = zip(*np.unique(self.status, return_counts=True), strict=True)
            statuses = ", ".join(f"{count:,} {Status(code).name}" for code, count in counts)
            rows = {"status": statuses} | rows
            rows["success"] = f"{np.sum(self.success):,} of {np.size(self.success):,}"
        rows |= self._point_rows()
        if np.any(np.asarray(self.maxcv) > 0):
            rows["maxcv"] = show(self.maxcv)
        distinct = np.isfinite(self.minima.fun).sum(-1)
        return rows | {
            "method": self.method,
            "nfev": show(self.nfev),
            "nit": show(self.nit),
            "minima": show(distinct),
        }

    def _point_rows(self) -> dict[str, str]:
        return self._leaf_rows("x", self.x)

    def _leaf_rows(self, name: str, tree: PyTree) -> dict[str, str]:
        leaves = {jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(tree)}
        return {
            name + path: show(leaf) if hasattr(leaf, "shape") else repr(leaf)
            for path, leaf in in_order(leaves, self._order).items()
            if hasattr(leaf, "shape") or not callable(leaf)
        }

    def _is_concrete(self) -> bool:
        parts = (self.fun, self.status)
        return all(
            isinstance(part, Array | np.ndarray | np.generic | int) and not isinstance(part, Tracer)
            for part in parts
        )


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, and any checkpoint has been saved.

    `result` is the best so far or, from `batch`, the rows that are finished.
    """

    def __init__(self, result: PyTree, message: str | None = None) -> None:
        message = message or f"the best value so far is {result.fun}"
        super().__init__(f"{message}; see this exception's .result")
        self.result = result


@contextlib.contextmanager
def keeping(result: Callable[[], Result]) -> Iterator[None]:
    """Within this, Ctrl-C and any exception carry the result that has been found."""
    try:
        yield
    except (KeyboardInterrupt, Exception) as error:
        # XLA keeps only the text of an exception.
        if isinstance(error, KeyboardInterrupt) or "\nKeyboardInterrupt" in str(error):
            raise Interrupted(replace(result(), status=Status.INTERRUPTED)) from None
        vars(error).setdefault("result", result())
        error.add_note("gdsjax: this exception's .result holds the best point that was found.")
        raise


def _sentence(
    code: int, success: bool, agreement: Agreement | None = None, restarts: str = ""
) -> str:
    missed_target = not success and Status.RUNNING < code < Status.INTERRUPTED
    text = _MESSAGES[Status(code)]
    if code == Status.CONVERGED and restarts:
        text = restarts
    elif code == Status.CONVERGED and agreement is not None and agreement.confirmations > 1:
        text += _EVIDENCE.format(*map(int, agreement))
    elif code in _CUT_SHORT and agreement is not None and agreement.confirmations < 2:
        text += _NO_EVIDENCE
    elif code in _CUT_SHORT and restarts:
        text += f" {restarts}"
    return text + (_TARGET_MISSED if missed_target else "")
