"""Every call of a black box, kept so that none is lost or paid for twice."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gdsjax._problem.black_boxes.function import Note, names_of
from gdsjax._problem.black_boxes.group import Cutoff
from gdsjax._problem.functions.constraints import Limits
from gdsjax._tables import as_columns, frame, written_order
from gdsjax._types import Array, PyTree

MOST_ROWS, MOST_NUMBERS = 250_000, 2**23  # the second in the table, and again in its residuals


class Evaluations(NamedTuple):
    """The calls of a black box, in order. As `starts`, they are known and are not made again.

    Attributes:
        x: The points, in the structure of `x` with a leading axis in every array.
        fun: Their values, or NaN. Of a fit, the sums of squares, and of a front, rows.
        maxcv: With constraints, each point's largest violation.
        constraints: Their values, with a row for each point. Without them, `starts` evaluates the
            constraints again.
        omitted: The calls that have no row. Past 250,000 rows or 2**23 numbers, the better half is
            kept. A checkpoint of an earlier release has no rows.
        earlier: The `Evaluations` that the run began with. They stay known to the next.
        notes: For `starts` alone: a fit's residuals, by point.
        order: For `to_frame` alone: the order in which the variables were written.
    """

    x: PyTree
    fun: Array
    maxcv: Array | None = None
    constraints: Array | None = None
    omitted: int = 0
    earlier: PyTree = None
    notes: PyTree = None
    order: tuple[str, ...] = ()

    def to_frame(self) -> PyTree:
        """Return a pandas table with a row for each call: the variables, `fun` and any `maxcv`."""
        columns = as_columns(self.x, self.order or written_order(self.x))
        return frame(
            columns | as_columns({"fun": np.asarray(self.fun)}) | as_columns({"maxcv": self.maxcv})
        )


class Ledger:
    """A point is named by its bytes, which for a noisy function end with its key's.

    Its outputs are the objective and then the constraints.
    """

    def __init__(self, n: int, limits: Limits | None, noisy: bool) -> None:
        self._limits, self._widths = limits, (n + 2 * noisy, 1 + len(limits.tol if limits else ()))
        self.paid: dict[bytes, bytes] = {}
        self.known: dict[bytes, bytes] = {}  # from `earlier`
        self.earlier: Evaluations | None = None
        self.notes: dict[bytes, Note] = {}  # of a fit
        self.weighted: Callable[[Array], Array] = np.asarray  # from a note to what is squared
        self.omitted, self.most, self._noted = 0, math.inf, 0
        self.save: Callable[[float], None] = lambda seconds: None  # after calls that took so long

    @property
    def calls(self) -> int:
        return len(self.paid) + self.omitted

    def table(self, rows: dict[bytes, bytes]) -> list[np.ndarray]:
        """Return the points and the outputs, with a row for each."""
        pairs = zip((rows, rows.values()), self._widths, strict=True)
        return [np.frombuffer(b"".join(part)).reshape(-1, width) for part, width in pairs]

    def violation(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        none = np.zeros(len(outputs))
        return self._limits.violation(outputs.T[1:]) if self._limits else (none, none)  # type: ignore[return-value]

    def ranking(self, outputs: np.ndarray) -> np.ndarray:
        """Order rows as `Record` ranks them."""
        return np.lexsort((outputs[:, 0], self.violation(outputs)[1], ~(outputs[:, 0] < np.inf)))

    def has(self, name: bytes) -> bool:
        return name in self.paid or name in self.known

    def outputs(self, evaluate: Callable[[], Array], points: Array, cutoff: Cutoff) -> np.ndarray:
        """Return the outputs at `points`, in columns. `evaluate` calls those of `cutoff.todo`.

        They are the new ones, as far as the budget goes, and any that the caller has put there.
        """
        names = names_of(points.T)
        new = {name: at for at, name in enumerate(names) if not self.has(name)}
        allowed = int(min(max(self.most - self.calls, 0), len(new)))
        cutoff.todo = [*(cutoff.todo or ()), *list(new.values())[:allowed]]
        if cutoff.todo:
            started, found = time.monotonic(), names_of(evaluate().T)
            done = [at for at in cutoff.todo if cutoff.done is None or cutoff.done[at]]
            self._make_room(set(names))
            self.paid.update((names[at], found[at]) for at in done)
            self.notes.update(cutoff.notes)
            self._noted += sum(note.flat.size for note in cutoff.notes.values())
            self.save(time.monotonic() - started)
        rows = [self.paid.get(name) or self.known.get(name) for name in names]
        is_whole = cutoff.error is None and None not in rows
        cutoff.done = None if is_whole else np.array([row is not None for row in rows])
        blank = np.full(self._widths[1], np.nan).tobytes()
        return np.frombuffer(b"".join(row or blank for row in rows)).reshape(len(rows), -1).T

    def _make_room(self, wanted: set[bytes]) -> None:
        is_full = len(self.paid) > min(MOST_ROWS, MOST_NUMBERS // sum(self._widths))
        if not (is_full or self._noted > MOST_NUMBERS):
            return
        names, ranking = list(self.paid), self.ranking(self.table(self.paid)[1])
        wanted.add(names[ranking[0]])
        for at in ranking[len(names) // 2 :] if is_full else ():
            if names[at] not in wanted:
                del self.paid[names[at]]
                self.omitted += 1
        kept = wanted if self._noted > MOST_NUMBERS else self.paid.keys() | self.known.keys()
        self.notes = {name: self.notes[name] for name in kept & self.notes.keys()}
        self._noted = sum(note.flat.size for note in self.notes.values())

    def entries(self) -> dict[str, PyTree]:
        """Return the arrays of a checkpoint."""
        points, outputs = self.table(self.paid)
        flats = [self.notes[name].flat if name in self.notes else () for name in self.paid]
        return {
            "x": points,
            "outputs": outputs,
            "omitted": self.omitted,
            "residuals": np.concatenate([(), *filter(len, flats)]),
            "sizes": [*map(len, flats)],
        }

    def load(self, entries: dict[str, PyTree]) -> None:
        names, sizes = names_of(entries["x"]), entries["sizes"]
        self.paid = dict(zip(names, names_of(entries["outputs"]), strict=True))
        for name, size, end in zip(names, sizes, sizes.cumsum(), strict=True):
            if size:
                self.notes.setdefault(name, Note(entries["residuals"][end - size : end]))
        self.omitted, self._noted = int(entries["omitted"]), int(sizes.sum())
