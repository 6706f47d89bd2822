"""Plans each method of a line-up, and says how much of the run it may take."""

import math
from dataclasses import replace

import numpy as np

from gdsjax._arrays import is_traced, namespace
from gdsjax._front.choice import Entrant, Lineup
from gdsjax._front.options import UNLIMITED, Options, make_task
from gdsjax._host.planning import Request, census_iterations, default_cap, make_plan
from gdsjax._methods.trust_region import Quadratic
from gdsjax._search.census import LEAST_RESTARTS, Quota, restarts_for
from gdsjax._search.clock import LAP, MAX_ITERATIONS, Clock
from gdsjax._search.portfolio import Portfolio
from gdsjax._search.task import Plan, Task
from gdsjax._types import PyTree, Unchecked

USUAL_RESTARTS = 2048
CAUTION, DEAR_CAUTION = 8, 0.25  # see `Quota`
# One part in so many of a budget: for the first turn of a census, and for a trial.
CENSUS_PART, TRIAL_PART = 16, 10
LEAST_SHARED = 200  # calls for each variable. With fewer, a black box's descents have them all
LONGEST_TRIAL = np.int32(20_000)  # iterations, in a run with no budget
_ENDLESS = np.int32(2**31 - 1)


def make_portfolio(
    lineup: Lineup,
    options: Options,
    request: Request,
    grids: list[tuple[int, int]],
    noisy: bool,
    plausible: PyTree,
) -> Portfolio:
    """Make every method's task. `grids` are those of a resumed run, and end with the last's."""
    entrants = [*filter(None, [lineup.census]), *lineup.learners]
    plans = []
    for at, (method, problem) in enumerate(entrants):
        is_census = at == 0 and lineup.census is not None
        own = request._replace(census=is_census)
        if len(entrants) - at <= len(grids):
            own = own._replace(grid=grids[at - len(entrants)])
        if is_census and request.budget is not None and options.smallest_basin is None:
            own = own._replace(budget=request.budget // CENSUS_PART)
        plans.append(make_plan(method, problem, own, noisy))
    starts = entrants[0].problem.space.starts
    usual = max(map(default_cap, plans)) + (0 if starts is None else 2 * starts.x.shape[1])
    stops_itself = options.max_evals is None
    cap = (usual if options.max_time is None else UNLIMITED) if stops_itself else options.max_evals
    tasks = [
        make_task(plan, entrant.problem, options.key, cap, options.target, stops_itself)
        for plan, entrant in zip(plans, entrants, strict=True)
    ]
    if len(tasks) == 1 and lineup.census is None:
        return Portfolio((*tasks,))
    evaluations = usual if stops_itself else cap
    trials = [_iterations(evaluations // TRIAL_PART, plan) for plan in plans]
    if stops_itself:
        trials = [min(trial, LONGEST_TRIAL) for trial in trials]
    if lineup.census is None:
        return Portfolio((*tasks,), (*map(Clock.of, trials),))

    lifted = stops_itself and options.smallest_basin is not None
    if options.smallest_basin is None:
        trials[0] = _iterations(cap // (2 if stops_itself else CENSUS_PART), plans[0])
    else:
        trials[0] = np.int32(LAP)
    named = lineup.named
    if isinstance(method := lineup.census.method, Quadratic) and not stops_itself:
        calls = method.calls_per_variable * plans[0].layout.n
        named = cap > 2 * calls and options.smallest_basin is None  # the next gets the rest
        is_all = cap <= LEAST_SHARED * plans[0].layout.n or options.smallest_basin or not tasks[1:]
        trials[0] = np.int32(LAP) if is_all else _iterations(min(calls, cap // 2), plans[0])
    plausible = namespace(plausible).asarray(plausible, plans[0].layout.dtype)
    first, later = _quotas(tasks[0], lineup.census, options, request, trials[0], plausible)
    budget = Clock.of(MAX_ITERATIONS) if lifted else tasks[0].budget  # type: ignore[arg-type]
    tasks[0] = replace(tasks[0], budget=budget, quota=first)
    if stops_itself:  # the census searches from all the starts
        tasks[1:] = [replace(task, space=task.space._replace(starts=None)) for task in tasks[1:]]
    return Portfolio((*tasks,), (*map(Clock.of, trials),), later, named, lifted)


def _iterations(evaluations: Unchecked, plan: Plan) -> PyTree:
    if is_traced(evaluations):
        return namespace(evaluations).clip(evaluations // plan.batch, 0, LAP).astype(np.int32)
    return np.int32(min(evaluations // plan.batch, LAP))


def _quotas(
    task: Task,
    census: Entrant,
    options: Options,
    request: Request,
    trial: PyTree,
    plausible: PyTree,
) -> tuple[Quota, Quota]:
    """Return how many descents each island begins, in the first turn and in the second."""
    plan, asked = task.plan, restarts_for(options.smallest_basin or 0.5)
    least, usual = (
        np.int32(math.ceil(count / plan.islands))
        for count in (max(asked, LEAST_RESTARTS), 0 if request.one_of_many else USUAL_RESTARTS)
    )
    is_dear = request.one_of_many or isinstance(plan.method, Quadratic)
    caution = np.float32(DEAR_CAUTION if is_dear else CAUTION)
    endless = Quota(least, _ENDLESS, _ENDLESS, caution, _ENDLESS, plausible)
    # The last descents need time to end.
    if options.max_evals is not None:
        closing = trial // 2 * (options.smallest_basin is None)
        return endless._replace(soon=closing, closing=closing), endless
    closing, longest = (
        np.int32(min(census_iterations(plan, census.problem, is_brief), trial // 4 * 3))
        for is_brief in (request.one_of_many, False)
    )
    later = endless._replace(soon=closing, closing=longest)
    if request.one_of_many:  # only doubt is a reason for more
        later = later._replace(soon=np.int32(0))
    if options.target is not None:  # it says when to stop, so the other methods get their turn soon
        return later._replace(soon=np.int32(0), closing=np.int32(0)), later
    return later._replace(usual=usual, soon=closing // 2, closing=closing), later
