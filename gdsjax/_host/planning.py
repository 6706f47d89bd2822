"""Fits a search to its budget and to the machine."""

import math
from numbers import Integral
from typing import Any, NamedTuple

import jax

from gdsjax._host.machine import default_device, memory_of, usable_cores
from gdsjax._methods import sqp
from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.base import Derivatives, Helper, Method, Spec
from gdsjax._methods.epochs import Evolving
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._methods.trade import Trading
from gdsjax._methods.trust_region import Quadratic
from gdsjax._problem.problem import Problem
from gdsjax._search import noise
from gdsjax._search.task import Plan, Task
from gdsjax._types import Unchecked

DEFAULT_EVALS_PER_VARIABLE = 100_000
MAX_RESTARTS = 2**20
# Under vmap on a CPU, and side by side. They divide the iterations between synchronisations.
_STRIDES = (4, 16)

# Few steps, so that most changes of budget keep the compiled program.
_USUAL_RESTARTS = (1, 4, 64, 256, 1024, 4096)
_MOST_ON_A_CPU = 256
_ITERATION_FLOATS = 2**25  # in the points of all restarts, so an iteration takes about a second
_FILLING_FLOATS, _FILLING_OPERATIONS = 2**23, 2**32  # in an iteration of an accelerator
# The iterations that a restart needs to be of use, for each variable, on a CPU and side by side.
_ITERATIONS_PER_VARIABLE = (400, 100)
_HARD_VARIABLES = 10  # more need no more iterations, since each brings its own points

_MOST_DESCENTS = 4  # of the gradient method on a CPU
_FIT_DESCENTS, _FIT_ITERATIONS = 8, 50  # of a fit's Jacobian on a CPU, if each gets so many
_SOLVER_EQUATIONS = 200  # in a `while_loop` whose trips may differ widely from point to point
_ITERATION_OPERATIONS = 2**12  # take about as long as the rest of its iteration
_SCALING_POINTS = 4  # the least that give the constraints a scale

_CENSUS_LANES = (1, 8, 32, 128)  # few sizes, since each compiles the search again
_CENSUS_ITERATION, _CENSUS_ITERATIONS = 2**19, 200  # the most operations in one; the least of them
_CENSUS_OPERATIONS, _BATCHED_CENSUS_OPERATIONS = 1_600_000_000, 100_000_000
_CALL_OPERATIONS = 2**17  # take as long as calling out
_PASSES, _SQP_OPERATIONS = 4, 2**17  # over a lane's state; and in the least quadratic program

_ISLAND_LANES = 32  # enough to fill vector units, few enough to stay in a core's cache
_ISLAND_FLOATS = 2**22  # the most numbers in an island's poll, unless it is a single lane
_SMALL_POLL_FLOATS, _LEAST_WIDE_ISLANDS = 2**14, 4
_BLOCK_BYTES = (2**26, 2**30)  # on a CPU, and side by side
_COSTLY_BATCH = 2**24  # operations that take several milliseconds
_COPY_OPERATIONS = 50  # what it costs to hand one coordinate of a point to another thread
_UNEVEN_PIECES = 4  # for each core, so that none waits long for a slow solve
_LONG_ITERATIONS, _LONG_LIGHT_ITERATIONS = 20_000, 1000
_STATE_COPIES, _POLL_COPIES = 3, 3


class Request(NamedTuple):
    """What the call says of the shape of its search. None leaves it to the defaults."""

    restarts: Unchecked = None
    budget: int | None = None
    block_size: Unchecked = None
    devices: tuple[jax.Device, ...] | None = None
    grid: tuple[int, int] | None = None  # the islands and lanes of a resumed run
    batched: bool = False  # it is one of many problems under vmap
    exact: bool = False  # it must end at the very iteration at which the method does
    one_of_many: bool = False  # under vmap, or in `batch`
    census: bool = False
    has_target: bool = False


