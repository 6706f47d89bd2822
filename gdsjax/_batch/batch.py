"""Solves a problem for each row of the arguments, in chunks, on every core or device."""

import contextlib
import functools
import itertools
import json
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gdsjax._batch.rows import Rows
from gdsjax._batch.solver import Solver
from gdsjax._exceptions import as_itself
from gdsjax._front.options import as_devices
from gdsjax._host.checkpoints.file import File, another_problem
from gdsjax._host.checkpoints.identity import software
from gdsjax._host.driver import SliceLength
from gdsjax._host.machine import default_devices, usable_cores
from gdsjax._host.planning import is_accelerator
from gdsjax._host.programs import under_transformation
from gdsjax._host.progress import ProgressBar
from gdsjax._host.threads import Threads
from gdsjax._problem.functions.wrappers import require_callable
from gdsjax._problem.precision import without_switches
from gdsjax._result import Interrupted
from gdsjax._types import PyTree, Unchecked, UserFunction
from gdsjax._warnings import warn

_SAME = 1e-2  # of an answer, which two releases may find differently


def batch(
    solve: UserFunction,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: Unchecked = None,
    devices: Sequence[jax.Device] | None = None,
) -> Callable[..., PyTree]:
    """Return a function that solves many problems, in the place of `jax.vmap(solve)`.

    Each of its arguments is an array, or a pytree of arrays, with a row for each problem. It
    returns what `solve` does, with a leading axis, in NumPy arrays. Each problem stops by its own
    rule, and its result depends on its own row alone. Under `jit`, `grad` or `vmap` it is `vmap`.

    Args:
        solve: JAX code for one problem, which calls `minimize` or `least_squares`.
        chunk_size: The most problems whose arguments are in memory at once.
        progress: Show a bar. By default, in a terminal or notebook after two seconds.
        checkpoint: A file that the finished rows are saved to, and that the same call resumes from.
        devices: The JAX devices to use. By default every local accelerator, or every core.

    Raises:
        Interrupted: On Ctrl-C. Its `result` holds the first rows, as far as all are finished.
    """
    require_callable("solve", solve)
    if chunk_size is not None and (not isinstance(chunk_size, Integral) or chunk_size < 1):
        raise ValueError(f"chunk_size is {chunk_size!r}: it must be a whole number, 1 or more.")
    return functools.partial(
        _solve_all, solve, chunk_size, progress, checkpoint, as_devices(devices)
    )


@as_itself
def _solve_all(
    solve: Unchecked,
    chunk_size: Unchecked,
    progress: Unchecked,
    checkpoint: Unchecked,
    devices: Unchecked,
    *args: PyTree,
) -> PyTree:
    if under_transformation(args):
        return jax.vmap(solve)(*args)
    rows, places = Rows(args, chunk_size), _places(devices)[:chunk_size]
    with contextlib.ExitStack() as stack:
        stack.enter_context(without_switches())
        with jax.default_device(places[0]) if devices else contextlib.nullcontext():
            most_rows = chunk_size and chunk_size // len(places)
            solver = Solver(solve, rows, most_rows, is_accelerator(places[0]))
        if solver.reads_tracers:
            return jax.vmap(solve)(*args)
        run = _Run(rows, solver, ProgressBar(progress, rows.count, None, "problems"))
        stack.callback(run.progress.close)
        if checkpoint is not None:
            run.resume(File(checkpoint, stack))
            stack.callback(run.save)
        try:
            run.finish(places)
        except KeyboardInterrupt:
            count = int(np.append(run.done, False).argmin())
            message = f"the first {count:,} of {rows.count:,} problems are finished"
            raise Interrupted(run.result(count), message) from None
    if run.failures:
        warn(
            f"{run.failures:,} of {rows.count:,} problems have no success, and the first is row "
            f"{run.results[-1].argmin()}. Have solve return the status, which says why."
        )
    return run.result(rows.count)


