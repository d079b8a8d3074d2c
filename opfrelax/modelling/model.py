"""`opfrelax.build`: a relaxation as a CVXPY problem that users can extend and solve again."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np

from opfrelax.bounds.dual import dual_bound
from opfrelax.circuit.ports import compile_ports
from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.lifting.relaxed import RelaxedOpf, relax
from opfrelax.modelling import changes
from opfrelax.modelling.additions import Additions, UserProgram
from opfrelax.modelling.expressions import Expressions
from opfrelax.modelling.quantity_variables import QuantityVariables
from opfrelax.modelling.user_terms import UserTerms
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal, Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import enclose
from opfrelax.relaxations import solvers
from opfrelax.relaxations.conic import VARIABLE, Conic
from opfrelax.relaxations.maps import BranchMatrices
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.relaxations.solvers import Problem
from opfrelax.result import Result
from opfrelax.solving import local_search, methods, polar_branching, relaxing
from opfrelax.solving.clock import Clock
from opfrelax.solving.optimise import close_envelopes
from opfrelax.solving.report import report
from opfrelax.solving.search import Search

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
        method: A relaxation, such as "socp" or "bfm-sdp". "auto" picks one that fits the network.
            Default: "auto".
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
        method = methods.relaxation_for(search.opf.ports) if method == "auto" else method
        return Model(search.opf, method, loads, (vmin, vmax), scaled, search.clock, request)


class Model(Expressions):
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
        formulation = FORMULATIONS[method]
        lift = formulation.lift if scaled else formulation.lift_unscaled
        if lift is None:
            raise InputError(f"method {method} has no unscaled form")
        self.method, self._lift, self._lifted_sizes = method, lift, opf.ports.size
        self._request = request or methods.Request(method, None, loads, *limits, 1e-5, Settings())
        self._clock, self._original, enclosure = clock, opf.circuit.net, enclose(opf)
        self._conic = Conic(relax(enclosure, lift(enclosure)))
        self._named = QuantityVariables(opf.layout)
        self._constraints: list[Any] = []
        self._costs: list[Any] = []
        self._problem: Any = None
        self._linked = 0  # how many of the named variables that problem has
        self._solution: Solution | None = None
        # Every constraint and objective that was ever ours.
        self._issued: WeakValueDictionary[int, Any] = WeakValueDictionary()

    @property
    def network(self) -> Network:
        """The network with the latest loads and ratings."""
        return self._opf.circuit.net

    @property
    def _objective_size(self) -> float:
        """Roughly how large the objective is."""
        return self._conic.objective_size

    @property
    def _relaxed(self) -> RelaxedOpf:
        return self._conic.relaxed

    @property
    def _opf(self) -> Opf:
        return self._relaxed.enclosure.opf

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem`, additions included. It may be replaced by one that extends it."""
        if self._problem is None or self._linked < len(self._named.variables):
            self._linked = len(self._named.variables)
            built_in = [*self._conic.constraints, self._named.link(self._conic)]
            self._issued |= {id(part): part for part in (*built_in, self._conic.objective)}
            objective = cp.Minimize(sum(self._costs, self._conic.objective))
            self._problem = Problem(objective, [*built_in, *self._constraints])
        return self._problem

    @problem.setter
    def problem(self, problem: Any) -> None:
        total = problem.objective.expr
        terms = total.args if isinstance(total, cp.atoms.affine.add_expr.AddExpression) else [total]
        costs = [term for term in terms if id(term) not in self._issued]
        if not isinstance(problem.objective, cp.Minimize) or len(terms) - len(costs) != 1:
            raise InputError(
                "the new objective must be Minimize(the model's own + further terms); "
                "set_objective leaves the model's own out"
            )
        constraints = [c for c in problem.constraints if id(c) not in self._issued]
        for part in (*costs, *constraints):
            self._check(part, cost=any(part is cost for cost in costs))
        self._costs, self._constraints, self._problem = costs, constraints, None

    def add_constraint(self, *constraints: Any) -> None:
        """Add convex constraints. A confirmed point must meet them too."""
        for constraint in constraints:
            self._check(constraint, cost=False)
        self._constraints += constraints
        self._problem = None

    def add_cost(self, term: Any) -> None:
        """Add a convex term to the objective, in its units: kW of loss, or cost per hour."""
        self._check(term, cost=True)
        self._costs.append(term)
        self._problem = None

    def set_objective(self, expr: Any) -> None:
        """Minimise this convex expression alone, in place of the objective and any added costs."""
        self._check(expr, cost=True)
        if self._opf.objective != "custom":
            with self._clock.stage("build"):
                enclosure = self._relaxed.enclosure.for_opf(replace(self._opf, objective="custom"))
                self._conic = Conic(relax(enclosure, self._relaxed.lifting))
        self._costs, self._problem = [expr], None

    def _check(self, part: Any, cost: bool) -> None:
        scalar = isinstance(part, cp.Expression) and part.is_scalar() and part.is_real()
        if cost and not (scalar and part.is_convex()):
            raise InputError(f"a cost must be a real, convex, scalar CVXPY expression, not {part}")
        if not cost and not (isinstance(part, cp.Constraint) and part.is_dcp()):
            raise InputError(f"expected a convex CVXPY constraint, not {part}")
        if any(variable.name() == VARIABLE for variable in part.variables()):
            raise InputError("use the model's named quantities, not its internal variable")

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
        settings, search = replace(request.settings, **given), self._new_search(request)
        with search.clock.stage("build"):
            problem, user_terms = (
                self.problem,
                UserTerms(self._named, self._costs, self._constraints),
            )
        if self._constraints or self._costs:
            search.user_terms = user_terms
            self._solve_extended(search, settings)
        else:
            answer = relaxing.run(search, problem, self._conic, settings)
            relaxing.conclude(search, relaxing.read(self._conic, answer), settings)
        self._solution = search.solution
        close_envelopes(search, settings)
        if request.tighten:
            polar_branching.tighten(search, settings)
        user_terms.show(search.best.flow if search.best else None)
        return report(search)

    def _new_search(self, request: methods.Request) -> Search:
        """The budget starts now, and the time spent building is reported with this solve."""
        clock = request.new_clock()
        clock.seconds, self._clock = self._clock.seconds, Clock()
        notes = [*methods.notes_on(request.loads), *methods.notes_on_limits(self._opf)]
        notes += FORMULATIONS[self.method].notes(self._opf)
        search = Search(self._opf, request.gap, self.method, clock, notes=notes, is_whole=True)
        search.enclosure = self._relaxed.enclosure
        return search

    def _solve_extended(self, search: Search, settings: Settings) -> None:
        """The user's part becomes an extension of the OPF, which every later step then sees."""
        conic, named, opf_rows = self._conic, self._named, len(self._opf.program.low)
        with search.clock.stage("build"):
            data = solvers.compiled(self.problem, settings)
            theirs = UserProgram.of(data, conic.x, named.variables)
        if self._opf.objective == "custom":
            search.objective_size = theirs.objective_size or 1.0
        answer = relaxing.run(search, self.problem, conic, settings, scaled=False)
        with search.clock.stage("verify"):
            offset = conic.relaxed.program.offset
            added, on_added = Additions.of(theirs, named.quantities, answer, offset)
            search.opf = replace(search.opf, extension=added)
            search.why_infeasible = "The added constraints conflict with the network."
            search.enclosure = search.enclosure.for_opf(search.opf)
            relaxed = relax(search.enclosure, conic.relaxed.lifting)
            solution = replace(relaxing.read(conic, answer), relaxed=relaxed)
            if solution.multipliers is not None:
                multipliers = np.insert(solution.multipliers, opf_rows, on_added)
                solution = replace(solution, multipliers=multipliers)
            if self._opf.objective == "custom":  # a sum of squares is at least zero, exactly
                nothing = np.zeros(len(relaxed.program.low))
                search.raise_bound(dual_bound(relaxed, nothing, self._opf.circuit.open_circuit))
        relaxing.conclude(search, solution, settings)
        if search.goes_on and (search.best is None or search.best.multipliers is None):
            # Where current is free, the relaxed point can be far from any flow.
            local_search.polish(search, local_search.any_start(search))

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
