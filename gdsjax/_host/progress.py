"""The progress bar."""

import sys
from typing import Any

AUTOMATIC_DELAY = 2.0  # seconds
_FORMAT = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{rate_fmt}, {desc}]"


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _in_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # a stand-in for the stream, or a closed one
        return False


class ProgressBar:
    """The work done, its rate, a remark and the time left. It is made only once it is due."""

    def __init__(
        self, shown: bool | None, total: int | None, max_time: float | None, unit: str = "evals"
    ) -> None:
        watched = _in_notebook() or _in_terminal()
        self._enabled = watched if shown is None else bool(shown)
        self._delay = AUTOMATIC_DELAY if shown is None else 0.0
        self._total, self._max_time, self._unit = total, max_time, unit
        self._bar: Any = None

    def due(self, elapsed: float) -> bool:
        return self._enabled and elapsed >= self._delay

    def show(self, done: int, remark: str, elapsed: float) -> None:
        if self._bar is None:
            self._bar = self._open(done)
        bar = self._bar
        rate = bar.format_dict["rate"]
        left = [] if self._max_time is None else [max(self._max_time - elapsed, 0)]
        if self._total is not None and rate:
            left.append((self._total - done) / rate)
        remaining = f", {bar.format_interval(min(left))} left" if left else ""
        bar.set_description_str(remark + remaining, refresh=False)
        bar.update(done - bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _open(self, done: int) -> Any:
        # The text bar: a notebook redraws it in place, and it needs no widgets.
        from tqdm import tqdm

        return tqdm(
            total=self._total,
            initial=done,
            unit=f" {self._unit}",
            unit_scale=True,
            bar_format=_FORMAT if self._total else "{n_fmt} [{rate_fmt}, {desc}]",
            file=sys.stdout if _in_notebook() else sys.stderr,  # notebooks paint stderr red
        )