def make_plan(method: Method, problem: Problem, request: Request, noisy: bool = False) -> Plan:
    for name, value in (("restarts", request.restarts), ("block_size", request.block_size)):
        if value is not None and (not isinstance(value, Integral) or value < 1):
            raise ValueError(f"{name} is {value!r}: it must be a whole number, 1 or more, or None.")
    device = request.devices[0] if request.devices else default_device()
    layout, functions = problem.layout, problem.functions
    side_by_side = is_accelerator(device) and not functions.hosted
    spec = method.spec(layout.n, noisy)
    rows = spec.rows + noisy * noise.ROWS
    if is_frugal := isinstance(method, Quadratic):
        default = functions.workers or 1
    elif side_by_side and not request.batched:
        default = _wide_restarts(spec, problem, rows, request.budget)
    elif request.census and not problem.functions.workers:
        default = _census_restarts(method, problem, request)
    else:
        default = _narrow_restarts(spec, problem, rows, request.budget)
    restarts = int(request.restarts or default)
    most_lanes = _most_lanes(restarts, rows * layout.n)
    if request.census and not side_by_side:
        most_lanes = restarts if is_frugal else max(most_lanes, default)
    elif spec.derivatives == Derivatives.GRADIENT and not side_by_side:
        most_lanes = min(most_lanes, _filling_lanes(spec, problem))
    islands = -(-restarts // most_lanes)
    lanes = -(-restarts // islands)
    if request.grid is not None:
        (islands, lanes), restarts = request.grid, math.prod(request.grid)

    affordable = (
        _BLOCK_BYTES[side_by_side] // functions.cost.memory // (islands if side_by_side else 1)
    )
    if functions.cost.looped >= _SOLVER_EQUATIONS and not (side_by_side or request.batched):
        affordable = 1  # under vmap, a batch would wait for its slowest solve
    block = min(max(int(request.block_size or affordable), 1), rows * lanes * islands)
    strides = (side_by_side or request.batched) and not (request.exact or functions.hosted)
    plan = Plan(
        method,
        layout,
        islands,
        lanes,
        noisy,
        block,
        side_by_side,
        _STRIDES[side_by_side] if strides else 1,
        () if request.census else _helpers(method, problem, noisy),
        request.census,
    )
    _refuse_too_large(plan, restarts, device)
    return plan


def _helpers(method: Method, problem: Problem, noisy: bool) -> tuple[Helper, ...]:
    """List what takes turns with the method. All compare the values of different iterations."""
    if noisy or not isinstance(method, Adaptive):
        return ()
    wanted: dict[Any, bool] = {
        sqp.Descending(): suits_sqp(method, problem, noisy),
        Trading(): method.trade and problem.limits is None,  # a trade would not see a constraint
        Evolving(): method.evolve,
    }
    return tuple(helper for helper, is_wanted in wanted.items() if is_wanted)


def suits_sqp(method: Method, problem: Problem, noisy: bool) -> bool:
    if problem.limits is None or noisy or not (isinstance(method, Adaptive) and method.learn):
        return False
    n, m = problem.layout.n, len(problem.limits.tol)
    return n <= sqp.MOST_VARIABLES and n * m <= sqp.MOST_JACOBIAN


def is_long(task: Task, is_named: bool) -> bool:
    """Return whether the run is so long that the function is compiled into the loop."""
    plan, iterations = task.plan, int(task.budget.counted()) * task.plan.islands
    if _is_costly(task) or _is_uneven(task):
        return False
    # Islands would queue for Python's lock, and a few descents' iteration is nearly all overhead.
    if plan.islands > 1 or (is_named and type(plan.method) is Gradient):
        return iterations >= _LONG_LIGHT_ITERATIONS
    # These two compile in a few seconds, and their own rule lets them run long.
    is_patient = isinstance(plan.method, GDS | Gradient) and not plan.census
    return iterations >= _LONG_ITERATIONS and (is_patient or not task.stops_itself)


def pieces_of(task: Task) -> int:
    """Into how many equal parts an island's batch is cut, for the cores that have no island."""
    plan, uneven = task.plan, _is_uneven(task)
    points = plan.rows * plan.lanes
    if not (uneven or _is_costly(task)) or (plan.has_derivatives and task.limits is not None):
        return 1
    if (cores := usable_cores() // plan.islands) <= 1:
        return 1
    most = min(_UNEVEN_PIECES * cores, points // 2) if uneven else 2 * cores - 1
    counts = [count for count in range(1, max(most, 1) + 1) if points % count == 0]
    # Otherwise the fewest that keep the cores as busy as any.
    return counts[-1] if uneven else min(counts, key=lambda count: -(-count // cores) / count)


def _is_costly(task: Task) -> bool:
    """Return whether an island's batch takes long enough to be shared among cores."""
    plan, operations = task.plan, task.functions.cost.operations
    return (operations - _COPY_OPERATIONS * plan.layout.n) * plan.rows * plan.lanes >= _COSTLY_BATCH


def _is_uneven(task: Task) -> bool:
    """Return whether the function holds a solver, whose time differs widely between points."""
    return task.plan.block == 1 and task.functions.cost.looped >= _SOLVER_EQUATIONS


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def default_cap(plan: Plan) -> int:
    """Return the most evaluations for a call with no budget.

    However many restarts an accelerator runs, each gets enough iterations.
    """
    n = plan.layout.n
    iterations = (
        _ITERATIONS_PER_VARIABLE[False] * min(n, _HARD_VARIABLES) if plan.side_by_side else 1
    )
    return max(DEFAULT_EVALS_PER_VARIABLE * n, iterations * plan.batch + 1)


def _usual_restarts(most: float) -> int:
    return max(count for count in _USUAL_RESTARTS if count <= max(most, 1))


def _affordable(budget: int, rows: int, n: int, side_by_side: bool) -> int:
    """Count the restarts that can each run long enough for a slow smoothing phase."""
    return budget // (rows * _ITERATIONS_PER_VARIABLE[side_by_side] * min(n, _HARD_VARIABLES))


def _narrow_restarts(spec: Spec, problem: Problem, rows: int, budget: int | None) -> int:
    n, workers = problem.layout.n, problem.functions.workers
    if budget is None and workers:  # a black box may be stopped from outside at any moment
        return -(-workers // rows)
    budget = DEFAULT_EVALS_PER_VARIABLE * n if budget is None else budget
    if spec.derivatives == Derivatives.JACOBIAN:  # few sizes, since each compiles the search again
        least = 1 if problem.limits is None else min(_SCALING_POINTS, max(budget, 1))
        return _FIT_DESCENTS if budget >= _FIT_DESCENTS * _FIT_ITERATIONS else least
    most = min(_affordable(budget, rows, n, False), _MOST_ON_A_CPU)
    if spec.derivatives == Derivatives.GRADIENT:
        return max(min(most, _filling_lanes(spec, problem), _MOST_DESCENTS), 1)
    return _usual_restarts(min(most, _ITERATION_FLOATS / (rows * n)))


def _lane_operations(method: Method, problem: Problem) -> int:
    """Estimate the work of one lane in one iteration, the method's own included."""
    n = problem.layout.n
    spec, operations = method.spec(n, False), problem.functions.cost.operations
    own = spec.floats * _PASSES
    if spec.derivatives == Derivatives.JACOBIAN:
        own *= n * _PASSES
    elif isinstance(method, sqp.Sequential):
        own = _SQP_OPERATIONS + own * n * _PASSES
    return spec.rows * (operations + n) + own


def _census_restarts(method: Method, problem: Problem, request: Request) -> int:
    """Count the lanes that make light of an iteration's overhead, if the budget allows so many."""
    spec = method.spec(problem.layout.n, False)
    most = _CENSUS_ITERATION // _lane_operations(method, problem)
    # A costly descent goes alone, so that the first ends soon. Constraints and cores need several.
    is_alone = spec.derivatives == Derivatives.GRADIENT and problem.limits is None and most == 0
    least = 1 if is_alone or spec.derivatives == Derivatives.NONE else _CENSUS_LANES[1]
    if request.budget is not None:
        most = min(most, request.budget // (spec.rows * _CENSUS_ITERATIONS))
    if request.one_of_many or request.has_target:  # then the first turn has few descents
        most = min(most, _CENSUS_LANES[1 if request.one_of_many else 2])
    return max(count for count in _CENSUS_LANES if count <= max(most, least))


def census_iterations(plan: Plan, problem: Problem, one_of_many: bool) -> int:
    """Count the iterations that a census may take unasked. They cost a CPU about a second."""
    if problem.functions.is_seen:  # nothing is known of its cost
        return 0
    work = _lane_operations(plan.method, problem) * plan.lanes
    if one_of_many:
        return _BATCHED_CENSUS_OPERATIONS // work
    if plan.side_by_side:
        return _CENSUS_OPERATIONS // work
    return _CENSUS_OPERATIONS // (work * plan.islands + _CALL_OPERATIONS)


def _wide_restarts(spec: Spec, problem: Problem, rows: int, budget: int | None) -> int:
    """Count the restarts that fill an accelerator, by their numbers or by their work."""
    n, operations = problem.layout.n, max(problem.functions.cost.operations, 1)
    return _usual_restarts(
        min(
            _FILLING_FLOATS / max(rows * n, spec.floats),
            _FILLING_OPERATIONS / (rows * operations),
            math.inf if budget is None else _affordable(budget, rows, n, True),
        )
    )


def _most_lanes(restarts: int, poll_floats: int) -> int:
    """Return the most restarts in one island.

    Small polls are mostly overhead, which wider islands share, if enough islands remain.
    """
    wide = 2 * _ISLAND_LANES
    if wide * poll_floats <= _SMALL_POLL_FLOATS and restarts >= _LEAST_WIDE_ISLANDS * wide:
        return wide
    return min(_ISLAND_LANES, max(_ISLAND_FLOATS // poll_floats, 1))


def _filling_lanes(spec: Spec, problem: Problem) -> int:
    """Return how many lanes keep a core busy.

    At one point a lane, more lanes help a core only while an iteration is mostly overhead.
    """
    least = 1 if problem.limits is None else _SCALING_POINTS
    operations = problem.functions.cost.operations + spec.floats
    return max(_ITERATION_OPERATIONS // operations, least)


def _refuse_too_large(plan: Plan, restarts: int, device: jax.Device) -> None:
    n = plan.layout.n
    at_once = (
        plan.islands
        if plan.side_by_side or plan.islands == 1
        else min(plan.islands, usable_cores())
    )
    polls = at_once * plan.lanes * plan.rows * n
    needed = _STATE_COPIES * plan.state_bytes + _POLL_COPIES * polls * plan.layout.dtype.itemsize
    limit = memory_of(device)
    if needed > limit:
        raise ValueError(
            f"restarts={restarts:,} with {n:,} variables needs about {needed / 2**30:,.1f} GiB, "
            f"and the memory limit is {limit / 2**30:,.1f} GiB. Use fewer restarts or variables."
        )
    if restarts > MAX_RESTARTS:
        raise ValueError(f"restarts is {restarts:,}, and the limit is {MAX_RESTARTS:,}.")
