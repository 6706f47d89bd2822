"""Whether a call poses the problem that a checkpoint was saved from.

The data that its functions read are hashed, each under a name. Only a name that both the file and
the call have is compared, so a name holds whatever must be equal for the comparison to be fair.
"""

import contextlib
import functools
import hashlib
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np
from jax.typing import ArrayLike

from gdsjax._arrays import is_array, loose_leaves, native
from gdsjax._host.checkpoints.file import another_problem
from gdsjax._host.disk import SOURCE
from gdsjax._problem.black_boxes.function import BlackBoxFunction
from gdsjax._problem.black_boxes.workers import is_users_file, is_users_module, worker_count
from gdsjax._problem.variables.choices import description
from gdsjax._problem.variables.layout import names
from gdsjax._problem.variables.space import sample_points
from gdsjax._search.island import Island
from gdsjax._search.record import best_record
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, Unchecked
from gdsjax._warnings import warn

SAMPLE = "constraints at a sample point"
_ROUNDINGS = 64  # by which a constraint may differ between batches of different sizes

DATA = "data"
_DEEPEST = 12  # references from a black box to its data
_MOST_BYTES = 2**28  # in an array of a black box, which is read again at every save


def digest(tree: PyTree, exact: bool = False) -> str:
    """Hash the arrays, numbers and strings in `tree`. Other objects have no stable content.

    Unless it is `exact`, arrays count as JAX would hold them.
    """
    hashed = hashlib.sha256()
    for leaf in loose_leaves(tree):
        if is_array(leaf):
            is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(leaf) if is_key else native(leaf))
            array = array if exact else array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            hashed.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(leaf, int | float | str):
            hashed.update(repr(leaf).encode())
    return hashed.hexdigest()


def identity(task: Task, args: PyTree) -> dict[str, PyTree]:
    """Describe what must match for a call to be the same run.

    The budget and the target need not.
    """
    layout, space, box = task.plan.layout, task.space, task.space.box
    ledger = task.functions.ledger
    integer = None if box.cell is None else box.cell > 0
    kinds = [f"{name}: {digest(mask)}" for name, mask in (("log", box.log), ("integer", integer))]
    if box.periodic is not None:  # only then, so that released files keep their digest
        kinds.append(f"periodic: {digest(box.periodic)}")
    options = [[*map(description, s.choice.objects)] for s in layout.slots if s and s.choice]
    return {
        "float type": layout.dtype.name,
        "bounds": digest((names(layout.slots), box.lower, box.upper, space.constants, kinds)),
        "x0": digest(space.start and space.start.x),
        "starts": space.starts and digest(space.starts.x),
        "known points": digest(ledger.table(ledger.known)) if ledger and ledger.known else None,
        "choices": digest(options) if options else None,
        "args": digest(args),
        "constraints": digest(task.limits),
        "noise": task.plan.noisy,
        "key": np.asarray(task.key).tolist(),
    }


def sampled_constraints(task: Task) -> list[float]:
    """Evaluate the constraints at a fixed point.

    Code cannot be compared, so values are. A constraint may be idle at the best point.
    """
    if task.limits is None:
        return []
    return _constraints_at(task, sample_points(task.space, 1, with_start=False))[:, 0].tolist()


def _constraints_at(task: Task, points: Array) -> np.ndarray:
    return np.asarray(task.functions.only_constraints().measure(points, None, 1).constraints)


