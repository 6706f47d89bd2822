"""The objectives of a front: their values at some points, and a search of one blend of them."""

import functools
import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import namespace
from gdsjax._front.call import Call
from gdsjax._problem.black_boxes.function import Note, Squares, host, names_of
from gdsjax._problem.black_boxes.group import Cutoff
from gdsjax._problem.black_boxes.ledger import Ledger
from gdsjax._problem.functions.evaluate import assemble
from gdsjax._problem.functions.wrappers import BlackBox, as_values
from gdsjax._problem.problem import Problem
from gdsjax._problem.tracing.function import trace
from gdsjax._problem.variables.layout import Constants
from gdsjax._problem.variables.space import InitialPoint, Space
from gdsjax._result import Result
from gdsjax._search.clock import Clock
from gdsjax._search.portfolio import Portfolio
from gdsjax._types import Array, PyTree, UserFunction
from gdsjax._warnings import silenced

FRUGAL_CALLS = 150  # for each variable. With fewer, a black box is searched on quadratic models
_ANY_BASIN = 0.5  # to ask for it gives a budget to plain descents, of which the first is from x0
_GRADIENTS_PER_POLL = 4  # steps of a descent that get about as far
_LEVEL = 0.01  # of a score near its minimum, since a search judges gains by their share of it
_LANES, _LANE_POLLS = (1, 8, 32), 2000  # of a JAX function, if the budget gives each so many
_BLOCK = 16  # points of a JAX function at once, so that one program serves
_NO_CONSTANTS = Constants(None, [])


class HaltError(Exception):
    """The time or the budget has run out within a step."""


class Goal(NamedTuple):
    """One number that rises with every objective, so that its minimum lies on the front."""

    place: Array  # among the objectives
    weights: Array
    sharpness: Array  # for each objective. With zeros, the number is a weighted sum

    @np.errstate(all="ignore")
    def score(self, fun: Array) -> Array:
        """Add to that sum a smooth maximum, which holds a search to the place on any front."""
        xp, excess = namespace(self, fun), fun - self.place
        most = (excess * self.sharpness).max(-1, keepdims=True)
        terms = xp.exp(excess * self.sharpness - most).mean(-1)
        return (excess * self.weights).sum(-1) + (most[..., 0] + xp.log(terms) + _LEVEL)


def as_one_number(fun: UserFunction) -> UserFunction:
    """Return the sum of the objectives, with which the problem is posed."""
    if isinstance(fun, BlackBox):
        return replace(fun, fun=functools.partial(_noted, fun.fun, fun.vectorized))
    return lambda *given: _counted(as_values("fun", fun(*given), jnp, float, False)).sum()


def _noted(fun: UserFunction, vectorized: bool, *arguments: PyTree) -> Squares:
    """Call a black box. The ledger keeps its objectives, as it does a fit's residuals."""
    value = fun(*arguments)
    rows = as_values("fun", value, np, float, False).reshape(len(value) if vectorized else 1, -1)
    sums = np.asarray(rows.sum(1)).view(Squares)
    sums.notes = [Note(_counted(row) if np.isfinite(row).any() else row[:0]) for row in rows]
    return sums


def _counted(values: Array) -> Array:
    if len(values) == 1:
        raise ValueError("fun returned one number, and a front needs two or three: use minimize.")
    if len(values) not in (2, 3):
        raise ValueError(
            f"fun returned {len(values)} objectives, and pareto takes two or three. Make the "
            "others constraints, or add some of them up."
        )
    return values


