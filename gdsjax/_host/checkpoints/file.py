"""The file of a search or a batch: its lock, whole reads and writes, and what can be wrong."""

import contextlib
import errno
import io
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from gdsjax._types import PyTree, Unchecked
from gdsjax._warnings import warn

FORMAT = 2
SAVE_SECONDS = 1.0
_RUN_PER_SAVE = 20  # a large file is saved less often, so that saving takes a twentieth of the run
_MOST_COMPRESSION = 100  # we compress nothing, but the file may have been packed again
_SMALL_ENTRY = 1024
_CONTENT, _REFUSED, _FAILED = range(3)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)

Parsed = TypeVar("Parsed")


class CheckpointError(ValueError):
    """The file is damaged, in use, newer, or another problem's. It is left as it was."""


def damaged(path: Path, detail: str = "") -> CheckpointError:
    fault = f"is damaged: {detail}" if detail else "is damaged, or is not a gdsjax checkpoint"
    return CheckpointError(f"checkpoint {path} {fault}. Pass another path.")


def another_problem(path: Path, difference: str) -> CheckpointError:
    return CheckpointError(
        f"checkpoint {path} is from another problem: {difference}. Repeat the call that wrote "
        "it, or pass another path to start again."
    )


def newer(path: Path, what: str) -> CheckpointError:
    return CheckpointError(
        f"checkpoint {path} has {what}, which is newer than this gdsjax reads. Upgrade gdsjax."
    )


class File:
    """It locks and reads the file at once, and holds the lock until `stack` closes.

    Of several hosts, process 0 alone does so, and hands what it finds to the others.
    """

    def __init__(
        self, path: Unchecked, stack: contextlib.ExitStack, several_hosts: bool = False
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint is {path!r}: it must be the path of a file.")
        self.path, self._several_hosts = Path(path).expanduser().resolve(), several_hosts
        self._due = 0.0  # of time.monotonic()

        def locked_content() -> bytes:
            stack.enter_context(_locked(self.path))
            return _content(self.path)

        self._content = self._for_all_hosts(locked_content)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def read(self, parse: Callable[[Path, Any], Parsed]) -> Parsed | None:
        """Parse the entries, each of which is unpacked when it is asked for. None with no file."""
        data, self._content = self._content, b""
        if not data:
            return None
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as entries:
                if (version := int(entries["format"])) > FORMAT:
                    raise newer(self.path, f"format {version}")
                return parse(self.path, entries)
        except CheckpointError:
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each have their own
            raise damaged(self.path) from error

    def save(self, entries: Callable[[], dict[str, PyTree]], first: bool = False) -> None:
        """Write the file. A disk that fills must not cost the run, so only the first may raise."""
        started = time.monotonic()
        if first:
            self._for_all_hosts(lambda: _write(self.path, entries()))
        elif not self._several_hosts or jax.process_index() == 0:
            try:
                _write(self.path, entries())
            except OSError as error:
                warn(f"{error.strerror}. The last good file is kept, and the run goes on.")
        self._due = started + max(SAVE_SECONDS, _RUN_PER_SAVE * (time.monotonic() - started))

    def _for_all_hosts(self, action: Callable[[], bytes | None]) -> bytes | None:
        return _from_first_host(action) if self._several_hosts else action()


def _unwritable(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"checkpoint {path} cannot be written: {error.strerror or error}")


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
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


def _content(path: Path) -> bytes:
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


def _write(path: Path, arrays: dict[str, PyTree]) -> None:
    """Write beside the file and rename, so that the path always holds a whole checkpoint."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, format=FORMAT, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise _unwritable(path, error) from error


def _from_first_host(action: Callable[[], bytes | None]) -> bytes:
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
