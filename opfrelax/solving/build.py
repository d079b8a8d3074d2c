"""`opfrelax.build`: a relaxation as a CVXPY problem that users can extend and solve again."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax.circuit.ports import compile_ports
from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.lifting.relaxed import relax
from opfrelax.modelling import changes
from opfrelax.modelling.additions import Additions, UserProgram
from opfrelax.modelling.model import ConvexModel
from opfrelax.modelling.user_terms import UserTerms
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal, Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import enclose
from opfrelax.relaxations import solvers
from opfrelax.relaxations.conic import Conic
from opfrelax.relaxations.maps import BranchMatrices
from opfrelax.relaxations.registry import relaxation_for
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.result import Result
from opfrelax.search.clock import Clock
from opfrelax.search.problem import Problem
from opfrelax.solving import methods
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.run import solved
from opfrelax.tools import conic, relaxation

_REFIT = 30  # a load that grows by more than this needs blocks of another scale


class _UnnamedSolver(str):
    """Like `_UnnamedGap`, it tells a default from the same value given on purpose."""


class _UnnamedGap(float):
    pass


_SOLVER_AS_BUILT, _GAP_AS_BUILT = _UnnamedSolver("CLARABEL"), _UnnamedGap(1e-5)


def build(
    net: Case,
    method: str = "auto",
    *,
    objective: Goal | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    scaled: bool = True,
    ganged: bool = False,
    ratings: bool = False,
    max_unbalance: float | None = None,
    discrete: str | Iterable[str] = (),
    solver: str = "CLARABEL",
    gap: float = 1e-5,
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
    iteration: str = "default",
    budget: float | None = None,
    tighten: bool = False,
) -> "Model":
    """Build a relaxation without solving it, so that it can be extended in CVXPY.

    The arguments about solving become the defaults of `Model.solve`.

    Args:
        net: The network, or a name or path for `read`.
        method: A relaxation, such as "socp" or "bfm-sdp". "auto" picks one that fits the network,
            and then solves with every tool. Default: "auto".
        objective: "loss", "cost", "curtailment" (of solar) or "supply" (from the sources). Cost is
            per hour, and the rest are in kW. Default: cost if the network has costs, and else loss.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        scaled: If off, a bus-injection formulation keeps the thesis's own variables v and W. It is
            the same relaxation, but a solver finds it ill-conditioned. Default: True.
        ganged: Whether the phases of each device move together. Default: False.
        ratings: Whether the branches' ratings are limits. Default: False.
        max_unbalance: Most negative over positive sequence voltage at each three-phase bus, in
            percent. Default: no limit.
        discrete: Refused, since a model is convex. Default: nothing.
        solver: Any conic solver that CVXPY has installed. Default: "CLARABEL".
        gap: The largest gap that counts as "optimal", as a fraction of the objective. Default:
            1e-5.
        time_limit: Seconds for each conic solve and each branch and bound. Default: the method's
            own.
        solver_options: Passed to the conic solver. Default: none.
        iteration: Any other than the default is refused. Default: "default".
        budget: Seconds for the whole solve, after which the best point and bound are returned.
            Default: 60 for "auto", once it has a point.
        tighten: Whether to spend the budget on the gap of a single-phase mesh, by narrowing ranges
            and branching. Default: False.

    Returns:
        The model, whose quantities are CVXPY expressions.

    Examples:
        >>> import opfrelax as opf
        >>> model = opf.build(opf.read("sce56"), "socp")
        >>> model.add_constraint(model.device_kw("pv45") <= 1000)
        >>> round(model.solve().curtailed_kw)
        4000
    """
    net = as_network(net)
    if method == "gradient":
        raise InputError("method gradient has no conic program to build; use opfrelax.solve")
    if discrete:
        raise InputError("build cannot take discrete, since a model is convex; use opfrelax.solve")
    if iteration != "default":
        raise InputError("build cannot take iteration, which is for method gradient")
    settings = Settings(solver, time_limit, solver_options)
    requirements = Requirements(ganged, ratings, max_unbalance)
    request = methods.Request(
        method, objective, loads, vmin, vmax, gap, settings, budget, requirements, tighten
    )
    search = request.search(net)
    with search.clock.stage("build"):
        opf = search.problem.opf
        method = relaxation_for(opf.ports) if method == "auto" else method
        return Model(opf, method, loads, (vmin, vmax), scaled, search.clock, request)


class Model(ConvexModel):
    """A relaxation. Its quantities are affine CVXPY expressions, in kW, kvar, pu² and A²."""

    def __init__(
        self,
        opf: Opf,
        method: str,
        loads: Loads,
        limits: tuple[Any, Any],
        scaled: bool,
        clock: Clock,
        request: methods.Request | None = None,
    ) -> None:
        super().__init__(opf, method, scaled)
        self._request = request or methods.Request(method, None, loads, *limits, 1e-5, Settings())
        self._clock, self._original, self._lifted_sizes = clock, opf.circuit.net, opf.ports.size
        self._solution: Solution | None = None

    def update(
        self,
        *,
        loads: changes.NewLoads | None = None,
        vmin: float | None = None,
        vmax: float | None = None,
        max_amps: Mapping[str, float | None] | None = None,
        max_kva: Mapping[str, float | None] | None = None,
    ) -> None:
        """Change loads or limits for the next solve. Expressions and additions stay valid.

        Args:
            loads: A factor on the loads as first built, or new kW or (kW, kvar) by name. Default:
                no change.
            vmin: Lowest voltage, in pu. Default: no change.
            vmax: Highest voltage, in pu. Default: no change.
            max_amps: Limits in A by branch name; None takes one away. Default: no change.
            max_kva: The same in kVA. Default: no change.
        """
        with self._clock.stage("build"):
            net = (
                self.network
                if loads is None
                else changes.with_loads(self.network, self._original, loads)
            )
            for field, ratings in (("max_amps", max_amps), ("max_kva", max_kva)):
                net = changes.with_ratings(net, field, ratings) if ratings else net
            given = _given(vmin=vmin, vmax=vmax)
            request, old = replace(self._request, **given), self._opf
            ports = compile_ports(changes.on_same_circuit(old.circuit, net), request.loads)
            new = Opf.of(ports, request.objective, request.vmin, request.vmax)
            self._refit(enclose(replace(old, ports=new.ports, voltages=new.voltages)))
            self._request, held, self._problem = request, self._problem, None
            self._named.updates += 1
            if held is not None:  # whoever holds `problem` gets the new loads too
                held.__dict__, self._problem = vars(self.problem), held

    def _refit(self, enclosure: Enclosure) -> None:
        """Keep the blocks, unless their scales no longer suit the loads."""
        lifting, growth = self._relaxed.lifting, enclosure.opf.ports.size / self._lifted_sizes
        if (
            enclosure.needs_envelopes
            or growth.max(initial=1) > _REFIT
            or growth.min(initial=1) < 1 / _REFIT**2
        ):
            lifting, self._lifted_sizes = self._lift(enclosure), enclosure.opf.ports.size
        self._conic = Conic(relax(enclosure, lifting))

    def solve(
        self,
        solver: str = _SOLVER_AS_BUILT,
        *,
        gap: float = _GAP_AS_BUILT,
        time_limit: float | None = None,
        solver_options: Mapping[str, Any] | None = None,
        budget: float | None = None,
    ) -> Result:
        """Solve, recover and confirm. The verdict covers the added constraints and costs.

        Arguments left out are those of `build`. Afterwards the `.value` of each quantity, and of
        each of the user's variables, is that at the confirmed point, if there is one.

        Args:
            solver: Any conic solver that CVXPY has installed.
            gap: The largest gap that counts as "optimal", as a fraction of the objective.
            time_limit: Seconds for each conic solve.
            solver_options: Passed to the conic solver.
            budget: Seconds for the whole solve.
        """
        request = replace(self._request, **_given(gap=gap, budget=budget))
        given = _given(solver=solver, time_limit=time_limit, options=solver_options)
        settings, clock = replace(request.settings, **given), request.new_clock()
        # The budget starts now, and the time spent building is reported with this solve.
        clock.seconds, self._clock = self._clock.seconds, Clock()
        with clock.stage("build"):
            judge = UserTerms(self._named, self._costs, self._constraints)
            opf, solution = self._relaxed_with(judge, settings)
        problem = Problem(opf, settings).starting_from(self._relaxed.enclosure)
        search, self._solution = request.search_of(problem, clock), solution
        search.method, search.keeps_method = self.method, True
        relaxed = replace(relaxation.given(self.method, lambda node: solution), is_instant=True)
        try:
            return solved(search, Method(request.method, tighten=request.tighten, relaxed=relaxed))
        finally:
            judge.show(search.best.flow if search.best else None)

    def _relaxed_with(self, judge: UserTerms, settings: Settings) -> tuple[Opf, Solution]:
        """Solve the user's own problem, and return the OPF that has their part as a term."""
        own, opf = self._conic, self._opf
        if not (self._constraints or self._costs):
            return opf, conic.read(own, conic.run(self.problem, own, settings, None))
        theirs = UserProgram.of(
            solvers.compiled(self.problem, settings), own.x, self._named.variables
        )
        size = (theirs.objective_size or 1.0) if opf.objective == "custom" else None
        answer = conic.run(self.problem, own, settings, size, scaled=False)
        offset = own.relaxed.program.offset
        added, on_added = Additions.of(theirs, self._named.quantities, judge, answer, offset, size)
        extended, solution = replace(opf, terms=(added,)), conic.read(own, answer)
        if solution.multipliers is not None:
            multipliers = np.insert(solution.multipliers, len(opf.program.low), on_added)
            solution = replace(solution, multipliers=multipliers)
        relaxed = relax(own.relaxed.enclosure.for_opf(extended), own.relaxed.lifting)
        return extended, replace(solution, relaxed=relaxed)

    def branch_matrices(self, branch: str) -> BranchMatrices:
        """A branch's v, W, S and ℓ in the latest relaxed solution, whatever the formulation."""
        solution = self._solution
        if point := self._named.relaxed_point():
            solution = Solution(point[0].relaxed, "solved", None, point[1])
        if solution is None or solution.x is None:
            raise InputError("there is no relaxed solution; call solve first")
        return solution.branch_matrices(self._with_current(branch))


def _given(**arguments: Any) -> dict[str, Any]:
    absent = type(None), _UnnamedSolver, _UnnamedGap
    return {name: value for name, value in arguments.items() if not isinstance(value, absent)}
