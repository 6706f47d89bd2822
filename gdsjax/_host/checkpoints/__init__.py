"""A run in one `.npz` file, which outlives the release that wrote it."""

import contextlib
import dataclasses

from gdsjax._host.checkpoints import migrations
from gdsjax._host.checkpoints.file import File, another_problem, damaged, newer
from gdsjax._host.checkpoints.format import EVALUATIONS, Saved, packed, unpacked
from gdsjax._host.checkpoints.identity import (
    DATA,
    SAMPLE,
    Data,
    changed_function,
    identity,
    sampled_constraints,
)
from gdsjax._search.island import Island
from gdsjax._search.portfolio import PENDING, Groups, Portfolio, best_of
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, Unchecked


class Checkpoint:
    """The file of one search, and whether it is this call's."""

    def __init__(self, path: Unchecked, stack: contextlib.ExitStack, several_hosts: bool) -> None:
        self.file = File(path, stack, several_hosts)
        self._saved, self._table = self.file.read(migrations.read) or ([], {})
        self.path, self._first_iterations = self.file.path, 0

    @property
    def in_float32(self) -> bool:
        return any(saved.problem.get("float type") == "float32" for saved in self._saved)

    @property
    def census(self) -> str | None:
        """Name the class of a resumed run's census, if it had one."""
        return next((s.search["method"] for s in self._saved if s.search["census"]), None)

    @property
    def methods(self) -> list[str]:
        """Name the classes that a resumed run was searched by, other than in its census."""
        return [saved.search["method"] for saved in self._saved if not saved.search["census"]]

    @property
    def grids(self) -> list[tuple[int, int]]:
        """Return each method's saved numbers of islands and lanes.

        A resumed run keeps them, whatever the defaults would now be.
        """
        return [(saved.search["islands"], saved.search["lanes"]) for saved in self._saved]

    def restore(
        self,
        portfolio: Portfolio,
        task: Task,
        args: PyTree,
        restarts: int | None,
        marks: dict[str, PyTree] | None = None,
    ) -> tuple[Groups, Array]:
        """Check that the file is this run's, and return its islands and its first turns.

        `task` poses the problem, and `marks` are further things that must match, by name.
        """
        problem = identity(task, args) | (marks or {})
        before = self._saved[0].problem if self._saved else problem
        differing = [key for key, value in problem.items() if before.get(key) != value]
        # A census can join a run that was saved without one.
        joins = portfolio.has_census and not self.census
        parts, tasks = list(self._saved), portfolio.tasks[joins:]
        same = len(parts) in (0, len(tasks))
        for at, (saved, own) in enumerate(zip(self._saved, tasks, strict=False)):
            plan = own.plan
            if at == 0 and restarts is not None and -(-restarts // plan.islands) != plan.lanes:
                differing.append(f"restarts, of which it has {plan.islands * plan.lanes}")
            if saved.search["method"] == type(plan.method).__name__:
                parts[at] = migrations.with_state_version(self.path, saved, plan.spec.version)
            same &= self._same_method(parts[at], plan.method)
        if differing := differing + ["method"] * (not same):
            raise another_problem(self.path, f"it differs in {', '.join(differing)}")
        self._data = Data(task, self.path, before.get(DATA))
        sampled = sampled_constraints(task)
        self._problem = problem | {SAMPLE: sampled}
        groups: list[Island | None] = [None] * len(portfolio.tasks)
        firsts = portfolio.pending()
        for at, saved in enumerate(parts, joins):
            firsts[at] = saved.search["first turn"]
            if saved.arrays:
                groups[at] = unpacked(self.path, portfolio.tasks[at], saved.arrays)
        census, quota = groups[0] and groups[0].census, portfolio.tasks[0].quota
        if census and quota and (census.begun < quota.least).any():
            firsts[0] = PENDING  # a smaller basin is now asked for
        if begun := [group for group in groups if group is not None]:
            best = best_of(begun)
            leader = next(group for group in begun if (group.record.x == best.x).all(1).any())
            if change := changed_function(task, leader, before.get(SAMPLE), sampled):
                raise another_problem(self.path, change)
        if (ledger := task.functions.ledger) and self._table:
            try:
                ledger.load(self._table)
            except (KeyError, ValueError, IndexError, TypeError) as error:
                raise damaged(self.path, "its evaluations are missing or misshapen") from error
        elif ledger and begun:
            ledger.omitted = portfolio.evaluations(groups)
        return groups, firsts

    def save(self, portfolio: Portfolio, groups: Groups, firsts: Array, first: bool) -> None:
        iterations = sum(int(group.clock.counted().sum()) for group in groups if group is not None)
        if first:
            self._first_iterations = iterations

        def entries() -> dict[str, PyTree]:
            data = self._data.record(has_run=iterations > self._first_iterations)
            ledger = portfolio.posed.functions.ledger
            table = (
                {EVALUATIONS + name: a for name, a in ledger.entries().items()} if ledger else {}
            )
            return packed(portfolio, groups, firsts, self._problem | {DATA: data}) | table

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
