"""One descent in a trust region. It yields points of the unit box, and is sent their samples."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from gdsjax._methods.trust_region.model import Model, Sample
from gdsjax._methods.trust_region.step import Quadratics, bounded_step, constrained_step

MOST_RADIUS, MOST_STEPS = 0.5, 200  # the second is for each variable
FIT_REACH = 0.02  # of the radius, for a point that only mends a fit's model
LEAST_RADIUS, FIT_RADIUS = 1e-8, 1e-13
TRUSTED_RADIUS, HOPE_RADIUS = 1e-4, 0.02  # to believe a promise of nothing, and of too little
POOR, GOOD = 0.01, 0.7  # shares of its promise that a step has kept
SHRINKING, GROWTH, COLLAPSE = 0.8, 2.0, 0.1
# So many short steps that fail, with none between that is exact within a tenth, show a kink.
KINK_RADIUS, MOST_STALLS, EXACT = 3e-3, 15, 0.1
NEGLIGIBLE = 1e-12  # of the value
WEIGHT_MARGIN, WEIGHT_DECAY = 2.0, 0.5

Calls = Generator[np.ndarray, Sample, Sample]


class Region(NamedTuple):
    """The unit box, in which a periodic variable has no limits."""

    low: np.ndarray
    high: np.ndarray
    cell: np.ndarray  # the least step: 0 for a real, and infinite for a choice with no order
    limits: np.ndarray  # (2, m): of the constraints


class _Merit:
    """The objective, and a penalty on the distance from the constraints."""

    def __init__(self, limits: np.ndarray, first: Quadratics) -> None:
        lengths = np.linalg.norm(first.gradients, axis=1)
        lengths = np.where(lengths > 0, lengths, 1)
        self._limits, self._scales, self._weight = limits, lengths[1:], WEIGHT_MARGIN * lengths[0]

    def _distance(self, outputs: np.ndarray) -> float:
        excess = (outputs[1:] - outputs[1:].clip(*self._limits)) / self._scales
        return np.sqrt(excess @ excess)

    def __call__(self, sample: Sample) -> float:
        if sample.rank[1] == np.inf:
            return np.inf
        return sample.outputs[0] + self._weight * self._distance(sample.outputs)

    def promise(self, now: np.ndarray, then: np.ndarray) -> float:
        """Return a step's gain. The weight rises until nearing the constraints is one."""
        fall, relief = now[0] - then[0], self._distance(now) - self._distance(then)
        if relief > 0:
            self._weight = max(WEIGHT_DECAY * self._weight, -WEIGHT_MARGIN * fall / relief)
        return fall + self._weight * relief


def _mended(model: Model, region: Region, centre: Sample, step: np.ndarray) -> Calls:
    """Add a point along `step`, or against it if a bound or a NaN is in the way."""
    ends = (centre.point + np.array([step, -step])).clip(region.low, region.high)
    for end in ends[:: -1 if (ends[0] - centre.point) @ step < step @ step / 2 else 1]:
        model.add(sample := (yield end))
        if sample.rank[1] < np.inf:
            break
    return sample


def descend(
    region: Region, seen: list[Sample], radius: float, wanted: Callable[[Sample], float]
) -> Generator[np.ndarray, Sample, tuple[Sample, Quadratics]]:
    """Descend from the first of the samples that have been `seen`. Return its end and its model.

    `wanted` is the least gain from a point that could matter. Infinity ends the descent at once.
    """
    best, model, n = seen[0], Model(seen[0]), len(region.low)
    for sample in seen[1:]:
        model.add(sample)
    reach, least = (FIT_REACH, FIT_RADIUS) if model.is_fit else (1, LEAST_RADIUS)
    for _ in range(n):
        if (direction := model.missing(best, radius, region.cell <= radius)) is not None:
            step = direction * np.maximum(reach * radius, region.cell.clip(0, radius))
            yield from _mended(model, region, best, step)
    merit, mendings, stalls = _Merit(region.limits, model.at(best, radius)), 0, 0
    for _ in range(MOST_STEPS * n):
        local, free, need = model.at(best, radius), region.cell <= radius, wanted(best)
        is_stuck = radius < least or stalls > MOST_STALLS or not np.isfinite(local.hessians).all()
        if is_stuck or need == np.inf:
            break
        low, high = (np.where(free, side - best.point, 0) for side in (region.low, region.high))
        if region.limits.size:
            step = constrained_step(local, radius, low, high, region.limits)
        else:
            step = bounded_step(local.gradients[0], local.hessians[0], radius, low, high)
        promise, length = merit.promise(local.values, local.at(step)), np.sqrt(step @ step)
        rounding = NEGLIGIBLE * abs(best.outputs[0]) * (best.infeasibility == 0)
        if is_worth := promise > max(need, rounding) and length > least:
            model.add(trial := (yield (best.point + step).clip(region.low, region.high)))
            kept = (merit(best) - merit(trial)) / promise
            model.judge(kept > GOOD)
            best, stalls = trial if kept > 0 else best, stalls * (abs(kept - 1) > EXACT)
            if kept > POOR:
                radius = min(max(radius / 2, length * (GROWTH if kept > GOOD else 1)), MOST_RADIUS)
                continue
        if mendings <= n and (direction := model.missing(best, radius, free)) is not None:
            step = direction * np.maximum(reach * radius, region.cell.clip(0, radius))
            downhill = -step if local.gradients[0] @ step > 0 else step
            best = min(best, (yield from _mended(model, region, best, downhill)), key=merit)
            mendings += 1
        elif is_worth:
            stalls += radius < KINK_RADIUS and not model.is_fit
            radius, mendings = max(SHRINKING * min(2 * length, radius), COLLAPSE * radius), 0
        elif radius > (HOPE_RADIUS if max(promise, 0) < need else TRUSTED_RADIUS):
            radius, mendings = COLLAPSE * radius, 0
        else:
            break
    return best, local
