"""What `pareto` returns."""

from dataclasses import dataclass, field

from gdsjax._result import Status
from gdsjax._tables import Table, as_columns, frame, show
from gdsjax._types import Array, PyTree

_MESSAGES = {
    Status.CONVERGED: "Every point and every gap has been searched. To go on, pass max_evals.",
    Status.MAX_EVALS: "The budget of evaluations is spent.",
    Status.MAX_TIME: "The time is up, so the front may be unfinished.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.UNBOUNDED: "An objective falls without end along an open side. Narrow the bounds.",
    Status.NO_FINITE_VALUE: (
        "The front is empty, since no point had finite objectives. Pass one that has as starts."
    ),
    Status.INFEASIBLE: (
        "The front is empty, since no feasible point was found. Check that the constraints can "
        "be met, loosen their tol, or raise max_evals."
    ),
}
_ONE_POINT = " One point is best in every objective, as far as the search could tell."
_ONE_SO_FAR = " There is only one point: the objectives do not conflict, or the run was too short."


@dataclass(frozen=True, repr=False, eq=False)
class Front(Table):
    """Feasible points of which none dominates another, sorted by the first objective.

    Attributes:
        x: The points, in the structure of `bounds` with a leading axis in every array.
        fun: Their objectives, with a row for each point.
        nfev: Points evaluated.
        status: Why the run stopped.
        evaluations: The `Evaluations` of a black box, with a row of `fun` for each call.
    """

    x: PyTree
    fun: Array
    nfev: int
    status: Status
    evaluations: PyTree = None
    _order: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def success(self) -> bool:
        """Return whether the front has a point, and no objective was unbounded."""
        return len(self.fun) > 0 and self.status != Status.UNBOUNDED

    @property
    def message(self) -> str:
        """Return `status` as a sentence, which says what to try after a failure."""
        single = _ONE_POINT if self.status == Status.CONVERGED else _ONE_SO_FAR
        return _MESSAGES[self.status] + single * (self.success and len(self.fun) == 1)

    def to_frame(self) -> PyTree:
        """Return a pandas table with a row for each point: the variables, and the objectives."""
        return frame(as_columns(self.x, self._order) | as_columns({"fun": self.fun}))

    def _rows(self) -> dict[str, str]:
        rows = {
            "message": self.message,
            "success": show(self.success),
            "points": show(len(self.fun)),
        }
        for name, column in as_columns({"fun": self.fun}).items() if len(self.fun) else ():
            rows[name] = f"{column.min():.7g} to {column.max():.7g}"
        return rows | {"nfev": show(self.nfev)}