class Objectives:
    """Evaluates points within the call's limits, and collects the feasible ones in `found`."""

    def __init__(self, call: Call, fun: UserFunction) -> None:
        self.call, self.problem, options = call, call.problem, call.options
        layout, space, functions = self.problem[:3]
        self.ledger: Any = functions.ledger
        self.budget = math.inf if options.max_evals is None else options.max_evals
        self.deadline = options.started + (options.max_time or math.inf)
        self.is_frugal = bool(self.ledger) and self.budget < FRUGAL_CALLS * layout.n
        rows = 1 if self.is_frugal else 2 * layout.n + 4
        self._lanes = -(-(functions.workers or 1) // rows)
        if not functions.is_seen and self.budget < math.inf:
            self._lanes = max(c for c in _LANES if c == 1 or c * rows * _LANE_POLLS <= self.budget)
        self.poll = self._lanes * max(rows, layout.n + 1)  # evaluations that make one step downhill
        self.count = self.nfev = 0  # a black box has yet to show how many objectives it has
        self.found: list[tuple[Array, Array]] = []  # points and their objectives, in rows
        self.replayed: set[bytes] = set()  # saved calls of a step that has yet to ask for them
        if self.ledger:
            self.ledger.most = self.budget
        else:
            vector = trace("fun", fun, layout, space.constants, call.args, scalar=False)
            self._functions = replace(functions, objective=vector.function)
            self._at, self.count = jax.jit(vector.original), vector.function.outputs

    def evaluate(self, points: Array, vouched: bool = False) -> list[np.ndarray]:
        """Return the objectives, and the constraints, at each row of `points`.

        If a search has `vouched` for the first, it is feasible, however this program rounds.
        """
        points, cutoff = np.asarray(points, self.problem.layout.dtype), Cutoff(self.deadline)
        left = math.inf if self.ledger else self.budget - self.nfev  # a ledger has its own cap
        if len(points) > left:
            if left > 0:
                self.evaluate(points[: int(left)])
            raise HaltError
        outputs = (self._called if self.ledger else self._computed)(points.T, cutoff)
        values, constraints = np.hsplit(outputs, [self.count])
        good = np.isfinite(values).all(1) & (self.count > 0)
        if limits := self.problem.limits:
            is_vouched = vouched & (np.arange(len(good)) == 0)
            good &= (limits.violation(constraints.T)[1] == 0) | is_vouched
        if good.any():
            self.found.append((points[good], values[good]))
        if cutoff.done is not None:
            raise cutoff.error or HaltError
        return [values, constraints]

    def _called(self, columns: Array, cutoff: Cutoff) -> np.ndarray:
        outputs = self.problem.functions.measure(columns, None, columns.shape[1], cutoff).outputs()
        self.replayed.difference_update(names := names_of(columns.T))
        self.nfev = self.ledger.calls - len(self.replayed)
        return np.hstack([self.noted(names), outputs[1:].T])

    def calls_after(self, nfev: int) -> list[bytes]:
        """Name the points of a black box's calls after its first `nfev`."""
        return [*self.ledger.paid][max(nfev - self.ledger.omitted, 0) :]

    def noted(self, names: list[bytes]) -> np.ndarray:
        """Return a black box's objectives at points that it has been called at."""
        notes = enumerate(map(self.ledger.notes.get, names))
        rows = {at: note.flat for at, note in notes if note and note.flat.size}
        if len(sizes := {self.count, *map(len, rows.values())} - {0}) > 1:
            raise ValueError("fun gave 2 objectives at one point and 3 at another: give as many.")
        self.count = max(sizes, default=0)
        values = np.full((len(names), self.count), np.nan)
        values[[*rows]] = np.reshape([*rows.values()], (len(rows), self.count))
        return values

    def _computed(self, columns: Array, cutoff: Cutoff) -> np.ndarray:
        size, count, parts = 1 if self._functions.is_seen else _BLOCK, columns.shape[1], []
        for first in range(0, count, size):
            block = columns[:, np.arange(first, first + size) % count]
            measured = jax.device_get(self._functions.measure(block, None, size, cutoff))
            parts.append(measured._replace(values=measured.values.reshape(-1, size)).outputs())
            self.nfev += min(size, count - first)
            if cutoff.done is not None:
                break
        return np.hstack(parts).T[:count].astype(float)

    def search(
        self, goal: Goal, start: Array, evaluations: int | None, is_local: bool, key: int
    ) -> Result:
        """Run `minimize`. Without a number of `evaluations` it is the plain call."""
        is_seen, options = self.problem.functions.is_seen, self.call.options
        options = options._replace(key=key, progress=False)
        if is_seen or self.budget < math.inf:
            basin = _ANY_BASIN if is_local and not self.is_frugal else None
            options = options._replace(
                max_evals=evaluations, restarts=self._lanes, smallest_basin=basin
            )
        call = Call(self._posed(goal, start), options, None, False, None, ())
        portfolio = call.portfolio()
        if evaluations and options.max_evals is None:  # the plain call's program, but briefly
            census = portfolio.tasks[0]
            iterations = evaluations // max(census.plan.rows, self.poll // _GRADIENTS_PER_POLL)
            portfolio = Portfolio((replace(census, budget=Clock.of(np.array(iterations))),))
        with silenced(is_local):  # what it warns of is for a whole run, and the score is not fun
            result = call.run(portfolio)[1]
        self.nfev += 0 if is_seen else int(result.nfev)
        return result

    def _posed(self, goal: Goal, start: Array) -> Problem:
        """Pose a goal in the vector of searched variables. All goals share one program."""
        problem, functions = self.problem, self.problem.functions
        layout, box = problem.layout.plain(), problem.space.box
        x0 = InitialPoint(
            start.astype(layout.dtype), box.unit(start[:, None])[:, 0].astype(layout.dtype)
        )
        problem = problem._replace(layout=layout, space=Space(box, _NO_CONSTANTS, x0, np.True_))
        if not functions.is_seen:
            given = (Goal(*(part.astype(layout.dtype) for part in goal)),)
            score = trace("fun", self._score, layout, _NO_CONSTANTS, given, scalar=True)
            functions = replace(functions, objective=score.function)
            return problem._replace(functions=functions, traces=(score, *problem.traces[1:]))
        last: list[np.ndarray] = []  # the constraints are called after the objective

        def scores(points: Array) -> Array:
            values, *last[:] = self.evaluate(points)
            return goal.score(values)

        wrap = functools.partial(host, "fun", layout=layout, constants=_NO_CONSTANTS, args=())
        objective, constraints = wrap(BlackBox(scores, True), scalar=True), []
        if problem.limits is not None:
            values = wrap(BlackBox(lambda _: last[0], True), scalar=False)
            constraints = [replace(values, outputs=len(problem.limits.tol))]
        functions = assemble(objective, constraints, [None] * len(constraints))
        ledger = self._known(goal) if self.is_frugal else None
        return problem._replace(functions=replace(functions, ledger=ledger), traces=(None,))

    def _score(self, x: Array, goal: Goal) -> Array:
        return goal.score(self._at(x))

    def _known(self, goal: Goal) -> Ledger:
        """Return a ledger that knows the calls of the earlier searches, for the first models."""
        rows = self.ledger.known | dict(itertools.islice(self.ledger.paid.items(), self.nfev))
        outputs = self.ledger.table(rows)[1].copy()
        outputs[:, 0] = goal.score(self.noted([*rows]))
        ledger = Ledger(self.problem.layout.n, self.problem.limits, False)
        ledger.known = dict(zip(rows, names_of(outputs), strict=True))
        return ledger
