"""A tick at a time, with the evaluations between the compiled steps."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gdsjax._problem.problem import Functions, Measured
from gdsjax._run import loop
from gdsjax._run.engines.base import Engine, resident
from gdsjax._run.engines.cores import Threads, equal_pieces
from gdsjax._run.island import Batch, Island
from gdsjax._run.plan import Plan, Terms, usable_cores
from gdsjax._run.programs import program


def _ask(plan: Plan, terms: Terms, group: Island) -> tuple[Array, Batch]:
    """All islands stop as soon as one reaches the target, since evaluations are dear."""
    signs = loop.signs(plan, terms, group)
    ahead = loop.ticks_ahead(plan, terms, group.clock, group.record, signs)
    return (ahead > 0) & ~signs.reached.any(), loop.ask(plan, terms, group)


def _tell_and_ask(
    plan: Plan, terms: Terms, group: Island, points: Array, measured: Measured
) -> tuple[Island, Array, Batch]:
    group = loop.tell(plan, terms, group, points, measured)
    return group, *_ask(plan, terms, group)


class Stepper(Engine):
    """Evaluates in Python. Its compiled steps know nothing of the objective."""

    def __init__(
        self,
        plan: Plan,
        terms: Terms,
        functions: Functions,
        observe: Callable[[Island, Batch, Measured], None] = lambda *_: None,
    ) -> None:
        super().__init__(plan, terms, functions)
        self._terms = jax.device_put(terms)
        self._step = program(_tell_and_ask, plan)
        self._observe = observe

    def load(self, saved: Island | None) -> None:
        super().load(saved)
        self._going, self._batch = program(_ask, self.plan)(self._terms, self.groups[0])

    def advance(self, ticks: int) -> int:
        if ticks:
            (group,), batch = self.groups, self._batch
            measured = self._measure(batch)
            self._observe(group, batch, measured)
            group, self._going, self._batch = self._step(self._terms, group, batch.points, measured)
            self.groups = [group]
        return int(np.asarray(self._going))

    def _measure(self, batch: Batch) -> Measured:
        return self.functions.measure(*batch, self.plan.block)


def _measure(plan: Plan, functions: Functions, batch: Batch) -> Measured:
    return functions.measure(*batch, plan.block)


class SharedPoll(Stepper):
    """Splits each batch of a costly objective among the cores, when islands are too few."""

    def __init__(self, plan: Plan, terms: Terms, functions: Functions) -> None:
        super().__init__(plan, terms, functions)
        self._pieces = equal_pieces(plan.batch, 2 * usable_cores() - 1)
        self._threads = Threads(self._pieces)
        self._program = program(_measure, plan, jax.tree.structure(functions))
        self._operands = resident(functions)

    def _measure(self, batch: Batch) -> Measured:
        def cut(array: Any) -> list[Any]:
            if array is None:
                return [None] * self._pieces
            return np.split(np.asarray(array), self._pieces, 1)

        pieces = list(map(Batch, *map(cut, batch)))
        measured = self._threads.map(lambda piece: self._program(self._operands, piece), pieces)
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *measured)

    def close(self) -> None:
        self._threads.close()
