"""Counts the searches that the suite compiles, which take nearly all of its time."""

import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from gdsjax._search import iteration, loop
from gdsjax._search.record import Record

MOST_SEARCHES = 305
"""Before you raise it, try a shape that tests/support.py lists, or `given_optimum`."""

_count = 0
_tell = iteration.tell

# An identity that compiles to nothing. It is lowered once for each program that holds a search.
_marker = Primitive("marker")
_marker.def_abstract_eval(lambda iteration: iteration)
batching.defvectorized(_marker)


def _lowered(context, iteration):
    global _count
    _count += 1
    return [iteration]


def _marked_tell(task, island, points, measured, light=False):
    if not light:
        clock = island.clock._replace(iteration=_marker.bind(island.clock.iteration))
        island = island._replace(clock=clock)
    return _tell(task, island, points, measured, light)


def pytest_configure():
    mlir.register_lowering(_marker, _lowered, cacheable=False)
    iteration.tell = _marked_tell


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    global _count
    _count += getattr(node, "workeroutput", {}).get("searches", 0)


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["searches"] = _count
    elif _count > MOST_SEARCHES:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    line = f"{_count} searches were compiled, and tests/searches.py allows {MOST_SEARCHES}."
    terminalreporter.write_line(line, red=_count > MOST_SEARCHES)


def _only_x0(task, group, devices):
    x0 = task.space.start.x[:, None]
    record = Record.of(x0, task.functions.measure(x0, None, 1), task.limits)
    return group._replace(record=jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), record))


@pytest.fixture
def given_optimum(monkeypatch):
    """Under a transformation, takes `x0` for the optimum and compiles no search.

    It is for tests of what follows a search. It returns the options that are quickest to compile.
    """
    monkeypatch.setattr(loop, "run", _only_x0)
    return {"method": "gds", "restarts": 1}
