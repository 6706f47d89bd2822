"""Brings what earlier releases wrote up to date."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gdsjax._host.checkpoints.file import another_problem, damaged, newer
from gdsjax._host.checkpoints.format import (
    EVALUATIONS,
    FINDINGS,
    METHOD_STATE,
    METHODS,
    POSITIONS,
    Saved,
)
from gdsjax._methods.adaptive.fold import fold
from gdsjax._methods.adaptive.state import CONVERGE
from gdsjax._search.portfolio import PENDING
from gdsjax._types import PyTree

_SEARCH: dict[str, Any] = {
    "islands": int,
    "lanes": int,
    "state version": int,
    "method": str,
    "settings": dict,
    "census": bool,
    "first turn": int,
}
_TURNS = f"{METHOD_STATE}turns/"
_SCREEN = 3  # a phase in version 2 of the adaptive state
_RENAMED_SINCE_FORMAT_2 = {
    "state/sloped": "state/saw_gradient",
    f"{_TURNS}regional_credit": f"{_TURNS}schedule/regional_credit",
}
_RENAMED_IN_FORMAT_2 = {
    "state/tally/news": "state/evidence/changed",
    "state/tally/": "state/evidence/",
    "state/contest/": "state/tournament/",
    "state/lanes/ledger/": "state/lanes/shares/",
}


def read(path: Path, entries: Any) -> tuple[list[Saved], dict[str, np.ndarray]]:
    """Return what the file holds of each method, and a black box's table."""
    if kind := next((kind for kind in ("batch", "front") if kind in entries), None):
        raise another_problem(path, f"it is of a {kind}")
    names = [name for name in entries if name.startswith(EVALUATIONS)]
    return _methods(path, entries), {
        name.removeprefix(EVALUATIONS): entries[name] for name in names
    }


def _methods(path: Path, entries: Any) -> list[Saved]:
    problem = dict(json.loads(str(entries["problem"])))
    arrays = {name: entries[name] for name in entries if "/" in name and EVALUATIONS not in name}
    arrays = {_RENAMED_SINCE_FORMAT_2.get(name, name): array for name, array in arrays.items()}
    if int(entries["format"]) == 1:
        return [_checked(path, _from_format_1(problem, arrays))]
    search = json.loads(str(entries["search"]))
    if "methods" not in search:
        return [_checked(path, Saved(problem, search, arrays))]
    parts = []
    for at, own in enumerate(search["methods"]):
        prefix = f"{METHODS}{at}/"
        part = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        parts.append(_checked(path, Saved(problem, own, part), at == 0 or own["first turn"] > 0))
    return parts


def _checked(path: Path, saved: Saved, has_begun: bool = True) -> Saved:
    search = {"census": False, "first turn": PENDING} | saved.search
    checked = {key: kind(search[key]) for key, kind in _SEARCH.items()}
    grid = (checked["islands"], checked["lanes"])
    if (has_begun or saved.arrays) and saved.arrays[POSITIONS].shape[::2] != grid:
        raise damaged(path, f"{POSITIONS} does not match its islands and lanes")
    return saved._replace(search=checked)


def _from_format_1(problem: dict[str, PyTree], old: dict[str, np.ndarray]) -> Saved:
    """Convert a file of format 1.

    It held the fields of an island by their paths, and did not say how its restarts lay.
    """
    arrays = {}
    for name, array in old.items():
        for before, after in _RENAMED_IN_FORMAT_2.items():
            name = name.replace(before, after)
        arrays[FINDINGS.get(name, name)] = array
    settings = dict(problem.pop("method"))
    method = settings.pop("name")
    del problem["restarts"]
    if method == "Adaptive":
        arrays[POSITIONS] = np.asarray(fold(old["state/lanes/base"]))
    else:
        arrays[POSITIONS] = old["state/lanes/centre"]
    islands, _, lanes = arrays[POSITIONS].shape
    search = {"islands": islands, "lanes": lanes, "method": method, "settings": settings}
    return Saved(problem, search | {"state version": 1}, arrays)


def _with_former_members(saved: Saved) -> Saved:
    """Convert the adaptive method's state from version 1 to 2, whose population has a memory."""
    if (members := saved.arrays.get(f"{_TURNS}population/members")) is None:
        return saved
    return saved._replace(arrays=saved.arrays | {f"{_TURNS}population/former": members})


def _without_screening(saved: Saved) -> Saved:
    """Convert the adaptive method's state from version 2 to 3, which has one phase fewer.

    A restart that was drawing random points converges from the best of them.
    """
    arrays = dict(saved.arrays)
    if (phase := arrays.get(f"{METHOD_STATE}phase")) is not None:
        for field, value in (("phase", CONVERGE), ("age", 0), ("value", np.inf)):
            old = arrays[METHOD_STATE + field]
            arrays[METHOD_STATE + field] = np.where(phase == _SCREEN, value, old).astype(old.dtype)
    return saved._replace(arrays=arrays)


# For a method and a version of its state, what turns a file into the next version. It is needed
# when a field or a setting is dropped, renamed or reshaped, or changes its meaning. Without one,
# the restarts begin afresh from their positions.
MIGRATIONS: dict[tuple[str, int], Callable[[Saved], Saved]] = {
    ("Adaptive", 1): _with_former_members,
    ("Adaptive", 2): _without_screening,
}


def with_state_version(path: Path, saved: Saved, wanted: int) -> Saved:
    method, version = saved.search["method"], saved.search["state version"]
    if version > wanted:
        raise newer(path, f"version {version} of {method}'s state")
    for step in range(version, wanted):
        saved = MIGRATIONS.get((method, step), _without_method_state)(saved)
    return saved


def _without_method_state(saved: Saved) -> Saved:
    kept = {name: a for name, a in saved.arrays.items() if not name.startswith(METHOD_STATE)}
    return saved._replace(arrays=kept)
