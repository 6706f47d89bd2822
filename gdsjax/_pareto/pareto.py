"""The trade-off between two or three objectives."""

import contextlib
import time
from numbers import Integral

import jax
import numpy as np

from gdsjax._arrays import is_traced, loose_leaves
from gdsjax._exceptions import as_itself
from gdsjax._front.call import open_call
from gdsjax._front.options import Options, key_words
from gdsjax._host.checkpoints.file import SAVE_SECONDS
from gdsjax._host.numpy_results import table_of
from gdsjax._host.programs import under_transformation
from gdsjax._host.progress import ProgressBar
from gdsjax._jax import on_device
from gdsjax._pareto.checkpoint import FrontFile
from gdsjax._pareto.front import Front
from gdsjax._pareto.objectives import HaltError, Objectives, as_one_number
from gdsjax._pareto.sweep import Sweep
from gdsjax._problem.black_boxes.ledger import Evaluations
from gdsjax._problem.functions.wrappers import Noisy, is_blackbox, require_callable
from gdsjax._problem.problem import as_args
from gdsjax._result import Interrupted, Status
from gdsjax._types import PyTree, Unchecked, UserFunction

MOST_POINTS = 2000


@as_itself
def pareto(
    fun: UserFunction,
    bounds: PyTree,
    args: PyTree = (),
    *,
    points: int = 50,
    constraints: Unchecked = (),
    starts: PyTree = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    key: int | jax.Array = 0,
    progress: bool | None = None,
    checkpoint: Unchecked = None,
) -> Front:
    """Find the Pareto front: the points at which no objective can fall unless another rises.

    It needs the host, so it raises under `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)` returns two or three numbers, each of which is minimised. It is
            written in JAX, or wrapped in `blackbox`.
        bounds: As for `minimize`.
        args: Further arguments of `fun`.
        points: The most points to return.
        constraints: As for `minimize`.
        starts: Good points along a leading axis, such as `earlier.x`. Or `earlier.evaluations`.
        max_evals: A hard cap on the calls of `fun`. Without it, the run ends once every point
            and every gap has been searched.
        max_time: Seconds of wall time, compilation included.
        key: An int or a JAX key. The same call gives the same front.
        progress: Show a bar. By default, in a terminal or notebook after two seconds.
        checkpoint: A file that the run saves to, and that the same call resumes from.

    Raises:
        Interrupted: On Ctrl-C. It is a `KeyboardInterrupt` whose `result` is the front so far.
    """
    require_callable("fun", fun)
    if isinstance(fun, Noisy):
        raise TypeError("fun is noisy, and pareto cannot average: fix its key, or use minimize.")
    if not (isinstance(points, Integral) and 2 <= points <= MOST_POINTS):
        raise ValueError(f"points is {points!r}: pass a whole number from 2 to {MOST_POINTS:,}.")
    if isinstance(starts, Evaluations):
        starts = _as_known(starts) if is_blackbox(fun) else starts.x
    options = Options(**{k: v for k, v in locals().items() if k in Options._fields}).checked()
    options, args = options._replace(checkpoint=None), as_args(fun, args)
    if options.max_evals is not None and not is_traced(max_evals) and options.max_evals < 1:
        raise ValueError(f"max_evals is {max_evals}: it must be 1 or more.")
    with contextlib.ExitStack() as stack:
        call = stack.enter_context(open_call(as_one_number(fun), bounds, args, options))
        if under_transformation(call.problem[1:4], options.traceable, loose_leaves(args)):
            raise ValueError(
                "pareto needs the host, so it cannot be used under jit, vmap or grad. Call it "
                "outside the transformation: it compiles itself."
            )
        sweep = Sweep(Objectives(call, fun), int(points), key_words(key).tolist())
        bar = ProgressBar(progress, options.max_evals, max_time)
        stack.callback(bar.close)
        run = _Run(sweep, bar, None if checkpoint is None else FrontFile(checkpoint, stack, sweep))
        try:
            front = run.finished()
        except KeyboardInterrupt:
            front = run.front(Status.INTERRUPTED)
            raise Interrupted(front, f"the front so far has {len(front.fun)} points") from None
        except Exception as error:
            vars(error)["result"] = run.front(Status.INTERRUPTED)
            raise
        finally:
            run.close()
        if front.status == Status.NO_FINITE_VALUE and call.problem.functions.caught:
            raise call.problem.functions.caught[-1]
        return front


