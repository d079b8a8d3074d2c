"""`opfrelax.solve`."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from opfrelax.errors import InputError, one_of
from opfrelax.io.files import Case, as_network
from opfrelax.network.locks import with_locks
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal
from opfrelax.problem.requirements import Requirements
from opfrelax.problem.sharing import Fairness
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result
from opfrelax.solving import methods
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.priorities import Priorities, PriorityTable, read_priorities
from opfrelax.solving.run import solved


def solve(
    net: Case,
    method: str = "auto",
    *,
    objective: Goal | Literal["shed"] | None = None,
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
    locked: str | Iterable[str] = (),
    controls: Literal["held", "local"] = "held",
    dispatch: str | Iterable[str] | None = None,
    fairness: Fairness | None = None,
    priorities: PriorityTable | None = None,
) -> Result:
    """Find set-points, confirm them by power flow, and bound how far from optimal they are.

    Args:
        net: The network, or a name or path for `read`.
        method: "auto" takes the fastest route to a closed gap. Or "gradient", or a relaxation such
            as "socp", "qc", "bfm-sdp" or "bim-sdp". Default: "auto".
        objective: "loss", "cost", "curtailment" (of solar), "supply" (from the sources) or "shed"
            (load). Cost is per hour, and the rest are in kW. Default: cost if the network has
            costs, and else loss.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        discrete: What moves in steps: "capacitors", "loads" (flexible ones, on or off), "taps",
            "switches" (any line), or the names of single ones. Default: nothing.
        solver: Any conic solver that CVXPY has installed. Default: "CLARABEL".
        gap: The largest gap that counts as "optimal", as a fraction of the objective. Default:
            1e-5.
        time_limit: Seconds for each conic solve, contraction, and branch and bound. Default: the
            method's own.
        solver_options: Passed to the conic solver. Default: none.
        iteration: For the method "gradient": "thesis" or "thesis-linear" runs Algorithm 7, with
            exact or linearised derivatives. Default: "default".
        budget: Seconds for the whole solve, after which the best point and bound are returned.
            Default: 60 for "auto", once it has a point.
        ganged: Whether the phases of each device move together. Default: False.
        ratings: Whether the branches' ratings are limits. Default: False.
        max_unbalance: Most negative over positive sequence voltage at each three-phase bus, in
            percent. Default: no limit.
        tighten: Whether to spend the budget on the gap of a single-phase mesh, by narrowing ranges
            and branching. Default: False.
        locked: The names of lines, switches and tap changers that `discrete` must leave as they
            are. Default: those that the network locks.
        controls: "held" leaves the network's regulator, capacitor and inverter controls off. With
            "local" they act. Default: "held".
        dispatch: What the OPF may move: "all", "none", "capacitors", "generators", "inverters",
            "solar", "loads", "sources", "taps", or names. A control of it is off. Default: all; or
            with local controls, all that no control drives, less capacitors.
        fairness: How curtailment or shedding is shared. "equal" takes the same share from each.
            "max-min" makes the worst share least, which is then the objective, and next the total.
            Default: the least total, however it falls.
        priorities: What a kW of each load counts for when it is shed: a mapping from names, or a
            table or file of `load` with `priority` or `sheddable`. Default: 1 for each.

    Returns:
        The status, objective, lower bound and gap, with tables of the confirmed point.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.read("sce56")
        >>> result = opf.solve(net, vmin=0.95)
        >>> result.status, round(result.objective, 1)
        ('optimal', 23.7)
    """
    discrete, net = _names(discrete), as_network(net)
    if discrete or locked:
        net = with_locks(net, _names(locked), discrete)
    settings = Settings(solver, time_limit, solver_options)
    one_of("iteration", iteration, ("default", "thesis", "thesis-linear"))
    if iteration != "default" and (method != "gradient" or discrete):
        raise InputError(
            "an iteration can be chosen for method gradient, without discrete controls"
        )
    if tighten and discrete:
        raise InputError("tighten cannot be used with discrete controls")
    requirements = Requirements(ganged, ratings, max_unbalance)
    if priorities is not None and objective != "shed":
        raise InputError("priorities are for the objective shed")
    request = methods.Request(
        *(method, objective, loads, vmin, vmax, gap, settings, budget, requirements, tighten),
        discrete=frozenset(discrete),
        controls=controls,
        dispatch=None if dispatch is None else frozenset(_names(dispatch)),
        fairness=fairness,
        priorities=Priorities() if priorities is None else read_priorities(priorities, net),
    )
    result = solved(search := request.search(net), Method(method, iteration, tighten))
    if result.status != "infeasible":
        return result
    from opfrelax.solving.remedies import explained

    return explained(result, search, request, net)


def _names(given: str | Iterable[str]) -> set[str]:
    return {given} if given and isinstance(given, str) else set(given or ())
