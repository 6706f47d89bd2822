"""What a worker process takes over from its caller, at the start of every run.

That is the working directory, the environment, the import path, and the variables of the user's
own modules and their classes. A worker imports the code itself.
"""

import contextlib
import inspect
import os
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from gdsjax._types import Unchecked

_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_INSTALLED = ("site-packages", "dist-packages")
_NOT_IMPORTED = ("gdsjax", "__main__", "__mp_main__")  # a script's functions bring their globals


class Module(NamedTuple):
    file: str
    variables: dict[tuple[str, str], bytes]  # pickles, by class (or "") and name


class Environment(NamedTuple):
    directory: str | None
    os_environ: dict[str, str]
    path: list[str]
    modules: dict[str, Module]


def is_users_file(file: str) -> bool:
    """Return whether this is source code that is neither Python's nor an installed package's."""
    return not (file.startswith(_STANDARD_LIBRARY) or any(part in file for part in _INSTALLED))


def is_users_module(module: ModuleType) -> bool:
    file = inspect.getattr_static(module, "__file__", None)  # it sets off no lazy import
    return isinstance(file, str) and file.endswith(".py") and is_users_file(file)


def users_modules() -> dict[str, ModuleType]:
    """List the user's modules, which a worker would import for itself."""
    return {
        name: module
        for name, module in list(sys.modules.items())
        if is_users_module(module) and name.partition(".")[0] not in _NOT_IMPORTED
    }


def present() -> Environment:
    """Return the environment of this process."""
    modules = {
        name: Module(str(module.__file__), dict(_variables(module)))
        for name, module in users_modules().items()
    }
    try:
        directory = str(Path.cwd())
    except FileNotFoundError:
        directory = None
    return Environment(directory, dict(os.environ), list(sys.path), modules)


def _variables(module: ModuleType) -> Iterator[tuple[tuple[str, str], bytes]]:
    """Pickle a module's variables.

    What cannot be pickled, such as a lock, is left to the worker's own import.
    """
    import cloudpickle

    values = {("", name): value for name, value in vars(module).items()}
    for (_, owner), kind in list(values.items()):
        if issubclass(type(kind), type) and kind.__module__ == module.__name__:
            values |= {(owner, n): v for n, v in vars(kind).items() if not hasattr(v, "__get__")}
    for (owner, name), value in values.items():
        if name.isidentifier() and not name.startswith("__"):
            with contextlib.suppress(Exception):
                yield (owner, name), cloudpickle.dumps(value)


def adopt(callers: Environment) -> None:
    """Take over the caller's environment in a worker, also for modules that it imports later."""
    if callers.directory is not None:
        os.chdir(callers.directory)
    os.environ.clear()
    os.environ.update(callers.os_environ)
    sys.path[:] = callers.path
    _Importer.modules = callers.modules
    if _Importer not in sys.meta_path:
        sys.meta_path.insert(0, _Importer)
    for name in [name for name in callers.modules if name in sys.modules]:
        _update(sys.modules[name], callers.modules[name])


def _update(module: ModuleType, callers: Module) -> None:
    """Set the variables that differ. The others keep their identity, which a sentinel needs."""
    own = dict(_variables(module))
    for (owner, name), value in callers.variables.items():
        if own.get((owner, name)) != value:
            with contextlib.suppress(Exception):
                setattr(getattr(module, owner) if owner else module, name, pickle.loads(value))


class _Importer(SourceFileLoader):
    """Imports a user's module from the caller's file, and then sets its variables."""

    modules: Any = None

    @classmethod
    def find_spec(cls, name: str, *_: Unchecked, **__: Unchecked) -> ModuleSpec | None:
        if name not in cls.modules:
            return None
        file = cls.modules[name].file
        return spec_from_file_location(name, file, loader=cls(name, file))

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _update(module, self.modules[self.name])
