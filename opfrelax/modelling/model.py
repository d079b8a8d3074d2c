"""A relaxation as a CVXPY problem that takes further constraints and costs."""

from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp

from opfrelax.errors import InputError
from opfrelax.lifting.relaxed import RelaxedOpf, relax
from opfrelax.modelling.expressions import Expressions
from opfrelax.modelling.finder import QuantityFinder
from opfrelax.modelling.quantity_variables import QuantityVariables
from opfrelax.modelling.reloading import at_new_loads
from opfrelax.network.model import Network
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import enclose
from opfrelax.relaxations.conic import VARIABLE, Conic
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.solvers import ConicProblem

_REFIT = 30  # a load that grows by more than this needs blocks of another scale


class ConvexModel(Expressions):
    def __init__(self, opf: Opf, method: str, scaled: bool = True) -> None:
        formulation = FORMULATIONS[method]
        lift = formulation.lift if scaled else formulation.lift_unscaled
        if lift is None:
            raise InputError(f"method {method} has no unscaled form")
        self.method, self._lift, enclosure = method, lift, self._enclose(opf)
        self._opf = opf  # an update changes it at once, and the conic program when that is needed
        self._lifted_sizes, self._only_loads_differ = opf.ports.size, True
        self._written = relax(enclosure, lift(enclosure))  # the latest whose rows were written out
        self._latest_conic = Conic(self._written)
        self._named, self._finder = QuantityVariables(), QuantityFinder(opf.layout)
        self._constraints: list[Any] = []
        self._costs: list[Any] = []
        self._problem: Any = None
        self._is_shared = False  # whether the user has taken `problem`, and may read its values
        self._linked = 0  # how many of the named variables that problem has
        # Every constraint and objective that was ever ours.
        self._issued: WeakValueDictionary[int, Any] = WeakValueDictionary()

    def _enclose(self, opf: Opf) -> Enclosure:
        return enclose(opf)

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
    def _lifted(self) -> RelaxedOpf:
        return self._written

    @property
    def _conic(self) -> Conic:
        self._catch_up()
        return self._latest_conic

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem`, additions included. It may be replaced by one that extends it."""
        if not self._is_shared:
            self._share()
        return self._whole_problem()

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

    def _share(self) -> None:
        self._is_shared = True

    def _whole_problem(self) -> Any:
        conic = self._conic
        if self._problem is None or self._linked < len(self._named.variables):
            self._linked = len(self._named.variables)
            built_in = [*conic.constraints, link := self._named.link(conic)]
            self._issued |= {id(part): part for part in (*built_in, conic.objective)}
            objective = cp.Minimize(sum(self._costs, conic.objective))
            constraints = [*built_in, *self._constraints]
            self._problem = ConicProblem(
                objective, constraints, lambda: [*conic.sides, *link.sides]
            )
        return self._problem

    def _change(self, opf: Opf, only_loads: bool) -> None:
        """Be a model of that OPF, which is on the same circuit."""
        self._opf = opf
        self._only_loads_differ &= only_loads
        if self._is_shared:
            self._catch_up()

    def _catch_up(self) -> None:
        """Apply a pending update. Earlier problems follow, if only right-hand sides differ."""
        if self._latest_conic.relaxed.enclosure.opf is self._opf:
            return
        relaxed = self._refitted(self._enclose(self._opf))
        self._named.keep_values()
        self._named.current.clear()
        if not self._latest_conic.follow(relaxed):
            self._latest_conic, held, self._problem = Conic(relaxed), self._problem, None
            if held is not None and self._is_shared:  # `problem` itself always follows
                held.__dict__, self._problem = vars(self._whole_problem()), held
        self._named.current.add(self._latest_conic)

    def _scales_fit(self) -> bool:
        growth = self._opf.ports.size / self._lifted_sizes
        return bool(growth.max(initial=1) <= _REFIT and growth.min(initial=1) >= 1 / _REFIT**2)

    def _refitted(self, enclosure: Enclosure) -> RelaxedOpf:
        """Keep the blocks, unless their scales no longer suit the loads; and the rows if it can."""
        lifting = self._written.lifting
        if enclosure.needs_hulls or not self._scales_fit():
            lifting, self._lifted_sizes = self._lift(enclosure), enclosure.opf.ports.size
        elif self._only_loads_differ and (reloaded := at_new_loads(self._written, enclosure)):
            return reloaded
        self._written, self._only_loads_differ = relax(enclosure, lifting), True
        return self._written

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
            enclosure = self._relaxed.enclosure.for_opf(replace(self._opf, objective="custom"))
            self._opf, self._written = enclosure.opf, relax(enclosure, self._written.lifting)
            self._latest_conic = Conic(self._written)
        self._costs, self._problem = [expr], None

    def _check(self, part: Any, cost: bool) -> None:
        scalar = isinstance(part, cp.Expression) and part.is_scalar() and part.is_real()
        if cost and not (scalar and part.is_convex()):
            raise InputError(f"a cost must be a real, convex, scalar CVXPY expression, not {part}")
        if not cost and not (isinstance(part, cp.Constraint) and part.is_dcp()):
            raise InputError(f"expected a convex CVXPY constraint, not {part}")
        if any(variable.name() == VARIABLE for variable in part.variables()):
            raise InputError("use the model's named quantities, not its internal variable")