def _places(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    """Return the device of each thread. A CPU's device has one for each core."""
    chosen = list(devices or default_devices())
    count = len(chosen) if is_accelerator(chosen[0]) else max(len(chosen), usable_cores())
    return list(itertools.islice(itertools.cycle(chosen), count))


class _Run:
    """The results of one call, as they come in."""

    def __init__(self, rows: Rows, solver: Solver, progress: ProgressBar) -> None:
        self._rows, self._solver, self._program = rows, solver, solver.program()
        self._slice_length, self._started = SliceLength(self._program, 0), time.monotonic()
        self.done = np.zeros(rows.count, bool)
        self.results = [np.zeros((rows.count, *shape), dtype) for shape, dtype in solver.types]
        self.progress = progress
        self._file: File | None = None

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.done & ~self.results[-1]))

    def result(self, count: int) -> PyTree:
        return jax.tree.unflatten(self._solver.structure, (a[:count] for a in self.results[:-1]))

    def finish(self, places: list[jax.Device]) -> None:
        """Solve the rows that are not yet done."""
        free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in places:
            free.put(device)

        def solve(work: tuple[slice, list[np.ndarray]]) -> None:
            (rows, arrays), started, device = work, time.monotonic(), free.get()
            count, chunk = rows.stop - rows.start, jax.device_put(arrays, device)
            found = jax.device_get(self._program(chunk, np.int32(count)))
            free.put(device)
            for results, array in zip(self.results, found, strict=True):
                results[rows] = array[:count]
            self.done[rows] = True
            self._slice_length.note(count, time.monotonic() - started, complete=True)

        with contextlib.closing(Threads(len(places))) as threads:
            # Few readers of files are safe in threads, and these take their work one at a time.
            work = (
                (rows, self._rows.read(rows, self._solver.size))
                for rows in self._chunks(len(places))
            )
            threads.map(solve, work, compiles=not self._program.is_warm)
        self._look()

    def _chunks(self, threads: int) -> Iterator[slice]:
        """Yield rows that take about a slice of time, and fewer as the end comes near."""
        end = 0
        for first in np.flatnonzero(~self.done):
            if first < end:
                continue
            count, left = self._solver.size, len(self.done) - first
            if not self._solver.side_by_side:
                count = min(count, self._slice_length.iterations, -(-left // (2 * threads)))
            end = int(first + np.append(self.done[first : first + count], True).argmax())
            yield slice(int(first), end)
            self._look()

    def _look(self) -> None:
        if self.progress.due(elapsed := time.monotonic() - self._started):
            self.progress.show(int(self.done.sum()), f"{self.failures:,} failed", elapsed)
        if self._file is not None and self._file.is_due:
            self.save()

    def resume(self, file: File) -> None:
        """Fill in the rows that the file has. Then save, so that a bad path fails at once."""
        arguments, solve = self._rows.digest(), self._solver.digest()
        self._file = file
        self._batch = {"arguments": arguments, "software": software(), "solve": solve}
        if file.read(self._restore) not in (None, software()) and self.done.any():
            self._compare(file.path)
        self.save(first=True)

    def save(self, first: bool = False) -> None:
        """Write the finished rows, as docs/many-problems.md describes."""
        assert self._file is not None
        done = self.done.copy()  # since other threads go on
        end = len(np.trim_zeros(done, "b"))
        arrays = {f"results/{at}": array[:end] for at, array in enumerate(self.results)}
        self._file.save(lambda: {"batch": json.dumps(self._batch), "done": done, **arrays}, first)

    def _restore(self, path: Path, entries: Any) -> str:
        if "batch" not in entries:
            raise another_problem(path, "it is of a single search")
        saved = json.loads(str(entries["batch"]))
        if saved["arguments"] != self._batch["arguments"]:
            raise another_problem(path, "its arguments hold other data")
        if saved["software"] == self._batch["software"] and saved["solve"] != self._batch["solve"]:
            raise another_problem(path, "solve, or the data that it reads, has changed")
        count = sum(name.startswith("results/") for name in entries)
        found = [entries[f"results/{at}"] for at in range(count)]
        if count < len(self.results):  # its rows were solved before restarts were counted
            for at, blank in self._solver.evidence.items():
                shape, dtype = self._solver.types[at]
                found.insert(at, np.full((len(found[-1]), *shape), blank, dtype))
        if [(array.shape[1:], array.dtype) for array in found] != self._solver.types:
            raise another_problem(path, "solve returns other arrays")
        self.done[:] = entries["done"]
        for results, array in zip(self.results, found, strict=True):
            results[: len(array)] = array
        return saved["software"]

    def _compare(self, path: Path) -> None:
        """Solve a finished row again, since other software's digest of `solve` says nothing."""
        at = int(self.done.argmax())
        found = self._program(self._rows.read(slice(at, at + 1), self._solver.size), np.int32(1))
        for now, saved in ((found[i][0], self.results[i][at]) for i in self._solver.answers):
            if not np.allclose(now, saved, _SAME, _SAME * np.abs(saved).max(initial=0), True):
                warn(
                    f"checkpoint {path} was saved by other software, and row {at} now has another "
                    "result. If solve has changed, its rows are stale: pass another path."
                )
                return
