"""The search has JAX settings of its own, while the user's code keeps the user's.

A black box is searched in float64, and no search runs under the switches for debugging.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import default_float, is_array
from gdsjax._exceptions import in_users_code
from gdsjax._types import PyTree

ENABLE_X64 = 'enable x64: jax.config.update("jax_enable_x64", True)'
FEW_FLOATS = 1000  # a range that holds fewer leaves less than three digits

_users_setting: contextvars.ContextVar[bool | None] = contextvars.ContextVar("x64", default=None)


_SWITCHES = ("disable_jit", "debug_nans", "debug_infs")
_users_switches: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("on", default=())


@contextlib.contextmanager
def without_switches() -> Iterator[None]:
    """Turn off the switches for debugging. The search is full of NaN and infinity on purpose."""
    on = tuple(name for name in _SWITCHES if getattr(jax.config, f"jax_{name}"))
    with contextlib.ExitStack() as stack:
        stack.callback(_users_switches.reset, _users_switches.set(on or _users_switches.get()))
        for name in on:
            stack.enter_context(getattr(jax, name)(False))
        yield


def user_debugs_nans() -> bool:
    return "debug_nans" in _users_switches.get()


def users_x64() -> bool:
    setting = _users_setting.get()
    return default_float() == np.float64 if setting is None else setting


@contextlib.contextmanager
def _setting(x64: bool, users: bool | None) -> Iterator[None]:
    token = _users_setting.set(users)
    try:
        with jax.enable_x64(x64):
            yield
    finally:
        _users_setting.reset(token)


def widened() -> contextlib.AbstractContextManager[None]:
    return _setting(True, users_x64())


@contextlib.contextmanager
def as_user(x64: bool) -> Iterator[None]:
    """Restore the settings for the user's code, whose float type was set by `x64`."""
    with _setting(x64, None), contextlib.ExitStack() as stack:
        for name in _users_switches.get():
            stack.enter_context(getattr(jax, name)(True))
        stack.callback(_users_switches.reset, _users_switches.set(()))
        stack.callback(in_users_code.reset, in_users_code.set(True))
        yield


def float_type(x0: PyTree) -> np.dtype:
    """Choose the search's float type.

    That of `x0`, as JAX would hold it. Half precision is too coarse to search in.
    """
    floats = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(x0)
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    widest = max(floats, key=lambda dtype: dtype.itemsize, default=default_float())
    return widest if widest == np.float64 else np.dtype(np.float32)
