"""The keywords of `minimize`, which fits and profiles take too."""

import time
from typing import NamedTuple

import numpy as np

from gdsjax._front.arguments import as_devices, as_max_evals, as_method, check_monitors
from gdsjax._problem.functions.has_aux import without_aux
from gdsjax._problem.functions.wrappers import is_blackbox
from gdsjax._types import PyTree, Unchecked, UserFunction


class Options(NamedTuple):
    x0: PyTree = None
    starts: PyTree = None
    method: Unchecked = "auto"
    restarts: Unchecked = None
    max_evals: Unchecked = None
    target: Unchecked = None
    max_time: Unchecked = None
    key: Unchecked = 0
    constraints: Unchecked = ()
    integrality: Unchecked = None
    callback: Unchecked = None
    progress: Unchecked = None
    checkpoint: Unchecked = None
    devices: Unchecked = None
    block_size: Unchecked = None
    has_aux: Unchecked = False
    started: float = 0.0  # time.monotonic() at the call

    @staticmethod
    def check_names(caller: str, options: dict[str, Unchecked]) -> None:
        known = [name for name in Options._fields if name != "started"]
        if unknown := sorted(options.keys() - set(known)):
            raise TypeError(
                f"{caller} got {unknown[0]}=, but minimize's keywords are {', '.join(known)}."
            )

    def checked(self) -> "Options":
        """Return these options with the method, the devices and the budget each in one form."""
        started = time.monotonic()
        method, devices = as_method(self.method), as_devices(self.devices)
        max_evals = None if self.max_evals is None else as_max_evals(self.max_evals)
        check_monitors(self.max_time, self.callback)
        if not isinstance(self.has_aux, bool | np.bool_):
            raise TypeError(f"has_aux is {self.has_aux!r}: it must be True or False.")
        return self._replace(method=method, devices=devices, max_evals=max_evals, started=started)

    def without_aux(self, name: str, fun: UserFunction) -> tuple[PyTree, "Options"]:
        """Return the function as the search sees it. A black box's last call leaves the budget."""
        if not self.has_aux:
            return fun, self
        if is_blackbox(fun) and self.max_evals is not None:
            return without_aux(name, fun), self._replace(max_evals=self.max_evals - 1)
        return without_aux(name, fun), self

    @property
    def traceable(self) -> tuple[PyTree, ...]:
        return self.key, self.target, self.max_evals

    @property
    def several_hosts(self) -> bool:
        return len({device.process_index for device in self.devices or ()}) > 1

    def refuse_the_host(self) -> None:
        """Raise if a call under a transformation has an option that needs the host."""
        asked = self._replace(progress=self.progress or None)
        for name in ("max_time", "callback", "progress", "checkpoint"):
            if getattr(asked, name) is not None:
                raise ValueError(
                    f"{name} needs the host, so it cannot be used under jit, vmap or grad. "
                    "Leave it out, or call minimize outside the transformation: it compiles itself."
                )
