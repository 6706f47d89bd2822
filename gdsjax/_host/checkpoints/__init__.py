"""A run in one `.npz` file, which outlives the release that wrote it."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from pathlib import Path

import jax

from gdsjax._host.checkpoints import file, migrations
from gdsjax._host.checkpoints.data import DATA, Data
from gdsjax._host.checkpoints.errors import another_problem, newer
from gdsjax._host.checkpoints.format import Saved, packed, unpacked
from gdsjax._host.checkpoints.identity import (
    SAMPLE,
    changed_function,
    identity,
    sampled_constraints,
)
from gdsjax._search.island import Island
from gdsjax._search.task import Task
from gdsjax._types import PyTree, Unchecked


def as_path(path: Unchecked) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint is {path!r}: it must be the path of a file.")
    return Path(path).expanduser().resolve()


class Checkpoint:
    """It locks and reads the file at once, and holds the lock until `stack` closes."""

    def __init__(self, path: Unchecked, stack: contextlib.ExitStack, several_hosts: bool) -> None:
        self.path = as_path(path)
        self._several_hosts = several_hosts
        self._problem: dict[str, PyTree] = {}
        self._data: Data
        self._first_iterations = 0

        def locked_content() -> bytes:
            stack.enter_context(file.locked(self.path))
            return file.content(self.path)

        data = self._for_all_hosts(locked_content)
        self._saved = migrations.read(self.path, data) if data else None

    @property
    def in_float32(self) -> bool:
        return self._saved is not None and self._saved.problem.get("float type") == "float32"

    @property
    def method(self) -> str | None:
        """Return the name of the class that a resumed run was searched by."""
        return self._saved and self._saved.search["method"]

    @property
    def grid(self) -> tuple[int, int] | None:
        """Return the saved numbers of islands and lanes.

        A resumed run keeps them, whatever the defaults would now be.
        """
        return self._saved and (self._saved.search["islands"], self._saved.search["lanes"])

    def restore(
        self, task: Task, args: PyTree, restarts: int | None, marks: dict[str, PyTree] | None = None
    ) -> Island | None:
        """Check that the file is this run's, and return its islands if it has any.

        `marks` are further things that must match, by name.
        """
        problem, saved = identity(task, args) | (marks or {}), self._saved
        if saved is not None:
            differing = [key for key, value in problem.items() if saved.problem.get(key) != value]
            if restarts is not None and -(-restarts // task.plan.islands) != task.plan.lanes:
                differing.append(f"restarts, of which it has {task.plan.islands * task.plan.lanes}")
            if saved.search["method"] == type(task.plan.method).__name__:
                version = task.plan.spec.version
                saved = migrations.with_state_version(self.path, saved, version)
            if not self._same_method(saved, task.plan.method):
                differing.append("method")
            if differing:
                raise another_problem(self.path, f"it differs in {', '.join(differing)}")
        self._data = Data(task, self.path, saved and saved.problem.get(DATA))
        sampled = sampled_constraints(task)
        self._problem = problem | {SAMPLE: sampled}
        if saved is None:
            return None
        group = unpacked(self.path, task, saved.arrays)
        if change := changed_function(task, group, saved.problem.get(SAMPLE), sampled):
            raise another_problem(self.path, change)
        return group

    def save(self, task: Task, group: Island, first: bool) -> None:
        """Write the islands to the file.

        If the first save fails, it does so on every host.
        """
        iterations = int(group.clock.exact().sum())
        if first:
            self._first_iterations = iterations

        def write() -> None:
            data = self._data.record(has_run=iterations > self._first_iterations)
            file.write(self.path, packed(task, group, self._problem | {DATA: data}))

        if first:
            self._for_all_hosts(write)
        elif not self._several_hosts or jax.process_index() == 0:
            write()

    def _same_method(self, saved: Saved, method: Unchecked) -> bool:
        """Return whether the file has this method and these settings.

        A setting that the file lacks has its default.
        """
        if saved.search["method"] != type(method).__name__:
            return False
        settings = dataclasses.asdict(method)
        if unknown := saved.search["settings"].keys() - settings.keys():
            raise newer(self.path, f"the setting {min(unknown)}")
        return dataclasses.asdict(type(method)()) | saved.search["settings"] == settings

    def _for_all_hosts(self, action: Callable[[], bytes | None]) -> bytes | None:
        return file.from_first_host(action) if self._several_hosts else action()
