"""The file on disk: its lock, and whole reads and writes."""

import contextlib
import errno
import io
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gdsjax._host.checkpoints.errors import CheckpointError, damaged
from gdsjax._types import PyTree

_MOST_COMPRESSION = 100  # we compress nothing, but the file may have been packed again
_SMALL_ENTRY = 1024
_CONTENT, _REFUSED, _FAILED = range(3)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


def _unwritable(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"checkpoint {path} cannot be written: {error.strerror or error}")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the file's lock, which the system releases however the process ends.

    Where the file system has no locks, do without: a marker would outlive a job that is killed.
    """
    import filelock  # which takes a tenth of a second

    marker = path.with_name(path.name + ".lock")
    lock = filelock.FileLock(marker, timeout=0, fallback_to_soft=False)
    try:
        if not path.parent.is_dir():  # filelock would make it, and so hide a mistyped path
            raise OSError(errno.ENOENT, "its folder does not exist")
        lock.acquire()
    except filelock.Timeout:
        raise CheckpointError(
            f"checkpoint {path} is in use by another run. Wait for that to end, or pass another "
            "path."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise _unwritable(path, error) from error
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # filelock does not accept a lock on a removed file
            marker.unlink()
        lock.release()


def content(path: Path) -> bytes:
    """Read the file's bytes.

    Empty if there is no file. Another archive is refused from its directory alone.
    """
    if not path.exists():
        return b""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            raise damaged(path) from error
        packed = file.seek(0, os.SEEK_END)
        if sizes.get("format.npy", np.inf) > _SMALL_ENTRY:
            raise damaged(path)
        if sum(sizes.values()) > _MOST_COMPRESSION * packed:
            raise damaged(path)
        file.seek(0)
        return file.read()


def entries(data: bytes) -> Any:
    """Return a mapping that unpacks each array only when it is asked for."""
    return np.load(io.BytesIO(data), allow_pickle=False)


def write(path: Path, arrays: dict[str, PyTree]) -> None:
    """Write beside the file and rename, so that the path always holds a whole checkpoint."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise _unwritable(path, error) from error


def from_first_host(action: Callable[[], bytes | None]) -> bytes:
    """Run an action on process 0, and share its outcome.

    All wait for it, and get its bytes or its error.
    """
    from jax.experimental.multihost_utils import broadcast_one_to_all

    kind, data = _CONTENT, b""
    if jax.process_index() == 0:
        try:
            data = action() or b""
        except (CheckpointError, OSError) as error:
            kind, data = _FAILED if isinstance(error, OSError) else _REFUSED, str(error).encode()
    header = np.array([kind, *divmod(len(data), 2**30)], np.int32)
    kind, high, low = np.asarray(broadcast_one_to_all(header)).tolist()
    if size := high * 2**30 + low:
        sent = np.frombuffer(data.ljust(size), np.uint8)
        data = np.asarray(broadcast_one_to_all(sent), np.uint8).tobytes()
    if kind != _CONTENT:
        raise (OSError if kind == _FAILED else CheckpointError)(data.decode())
    return data
