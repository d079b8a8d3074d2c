"""The central program with a binary for each rate, which finds the best runs of a few chargers.

Only its choice of when each charger runs is used. The rates are then found again, and checked.
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, select
from opfrelax.ranges import highs
from opfrelax.scheduling.central import Central
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.site import SitePlan, SiteProblem

_MOST_NODES = 500
_TANGENTS = np.array([-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4])  # in least rates


@dataclass(frozen=True)
class Choice:
    """`is_complete` if the search ended by itself. No choice then has a value under `value`."""

    charging: Charging | None
    value: float
    is_complete: bool


class OnOffProgram:
    def __init__(self, site: SiteProblem, gap: float = 1e-8) -> None:
        self.gap = gap
        self.charging = charging = replace(site.charging, on=None)
        self.central = central = Central(site.with_charging(charging))
        self.switched = (charging.least_kw > 0) & (charging.fleet.min_kw == 0)
        own = np.flatnonzero(self.switched[central.entries[1]])
        self.interval, self.load = (index[own] for index in central.entries)
        self.on = cp.Variable(len(own), boolean=True)
        least = charging.least_kw[self.load] / charging.fleet.max_kw[self.load]
        share = central.share[own]
        self.rows = [share <= self.on, share >= cp.multiply(least, self.on)]

    def best(self, relaxed: SitePlan, tried: list[SitePlan]) -> Choice:
        """HiGHS takes no squares beside binaries, so they are tangents at the totals `tried`."""
        central, site = self.central, self.central.site
        if site.price is not None:
            choice = self.choose(central.problem())
            return replace(choice, value=choice.value * central.unit / len(site.base))
        kw, near = self.charging.least_kw.max(), relaxed.total
        away, square = (central.total * central.size - near) / kw, cp.Variable(len(near))
        points = [*_TANGENTS, *((plan.total - near) / kw for plan in tried)]
        tangents = [square >= 2 * cp.multiply(at, away) - at**2 for at in points]
        objective = 2 * (near - near.mean()) / kw @ away + cp.sum(square)
        objective += 2 * near.mean() / kw * cp.sum(away) if len(site.storage) else 0
        choice = self.choose(central.problem(*tangents, objective=objective))
        return replace(choice, value=relaxed.value + choice.value * kw**2 / len(near))

    def with_fewest_starts(self, plan: SitePlan) -> Choice:
        """Among the plans that have this one's total in each slot."""
        place = np.full((len(self.charging.grid) + 1, len(self.switched)), -1)
        place[self.interval + 1, self.load] = np.arange(len(self.load))
        before = select(place[self.interval, self.load], len(self.load))
        starts = cp.Variable(len(self.load), nonneg=True)
        same = self.central.total == plan.total / self.central.size
        return self.choose(
            self.central.problem(
                same, starts >= self.on - before @ self.on, objective=cp.sum(starts)
            )
        )

    def choose(self, linear: Any) -> Choice:
        """Solve one of the central program's linear problems, with the least rates kept."""
        problem = cp.Problem(linear.objective, [*linear.constraints, *self.rows])
        data, _, inverse = problem.get_problem_data(cp.SCIPY)
        solver = _loaded(data, self.gap)
        is_optimal, status = highs.run(solver), solver.getModelStatus()
        if not solver.getSolution().value_valid:
            return Choice(None, np.inf, status == highspy.HighsModelStatus.kInfeasible)
        on = (self.charging.presence > 0) & ~self.switched
        on[self.interval, self.load] = (
            np.array(solver.getSolution().col_value)[data["bool_vars_idx"]] > 0.5
        )
        value = solver.getInfo().objective_function_value + inverse[-1]["offset"]
        return Choice(replace(self.charging, on=on), value, is_optimal)


def _loaded(data: dict[str, Any], gap: float) -> highspy.Highs:
    """From CVXPY's form: minimise c·x, with A·x = b and G·x ≤ h."""
    solver = highs.instance(mip_max_nodes=_MOST_NODES, mip_rel_gap=gap, mip_abs_gap=1e-8)
    count, binary = len(data["c"]), np.array(data["bool_vars_idx"], dtype=np.int32)
    low, high = (_ends(data, side, count) for side in ("lower", "upper"))
    low[binary], high[binary] = 0, 1
    solver.addVars(count, low, high)
    solver.changeColsCost(count, np.arange(count, dtype=np.int32), data["c"])
    solver.changeColsIntegrality(len(binary), binary, np.ones(len(binary), dtype=np.uint8))
    rows = sp.vstack([data["A"], data["G"]], format="csr")
    sides = np.append(data["b"], np.full(len(data["h"]), -np.inf)), np.append(data["b"], data["h"])
    solver.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr, rows.indices, rows.data)
    return solver


def _ends(data: dict[str, Any], side: str, count: int) -> Array:
    ends = data.get(f"{side}_bounds")
    return np.full(count, np.inf if side == "upper" else -np.inf) if ends is None else ends.copy()
