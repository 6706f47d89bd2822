"""A run in one `.npz` file, which outlives the release that wrote it."""

import contextlib
import dataclasses

from gdsjax._host.checkpoints import migrations
from gdsjax._host.checkpoints.file import File, another_problem, newer
from gdsjax._host.checkpoints.format import Saved, packed, unpacked
from gdsjax._host.checkpoints.identity import (
    DATA,
    SAMPLE,
    Data,
    changed_function,
    identity,
    sampled_constraints,
)
from gdsjax._search.island import Island
from gdsjax._search.task import Task
from gdsjax._types import PyTree, Unchecked


class Checkpoint:
    """The file of one search, and whether it is this call's."""

    def __init__(self, path: Unchecked, stack: contextlib.ExitStack, several_hosts: bool) -> None:
        self.file = File(path, stack, several_hosts)
        self.path, self._saved = self.file.path, self.file.read(migrations.read)
        self._first_iterations = 0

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
        iterations = int(group.clock.exact().sum())
        if first:
            self._first_iterations = iterations

        def entries() -> dict[str, PyTree]:
            data = self._data.record(has_run=iterations > self._first_iterations)
            return packed(task, group, self._problem | {DATA: data})

        self.file.save(entries, first)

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
