"""The file of a front: the state before the step in hand, and a black box's calls since."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from gdsjax._host.checkpoints.file import File, another_problem
from gdsjax._host.checkpoints.format import EVALUATIONS
from gdsjax._host.checkpoints.identity import (
    DATA,
    SAMPLE,
    Data,
    differs,
    identity,
    sampled_constraints,
)
from gdsjax._pareto.sweep import State, Sweep
from gdsjax._types import Array, Unchecked

_SAME = 1e-3  # of the front's extent, or of a constraint's value


class FrontFile:
    def __init__(self, path: Unchecked, stack: contextlib.ExitStack, sweep: Sweep) -> None:
        self.file, self._objectives = File(path, stack), sweep.objectives
        call = sweep.objectives.call
        task = call._replace(options=call.options._replace(max_evals=None)).portfolio().posed
        self._problem = identity(task, call.args) | {"points": sweep.points}
        before, self.saved = self.file.read(self._parsed) or (self._problem, None)
        if differing := [name for name, value in self._problem.items() if before[name] != value]:
            raise another_problem(self.file.path, f"it differs in {', '.join(differing)}")
        self._data = Data(task, self.file.path, before.get(DATA))
        sample = self._problem[SAMPLE] = sampled_constraints(task)
        if not np.allclose(sample, before[SAMPLE], _SAME, 0, True) or self._has_changed():
            raise another_problem(self.file.path, "fun or its constraints have other values")
        self._first_nfev = self._objectives.nfev
        self.save(self.saved, first=True)

    def _parsed(self, path: Path, entries: Any) -> tuple[dict[str, Any], State | None]:
        if "front" not in entries:
            raise another_problem(path, "it is not of a front")
        objectives, state = self._objectives, None
        if "state/x" in entries:
            arrays = (entries[f"state/{name}"] for name in State._fields)
            state = State(*(array if array.ndim else array.item() for array in arrays))
            objectives.nfev, objectives.count = state.nfev, len(state.scale)
        if ledger := objectives.ledger:
            ledger.load({name: entries[EVALUATIONS + name] for name in ledger.entries()})
            objectives.replayed = set(objectives.calls_after(objectives.nfev))
        return json.loads(str(entries["front"])), state

    def _has_changed(self) -> bool:
        """Evaluate a point of the front again. A measurement does not repeat itself, and passes."""
        if (state := self.saved) is None or not len(state.x):
            return False
        layout, _, functions = self._objectives.problem[:3]
        objective, point = functions.only_objective(), state.x[:1].T.astype(layout.dtype)

        def total() -> Array:
            return objective.measure(point, None, 1).values[0]

        room = _SAME * (state.extent.sum() + _SAME * np.abs(state.fun[0]).sum())
        return differs(total(), state.fun[0].sum(), room, total)

    def save(self, state: State | None, first: bool = False) -> None:
        ledger, has_run = self._objectives.ledger, self._objectives.nfev > self._first_nfev
        arrays = {f"state/{name}": a for name, a in zip(State._fields, state or (), strict=False)}
        arrays |= {EVALUATIONS + name: a for name, a in ledger.entries().items()} if ledger else {}
        problem = json.dumps(self._problem | {DATA: self._data.record(has_run)})
        self.file.save(lambda: {"front": problem, **arrays}, first)
