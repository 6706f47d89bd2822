"""Compiled programs of the search, kept on disk for the next process.

A file holds code that will be run. So only the user's own files are read, and only if their digest
shows them whole and made for this software and processor. Whatever goes wrong costs only time.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

from gdsjax._jax import Executable
from gdsjax._warnings import warn

FOLDER_VARIABLE = "GDSJAX_CACHE_DIR"
MOST_BYTES = 2**28
# Only a file with this suffix and this beginning is ever removed.
_SUFFIX, _SIGNATURE = ".gdsjax", b"a compiled search of gdsjax\n"
_NO_BEARING = ("cache", "_log", "promotion")  # in the names of settings that change no program
_DIGEST_BYTES = 32
_OF_THE_PROCESSOR = ("model name", "flags", "Features", "CPU part")

# Read at import, since the files may be edited while this process still runs their old content.
_SOURCES = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
SOURCE = hashlib.sha256(b"".join(_SOURCES)).hexdigest() if _SOURCES else None
del _SOURCES
_warned: set[Path] = set()


def folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off or has nowhere to be."""
    named = os.environ.get(FOLDER_VARIABLE)
    if named == "" or SOURCE is None:
        return None
    try:
        return Path(named).expanduser() if named else platformdirs.user_cache_path("gdsjax", False)
    except (RuntimeError, KeyError, OSError):  # the user has no home
        return None


def usable_folder() -> Path | None:
    """Return the folder, once it exists and is known to be private."""
    with contextlib.suppress(OSError):
        if (path := folder()) is not None and not str(path).startswith("~"):
            path.mkdir(0o700, parents=True, exist_ok=True)
            return path if _is_private(path.stat()) else None
    return None


def warn_if_shared() -> None:
    """Say, once for each folder, that others could write to it."""
    if (path := folder()) in _warned or path is None or usable_folder() or not os.path.isdir(path):
        return
    _warned.add(path)
    warn(
        f"Compiled searches are not kept in {path}, since others can write to it, and its files "
        f"would be run. Use chmod go-w on it, or name another folder in {FOLDER_VARIABLE}."
    )


def program_name(name: str) -> str:
    """Make a name that JAX's own cache cannot know, since it saves programs without their code."""
    return name if usable_folder() is None else f"{name}_{uuid.uuid4().hex}"


def load(description: str, device: jax.Device, callbacks: list[Any]) -> Executable | None:
    with contextlib.suppress(Exception):
        if (path := _path(description, device)) is None:
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            header, payload = file.read(len(_SIGNATURE) + _DIGEST_BYTES), file.read()
        if header != _header(path, payload):
            return None
        with contextlib.suppress(OSError):
            path.touch()  # the least recently used are removed first
        if b"lapack" in payload:
            _link_lapack(device)
        return Executable.from_bytes(payload, device, callbacks)
    return None


def save(description: str, device: jax.Device, executable: Any) -> None:
    """Write beside the file and rename, so that a reader never meets half of one."""
    with contextlib.suppress(Exception):
        if (path := _path(description, device)) is None:
            return
        payload = executable.to_bytes()
        descriptor, partial = tempfile.mkstemp(suffix=_SUFFIX, dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_header(path, payload) + payload)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
            _trim(path.parent)


@functools.cache
def _link_lapack(device: jax.Device) -> None:
    """Make LAPACK's routines available to a loaded program.

    JAX finds LAPACK's routines when it first lowers one. Until then, a call of one crashes.
    """
    with jax.default_device(device), jax.disable_jit(False):
        jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix)).lower(np.eye(2, dtype=np.float32))


def _trim(folder: Path) -> None:
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # another process has removed it
            if stat.S_ISREG((status := path.lstat()).st_mode):
                with path.open("rb") as file:
                    files += [(status, path)] * (file.read(len(_SIGNATURE)) == _SIGNATURE)
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _path(description: str, device: jax.Device) -> Path | None:
    if (parent := usable_folder()) is None:
        return None
    software = (SOURCE, jax.__version__, jaxlib.__version__, np.__version__, sys.version)
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _NO_BEARING)
    )
    key = (description, software, settings, _processor(), os.environ.get("XLA_FLAGS"), device.id)
    return parent / (hashlib.sha256(repr(key).encode()).hexdigest() + _SUFFIX)


def _header(path: Path, payload: bytes) -> bytes:
    return _SIGNATURE + hashlib.sha256(path.name.encode() + payload).digest()


def _is_private(status: os.stat_result) -> bool:
    """Return whether no one else can have written it.

    Windows keeps a user's cache private itself.
    """
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _processor() -> list[str]:
    """Describe the processor, for the cache's key.

    Machines may share a home folder. Where the features are not listed, each keeps its own.
    """
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = iter(file.readline, "\n")
        lines = (line for line, _ in zip(first, range(100), strict=False))
        if features := [line for line in lines if line.startswith(_OF_THE_PROCESSOR)]:
            return features
    return [platform.machine(), platform.node()]