def changed_function(task: Task, group: Island, saved: PyTree, sampled: list[float]) -> str | None:
    """Say which function has changed, and how that shows. `saved` is the file's sample, if any."""
    best = best_record(group.record)
    point, eps = best.x[:, None], float(np.finfo(best.value.dtype).eps)
    if task.limits is not None and group.penalty is not None:
        limits, scales = task.limits, group.penalty.scales.max(0)[:, 0]
        tolerance = _ROUNDINGS * eps * (scales + np.abs(np.nan_to_num(sampled)))
        if saved is not None and differs(
            sampled, saved, tolerance, lambda: sampled_constraints(task)
        ):
            return "its constraints have other values"

        def violation() -> Array:
            return limits.violation(_constraints_at(task, point))[0][0]

        if np.isfinite(best.value) and differs(violation(), best.maxcv, tolerance.max(), violation):
            return "its constraints have other values at its best point"
    if task.plan.noisy or not np.isfinite(best.value):
        return None

    def value() -> float:
        return float(task.functions.only_objective().measure(point, None, 1).values[0])

    # Near a minimum of zero the value is all rounding, so the descent sets the tolerance too.
    logged = group.log.values[np.isfinite(group.log.values)]
    typical = np.quantile(np.abs(logged - best.value), 0.9) if logged.size else 0.0
    if differs(value(), best.value, np.sqrt(eps) * (np.abs(best.value) + typical), value):
        return "fun has another value at its best point"
    return None


def differs(now: PyTree, saved: PyTree, tolerance: ArrayLike, again: Callable[[], PyTree]) -> bool:
    """Return whether a function now gives another value than the saved one.

    A function that does not repeat itself, such as a measurement, cannot be checked.
    """
    same = np.allclose(now, saved, 0, tolerance, equal_nan=True)
    return not same and np.array_equal(now, again(), equal_nan=True)


def software() -> str:
    """Name the software that made the traces.

    gdsjax is known by its source, which may change within a version.
    """
    return f"jax {jax.__version__}, numpy {np.__version__}, gdsjax {SOURCE}"


class Data:
    """What a run's functions read. What a black box changes as it runs is state, and is dropped."""

    def __init__(self, task: Task, path: Path, saved: PyTree) -> None:
        """Refuse the file if `saved`, its `record`, shows other data."""
        functions = task.functions
        named: dict[str, PyTree] = {"fun": functions.objective}
        named |= {f"constraints[{i}]": f for i, f in enumerate(functions.constraints)}
        self._hosted = {n: f.caller for n, f in named.items() if isinstance(f, BlackBoxFunction)}
        self._traced = {
            what: content
            for name, function in named.items()
            if name not in self._hosted
            for what, content in _of_trace(name, function)
        }
        self._steady, self._watched = self._of_black_boxes(), False
        if not isinstance(saved, dict) or saved.get("software") != software():
            return
        before = saved["digests"]
        for what, content in (self._traced | self._steady).items():
            if before.get(what, content) != content:
                self._object(path, what)
        if saved["watched"]:
            self._steady = {what: self._steady[what] for what in self._steady if what in before}
            self._watched = True

    def record(self, has_run: bool) -> dict[str, PyTree]:
        """Return the digests to store in the file.

        Until a black box has run, its data cannot be told from its state.
        """
        self._watched |= has_run
        if self._steady:
            self._steady = dict(self._steady.items() & self._of_black_boxes().items())
        digests = self._traced | (self._steady if self._watched else {})
        return {"software": software(), "watched": self._watched, "digests": digests}

    def _of_black_boxes(self) -> dict[str, str]:
        return {
            f"{where.lstrip('.')}, which {name} reads,": content
            for name, caller in self._hosted.items()
            for root, value in (("", caller.blackbox.fun), ("args", caller.args))
            for where, content in _reached(root, value, _names_in(caller.blackbox.fun), set())
        }

    def _object(self, path: Path, what: str) -> None:
        """Raise or warn about data that has changed.

        What a black box changes in a worker is not seen here, so it may be mere state.
        """
        workers = [worker_count(caller.blackbox.workers) for caller in self._hosted.values()]
        if what in self._traced or max(workers) == 1:
            raise another_problem(path, f"{what} has changed")
        warn(
            f"{what} has changed since checkpoint {path} was saved. If that is data, the saved "
            "findings are wrong: pass another path to start again."
        )


