"""Compiled programs, kept in a cache of bounded size."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_traced
from gdsjax._search.task import Plan, Task

CACHED_PROGRAMS = 256

_PASSES_OFF = "xla_disable_hlo_passes"
_CPU_OPTIONS: dict[str, str | bool] = {
    # XLA's older code generator compiles this loop in two thirds of the time, and runs it as fast.
    "xla_cpu_use_fusion_emitters": False,
    # The library's matrix products are quick, and its reductions of small arrays are slow.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The engines keep the cores busy. Handing single operations to other threads only waits.
    "xla_cpu_multi_thread_eigen": False,
    _PASSES_OFF: "cpu-parallel-task-assigner",
}
# A sum in a tree cannot fuse with its terms, which costs from a fifth to two thirds of a run.
_TREE_SUMS = "tree_reduction_rewriter"


@functools.cache
def _accepted(option: str) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({option: _CPU_OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(long_sums: bool = False) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    options = {option: value for option, value in _CPU_OPTIONS.items() if _accepted(option)}
    if _PASSES_OFF in options and not long_sums:
        options[_PASSES_OFF] = f"{options[_PASSES_OFF]},{_TREE_SUMS}"
    return options


def program(function: Callable[..., Any], task: Task, outermost: bool = True) -> Callable[..., Any]:
    """`function(task, ...)` under `jit`. JAX takes compiler options only for an `outermost` one."""
    long_sums = task.functions.cost.long_sums
    return _program(function, task.plan, jax.tree.structure(task), long_sums, outermost)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _program(
    function: Callable[..., Any], plan: Plan, structure: Any, long_sums: bool, outermost: bool
) -> Callable[..., Any]:
    """Each objective has an entry of its own, so that its code is freed with the entry."""
    own = functools.partial(function)
    own.__name__ = function.__name__  # type: ignore[attr-defined]
    return jax.jit(own, compiler_options=compiler_options(long_sums) if outermost else None)


def under_transformation(*inputs: Any) -> bool:
    """Under `jit` even an operation on constants gives a tracer."""
    return is_traced(inputs) or is_traced(_probe())


_probe = jax.jit(lambda: 0)
