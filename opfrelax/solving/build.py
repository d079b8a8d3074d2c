"""`opfrelax.build`: a relaxation as a CVXPY problem that users can extend and solve again."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from opfrelax.circuit.ports import compile_ports
from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import relax
from opfrelax.modelling import changes
from opfrelax.modelling.additions import Additions, UserProgram
from opfrelax.modelling.model import ConvexModel
from opfrelax.modelling.quantity_variables import QuantityVariables
from opfrelax.modelling.reloading import keep_rows
from opfrelax.modelling.user_terms import UserTerms
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal, Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.ranges.tightening import enclose
from opfrelax.relaxations import solvers
from opfrelax.relaxations.maps import BranchMatrices
from opfrelax.relaxations.registry import relaxation_for
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.result import Result
from opfrelax.search import tree
from opfrelax.search.clock import Clock
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving import methods
from opfrelax.solving.deferred import deferring
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.portfolio.relaxed import quickly
from opfrelax.solving.report import report
from opfrelax.solving.run import Interrupted, solved
from opfrelax.tools import conic, relaxation

_MOST_BUSES_FOR_CONIC_FIRST = 150  # on one phase, a conic solve is the quicker way up to here
_BINDS = 1e-6  # of a limit's size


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
    request = requested(
        method,
        objective=objective,
        loads=loads,
        vmin=vmin,
        vmax=vmax,
        ganged=ganged,
        ratings=ratings,
        max_unbalance=max_unbalance,
        discrete=discrete,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        solver_options=solver_options,
        iteration=iteration,
        budget=budget,
        tighten=tighten,
    )
    clock = request.new_clock()
    with clock.stage("build"):
        return Model(request.opf(net), method, loads, (vmin, vmax), scaled, clock, request)


def requested(method: str, **options: Any) -> methods.Request:
    """Check the options of `build`, and gather them. Those left out take its defaults."""
    if unknown := set(options) - set(defaults := build.__kwdefaults__ or {}):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    o = SimpleNamespace(**defaults | options)
    if method == "gradient":
        raise InputError("method gradient has no conic program to build; use opfrelax.solve")
    if o.discrete:
        raise InputError("build cannot take discrete, since a model is convex; use opfrelax.solve")
    if o.iteration != "default":
        raise InputError("build cannot take iteration, which is for method gradient")
    settings = Settings(o.solver, o.time_limit, o.solver_options)
    requirements = Requirements(o.ganged, o.ratings, o.max_unbalance)
    problem = method, o.objective, o.loads, o.vmin, o.vmax
    return methods.Request(*problem, o.gap, settings, o.budget, requirements, o.tighten)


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
        super().__init__(opf, relaxation_for(opf.ports) if method == "auto" else method, scaled)
        self._request = request or methods.Request(method, None, loads, *limits, 1e-5, Settings())
        self._request.search_of(Problem(opf), clock)  # refuses a bad gap before any solve
        self._clock, self._original = clock, opf.circuit.net
        self._solution: Callable[[], Solution] | None = None
        self._priced: Flow | None = None  # the latest optimum, if CVXPY has not seen it
        self._prices_may_close = False  # as no limit binds at the latest optimum

    def update(
        self,
        *,
        loads: changes.NewLoads | None = None,
        solar: changes.NewSolar | None = None,
        vmin: float | None = None,
        vmax: float | None = None,
        max_amps: Mapping[str, float | None] | None = None,
        max_kva: Mapping[str, float | None] | None = None,
    ) -> None:
        """Change loads, solar or limits for the next solve. Expressions and additions stay valid.

        Args:
            loads: A factor on the loads as first built; or new kW or (kW, kvar), by name or as a
                vector in the network's order; or a table with the columns "kw" and "kvar", by name.
                A kW alone keeps the power factor. Default: no change.
            solar: The power that each solar plant has available, in the same forms. Default: no
                change.
            vmin: Lowest voltage, in pu. Default: no change.
            vmax: Highest voltage, in pu. Default: no change.
            max_amps: Limits in A by branch name; None takes one away. Default: no change.
            max_kva: The same in kVA. Default: no change.
        """
        with self._clock.stage("build"):
            net, limits = self.network, _given(vmin=vmin, vmax=vmax)
            net = net if loads is None else changes.with_loads(net, self._original, loads)
            net = net if solar is None else changes.with_solar(net, self._original, solar)
            for field, ratings in (("max_amps", max_amps), ("max_kva", max_kva)):
                net = changes.with_ratings(net, field, ratings) if ratings else net
            request = replace(self._request, **limits)
            only_loads = solar is None and request == self._request and not (max_amps or max_kva)
            self._change(self._restated(self._opf, net, request), only_loads)
            self._request = request

    def _restated(self, old: Opf, net: Network, request: methods.Request) -> Opf:
        ports = compile_ports(changes.on_same_circuit(old.circuit, net), request.loads)
        named = request.objective if old.objective == "custom" else old.objective
        new = Opf.of(ports, named, request.vmin, request.vmax)
        return replace(old, ports=new.ports, voltages=new.voltages)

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
        if self._tries_prices_first(settings):
            search = self._search(self._problem_for_prices(), request, clock)
            tree.run(search, quickly)
            if search.finished and search.best:
                return self._without_relaxation(search)
        with clock.stage("build"):
            judge = UserTerms(self._named, self._costs, self._constraints)
            opf, solution = self._relaxed_with(judge, settings)
        problem = Problem(opf, settings).starting_from(self._relaxed.enclosure)
        search, self._solution = self._search(problem, request, clock), lambda: solution
        relaxed = replace(relaxation.given(self.method, lambda node: solution), is_instant=True)
        method = Method(request.method, tighten=request.tighten, relaxed=relaxed)
        try:
            return self._reported(solved(search, method), search)
        except Interrupted as interrupt:
            interrupt.result = self._reported(interrupt.result, search)
            raise
        finally:
            self._conclude(search, judge)

    def _reported(self, result: Result, search: Search) -> Result:
        return result

    def _search(self, problem: Problem, request: methods.Request, clock: Clock) -> Search:
        search = request.search_of(problem, clock)
        search.method, search.keeps_method = self.method, True
        return search

    def _conclude(self, search: Search, judge: UserTerms | QuantityVariables) -> None:
        best, self._priced = search.best, None
        judge.show(best.flow if best else None)
        self._prices_may_close = bool(best and best.excess < -_BINDS and search.finished)

    def _tries_prices_first(self, settings: Settings) -> bool:
        """After an update, a local optimum and its prices are quicker than a large conic program.

        That gives CVXPY's variables and duals no values, so nobody may be holding them. And a named
        relaxation keeps its own bound, which that of the prices is only on a tree without hulls.
        """
        written, net = self._written, self.network
        is_own_bound = not (written.enclosure.needs_hulls or self._opf.modified)
        return (
            self._prices_may_close
            and self._latest_conic.relaxed.enclosure.opf is not self._opf
            and not (self._is_shared or self._constraints or self._costs)
            and settings == Settings()
            and isinstance(written.lifting, BranchFlow)
            and (self._request.method == "auto" or is_own_bound)
            and (net.kind == "multiphase" or len(net.buses) > _MOST_BUSES_FOR_CONIC_FIRST)
        )

    def _problem_for_prices(self) -> Problem:
        """With the rows and the blocks that were written for other loads, where they still fit."""
        problem, written = Problem(self._opf), self._written
        if self._only_loads_differ and self._scales_fit():
            keep_rows(written.enclosure.opf, self._opf)
            if not written.enclosure.needs_hulls:
                vars(problem)["tree_lifting"] = written.lifting
        return problem

    def _without_relaxation(self, search: Search) -> Result:
        self._solution = cache(partial(_solved_afresh, replace(self._opf), self._lift))
        result = deferring(report(search), self._solution)
        self._conclude(search, self._named)
        self._priced = search.best.flow if search.best else None
        return result

    def _share(self) -> None:
        """Give CVXPY's objects the values that a solve by prices left out."""
        super()._share()
        if self._priced and self._priced.ports is self._opf.ports:
            conic.run(self._whole_problem(), self._conic, Settings(), None)
            self._named.show(self._priced)

    def _relaxed_with(self, judge: UserTerms, settings: Settings) -> tuple[Opf, Solution]:
        """Solve the user's own problem, and return the OPF that has their part as a term."""
        own, opf, problem = self._conic, self._opf, self._whole_problem()
        if not (self._constraints or self._costs):
            return opf, conic.read(own, conic.run(problem, own, settings, None))
        theirs = UserProgram.of(solvers.compiled(problem, settings), own.x, self._named.variables)
        size = (theirs.objective_size or 1.0) if opf.objective == "custom" else None
        answer = conic.run(problem, own, settings, size, scaled=False)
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
        if point := self._named.relaxed_point():
            solution: Solution | None = Solution(point[0].relaxed, "solved", None, point[1])
        else:
            solution = self._solution() if self._solution else None
        if solution is None or solution.x is None:
            raise InputError("there is no relaxed solution; call solve first")
        return solution.branch_matrices(self._with_current(branch))


def _solved_afresh(opf: Opf, lift: relaxation.Lift) -> Solution:
    return relaxation.solved(enclosure := enclose(opf), lift(enclosure), Settings())


def _given(**arguments: Any) -> dict[str, Any]:
    absent = type(None), _UnnamedSolver, _UnnamedGap
    return {name: value for name, value in arguments.items() if not isinstance(value, absent)}
