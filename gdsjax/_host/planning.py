"""Fits a search to its budget and to the machine."""

import functools
import math
import os
from numbers import Integral
from typing import Any

import jax
import numpy as np

from gdsjax._methods.base import Method
from gdsjax._problem.layout import Layout
from gdsjax._problem.tracing.cost import Cost
from gdsjax._search.task import Plan, rows_of

DEFAULT_EVALS_PER_VARIABLE = 100_000
MAX_RESTARTS = 2**20

# Few steps, so that most changes of budget keep the compiled program.
_RESTART_LADDER = (1, 4, 64, 256, 1024, 4096)
_MOST_DEFAULT_RESTARTS = {"cpu": 256, "accelerator": 4096}
# The ticks that a restart needs to be of use, for each variable up to ten.
_TICKS_PER_VARIABLE = {"cpu": 400, "accelerator": 100}

_MOST_DEFAULT_DESCENTS = 4  # of the gradient method on a CPU
_TICK_OPERATIONS = 2**12  # take about as long as the rest of its tick
_SURVEYED_POINTS = 4  # the least that give the constraints a scale

_ISLAND_LANES = 32  # enough to fill vector units, few enough to stay in a core's cache
_ISLAND_FLOATS = 2**22  # the most numbers in an island's poll, unless it is a single lane
_SMALL_POLL_FLOATS, _LEAST_WIDE_ISLANDS = 2**14, 4
_BLOCK_BYTES = {"cpu": 2**26, "accelerator": 2**30}
_STATE_COPIES, _POLL_COPIES = 3, 3
_ISLAND_OVERHEAD_FLOATS = 1024


def make_plan(
    method: Method,
    layout: Layout,
    restarts: Any,
    budget: int,
    *,
    cost: Cost,
    noisy: bool = False,
    constrained: bool = False,
    block_size: Any = None,
    devices: tuple[jax.Device, ...] | None = None,
    workers: int | None = None,
    grid: tuple[int, int] | None = None,
) -> Plan:
    """`grid` is the islands and lanes of a resumed run.

    With `workers`, the default is the fewest restarts that keep so many busy.
    """
    device = devices[0] if devices else jax.local_devices()[0]
    kind = "cpu" if device.platform == "cpu" else "accelerator"
    n = layout.n
    rows = rows_of(method, n, noisy)
    for name, value in (("restarts", restarts), ("block_size", block_size)):
        if value is not None and (not isinstance(value, Integral) or value < 1):
            raise ValueError(f"{name} is {value!r}: it must be a whole number, 1 or more, or None.")
    if restarts is None:
        restarts = -(-workers // rows) if workers else default_restarts(budget // rows, n, kind)
        if method.wants_slopes and kind == "cpu":
            restarts = min(restarts, _filling_lanes(cost, constrained), _MOST_DEFAULT_DESCENTS)
    most_lanes = _most_lanes(int(restarts), rows * n)
    if method.wants_slopes and kind == "cpu":
        most_lanes = min(most_lanes, _filling_lanes(cost, constrained))
    islands = -(-int(restarts) // most_lanes)
    lanes = -(-int(restarts) // islands)
    if grid is not None:
        (islands, lanes), restarts = grid, math.prod(grid)
    side_by_side = kind == "accelerator"
    if block_size is None:
        block_size = _BLOCK_BYTES[kind] // cost.memory // (islands if side_by_side else 1)
    block = min(max(int(block_size), 1), rows * lanes * islands)
    plan = Plan(method, layout, islands, lanes, noisy, block, side_by_side)
    _refuse_too_large(plan, restarts, device)
    return plan


def _most_lanes(restarts: int, poll_floats: int) -> int:
    """Small polls are mostly overhead, which wider islands share, if enough islands remain."""
    wide = 2 * _ISLAND_LANES
    if wide * poll_floats <= _SMALL_POLL_FLOATS and restarts >= _LEAST_WIDE_ISLANDS * wide:
        return wide
    return min(_ISLAND_LANES, max(_ISLAND_FLOATS // poll_floats, 1))


def _filling_lanes(cost: Cost, constrained: bool) -> int:
    """At one point a lane, more lanes help a core only while a tick is mostly overhead."""
    return max(_TICK_OPERATIONS // max(cost.operations, 1), _SURVEYED_POINTS if constrained else 1)


def default_restarts(lane_ticks: int, n: int, kind: str) -> int:
    """As many as can each run long enough for a slow smoothing phase."""
    affordable = lane_ticks // (_TICKS_PER_VARIABLE[kind] * min(n, 10))
    most = min(max(affordable, 1), _MOST_DEFAULT_RESTARTS[kind])
    return max(count for count in _RESTART_LADDER if count <= most)


def usable_cores() -> int:
    """How many this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _memory(device: jax.Device) -> float:
    if device.platform != "cpu" and device.process_index == jax.process_index():
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _refuse_too_large(plan: Plan, restarts: int, device: jax.Device) -> None:
    n = plan.layout.n
    state = plan.islands * (plan.lanes * plan.method.lane_floats(n) + _ISLAND_OVERHEAD_FLOATS)
    at_once = plan.islands if plan.side_by_side else min(plan.islands, usable_cores())
    polls = at_once * plan.lanes * plan.rows * n
    needed = np.dtype(plan.layout.dtype).itemsize * (_STATE_COPIES * state + _POLL_COPIES * polls)
    limit = _memory(device)
    if needed > limit:
        raise ValueError(
            f"restarts={restarts:,} with {n:,} variables needs about {needed / 2**30:,.1f} GiB, "
            f"and the memory limit is {limit / 2**30:,.1f} GiB. Use fewer restarts or variables."
        )
    if restarts > MAX_RESTARTS:
        raise ValueError(f"restarts is {restarts:,}, and the limit is {MAX_RESTARTS:,}.")
