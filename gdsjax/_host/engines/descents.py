"""A black box's descents in a trust region, which run in NumPy and so compile nothing.

To the rest of the run they are one island's census, of one point for each lane in an iteration.
"""

import math
from typing import cast

import jax
import numpy as np

from gdsjax._host.engines.base import Engine
from gdsjax._methods.archive import CAPACITY, Archive, near
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.periodic import wrapped
from gdsjax._methods.trust_region import Quadratic, Stand
from gdsjax._methods.trust_region.descent import Region
from gdsjax._methods.trust_region.model import Sample
from gdsjax._methods.trust_region.restarts import SAME_POINT, Minimum, Restarts
from gdsjax._methods.trust_region.step import multipliers
from gdsjax._problem.black_boxes.function import names_of
from gdsjax._problem.black_boxes.group import Cutoff
from gdsjax._search import census, loop
from gdsjax._search.clock import HISTORY_LENGTH, HISTORY_MARKS, Clock
from gdsjax._search.island import Island
from gdsjax._search.record import Log, Record, with_points
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree

_MOST_KNOWN = 1000  # of the best known points, from which the first model takes the nearest


class Descents(Engine):
    def __init__(self, task: Task) -> None:
        self.task, self.deadline, self.unfinished = jax.device_get(task), math.inf, 0
        self._ledger: PyTree = task.functions.ledger
        self._box, self._is_fit = self.task.space.box, type(task.plan.method) is not Quadratic
        self._most_calls = cast(Quadratic, task.plan.method).calls_per_variable * task.plan.layout.n
        box, limits, zeros = self._box, self.task.limits, np.zeros((task.plan.layout.n, 1))
        self._periodic = zeros > 0 if box.periodic is None else box.periodic
        high = np.where(self._periodic, np.inf, HALF_WIDTH)[:, 0]
        cell = zeros if box.cell is None else box.cell
        cell = cell if box.unordered is None else np.where(box.unordered, np.inf, cell)
        sides = np.zeros((2, 0)) if limits is None else np.array(limits[:2], float)[..., 0]
        self._region = Region(-high, high, np.ravel(cell), sides)
        shapes = jax.eval_shape(loop.init, task.bare())
        self._blank: PyTree = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        if self._blank.penalty is not None:
            self._blank.penalty.scales[:] = 1

    def load(self, saved: Island | None) -> None:
        """Begin, and go over the calls of a saved run again, which costs none."""
        space = self.task.space
        given: PyTree = space.start.x[None] if space.start and space.start.given else []
        self._begin(space.starts.x.T[: space.starts.count] if space.starts else given, 0)
        if saved is None:
            return
        end = int(saved.clock.counted()[0])
        while self._iteration < end and all(map(self._ledger.has, names_of(self._asked().T))):
            self._step()
        if self._iteration < end:  # other software asks other points, or the table was cut
            self._begin(saved.record.x, end)
            self._adopt(jax.tree.map(lambda leaf: leaf[0], saved))
        self._record, self._log = saved.record, Log(*(np.array(part) for part in saved.log))

    def take_up(self, task: Task) -> bool:
        """A new engine would have to go over every call again."""
        self.task = jax.device_get(task)
        return True

    def _begin(self, starts: PyTree, iteration: int) -> None:
        points, outputs = self._ledger.table(self._ledger.known)
        best = self._ledger.ranking(outputs)[:_MOST_KNOWN]
        known = self._samples(points[best].T, outputs[best], self._box.unit(points[best].T).T)
        units = [np.array(self._box.unit(x[:, None])[:, 0], float) for x in starts]
        # The map between the two coordinates rounds, and a start is evaluated as it was given.
        self._given = {unit.tobytes(): x for unit, x in zip(units, starts, strict=True)}
        seed = [*self.task.key.tolist(), len(points), iteration]
        self._restarts = Restarts(self._is_fit, self._region, units, known, seed)
        self._lanes = [self._restarts.lane() for _ in range(self.task.plan.lanes)]
        self._units, self._iteration = np.array([*map(next, self._lanes)]), iteration
        self._record = jax.tree.map(lambda leaf: leaf + np.inf, self._blank.record)
        self._record = self._record._replace(x=self._asked().T[:1])
        self._log = Log(np.full((1, HISTORY_LENGTH), np.inf), np.zeros(1, np.int32))

    def _adopt(self, island: PyTree) -> None:
        """Take over the minima and the counts of a run that cannot be gone over again."""
        restarts, count = self._restarts, island.census
        points, values, settled, _ = island.archive
        for at in np.flatnonzero(values < np.inf):  # they were saved in order
            sample = Sample(points[:, at], values[at : at + 1], 0, np.zeros(0))
            restarts.minima.append(Minimum(sample, None, count.hits[at], settled[at]))
        restarts.begun, restarts.confirmations = int(count.ended), int(count.confirmations)

    def _asked(self) -> Array:
        units = wrapped(self._units.T, self._box.periodic).astype(self.task.plan.layout.dtype)
        points = np.asarray(self._box.place(units))
        for at, unit in enumerate(self._units):
            points[:, at] = self._given.get(unit.tobytes(), points[:, at])
        return points

    def _samples(self, points: Array, outputs: Array, units: Array) -> list[Sample]:
        rounded = np.where(self._periodic.T, units, self._box.unit(points).T)
        notes, weighted = map(self._ledger.notes.get, names_of(points.T)), self._ledger.weighted
        residuals = [
            weighted(note.flat) if note and self._is_fit and value < np.inf else np.zeros(0)
            for note, value in zip(notes, outputs[:, 0], strict=True)
        ]
        return [*map(Sample, rounded, outputs, self._ledger.violation(outputs)[1], residuals)]

    def _step(self) -> None:
        task, restarts = self.task, self._restarts
        points, cutoff = self._asked(), Cutoff(self.deadline)
        measured = task.functions.measure(points, None, task.plan.block, cutoff)
        if task.limits is not None or np.fmin.reduce(measured.values) < self._record.value[0]:
            self.note(Record.of(points, measured, task.limits), np.zeros(len(self._lanes), int))
        if cutoff.error is not None:
            raise cutoff.error
        if cutoff.done is not None:
            return
        outputs = measured.outputs().T.astype(float)
        if restarts.ended >= census.LEAST_RESTARTS:
            polls = census.POLLS_PER_RESTART * census.LEAST_RESTARTS
            restarts.wanted_polls = polls + census.POLLS_PER_VARIABLE * len(points)
        with np.errstate(all="ignore"):
            told = zip(self._lanes, self._samples(points, outputs, self._units), strict=True)
            self._units = np.array([lane.send(sample) for lane, sample in told])
        self._iteration, (values, slot) = self._iteration + 1, self._log
        values[0, slot] = self._record.feasible_value()
        slot += self._iteration >= HISTORY_MARKS[slot]

    def advance(self, iterations: int) -> int:
        """An iteration may take any time, so it is a whole slice."""
        if iterations:
            self._step()
        task, best = self.task, float(self._record.feasible_value()[0])
        if best <= task.target or (task.stops_itself and self._has_enough(best)):
            return 0
        return int(Clock.of(np.array(self._iteration)).until(task.budget))

    def _has_enough(self, best: float) -> bool:
        restarts, plan, quota = self._restarts, self.task.plan, self.task.quota
        assert quota is not None
        # The descents that began first must all have ended, or the quick ones would count for more.
        if min(restarts.running, default=restarts.begun) < quota.least:
            return False
        if restarts.misled or self._iteration * plan.lanes >= self._most_calls:
            return True
        count = self._census()
        is_sure = count.confirmations >= count.enough(quota.caution)
        is_sure &= count.is_done(plan.layout.n)
        return bool(is_sure and best <= quota.plausible and self.task.target == -np.inf)

    def _census(self) -> census.Census:
        restarts, lanes = self._restarts, np.ones(len(self._lanes), bool)
        hits = np.zeros(CAPACITY, np.int32)
        hits[: len(restarts.minima)] = [minimum.hits for minimum in restarts.minima]
        polls = census.MOST_POLLS * (restarts.polls >= restarts.wanted_polls > 0)
        counts = (restarts.begun, restarts.ended, restarts.confirmations, polls)
        begun, ended, confirmations, polls = np.array(counts, np.int32)
        misled = np.array(restarts.misled)
        return census.Census(lanes, ~lanes, begun, ended, confirmations, hits, polls, misled)  # type: ignore[arg-type]

    def _multipliers(self) -> np.ndarray:
        region, unit = self._region, self._box.unit(self._record.x.T)
        for best in self._restarts.minima[:1]:
            if best.local and near(unit, best.sample.point, self._box.periodic)[0]:
                free = (np.abs(best.sample.point) < region.high - SAME_POINT) & (region.cell == 0)
                return multipliers(best.local, free, region.limits)
        return region.limits[0] * np.nan

    def gather(self) -> Island:
        points, values = np.zeros((len(self._periodic), CAPACITY)), np.full(CAPACITY, np.inf)
        settled, periodic = np.zeros(CAPACITY, bool), self._box.periodic
        for at, minimum in enumerate(self._restarts.minima):
            points[:, at], values[at] = minimum.sample.point, minimum.sample.outputs[0]
            settled[at] = minimum.settled
        own = self._blank._replace(
            clock=Clock.of(np.array(self._iteration)),
            lanes=Stand(wrapped(self._units.T, periodic), self.task.limits and self._multipliers()),
            archive=Archive(wrapped(points, periodic), values, settled, periodic),
            record=self._record,
            log=self._log,
            census=self._census(),
        )
        return jax.tree.map(lambda a, b: np.array(a, b.dtype).reshape(b.shape), own, self._blank)

    def note(self, points: Record, islands: np.ndarray) -> None:
        self._record = with_points(self._record, points, islands)

    def close(self) -> None:
        pass
