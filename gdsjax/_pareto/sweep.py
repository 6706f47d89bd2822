"""Which search comes next, and which points are kept. docs/pareto.md gives the reasons.

A step depends on the state alone, so a run that is resumed from one goes on unchanged.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.periodic import wrapped
from gdsjax._pareto.objectives import Goal, HaltError, Objectives
from gdsjax._result import Result, Status
from gdsjax._types import Array, Count

# Shares of the front's extent. Every objective counts a little in each of the others, in a search
# and in a comparison, so that no gain is bought at any price.
TIE_BREAK, SAME_VALUE = 1e-4, 1e-6
PRECISION = 1e-4  # a search that still gains more is made again
REFERENCE = 1.1  # of the hypervolume, likewise
MOST_ZOOM, SAME_SCALE = 100, 4  # in a pass over the ends
SHARPNESS, POLISHING = 4, 30  # for the step to a neighbour; and times that, to hold a point
WIDE_GAP = 3  # usual steps
# Shares of a round: for the sum of all the objectives, for the other ends, and for a whole gap.
SUM_SHARE, ENDS_SHARE, GAP_SHARE = 0.15, 0.15, 0.02
ROUND_POLLS, ROUND_GROWTH = 10_000, 3  # the most in a first round; and for each poll before it
LEAST_POLLS, USUAL_POLLS = 6, 16  # in a search, with a budget and without
GUESSES, MOST_GUESSES, USUAL_GUESSES = 3, 40, 8  # for each evaluation of a search; for each point
NUDGES, BLENDS, NUDGE_DECADES, NEIGHBOURS = 0.5, 0.2, 1.55, 3  # see `Sweep._guesses`
MOST_SEARCHES = 20  # for each point, in a run with no budget
FAVOUR = 6  # the power of a draw that ranks a guess's source, by the sum of its objectives
_MOST_BLIND_POLLS = 100  # of a black box that has yet to give a value
_FILLING = -1
_SAME_POINT, _ROUNDINGS = 1e-7, 4  # as a share of the box, and in the float type's epsilon


class State(NamedTuple):
    x: np.ndarray  # the front, in rows
    fun: np.ndarray
    scale: np.ndarray  # its extent, or at first the spread of random points
    searched: np.ndarray  # the places of the searches, among the objectives
    ends: int = 0  # searches for them in this round, until it is `_FILLING`
    steps: int = 0
    nfev: int = 0
    began: int = 0  # `nfev` when this round did
    status: Count = Status.RUNNING

    @property
    def extent(self) -> np.ndarray:
        return np.maximum(np.ptp(self.fun, axis=0), self.scale / MOST_ZOOM)

    @property
    def places(self) -> np.ndarray:
        return (self.fun - self.fun.min(0)) / self.extent


class Sweep:
    def __init__(self, objectives: Objectives, points: int, seed: list[int]) -> None:
        self.objectives, self.points, self.seed = objectives, points, seed
        layout, space, functions = objectives.problem[:3]
        self.box, self.n, self.is_seen = space.box, layout.n, functions.is_seen
        self.rounding = _ROUNDINGS * float(np.finfo(layout.dtype).eps)
        self.poll = objectives.poll
        # These zoom as far as a bowl can fall, in the digits that the floats have.
        self.most_passes = int(-2 * np.log(self.rounding) / np.log(MOST_ZOOM))

    @property
    def left(self) -> float:
        return self.objectives.budget - self.objectives.nfev

    def blank(self) -> State:
        none = np.zeros((0, self.objectives.count))
        return State(np.zeros((0, self.n)), none, np.ones(self.objectives.count), none)

    def begin(self, starts: Array) -> State:
        """Evaluate the user's starts, and random points until their objectives can be counted."""
        objectives, random = self.objectives, np.random.default_rng(self.seed)
        if len(starts):
            objectives.evaluate(starts)
        for _ in range(_MOST_BLIND_POLLS):
            values = objectives.evaluate(self._anywhere(random, max(min(self.poll, self.left), 1)))
            if objectives.count:
                known = np.ma.masked_invalid(values[0])
                spread = np.ma.median(np.ma.masked_equal(known - known.min(0), 0), 0)
                return self.kept(self.blank()._replace(scale=np.ma.filled(spread, 1)))
        return self.blank()._replace(status=Status.NO_FINITE_VALUE)

    def kept(self, state: State) -> State:
        """Take in what has been found, and keep the points that add most to the hypervolume."""
        import moocore

        found, self.objectives.found = self.objectives.found, []
        if not found:
            return state._replace(nfev=self.objectives.nfev)
        x, fun = map(np.concatenate, zip(state[:2], *found, strict=True))
        places = _tilted((fun - fun.min(0)) / state.scale)
        grid = np.maximum(SAME_VALUE, self.rounding * np.abs(fun).min(0) / state.scale)
        order = np.argsort(places.sum(1), kind="stable")
        order = order[moocore.is_nondominated(np.floor(places[order] / grid))]
        places = _tilted(state._replace(fun=fun[order]).places)
        index, is_end = np.arange(len(order)), np.isin(np.arange(len(order)), places.argmin(0))
        while len(index) > self.points:
            shares = moocore.hv_contributions(places[index], ref=REFERENCE) + is_end[index]
            index = np.delete(index, shares.argmin())
        return state._replace(x=x[order[index]], fun=fun[order[index]], nfev=self.objectives.nfev)

    def step(self, state: State) -> State:
        random = np.random.default_rng([*self.seed, state.steps])
        state = state._replace(steps=state.steps + 1)
        if self.left >= (LEAST_POLLS + 1) * self.poll:
            return (self._fill if state.ends == _FILLING else self._find_end)(state, random)
        after = self._guessed(state, self.left, random)
        return after if after.nfev > state.nfev else after._replace(status=Status.MAX_EVALS)

    def _effort(self, state: State, share: float) -> int:
        """Count the evaluations of a search that gets this share of the round."""
        most = max(ROUND_POLLS * self.poll, ROUND_GROWTH * state.began)
        wanted = share * min(self.objectives.budget - state.began, most)
        least = self.poll * (USUAL_POLLS if self.left == np.inf else LEAST_POLLS)
        return int(min(max(wanted, least), self.left - 1))

    def _is_sketch(self, state: State) -> bool:
        """A black box with no budget may be stopped at any time, so its first round is brief."""
        return self.is_seen and self.left == np.inf and not state.began

    def _is_early(self, state: State) -> bool:
        """Return whether to take points that have not been searched from. A budget always does."""
        is_thin = len(state.searched) < self.points / 2 or len(state.x) < self.points
        return is_thin or self.left < np.inf

    def _search(
        self, state: State, goal: Goal, start: Array, effort: int | None, is_local: bool
    ) -> tuple[State, Result]:
        key = self.seed[-1] + 2**32 * state.steps
        result = self.objectives.search(goal, start, effort, is_local, key)
        if not self.is_seen:
            count = min(max(np.isfinite(result.minima.fun).sum(), 1), self.left)
            self.objectives.evaluate(
                np.asarray(result.minima.x)[: int(count)], bool(result.success)
            )
        if result.status == Status.MAX_TIME:
            raise HaltError
        if self.is_seen and not self._is_early(state):  # stray points would each want a search
            found, self.objectives.found = self.objectives.found, []
            best = ((x, fun, (x == np.asarray(result.x)).all(1)) for x, fun in found)
            self.objectives.found = [(x[at], fun[at]) for x, fun, at in best]
        status = Status.UNBOUNDED if result.status == Status.UNBOUNDED else state.status
        return self.kept(state._replace(status=status)), result

    def _find_end(self, state: State, random: Generator) -> State:
        """Minimise a sum of some objectives. All the sums are taken again until the scale holds."""
        sums = sorted(itertools.product((0, 1), repeat=len(state.scale)), key=sum)[:0:-1]
        passes, at = divmod(state.ends, len(sums))
        weights = (np.array(sums[at]) + TIE_BREAK) / state.scale
        goal, start = Goal(0 * weights, weights, 0 * weights), self._anywhere(random, 1)[0]
        if len(state.x):
            goal = goal._replace(place=state.fun.min(0))
            start = state.x[(goal.score(state.fun) if passes else state.places.sum(1)).argmin()]
        is_local = passes > 0 or self._is_sketch(state)
        share = 0 if is_local else ENDS_SHARE / (len(sums) - 1) if at else SUM_SHARE
        effort = self._effort(state, share) if is_local or self.left < np.inf else None
        if effort is None and at:  # restarts soon agree on an objective, but not on its ties
            state = self._search(state, goal, start, self._effort(state, 0), True)[0]
            goal = goal._replace(weights=sums[at] / state.scale)
        before, (state, result) = state.nfev, self._search(state, goal, start, effort, is_local)
        if not len(state.x):  # while the budget lasts, look again
            status = result.status if effort is None or state.nfev == before else state.status
            return state._replace(began=state.nfev, status=status)
        state = state._replace(ends=state.ends + 1)
        if effort and self.left < np.inf and not (passes or self.objectives.is_frugal):
            state = self._guessed(state, min(effort, MOST_GUESSES * self.points, self.left), random)
        if at + 1 < len(sums):
            return state
        if self._is_one_point(state, random):
            state = state._replace(x=state.x[:1], fun=state.fun[:1])
        holds = (np.abs(np.log(state.extent / state.scale)) < np.log(SAME_SCALE)).all()
        if holds or passes + 1 >= self.most_passes:
            ends = state.fun[_tilted(state.places).argmin(0)]
            state = state._replace(ends=_FILLING, searched=np.vstack([state.searched, ends]))
        return state._replace(scale=state.extent, nfev=self.objectives.nfev)

    def _is_one_point(self, state: State, random: Generator) -> bool:
        """Return whether the objectives differ over the front by less than a tiny step makes."""
        if self.left < 2 or len(state.x) == 1:
            return False
        step = max(_SAME_POINT, self.rounding) * random.choice([-1, 1], (self.n, 1))
        beside = self._placed(self.box.unit(state.x[:1].T) + step * [1, -1])
        changes = np.abs(self.objectives.evaluate(beside)[0] - state.fun[0])
        self.objectives.found = []
        return bool((np.ptp(state.fun, axis=0) <= changes.max(0)).all())

    def _fill(self, state: State, random: Generator) -> State:
        """Search at the point or in the gap that is farthest from any search so far."""
        places, searched = state.places, (state.searched - state.fun.min(0)) / state.extent
        precision = max(PRECISION, *self.rounding * np.abs(state.fun).max(0) / state.extent)
        first, second = _pairs(places, len(places) < self.points)
        middles, widths = (places[first] + places[second]) / 2, places[first] - places[second]
        distances = _distances(middles, searched).min(1)
        distances *= distances > np.maximum(np.linalg.norm(widths, axis=1) / 4, precision)
        if not distances.any():
            return self._next_round(state)
        if self.left == np.inf and len(searched) > 2 * MOST_SEARCHES * self.points:
            return state._replace(status=Status.MAX_EVALS)
        at = distances.argmax()
        is_gap, place = first[at] != second[at], state.fun[[first[at], second[at]]].mean(0)
        # In units of the box around the neighbours, the front's normal is about the diagonal.
        near = _distances(middles[at, None], places)[0].argsort()[: 2 * len(place) - 1 - is_gap]
        sides = np.ptp(places[near], axis=0)
        sharpness = SHARPNESS / np.maximum(sides, sides.max() / MOST_ZOOM + precision)
        if not is_gap and self.left == np.inf:  # an end that lay elsewhere would not displace it
            sharpness *= POLISHING
        goal = Goal(place, TIE_BREAK * sharpness.max() / state.extent, sharpness / state.extent)
        start, pair = state.x[first[at]], self.box.unit(state.x[[first[at], second[at]]].T)
        if is_gap:
            start = self._placed(pair[:, :1] + wrapped(np.diff(pair), self.box.periodic) / 2)[0]
        effort = self._effort(state, GAP_SHARE * distances[at] * (not self._is_sketch(state)))
        state, result = self._search(state, goal, start, effort, True)
        late = np.asarray(result.history.fun)[result.history.nfev >= result.nfev * 2 // 3]
        has_converged = not late[0] > late[-1] + precision * sharpness.min()
        reached = state.fun[(state.x == np.asarray(result.x)).all(1) & has_converged]
        state = state._replace(searched=np.vstack([state.searched, place, reached]))
        most = MOST_GUESSES if self.left < np.inf else USUAL_GUESSES * self._is_early(state)
        return self._guessed(state, min(GUESSES * effort, most * self.points, self.left), random)

    def _next_round(self, state: State) -> State:
        if self._is_sketch(state):
            return state._replace(ends=0, began=state.nfev)
        if self.left == np.inf or state.nfev - state.began < self.poll:  # or all points are known
            return state._replace(status=Status.CONVERGED)
        return state._replace(ends=0, began=state.nfev, searched=state.searched[:0])

    def _guessed(self, state: State, count: float, random: Generator) -> State:
        for size in np.diff([*range(0, int(count), self.points), int(count)]):
            self.objectives.evaluate(self._guesses(state, size, random))
            state = self.kept(state)
        return state

    def _guesses(self, state: State, size: int, random: Generator) -> Array:
        """Vary points of the front: nudge a variable, blend two, or go along the line of two."""
        if not len(state.x):
            return self._anywhere(random, size)
        unit, places = self.box.unit(state.x.T), state.places
        (kinds, decades), draws = random.random((2, size)), random.random((self.n, size))
        # What mends one point often mends all. So half of the nudges build on the best points, and
        # blends spread what they find.
        picks = random.random((2, size)) ** [
            np.where(kinds < NUDGES / 2, FAVOUR, 1),
            [FAVOUR] * size,
        ]
        own, other = places.sum(1).argsort()[(picks * len(places)).astype(int)]
        ranks = random.integers(1, NEIGHBOURS + 1, size).clip(0, len(places) - 1)
        near = _distances(places[own], places).argsort(1)[np.arange(size), ranks]
        way = wrapped(unit[:, near] - unit[:, own], self.box.periodic)
        nudge = (draws == draws.min(0)) * 10 ** (-NUDGE_DECADES * decades)
        nudge = np.maximum(nudge, 0 if self.box.cell is None else 2 * self.box.cell * (nudge > 0))
        moved = unit[:, own] + random.uniform(-1, 1, size) * np.where(kinds < NUDGES, nudge, way)
        blended = np.where(draws < 1 / 2, unit[:, other], unit[:, own])
        return self._placed(np.where(kinds > 1 - BLENDS, blended, moved))

    def _anywhere(self, random: Generator, count: float) -> Array:
        low, high = self.box.usual() or (-HALF_WIDTH, HALF_WIDTH)
        return self._placed(random.uniform(low, high, (self.n, int(count))))

    @np.errstate(all="ignore")
    def _placed(self, unit: Array) -> Array:
        inside = wrapped(unit, self.box.periodic, unit.clip(-HALF_WIDTH, HALF_WIDTH))
        return self.box.place(inside).T


def _tilted(places: np.ndarray) -> np.ndarray:
    return places + SAME_VALUE * places.sum(1, keepdims=True)


def _distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    return np.linalg.norm(these[:, None] - those[None], axis=2)


def _pairs(places: np.ndarray, has_room: bool) -> tuple[np.ndarray, np.ndarray]:
    """Pair each point with itself, and the two sides of each gap.

    The gaps are the edges of the shortest tree. In a full front only the wide ones count.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    tree, each = minimum_spanning_tree(_distances(places, places)).tocoo(), np.arange(len(places))
    wide = tree.data > (0 if has_room or not tree.nnz else WIDE_GAP * np.median(tree.data))
    return np.append(each, tree.row[wide]), np.append(each, tree.col[wide])
