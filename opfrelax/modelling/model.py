"""`opfrelax.build`: a relaxation as a CVXPY problem that users can extend and solve again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from opfrelax.circuit.ports import compile_ports
from opfrelax.errors import InputError
from opfrelax.lifting.relaxed import relax
from opfrelax.modelling import changes
from opfrelax.modelling.additions import Additions
from opfrelax.modelling.named import Named
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.run import Loads
from opfrelax.problem.network_limits import voltage_range
from opfrelax.problem.opf import Goal, Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import enclose
from opfrelax.relaxations.conic import VARIABLE, Conic
from opfrelax.relaxations.maps import BranchMatrices
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.settings import Settings
from opfrelax.relaxations.solution import Solution
from opfrelax.relaxations.solvers import Answer, Problem
from opfrelax.result import Result
from opfrelax.solving import methods, relaxing
from opfrelax.solving.clock import Clock
from opfrelax.solving.optimise import close_envelopes
from opfrelax.solving.report import report
from opfrelax.solving.search import Search

End = Literal["from", "to"]
_REFIT = 30  # a load that grows by more than this needs blocks of another scale


def build(
    net: Network,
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
) -> "Model":
    """Build a relaxation without solving it. The arguments are those of `solve`.

    With `scaled` off, a bus-injection formulation keeps the thesis's own variables v and W. It is
    the same relaxation, but a solver finds it ill-conditioned.
    """
    if method == "gradient":
        raise InputError("method gradient has no conic program to build; use opfrelax.solve")
    requirements = Requirements(ganged, ratings, max_unbalance)
    clock = Clock()
    with clock.stage("build"):
        opf = methods.set_up(net, method, objective, loads, vmin, vmax, requirements)
        method = methods.relaxation_for(opf.ports) if method == "auto" else method
        return Model(opf, method, loads, (vmin, vmax), scaled, clock)


class Model:
    """A relaxation. Its quantities are affine CVXPY expressions, in kW, kvar, pu² and A²."""

    def __init__(
        self,
        opf: Opf,
        method: str,
        loads: Loads,
        limits: tuple[Any, Any],
        scaled: bool,
        clock: Clock,
    ) -> None:
        formulation = FORMULATIONS[method]
        lift = formulation.lift if scaled else formulation.lift_unscaled
        if lift is None:
            raise InputError(f"method {method} has no unscaled form")
        self.method, self._lift, self._lifted_sizes = method, lift, opf.ports.size
        self._loads, self._limits, self._clock, self._original = (
            loads,
            limits,
            clock,
            opf.circuit.net,
        )
        enclosure = enclose(opf)
        self._conic = Conic(relax(enclosure, lift(enclosure)), reused=True)
        self._named = Named(opf.layout)
        self._constraints: list[Any] = []
        self._costs: list[Any] = []
        self._problem: Any = None
        self._solution: Solution | None = None
        self._issued: dict[int, Any] = {}  # every constraint and objective that was ever ours

    @property
    def network(self) -> Network:
        """The network with the latest loads and ratings."""
        return self._opf.circuit.net

    @property
    def _objective_size(self) -> float:
        """Roughly how large the objective is."""
        return self._conic.objective_size

    @property
    def _opf(self) -> Opf:
        return self._conic.relaxed.enclosure.opf

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem`, additions included. It may be replaced by one that extends it."""
        if self._problem is None:
            built_in = [*self._conic.constraints, *self._named.link(self._conic)]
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
            raise InputError("the new objective must be Minimize(the model's own + further terms)")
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

    def _check(self, part: Any, cost: bool) -> None:
        if cost and not (isinstance(part, cp.Expression) and part.is_scalar() and part.is_convex()):
            raise InputError(f"a cost must be a convex scalar CVXPY expression, not {part}")
        if not cost and not (isinstance(part, cp.Constraint) and part.is_dcp()):
            raise InputError(f"expected a convex CVXPY constraint, not {part}")
        if any(variable.name() == VARIABLE for variable in part.variables()):
            raise InputError("use the model's named quantities, not its internal variable")

    def voltage_squared(self, bus: str, phase: int | None = None) -> Any:
        """|V|² in pu²: a vector over the bus's phases, unless there is one."""
        return self._expression("voltage_squared", bus, phase)

    def branch_amps_squared(self, branch: str, phase: int | None = None, end: End = "from") -> Any:
        """|I|² in A²: a vector over the conductors, unless there is one."""
        self._with_current(branch)
        return self._expression("amps_squared", branch, end, phase)

    def branch_kw(self, branch: str, phase: int | None = None, end: End = "from") -> Any:
        """Into the branch at one end. Every power is a total over phases, unless one is given."""
        return self._expression("power", "closed branch", branch, end, phase, 1)

    def branch_kvar(self, branch: str, phase: int | None = None, end: End = "from") -> Any:
        return self._expression("power", "closed branch", branch, end, phase, -1j)

    def device_kw(self, device: str, phase: int | None = None) -> Any:
        """Injected into the network, so a flexible load's is negative."""
        return self._expression("injection", device, phase, 1)

    def device_kvar(self, device: str, phase: int | None = None) -> Any:
        return self._expression("injection", device, phase, -1j)

    def source_kw(self, source: str | None = None, phase: int | None = None) -> Any:
        """Supplied at the terminal of one source, or of all."""
        return self._from_sources(source, phase, -1)

    def source_kvar(self, source: str | None = None, phase: int | None = None) -> Any:
        return self._from_sources(source, phase, 1j)

    def loss_kw(self, branch: str | None = None) -> Any:
        """In one branch, or in all."""
        return self._expression("loss", branch)

    def _with_current(self, branch: str) -> int:
        element = self._named.names.find("closed branch", branch)
        if not self._conic.relaxed.lifting.has_current(self._opf.circuit, element):
            raise InputError(
                f"{branch!r} has no impedance, so {self.method} knows its power but not its current"
            )
        return element

    def _from_sources(self, source: str | None, phase: int | None, unit: complex) -> Any:
        names = [s.name for s in self.network.sources] if source is None else [source]
        first, *rest = (self._expression("power", "source", n, "to", phase, unit) for n in names)
        return sum(rest, first)

    def _expression(self, kind: str, *which: Any) -> Any:
        known, expression = len(self._named.variables), self._named.expression(kind, *which)
        if len(self._named.variables) > known:
            self._problem = None
        return expression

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

        `loads` is a factor on the loads as first built, or new kW or (kW, kvar) by name.
        `max_amps` and `max_kva` are by branch name; None takes a rating away.
        """
        with self._clock.stage("build"):
            net = (
                self.network
                if loads is None
                else changes.with_loads(self.network, self._original, loads)
            )
            for field, ratings in (("max_amps", max_amps), ("max_kva", max_kva)):
                net = changes.with_ratings(net, field, ratings) if ratings else net
            limits = (
                self._limits[0] if vmin is None else vmin,
                self._limits[1] if vmax is None else vmax,
            )
            ports = compile_ports(changes.on_same_circuit(self._opf.circuit, net), self._loads)
            opf = replace(self._opf, ports=ports, voltages=voltage_range(ports.circuit, *limits))
            self._refit(enclose(opf))
            self._limits = limits

    def _refit(self, enclosure: Enclosure) -> None:
        """Keep the blocks, unless their scales no longer suit the loads."""
        before, growth = self._conic, enclosure.opf.ports.size / self._lifted_sizes
        if (
            enclosure.needs_envelopes
            or growth.max(initial=1) > _REFIT
            or growth.min(initial=1) < 1 / _REFIT**2
        ):
            self._conic = Conic(relax(enclosure, self._lift(enclosure)), reused=True)
            self._lifted_sizes = enclosure.opf.ports.size
        else:
            self._conic = before.updated(relax(enclosure, before.relaxed.lifting))
        if self._conic is not before:
            self._problem = None

    def solve(
        self,
        solver: str = "CLARABEL",
        *,
        gap: float = 1e-5,
        time_limit: float | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> Result:
        """Solve, recover and confirm. The verdict covers the added constraints and costs.

        Afterwards each quantity's `.value` is that at the confirmed point, if there is one.
        """
        settings, conic = Settings(solver, time_limit, solver_options), self._conic
        clock, self._clock = self._clock, Clock()
        notes = [*methods.notes_on(self._loads), *methods.notes_on_limits(self._opf)]
        search = Search(self._opf, gap, self.method, clock, notes=notes)
        search.enclosure = conic.relaxed.enclosure
        extended = bool(self._constraints or self._costs)
        with clock.stage("build"):
            problem = self.problem
        answer = relaxing.run(search, problem, conic, settings, scaled=not extended)
        solution = relaxing.read(conic, answer)
        if extended:
            if solution.multipliers is None:  # nothing says what the additions are worth
                search.solution = solution
                return report(search)
            with clock.stage("verify"):
                solution = self._with_additions(search, solution, answer)
        self._solution = solution
        relaxing.conclude(search, solution, settings)
        close_envelopes(search, settings)
        self._named.show(search.best.flow if search.best else None)
        return report(search)

    def branch_matrices(self, branch: str) -> BranchMatrices:
        """A branch's v, W, S and ℓ in the latest relaxed solution, whatever the formulation."""
        if self._solution is None or self._solution.x is None:
            raise InputError("there is no relaxed solution; call solve first")
        return self._solution.branch_matrices(self._with_current(branch))

    def _with_additions(self, search: Search, solution: Solution, answer: Answer) -> Solution:
        assert solution.multipliers is not None
        named, relaxed = self._named, solution.relaxed
        offset = relaxed.program.offset
        added = Additions.read(answer, self._conic.x, named.variables, named.quantities, offset)
        opf_rows = len(search.opf.program.low)
        search.opf, search.user_terms = replace(search.opf, extension=added.write), self._judge
        search.why_infeasible = "The added constraints conflict with the network."
        search.enclosure = search.enclosure.for_opf(search.opf)
        multipliers = np.insert(solution.multipliers, opf_rows, added.multipliers)
        return replace(
            solution, relaxed=relax(search.enclosure, relaxed.lifting), multipliers=multipliers
        )

    def _judge(self, flow: Flow) -> tuple[float, float]:
        """The added cost at a flow, and its worst relative violation of an added constraint."""
        self._named.show(flow)
        parts = [*self._costs, *self._constraints]
        if any(variable.value is None for part in parts for variable in part.variables()):
            return np.inf, np.inf
        with np.errstate(all="ignore"):
            excess = [_relative_violation(constraint) for constraint in self._constraints]
            return float(sum(np.sum(term.value) for term in self._costs)), max(
                excess, default=-np.inf
            )


def _relative_violation(constraint: Any) -> float:
    """Relative to the largest quantity in the constraint, and at least to one."""
    size = max(1.0, *(abs(np.asarray(side.value)).max() for side in constraint.args))
    return float(np.nan_to_num(np.max(constraint.violation()) / size, nan=np.inf))
