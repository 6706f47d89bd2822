"""JAX's settings belong to a thread. This hands them to another.

JAX has no public list of them. If `_every_setting` breaks, look for what `jax.enable_x64` is an
instance of. tests/host/test_hardware.py exercises it.
"""

import contextlib
import functools
import gc
from collections.abc import Iterator
from typing import Any

from jax._src import config, layout, mesh

Settings = list[tuple[Any, Any]]
_OF_A_TRACE = ("trace_state", "axis_env_state")  # a thread's work in hand, which is no setting


def captured() -> Settings:
    """The settings that the calling thread has changed, with their values."""
    known = _every_setting(len(config.config_states), len(config.trace_context()))
    values = ((setting, setting.get_local()) for setting in known)
    return [(setting, value) for setting, value in values if value is not config.config_ext.unset]


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Make what `captured` returned hold in this thread."""
    with contextlib.ExitStack() as stack:
        for setting, value in settings:
            if isinstance(setting, config.State):  # it may have a hook to run
                stack.enter_context(setting(value))
            else:
                stack.callback(setting.set_local, setting.swap_local(value))
        yield


@functools.lru_cache(maxsize=1)
def _every_setting(*counts: int) -> set[Any]:
    """List the settings. The `counts` change when a library defines another."""
    named = {name: value for m in (config, layout, mesh) for name, value in vars(m).items()}
    settings = [value for name, value in named.items() if name not in _OF_A_TRACE]
    settings += config.config_states.values()
    # Nothing lists those of `jax.make_user_context`.
    settings += [value._obj for value in gc.get_objects() if type(value) is config.UserConfig]
    return {value for value in settings if issubclass(type(value), config.config_ext.Config)}