def _as_known(table: Evaluations) -> Evaluations:
    """Put a table in the ledger's terms, in which the objectives are notes beside their sum."""
    values = np.asarray(table.fun, float)
    if values.shape[1:] not in ((2,), (3,)):
        raise ValueError(
            f"starts.fun has shape {values.shape}: give a row of objectives for each point, or "
            "pass starts.x alone."
        )
    return table._replace(fun=values.sum(1), notes=values)


class _Run:
    """Takes the steps, and between them looks after the time, the bar and the file."""

    def __init__(self, sweep: Sweep, bar: ProgressBar, file: FrontFile | None) -> None:
        self._sweep, self._objectives, self._bar, self._file = sweep, sweep.objectives, bar, file
        self._state = file.saved if file else None  # before the step in hand
        if ledger := self._objectives.ledger:
            ledger.save = self.look

    def finished(self) -> Front:
        objectives, sweep = self._objectives, self._sweep
        starts, ledger = objectives.problem.space.starts, objectives.ledger
        given = [starts.x.T[: starts.count] if starts else np.zeros((0, sweep.n))]
        given += [ledger.table(ledger.known)[0]] if ledger else []
        try:
            state = self._state or sweep.begin(np.concatenate(given))
            while state.status == Status.RUNNING:
                self._state = state
                self.look(0)
                if time.monotonic() >= objectives.deadline:
                    raise HaltError
                state = sweep.step(state)
        except HaltError:
            is_late = time.monotonic() >= objectives.deadline
            return self.front(Status.MAX_TIME if is_late else Status.MAX_EVALS)
        return self.front(Status(int(state.status)), state)

    def look(self, seconds: float) -> None:
        """`seconds` is the time of a black box's last calls, which are saved at once if dear."""
        if self._file and (self._file.file.is_due or seconds >= SAVE_SECONDS):
            self._file.save(self._state)
        if self._bar.due(elapsed := time.monotonic() - self._objectives.call.options.started):
            count = len(self._state.x) if self._state else 0
            self._bar.show(self._objectives.nfev, f"{count} points", elapsed)

    def close(self) -> None:
        self.look(np.inf)
        if ledger := self._objectives.ledger:  # whose call is closed after the file's lock is gone
            ledger.save = lambda seconds: None

    def front(self, status: Status, state: PyTree = None) -> Front:
        objectives, ledger = self._objectives, self._objectives.ledger
        layout, space, _, limits, *_ = objectives.problem
        state, table = state or self._state, None
        # A step that was cut short may have let go of what it had found.
        if ledger and (since := objectives.calls_after(state.nfev if state else 0)):
            objectives.evaluate(np.frombuffer(b"".join(since)).reshape(len(since), -1))
        if ledger:
            values = objectives.noted([*ledger.paid])
            table = table_of(ledger, layout, space)._replace(fun=values, notes=None)
        state = self._sweep.kept(state or self._sweep.blank())
        if not len(state.x) and status not in (Status.INTERRUPTED, Status.UNBOUNDED):
            status = Status.INFEASIBLE if limits and objectives.count else Status.NO_FINITE_VALUE
        order = sorted(range(len(state.x)), key=state.fun.tolist().__getitem__)
        x, fun = (part[order].astype(layout.dtype) for part in state[:2])
        placed = np.asarray if ledger else on_device
        fun, *arrays = map(placed, (fun, *layout.stacked(x, space.constants)))
        x, nfev = layout.fill(arrays, bool(ledger)), ledger.calls if ledger else objectives.nfev
        return Front(x, fun, nfev, status, table, _order=layout.order)
