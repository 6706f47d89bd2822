"""Format 2, which docs/long-runs.md describes: from islands to named arrays, and back."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from gdsjax._host.checkpoints.file import damaged
from gdsjax._host.programs import program
from gdsjax._search import loop
from gdsjax._search.clock import HISTORY_MARKS
from gdsjax._search.island import Island
from gdsjax._search.portfolio import Groups, Portfolio
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, Unchecked

POSITIONS = "found/positions"
METHOD_STATE = "state/lanes/"
METHODS = "methods/"  # and then the number of each, in a run of several
EVALUATIONS = "evaluations/"  # of a black box
_QUEUE = "state/queue/"
# A field is stored under its path, unless that begins as one of these. So when a field is renamed
# or moved, a row here keeps its stored name. A test compares the names with the last release's.
STORED_AS = {
    "state/turns/helpers/descents/": "state/descents/",
    "state/turns/helpers/epochs/regional_credit": "state/lanes/turns/schedule/regional_credit",
    "state/turns/helpers/epochs/": "state/lanes/turns/",
    "state/turns/helpers/": "state/lanes/turns/",
}
# Likewise for a field that has been renamed wherever it lies.
FIELDS_STORED_AS = {"iteration": "tick", "iterations": "ticks"}
# The fields of an island that are findings, and their entries. These names never change.
FINDINGS = {
    "state/record/x": "found/x",
    "state/record/value": "found/fun",
    "state/record/maxcv": "found/maxcv",
    "state/record/infeasibility": "found/infeasibility",
    "state/archive/points": "found/minima/unit",
    "state/archive/values": "found/minima/fun",
    "state/archive/settled": "found/minima/settled",
    "state/log/values": "found/history/fun",
    "state/log/slot": "found/history/length",
    "state/clock/laps": "found/laps",
    "state/clock/tick": "found/ticks",
}
# The manual of format 1 showed programs that read these.
_ALSO_AS_BEFORE = ("state/record/x", "state/record/value", "state/clock/laps", "state/clock/tick")


class Saved(NamedTuple):
    problem: dict[str, PyTree]  # see `identity`
    search: dict[str, PyTree]  # see `described`
    arrays: dict[str, np.ndarray]


def described(task: Task, first_turn: int) -> dict[str, PyTree]:
    plan = task.plan
    method: Any = plan.method
    return {
        "islands": plan.islands,
        "lanes": plan.lanes,
        "method": type(method).__name__,
        "settings": dataclasses.asdict(method),
        "state version": plan.spec.version,
        "census": plan.census,
        "first turn": first_turn,
    }


def _path(keys: PyTree) -> str:
    """Return the name under which a field of the islands is stored."""
    names = jax.tree_util.keystr(keys, simple=True, separator="/").split("/")
    path = "/".join(["state", *(FIELDS_STORED_AS.get(name, name) for name in names)])
    for field, stored in STORED_AS.items():
        if path.startswith(field):
            return stored + path.removeprefix(field)
    return path


def packed(
    portfolio: Portfolio, groups: Groups, firsts: Array, problem: dict[str, PyTree]
) -> dict[str, PyTree]:
    """Turn the islands, which are in NumPy, into the file's entries."""
    searches = [*map(described, portfolio.tasks, firsts.tolist())]
    parts = {at: _entries(portfolio.tasks[at], g) for at, g in enumerate(groups) if g is not None}
    if len(groups) == 1:
        return {"problem": json.dumps(problem), "search": json.dumps(searches[0]), **parts[0]}
    # The findings of all the methods' islands, in one place for those who read the file.
    joined = parts[0].keys() & {*FINDINGS.values(), *_ALSO_AS_BEFORE, "found/nfev"}
    return {
        "problem": json.dumps(problem),
        "search": json.dumps(searches[0] | {"method": "Portfolio", "methods": searches}),
        **{name: array for name, array in parts[0].items() if name.startswith("found/")},
        **{name: np.concatenate([part[name] for part in parts.values()]) for name in joined},
        **{f"{METHODS}{at}/{name}": a for at, part in parts.items() for name, a in part.items()},
    }


def _entries(task: Task, group: Island) -> dict[str, Array]:
    state = {_path(keys): leaf for keys, leaf in jax.tree.leaves_with_path(group)}
    return {
        **{FINDINGS.get(name, name): leaf for name, leaf in state.items()},
        **{name: state[name] for name in _ALSO_AS_BEFORE},
        POSITIONS: task.plan.method.situation(group.lanes).position,
        "found/nfev": group.clock.counted() * (task.plan.lanes * task.plan.rows),
        "found/history/nit": HISTORY_MARKS,
    }


def _widened(queue: np.ndarray, places: int) -> np.ndarray:
    """Pad a saved queue of starts to this many places.

    Earlier releases kept no spare places for starts. Nothing waits in those.
    """
    spare = np.full((len(queue), max(places - queue.shape[1], 0)), queue.dtype != bool and np.inf)
    return np.hstack([queue, spare.astype(queue.dtype)])


def unpacked(path: Path, task: Task, arrays: dict[str, np.ndarray]) -> Island:
    """Rebuild the islands by name. State that the file lacks begins afresh where they stood."""
    task = task.bare()
    plan = task.plan

    def entry(name: str, like: PyTree) -> np.ndarray:
        array = arrays.get(name)
        if array is None or (array.shape, array.dtype) != (like.shape, like.dtype):
            raise damaged(path, f"{name} is missing or misshapen")
        return array

    def load(keys: Array, default: Unchecked) -> np.ndarray:
        name = _path(keys)
        if name.startswith(_QUEUE) and name in arrays and arrays[name].ndim == 2:
            arrays[name] = _widened(arrays[name], default.shape[1])
        if name in FINDINGS or name in arrays:
            return entry(FINDINGS.get(name, name), default)
        return np.asarray(default)

    defaults = jax.eval_shape(loop.init, task)
    names = {_path(keys) for keys, _ in jax.tree.leaves_with_path(defaults)}
    if names - arrays.keys() - FINDINGS.keys():
        shape = (plan.islands, plan.layout.n, plan.lanes)
        positions = entry(POSITIONS, jax.ShapeDtypeStruct(shape, plan.layout.dtype))
        defaults = program(loop.init, task)(task, positions)
    return jax.tree.map_with_path(load, defaults)
