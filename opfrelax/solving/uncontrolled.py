"""A network with nothing to set is answered by its power flow, and a proof that it has no other."""

import math

import numpy as np

from opfrelax._arrays import Array
from opfrelax.bounds import curvature
from opfrelax.circuit.ports import Ranges
from opfrelax.problem.controls import p_range
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import marginal_costs
from opfrelax.solving.search import FEASIBILITY_TOL, Search

_UNIQUE_NEARBY = (
    "There is nothing to set. The power flow has no other solution in which the voltage across "
    "every load, as a phasor, is within {:.0%} of this one's. The bound leaves out any beyond that."
)


def is_fixed(r: Ranges) -> Array:
    """Whether no device has a range. For a batch, it is by scenario."""
    p_min, p_max = p_range(r)
    return np.asarray(((p_min == p_max) & (r.q_min == r.q_max)).all(axis=-1))


def applies(opf: Opf) -> bool:
    internal = opf.circuit.nodes.internal
    return (
        bool(is_fixed(opf.ports.ranges))
        and bool((opf.voltages.low[internal] == opf.voltages.high[internal]).all())
        and all(costs.smooth for costs in opf.formulated.quadratic_costs)
        and opf.extension is None
    )


def settle(search: Search) -> None:
    """Finish the search if the flow is unique; it is then the optimum, or there is none."""
    flow = search.flow_at(search.opf.ports.as_found)
    if flow is None or not flow.operable or not curvature.fits(flow):
        return
    search.method, ranges = "gradient", search.from_limits_alone
    point = search.confirm(flow, marginal_costs(search.opf, flow))
    with search.clock.stage("verify", "proving that the power flow is unique"):
        radius = float(curvature.unique_within(flow, ranges))
    if point.excess > FEASIBILITY_TOL:
        if radius == math.inf:
            search.infeasible, search.least_violating = True, flow
        return
    if radius != math.inf:
        search.bound_at(point)  # other solutions may still be shown to be no better
    # Only the user's own problem can carry the note on what is left out.
    if radius and not search.finished and (radius == math.inf or search.is_whole):
        search.raise_bound(point.value)
        search.unique = radius == math.inf
        if not search.unique:
            search.notes.append(_UNIQUE_NEARBY.format(radius))
