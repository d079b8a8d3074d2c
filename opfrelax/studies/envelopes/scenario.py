"""The envelope of one scenario, as a row of a study."""

import math

import numpy as np

from opfrelax._arrays import Array
from opfrelax._limit_words import describe_limits, quantity
from opfrelax._words import listed
from opfrelax.powerflow.concerns import Concerns
from opfrelax.solving.limit_tables import limit_table
from opfrelax.studies.envelopes.corners import Crossing, first_crossing
from opfrelax.studies.envelopes.exports import Customers, Exports, with_exports
from opfrelax.studies.envelopes.proof import MOST_PORTS, Prover
from opfrelax.studies.envelopes.slopes import LimitSlopes, is_covered
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.rows import Row, with_notes

COLUMNS = ("status", "total_kw", "upper_bound_kw", "gap", "proved_kw", "limit", "message")

_NEAR = (0.1, 0.99)  # of the gap: the margins at which a proof is tried first
_FAR = (0.8, 0.5, 0.25)  # of the total: and then, only to say how much is proved
_MOST_SURPRISES = 10


def envelope_row(feeder: Feeder, factors: Array, customers: Customers) -> Row:
    net = with_exports(feeder.scaling.network(factors), customers)
    exports = Exports(feeder.problem(net, "loss"), customers.shares)
    if (at_none := exports.flow(0 * exports.shares)) is None:
        return {"status": "failed", "message": "With no export, there is no power flow."}
    if exports.excess(at_none) > 0:
        broken = describe_limits(limit_table(exports.opf, at_none, None, 0))
        return {"status": "infeasible", "total_kw": 0.0, "message": f"With no export, {broken}."}
    first = first_crossing(exports, at_none)
    if math.isinf(first.high):
        return {"status": "failed", "message": "No limit stops these customers' export."}
    first, proved = _proved(exports, first, feeder.request.gap)
    row = _row(exports, first, proved, feeder.request.gap)
    ports, at_all = exports.opf.ports, exports.flow(float(row["total_kw"]) * exports.shares)
    return with_notes(row, Concerns(ports).notes(at_all, ports.ranges) if at_all else ())


def _proved(exports: Exports, first: Crossing, gap: float) -> tuple[Crossing, float]:
    """A total at which every combination holds. Seeking it may turn up a worse corner."""
    if exports.opf.ports.count > MOST_PORTS or not any(map(is_covered, exports.opf.limits)):
        return first, 0.0
    prover = Prover(LimitSlopes(exports))
    for _ in range(_MOST_SURPRISES):
        near = (min(first.high / (1 + part * gap), first.low) for part in _NEAR)
        for total in (*near, *(part * first.low for part in _FAR)):
            proved, breaking_kw = prover.prove(total * exports.shares)
            if proved:
                return first, total
            if breaking_kw is not None:
                limits = total * exports.shares
                corner = np.divide(breaking_kw, limits, out=0 * limits, where=limits > 0)
                first = Crossing.along(exports, corner, total)
                break
        else:
            break
    return first, 0.0


def _row(exports: Exports, first: Crossing, proved: float, gap: float) -> Row:
    is_proved = proved * (1 + gap) >= first.high
    total = proved if is_proved else first.low
    row: Row = {"status": "feasible", "total_kw": total, "upper_bound_kw": math.inf}
    row["proved_kw"], doubts = proved, []
    if first.beyond is None:
        row["limit"] = "voltage collapse"
        doubts.append("Past this total there is no power flow, which is no proof of a bound.")
    else:
        worst = limit_table(exports.opf, first.beyond, None, 0).iloc[0]
        where = f" ({worst['where']})" * bool(worst["where"])
        row["limit"] = f"{worst['side']} {worst['limit']} at {worst['name']}{where}"
        row |= {"upper_bound_kw": first.high} | ({"gap": first.high / total - 1} if total else {})
    if not is_proved:
        extent = f"is proved only up to a total of {proved:.6g} kW" if proved else "is not proved"
        doubts.append(f"Power flows confirm the worst corners found, but the rest {extent}.")
    if kinds := [quantity(f.kind) for f in exports.opf.limits if not is_covered(f)]:
        doubts.append(f"The limits on {listed(kinds)} are confirmed only at corners.")
    return row | ({"message": " ".join(doubts)} if doubts else {"status": "optimal"})
