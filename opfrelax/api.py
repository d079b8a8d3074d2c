"""`opfrelax.solve`."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal

from opfrelax.errors import InputError, one_of
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result
from opfrelax.solving import methods
from opfrelax.solving.optimise import optimise
from opfrelax.solving.report import report


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `result` holds the best point and bound so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def solve(
    net: Network,
    method: str = "auto",
    *,
    objective: Goal | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    discrete: str | Iterable[str] = (),
    solver: str = "CLARABEL",
    gap: float = 1e-5,
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
    iteration: Literal["default", "thesis", "thesis-linear"] = "default",
    budget: float | None = None,
    ganged: bool = False,
    ratings: bool = False,
    max_unbalance: float | None = None,
    tighten: bool = False,
) -> Result:
    """Find set-points, confirm them by power flow, and bound how far from optimal they are.

    `objective` is "loss", "cost", "curtailment" (of solar) or "supply" (from the sources). It
    defaults to the network's costs, or loss if it has none. `vmin` and `vmax` replace the buses'
    own limits (default 0.9 and 1.1 pu). The status is "optimal" at a relative gap of `gap` or less.

    With `ganged` the phases of each device move together. `ratings` makes limits of the branches'
    ratings. `max_unbalance` limits negative over positive sequence voltage, in percent.

    After `budget` seconds the best point and bound are returned. In auto it defaults to 60, and
    that default ends a solve only once it has a point. `time_limit` is in seconds too, for each
    conic solve and each branch and bound. `tighten` spends the budget on the gap of a
    single-phase mesh, by narrowing ranges and branching.

    `discrete` lists what moves in steps: "capacitors", "loads" (flexible ones, on or off), "taps",
    "switches" (any line), or the names of single ones. `iteration` picks the gradient method's own.
    """
    settings = Settings(solver, time_limit, solver_options)
    one_of("iteration", iteration, ("default", "thesis", "thesis-linear"))
    if iteration != "default" and (method != "gradient" or discrete):
        raise InputError(
            "an iteration can be chosen for method gradient, without discrete controls"
        )
    if tighten and discrete:
        raise InputError("tighten cannot be used with discrete controls")
    requirements = Requirements(ganged, ratings, max_unbalance)
    request = methods.Request(
        method, objective, loads, vmin, vmax, gap, settings, budget, requirements, tighten
    )
    search = request.search(net)
    run: Callable[[], None] = partial(optimise, search, method, settings, iteration)
    result: Callable[[], Result] = partial(report, search)
    if discrete:
        from opfrelax.discrete.switches import discrete_solve  # loads scipy.optimize

        job = discrete_solve(
            search, request, {discrete} if isinstance(discrete, str) else {*discrete}
        )
        run, result = job.run, job.result
    try:
        run()
        if tighten:
            from opfrelax.solving import polar_branching  # loads CVXPY

            polar_branching.tighten(search, settings)
    except KeyboardInterrupt:
        search.notes.append("The solve was interrupted. This is the best that it had found.")
        raise Interrupted(result()) from None
    return result()
