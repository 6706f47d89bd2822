"""What this process may use."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
import numpy as np

_MAPS, _MOST_MAPS = "/proc/self/maps", "/proc/sys/vm/max_map_count"
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_device() -> jax.Device:
    return default_devices()[0]


def default_devices() -> list[jax.Device]:
    """Return the device that `jax.default_device` names, or else every local one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def usable_cores() -> int:
    """Count the cores that the process's affinity and its container's quota allow."""
    return _cores(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None)


@functools.cache
def _cores(affinity: int | None) -> int:
    from joblib import cpu_count

    return cpu_count()


@functools.cache
def memory_of(device: jax.Device) -> float:
    """Return the memory of a device in bytes, as far as it tells."""
    if device.platform != "cpu":
        try:
            return (device.memory_stats() or {}).get("bytes_limit", math.inf)
        except jax.errors.JaxRuntimeError:
            return math.inf
    limits: list[float] = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _MEMORY_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(Path(file).read_text()))
    return min(limits)


def is_short_of_maps() -> bool:
    """Return whether half of Linux's memory maps are taken.

    One compiled search can hold thousands.
    """
    try:
        return 2 * Path(_MAPS).read_bytes().count(b"\n") > int(Path(_MOST_MAPS).read_text())
    except (OSError, ValueError):
        return False


def without_mesh(traced: bool) -> contextlib.AbstractContextManager[object]:
    """Set the user's mesh aside, since JAX refuses the islands' own while it is set."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    if traced:
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))  # JAX 0.8 takes no None