def _of_trace(name: str, function: PyTree) -> Iterator[tuple[str, str]]:
    """Hash the operands, in any order and however often each appears."""
    operands = [
        leaf
        for leaf in jax.tree.leaves(function.operands)
        if is_array(leaf) and getattr(leaf, "is_fully_addressable", True)
    ]
    # The last of each type may be the single numbers, which other code has others of.
    last = {operand.dtype: i for i, operand in enumerate(operands)}
    contents, by_shape = [*map(digest, operands)], defaultdict(set)
    for i, operand in enumerate(operands):
        if i != last[operand.dtype] and operand.size > 1:
            by_shape[f"{operand.dtype}{list(operand.shape)}"].add(contents[i])
    for shape, group in by_shape.items():
        yield f"an array {shape}, of {len(group)} that {name} reads,", digest(sorted(group))
    size = function.cost.equations
    yield f"the data of {name} (in {size} operations)", digest(sorted(set(contents)))


def _names_in(fun: PyTree) -> list[str]:
    """Return the globals and attributes that a callable's code mentions."""
    if isinstance(fun, CodeType):
        return [*fun.co_names, *(name for inner in fun.co_consts for name in _names_in(inner))]
    if isinstance(fun, functools.partial):
        return [name for inner in (fun.func, *fun.args) for name in _names_in(inner)]
    if isinstance(fun, FunctionType | MethodType):
        return _names_in(getattr(fun, "__code__", None))
    call = inspect.getattr_static(type(fun), "__call__", None)
    return _names_in(call) if isinstance(call, FunctionType) else []


def _reached(
    where: str, value: Unchecked, names: list[str], seen: set[int]
) -> Iterator[tuple[str, str]]:
    """Hash the arrays that `value` leads to, by way of the attributes in `names`.

    Single numbers and strings are left out: they are as often a starting time or a flag.
    """
    if id(value) in seen or where.count(".") > _DEEPEST:
        return
    if (numbers := _numbers(value)) is not None:
        if sum(map(np.size, numbers)) > 1:
            length = f"[:{len(value)}]" if type(value) is list else ""  # a log may have grown
            yield where + length, digest(numbers, exact=True)
        return
    if isinstance(value, FunctionType | MethodType | functools.partial):
        names = _names_in(value)
    if parts := _parts(value, names):
        seen.add(id(value))
    for name, part in parts.items():
        yield from _reached(f"{where}.{name}", part, names, seen)


def _numbers(value: Unchecked) -> list[PyTree] | None:
    """Return the content of an array, a pandas object, or a list of floats or arrays."""
    if type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy"):
        columns = [column for _, column in value.items()] if value.ndim == 2 else [value]
        return [array for column in columns if is_array(array := column.to_numpy())]
    if is_array(value):
        is_whole = not isinstance(value, jax.Array) or (
            value.is_fully_addressable and not value.is_deleted()
        )
        return [value] if is_whole and value.nbytes <= _MOST_BYTES else []
    if type(value) is list and (leaves := loose_leaves(value)):
        if all(isinstance(leaf, int | float) for leaf in leaves):
            return leaves
        if all(map(is_array, leaves)):
            return [array for leaf in leaves for array in _numbers(leaf) or ()]
    return None


def _parts(value: Unchecked, names: list[str]) -> dict[PyTree, PyTree]:
    """Return what code that mentions `names` can get from `value`."""
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, **value.keywords}
    if isinstance(value, FunctionType):
        if not is_users_file(value.__code__.co_filename):
            names = []
        parts = {name: value.__globals__[name] for name in names if name in value.__globals__}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # it is not yet assigned
                parts[name] = cell.cell_contents
        return parts | {"defaults": value.__defaults__} | (value.__kwdefaults__ or {})
    if isinstance(value, MethodType):
        return {"self": value.__self__, "func": value.__func__}
    if isinstance(value, dict):
        return {key: part for key, part in value.items() if isinstance(key, str)}
    if isinstance(value, tuple):
        return dict(enumerate(value))
    if isinstance(value, ModuleType) and not is_users_module(value):
        return {}
    if isinstance(value, str | bytes | int | float | list | None):
        return {}
    # An object's methods read more of it. Properties are not run.
    parts, wanted = {}, ["__call__", "__wrapped__", *names]
    for name in wanted:
        if name not in parts and (part := inspect.getattr_static(value, name, None)) is not None:
            parts[name] = part
            wanted += _names_in(part) if isinstance(part, FunctionType) else []
    return parts
