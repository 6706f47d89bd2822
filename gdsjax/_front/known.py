"""`starts=earlier.evaluations`: points whose values are known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gdsjax._problem.black_boxes.function import Note, names_of
from gdsjax._problem.black_boxes.ledger import Evaluations, Ledger
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.layout import Layout
from gdsjax._problem.variables.parse_bounds import numbers
from gdsjax._problem.variables.space import Space
from gdsjax._problem.variables.starts import allowed, distinct_starts, vectors
from gdsjax._types import Array, PyTree
from gdsjax._warnings import warn


class Known(NamedTuple):
    table: Evaluations
    points: Array  # its searched variables, in columns
    inside: Array


def read_known(table: Evaluations | None, layout: Layout, space: Space) -> list[Known]:
    """Check a table and all the earlier ones, before any call."""
    if table is None:
        return []
    if not (values := numbers("starts.fun", table.fun)).size:
        return read_known(table.earlier, layout, space)
    every = vectors(replace(layout, free=None), table.x, "starts.x")
    if values.shape != every.shape[1:]:
        raise ValueError(
            f"starts.fun has shape {values.shape}, and starts.x has {every.shape[1]} points: give "
            "one value for each."
        )
    is_free = np.isin(np.arange(len(every)), layout.free or range(layout.n))
    inside = allowed(space.box, every[is_free]).all(0)
    if not is_free.all():
        inside &= (every == space.constants.fixed[:, None])[~is_free].all(0)
    if not inside.all():
        warn(f"{(~inside).sum()} of {len(inside)} known points lie outside the bounds: ignored.")
    return [Known(table, every[is_free], inside), *read_known(table.earlier, layout, space)]


def with_known(problem: Problem, tables: list[Known], noisy: bool) -> Problem:
    """Enter the points in the ledger, and make the best of them a start."""
    functions, limits, space = problem.functions, problem.limits, problem.space
    ledger = (not noisy and functions.ledger) or Ledger(problem.layout.n, limits, False)
    for table, points, inside in (known for known in tables if known.inside.any()):
        outputs = np.asarray(table.fun, float)[inside, None]
        if limits is not None:
            values: PyTree = table.constraints
            if np.shape(values) == (len(inside), len(limits.tol)):
                values = np.asarray(values)[inside]
            else:
                values = functions.only_constraints().measure(points[:, inside], None, 1)[1].T
            outputs = np.hstack([outputs, values])
        names, notes = names_of(points.T[inside]), table.notes
        ledger.known.update(zip(names, names_of(outputs), strict=True))
        if isinstance(notes, np.ndarray):  # a front's objectives, in rows
            notes = zip(names, map(Note, notes[inside]), strict=True)
        ledger.notes.update(notes or {})
    if not ledger.known:
        return problem
    points, outputs = ledger.table(ledger.known)
    best = points[ledger.ranking(outputs)[0], :, None].astype(problem.layout.dtype)
    starts = distinct_starts(space.box, best, space.start and space.start.x)
    return problem._replace(space=space._replace(start=None, starts=starts))
