"""Compiled programs, kept in a cache of bounded size."""

import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_traced
from gdsjax._cache import Cache, Value
from gdsjax._host.machine import is_short_of_maps
from gdsjax._problem.tracing.code import weight
from gdsjax._problem.tracing.cost import Cost
from gdsjax._search.portfolio import Portfolio
from gdsjax._search.task import Task
from gdsjax._types import PyTree, Unchecked, UserFunction

CACHED_PROGRAMS = 32  # of some 20 MB each
_programs = Cache(CACHED_PROGRAMS, is_short_of_maps)

_PASSES_OFF, _EFFORT = "xla_disable_hlo_passes", "xla_backend_optimization_level"
_CPU_OPTIONS: dict[str, Any] = {
    # The library's matrix products are quick, and its reductions of small arrays are slow.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The engines keep the cores busy. Handing single operations to other threads only waits.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # By default it leaves half of each AVX-512 register empty.
    "xla_cpu_prefer_vector_width": 512,
    _EFFORT: 1,
    _PASSES_OFF: "cpu-parallel-task-assigner",
}
# A sum in a tree cannot fuse with its terms, which costs from a fifth to two thirds of a run.
_TREE_SUMS = "tree_reduction_rewriter"


@functools.cache
def _accepted() -> dict[str, Any]:
    """Return the options for a CPU that this XLA accepts.

    XLA's options come and go between releases. One that has gone fails before any compiling.
    """
    options = dict(_CPU_OPTIONS)
    while options:
        try:
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
            break
        except RuntimeError as error:
            kept = {name: value for name, value in options.items() if name not in str(error)}
            options = kept if len(kept) < len(options) else {}
    return options


def compiler_options(long_sums: bool = False, is_light: bool = False) -> dict[str, Any]:
    """Return XLA's options for compiling a search or an objective on a CPU.

    LLVM takes as long to unroll the short loops of a program that `is_light` as for all the rest.
    """
    options = dict(_accepted())
    if not is_light or _EFFORT in os.environ.get("XLA_FLAGS", ""):
        options.pop(_EFFORT, None)
    if _PASSES_OFF in options and not long_sums:
        options[_PASSES_OFF] = f"{options[_PASSES_OFF]},{_TREE_SUMS}"
    return options


class Program:
    """A function under a `jit` of its own, so that its code is freed with it."""

    def __init__(
        self,
        function: UserFunction,
        name: str,
        compiler_options: Any = None,
        **options: Unchecked,
    ) -> None:
        own = functools.partial(function)
        own.__name__ = name  # type: ignore[attr-defined]
        self._call = jax.jit(own, compiler_options=compiler_options, **options)
        self.slice_length = 1  # the iterations in its last slice
        self.is_warm = False

    def prepare(self, *arguments: PyTree) -> None:
        """Compile for such arguments, but run nothing."""
        self._call.lower(*arguments).compile()

    def __call__(self, *arguments: PyTree) -> PyTree:
        result = self._call(*arguments)
        self.is_warm = True
        return result


def cached(key: Hashable, make: Callable[[], Value], cost: Cost) -> Value:
    """Get or make programs, which weigh on the cache by the `cost` of their code."""
    return _programs.get(key, make, lambda _: weight(cost))


def program(
    function: UserFunction, given: Task | Portfolio, outermost: bool = True, **options: Unchecked
) -> Program:
    """Compile `function(given, ...)`, or get it from the cache.

    JAX takes compiler options only for an `outermost` program.
    """
    task = given.tasks[0] if isinstance(given, Portfolio) else given
    cost = task.functions.cost

    def make() -> Program:
        on_cpu = outermost and not task.plan.side_by_side
        chosen = compiler_options(cost.long_sums) if on_cpu else None
        return Program(function, function.__name__, chosen, **options)

    if task.functions.hosted:  # it holds the user's objects, and serves no other call
        return make()
    return cached((function, jax.tree.structure(given), outermost, *options.items()), make, cost)


def under_transformation(*inputs: PyTree) -> bool:
    """Return whether the call is being traced.

    Under `jit` even an operation on constants gives a tracer.
    """
    return is_traced(inputs) or is_traced(_probe())


_probe = jax.jit(lambda: 0)
