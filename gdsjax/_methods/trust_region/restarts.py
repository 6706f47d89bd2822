"""Where the descents of a black box begin, and the count of where they end.

The lanes share one `Restarts`. What they ask depends only on what they were told, and not on the
budget. So a saved run goes on by being told its evaluations again.
"""

import itertools
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from gdsjax._methods.archive import CAPACITY, SAME_PLACE
from gdsjax._methods.base import HALF_WIDTH
from gdsjax._methods.trust_region.descent import Region, descend
from gdsjax._methods.trust_region.model import Sample
from gdsjax._methods.trust_region.step import Quadratics

FIRST_RADIUS, GIVEN_RADIUS = 0.2, 0.1
NUDGES, NUDGE = 0.3, 0.03  # the share of the guesses that lie beside the best minimum, and how far
LOOKS = 2  # points for each variable, of which any other guess is the best
HOPS = 0.5  # the share of the others that change a few variables of the best minimum
HOPE, GUESS_HOPE = 1e-4, 1e-2  # of its gap to the best. A descent that promises less ends
SAME_VALUE, SAME_POINT = 1e-5, 1e-6  # as shares of the value, and of the box
POLL_DECADES = 4.0  # as in `census`

Lane = Generator[np.ndarray, Sample, None]


@dataclass
class Minimum:
    sample: Sample
    local: Quadratics | None  # the model there
    hits: int = 0
    settled: bool = False


class Restarts:
    """Descents from the user's starts, from guesses, and for a fit from independent points."""

    def __init__(
        self,
        is_fit: bool,
        region: Region,
        starts: list[np.ndarray],
        known: list[Sample],
        seed: list[int],
    ) -> None:
        self._is_fit, self._region, self._random = is_fit, region, np.random.default_rng(seed)
        self._starts, self._known, self._turns = starts[::-1], known, itertools.count()
        self._waiting: list[Sample] = []
        self.minima: list[Minimum] = []  # the feasible ends, best first
        self.running: set[int] = set()  # the numbers of the independent descents
        self.begun = self.confirmations = self.polls = self.wanted_polls = 0
        self.misled = False

    @property
    def ended(self) -> int:
        return self.begun - len(self.running)

    @property
    def _best(self) -> Sample:
        return self.minima[0].sample

    def lane(self) -> Lane:
        while True:
            if self._starts:
                self._waiting.append((yield self._starts.pop()))
                self._waiting.sort(key=lambda sample: sample.rank)
            elif self._waiting:
                yield from self._descend([self._waiting.pop(0), *self._known], GIVEN_RADIUS)
            elif self.minima and self.polls < self.wanted_polls:
                self.polls += 1
                self.misled |= self._is_lower((yield self._around(POLL_DECADES)))
            elif self._is_fit and (self.confirmations > 1 or next(self._turns) % 2 == 0):
                number, self.begun = self.begun, self.begun + 1
                self.running.add(number)
                yield from self._descend([(yield self._anywhere())], FIRST_RADIUS, True)
                self.running.remove(number)
            elif self.minima and not self._is_fit and self._random.random() < NUDGES:
                point = self._random.normal(self._best.point, NUDGE).clip(*self._region[:2])
                yield from self._descend([(yield point)], GIVEN_RADIUS)
            else:
                yield from self._guess()

    def _anywhere(self) -> np.ndarray:
        return self._random.uniform(-HALF_WIDTH, HALF_WIDTH, len(self._region.low))

    def _around(self, decades: float) -> np.ndarray:
        """Move some variables of the best minimum, by a share of the way to a random point."""
        point, chances = self._best.point, self._random.random(len(self._region.low))
        moves = chances <= max(chances.min(), self._random.random() ** 2)
        share = 10 ** (-decades * self._random.random() ** 2)
        shares = moves * np.where(self._region.cell > 0, 1, share)
        return point + shares * (self._anywhere() - point)

    def _guess(self) -> Lane:
        hops, samples = self.minima and self._random.random() < HOPS, []
        for _ in range(LOOKS * len(self._region.low)):
            samples.append((yield self._around(0) if hops else self._anywhere()))
        samples.sort(key=self._prospect)
        yield from self._descend(samples[:1] if self._is_fit else samples, FIRST_RADIUS)

    def _prospect(self, sample: Sample) -> tuple[float, float]:
        """Rank a guess. In a fit its terms should have the shape of what is left, at any height."""
        left = self._best.residuals if self._is_fit and self.minima else None
        if left is None or sample.residuals.shape != left.shape or sample.rank[1] == np.inf:
            return sample.rank
        change = sample.residuals - left
        return sample.infeasibility, np.nan_to_num(change @ left / np.linalg.norm(change))

    def _gap(self, sample: Sample, other: Sample) -> float:
        gaps = sample.point - other.point
        return np.abs(gaps - np.isinf(self._region.low) * gaps.round()).max()

    def _equals_best(self, sample: Sample) -> bool:
        value = self._best.outputs[0]
        is_level = abs(sample.outputs[0] - value) <= SAME_VALUE * abs(value)
        return sample.rank[0] == 0 and (is_level or self._gap(sample, self._best) <= SAME_POINT)

    def _is_lower(self, sample: Sample) -> bool:
        return sample.rank < self._best.rank and not self._equals_best(sample)

    def _descend(self, seen: list[Sample], radius: float, independent: bool = False) -> Lane:
        start = seen[0]
        if self._is_fit and start.rank[1] < np.inf and not start.residuals.size:  # known by its sum
            seen = [(yield start.point + SAME_POINT * (self._anywhere() - start.point))]

        def wanted(sample: Sample) -> float:
            if not self.minima or sample.outputs[0] < self._best.outputs[0]:
                return 0
            if self._equals_best(sample) and self._gap(sample, self._best) < SAME_PLACE:
                return np.inf
            gap = sample.outputs[0] - self._best.outputs[0]
            return gap * (HOPE if independent else GUESS_HOPE)

        if seen[0].rank[1] < np.inf:
            end, local = yield from descend(self._region, seen, radius, wanted)
            if end.infeasibility == 0:
                # On flat ground a descent ends where it began, which says nothing of the box.
                has_moved = end is not start or end.outputs[0] == 0
                self._count(end, local, independent, has_moved)

    def _count(self, end: Sample, local: Quadratics, independent: bool, has_moved: bool) -> None:
        if self.minima and self._is_lower(end):
            self.confirmations, self.polls, self.misled = 0, 0, False
        twins = (other for other in self.minima if self._gap(end, other.sample) < SAME_PLACE)
        if (twin := next(twins, None)) is None:
            self.minima.append(twin := Minimum(end, local))
        if end.rank < twin.sample.rank:
            twin.sample, twin.local = end, local
        self.minima = sorted(self.minima, key=lambda minimum: minimum.sample.rank)[:CAPACITY]
        twin.hits += independent
        twin.settled |= has_moved and (independent or self._equals_best(end))
        self.confirmations += independent and has_moved and self._equals_best(end)
