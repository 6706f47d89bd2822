"""The finished rows of a batch, in one `.npz` file. docs/many-problems.md describes it."""

import contextlib
import json
import time
from typing import Any

import numpy as np

from gdsjax._batch.rows import Rows
from gdsjax._batch.solver import Solver
from gdsjax._host.checkpoints import as_path, file
from gdsjax._host.checkpoints.data import software
from gdsjax._host.checkpoints.errors import CheckpointError, another_problem, damaged, newer
from gdsjax._host.checkpoints.format import FORMAT
from gdsjax._types import Unchecked
from gdsjax._warnings import warn

SAVE_SECONDS = 1.0
_RUN_PER_SAVE = 20  # a large file is saved less often, so that saving takes a twentieth of the run


class BatchCheckpoint:
    """It holds the file's lock until `stack` closes."""

    def __init__(
        self, path: Unchecked, stack: contextlib.ExitStack, rows: Rows, solver: Solver
    ) -> None:
        self._path, self._due = as_path(path), 0.0
        stack.enter_context(file.locked(self._path))
        self._batch = {"arguments": rows.digest(), "software": software(), "solve": solver.digest()}

    def restore(self, done: np.ndarray, results: list[np.ndarray]) -> None:
        """Fill in the rows that the file has. Then save, so that a bad path fails at once."""
        if data := file.content(self._path):
            try:
                with file.entries(data) as entries:
                    self._read(entries, done, results)
            except CheckpointError:
                raise
            except Exception as error:  # zipfile, zlib, NumPy and json each have their own
                raise damaged(self._path) from error
        self._write(done, results)

    def save(self, done: np.ndarray, results: list[np.ndarray], last: bool = False) -> None:
        """Write the file if that is due. A disk that fills must not cost the run."""
        if not last and time.monotonic() < self._due:
            return
        started = time.monotonic()
        try:
            self._write(done, results)
        except OSError as error:
            warn(f"{error.strerror}. The last good file is kept, and the run goes on.")
        self._due = started + max(SAVE_SECONDS, _RUN_PER_SAVE * (time.monotonic() - started))

    def _read(self, entries: Any, done: np.ndarray, results: list[np.ndarray]) -> None:
        if (version := int(entries["format"])) > FORMAT:
            raise newer(self._path, f"format {version}")
        if "batch" not in entries:
            raise another_problem(self._path, "it is of a single search")
        saved = json.loads(str(entries["batch"]))
        if saved["arguments"] != self._batch["arguments"]:
            raise another_problem(self._path, "its arguments hold other data")
        if saved["software"] == self._batch["software"] and saved["solve"] != self._batch["solve"]:
            raise another_problem(self._path, "solve, or the data that it reads, has changed")
        names = [f"results/{at}" for at in range(len(results))]
        if {name for name in entries if name.startswith("results/")} != set(names):
            raise another_problem(self._path, "solve returns other arrays")
        done[:] = entries["done"]
        for name, array in zip(names, results, strict=True):
            if ((found := entries[name]).shape[1:], found.dtype) != (array.shape[1:], array.dtype):
                raise another_problem(self._path, "solve returns other arrays")
            array[: len(found)] = found

    def _write(self, done: np.ndarray, results: list[np.ndarray]) -> None:
        end = len(np.trim_zeros(done, "b"))
        arrays = {f"results/{at}": array[:end] for at, array in enumerate(results)}
        batch = json.dumps(self._batch)
        file.write(self._path, {"format": FORMAT, "batch": batch, "done": done, **arrays})
