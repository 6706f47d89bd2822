"""A run's islands in one `.npz` file. docs/long-runs.md gives the format."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_array
from gdsjax._problem.layout import names
from gdsjax._problem.problem import Functions, evaluate
from gdsjax._search import loop
from gdsjax._search.island import Island
from gdsjax._search.summary import best_record
from gdsjax._search.task import Task

FORMAT = 1
_STATE = "state"
_SAVED_AS = {"evidence": "tally", "changed": "news", "tournament": "contest", "shares": "ledger"}
_CURE = "Pass another path, or delete the file to start again."


class CheckpointError(ValueError):
    """The file is damaged, of a newer format, or another problem's. It is left as it was."""


def _digest(tree: Any) -> str:
    """Of the arrays, numbers and strings in `tree`. Other objects have no stable content."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if is_array(leaf):
            is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            digest.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(leaf, int | float | str):
            digest.update(repr(leaf).encode())
    return digest.hexdigest()


def identity(task: Task, args: Any) -> dict[str, Any]:
    """What must match for a call to be the same run. The budget and the target need not."""
    plan, space, box = task.plan, task.space, task.space.box
    integer = None if box.cell is None else box.cell > 0
    kinds = [f"{name}: {_digest(mask)}" for name, mask in (("log", box.log), ("integer", integer))]
    method: Any = plan.method
    return {
        "float type": plan.layout.dtype.name,
        "bounds": _digest((names(plan.layout.slots), box.lower, box.upper, space.constants, kinds)),
        "x0": _digest(space.start and space.start.x),
        "args": _digest(args),
        "constraints": _digest(task.limits),
        "noise": plan.noisy,
        "method": {"name": type(method).__name__, **dataclasses.asdict(method)},
        "key": np.asarray(task.key).tolist(),
        "restarts": plan.islands * plan.lanes,
    }


def _name(path: Any) -> str:
    name = "/".join([_STATE, *(key.name for key in path)])
    for new, old in _SAVED_AS.items():
        name = name.replace(new, old)
    return name


class Checkpoint:
    """Reads the file at once, if there is one."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint is {path!r}: it must be the path of a file.")
        self.path = Path(path).expanduser()
        self._arrays: dict[str, np.ndarray] = {}
        self._saved: dict[str, Any] | None = None
        self._identity: dict[str, Any] = {}
        if self.path.exists():
            self._read()

    @property
    def restarts(self) -> int | None:
        """A resumed run keeps them, whatever the default for its new budget would be."""
        return None if self._saved is None else self._saved["restarts"]

    def _read(self) -> None:
        with self.path.open("rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    self._arrays = dict(archive)
                version = int(self._arrays["format"])
                if version <= FORMAT:
                    self._saved = json.loads(str(self._arrays["problem"]))
                    int(self._saved["restarts"])  # type: ignore[index]
            except Exception as error:  # zipfile, zlib, NumPy and json each have their own
                raise self._error("is damaged, or is not a gdsjax checkpoint") from error
        if version > FORMAT:
            raise CheckpointError(
                f"checkpoint {self.path} has format {version}, which is newer than this gdsjax "
                f"reads (up to {FORMAT}). Upgrade gdsjax."
            )

    def _error(self, fault: str) -> CheckpointError:
        return CheckpointError(f"checkpoint {self.path} {fault}. {_CURE}")

    def restore(self, task: Task, args: Any) -> Island | None:
        """The saved islands, if there are any, once they are known to be this run's."""
        self._identity = identity(task, args)
        if self._saved is None:
            return None
        differing = [key for key, value in self._identity.items() if self._saved.get(key) != value]
        if differing:
            raise self._error(f"is from another problem: it differs in {', '.join(differing)}")

        def load(path: Any, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
            array = self._arrays.get(_name(path))
            if array is None or (array.shape, array.dtype) != (wanted.shape, wanted.dtype):
                raise self._error(f"is damaged: {_name(path)} is missing or misshapen")
            return array

        template = jax.eval_shape(loop.init, task.without_functions())
        group = jax.tree.map_with_path(load, template)
        if not task.plan.noisy and not _same_objective(task.functions, group):
            raise self._error("is from another problem: fun has another value at its best point")
        return group

    def save(self, group: Island) -> None:
        """Write beside the file and rename, so that the path always holds a whole checkpoint."""
        state = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(group)}
        partial = self.path.with_name(self.path.name + ".partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, format=FORMAT, problem=json.dumps(self._identity), **state)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            if partial.is_file():
                partial.unlink()
            reason = f"checkpoint {self.path} cannot be written: {error.strerror or error}"
            raise OSError(error.errno, reason) from error


def _same_objective(functions: Functions, group: Island) -> bool:
    """Code cannot be compared, so its value at the saved best point is."""
    best = best_record(group)
    if not np.isfinite(best.value):
        return True

    def measure() -> float:
        return float(evaluate(functions.objective, best.x[:, None], None, 1)[0])

    # Near a minimum of zero the value is all rounding, so the descent sets the tolerance too.
    logged = group.log.values[np.isfinite(group.log.values)]
    typical = np.quantile(np.abs(logged - best.value), 0.9) if logged.size else 0.0
    tolerance = np.sqrt(np.finfo(best.value.dtype).eps) * (abs(best.value) + typical)
    value = measure()
    # A function that does not repeat itself, such as a measurement, cannot be checked.
    return bool(abs(value - best.value) <= tolerance or abs(measure() - value) > 0)
