"""A cut that customers bear, each by a share of their power, and how fairly they bear it."""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.program import Expr
from opfrelax.problem.terms import Term

Fairness: TypeAlias = Literal["equal", "max-min"]


class Shares(Protocol):
    """Each customer's share of their own power that is cut."""

    def shares(self, flow: Flow) -> Array: ...

    def written_shares(self, context: ConstraintContext) -> Expr: ...


@dataclass(frozen=True, eq=False)
class CurtailedShares:
    of_output: Sparse  # plants × device ports: one over the plant's available power

    def shares(self, flow: Flow) -> Array:
        shares: Array = 1 - self.of_output @ flow.setpoints.device.real
        return shares

    def written_shares(self, context: ConstraintContext) -> Expr:
        return context.injection.mapped(-self.of_output) + 1.0


@dataclass(frozen=True, eq=False)
class Sharing(Term):
    """Minimises the weighted cut. With "max-min" it minimises the worst share, or keeps to one."""

    cuts: Shares | None  # None if there is no customer to cut
    customers: Array  # their places among the network's loads or devices
    kw: Array
    weight: Array  # of each share, in the objective
    fixed: float = 0.0  # the cost of what no source reaches
    fairness: Fairness | None = None
    worst: float | None = None

    is_objective = True

    @property
    def is_in_shares(self) -> bool:
        return self.fairness == "max-min" and self.worst is None

    @property
    def size(self) -> float | None:  # type: ignore[override]
        return 1.0 if self.is_in_shares else None

    def shares(self, flow: Flow) -> Array:
        return self.cuts.shares(flow) if self.cuts else np.zeros(0)

    def add_to(self, context: ConstraintContext) -> None:
        builder = context.builder
        shares = self.cuts.written_shares(context) if self.cuts else Expr.of([])
        cost = (shares * self.weight).total() + self.fixed
        if self.fairness:
            most = np.array([1.0 if self.worst is None else self.worst])
            level = builder.scalar(0 * most, most, 1.0)[0]
            least = 0.0 if self.fairness == "equal" else -np.inf
            builder.require(shares - level[np.zeros(len(shares), dtype=int)], least, 0)
            cost = level if self.is_in_shares else cost
        if not context.soft:
            builder.minimise(cost)

    def cost(self, flow: Flow) -> float:
        shares = self.shares(flow)
        return float(
            shares.max(initial=0) if self.is_in_shares else self.weight @ shares + self.fixed
        )

    def excess(self, flow: Flow) -> float:
        shares = self.shares(flow)
        if self.fairness == "equal" and len(shares):
            return float(np.ptp(shares))
        return -np.inf if self.worst is None else float(shares.max(initial=0) - self.worst)
