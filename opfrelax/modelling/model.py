"""A relaxation as a CVXPY problem that takes further constraints and costs."""

from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp

from opfrelax.errors import InputError
from opfrelax.lifting.relaxed import RelaxedOpf, relax
from opfrelax.modelling.expressions import Expressions
from opfrelax.modelling.quantity_variables import QuantityVariables
from opfrelax.network.model import Network
from opfrelax.problem.opf import Opf
from opfrelax.ranges.tightening import enclose
from opfrelax.relaxations.conic import VARIABLE, Conic
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.relaxations.solvers import Problem


class ConvexModel(Expressions):
    def __init__(self, opf: Opf, method: str, scaled: bool = True) -> None:
        formulation = FORMULATIONS[method]
        lift = formulation.lift if scaled else formulation.lift_unscaled
        if lift is None:
            raise InputError(f"method {method} has no unscaled form")
        self.method, self._lift, enclosure = method, lift, enclose(opf)
        self._conic = Conic(relax(enclosure, lift(enclosure)))
        self._named = QuantityVariables(opf.layout)
        self._constraints: list[Any] = []
        self._costs: list[Any] = []
        self._problem: Any = None
        self._linked = 0  # how many of the named variables that problem has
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
