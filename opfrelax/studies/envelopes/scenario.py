"""The envelope of one scenario, as a row of a study."""

import math

import numpy as np

from opfrelax._arrays import Array
from opfrelax._limit_words import describe_limits
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.envelopes.corners import crossing, first_crossing, worsened
from opfrelax.studies.envelopes.exports import Customers, Exports, with_exports
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.rows import Row, with_notes
from opfrelax.studies.safety.moves import Crossing
from opfrelax.studies.safety.proof import Prover

COLUMNS = ("status", "total_kw", "upper_bound_kw", "gap", "proved_kw", "limit", "message")

_WORDS = {None: "export", "import": "import", "both": "import or export"}
_NEAR = (0.1, 0.99)  # of the gap: the margins at which a proof is tried first
_FIRST_RETREAT = 0.04  # of the total, once those fail; it doubles with each failure
_CLOSE = 0.02  # of the total: the search ends when one this much larger has failed
_MOST_TRIALS = 15  # close to the worst mix found, and again in retreat


def envelope_row(feeder: Feeder, factors: Array, customers: Customers) -> Row:
    net = with_exports(feeder.scaling.network(factors), customers)
    exports = Exports(feeder.problem(net, "loss"), customers.shares)
    moves, gap, direction = exports.moves, feeder.request.gap, feeder.options.get("direction")
    what = _WORDS[direction]
    if (at_none := moves.flow(0 * exports.shares)) is None:
        return {"status": "failed", "message": f"With no {what}, there is no power flow."}
    if not moves.holds(at_none):
        broken = describe_limits(moves.broken(at_none))
        return {"status": "infeasible", "total_kw": 0.0, "message": f"With no {what}, {broken}."}
    prover = Prover(moves, at_none)
    shares = np.outer(_proportions(prover, exports.shares, at_none, direction), exports.shares)
    first = first_crossing(prover.slopes, shares, at_none)
    if math.isinf(first.high):
        return {"status": "failed", "message": f"No limit stops these customers' {what}."}
    first, total = _proved(Prover(moves, first.flow), shares, at_none, first, 0.0, gap)
    rough = Prover(moves, first.flow, kinks=True)
    if total * (1 + _CLOSE) < first.low and rough.sites.width > prover.sites.width:
        first, total = _proved(rough, shares, at_none, first, total, gap)
    row = _row(first, total, gap) | {"limit": moves.limit_at(first.beyond)}
    if direction:
        row["import_kw"], row["export_kw"] = abs(total * shares.sum(axis=1)).tolist()
    ports, at_all = moves.opf.ports, (moves.flow(total * end) for end in shares if end.any())
    notes = (n for flow in at_all if flow for n in Concerns(ports).notes(flow, ports.ranges))
    return with_notes(row, list(dict.fromkeys(notes)))


def _proportions(prover: Prover, shares: Array, at_none: Flow, direction: str | None) -> Array:
    """Minus the share of the total that is import, and the share that is export.

    Together, they are in proportion to what each could have alone.
    """
    imports, exports = np.array([-1.0, 0]), np.array([0, 1.0])
    if direction != "both":
        return imports if direction == "import" else exports
    alone = [
        first_crossing(prover.slopes, np.outer(e, shares), at_none) for e in (imports, exports)
    ]
    kw = np.array([first.low for first in alone]).clip(1e-12)
    return np.asarray((imports + exports) * kw / kw.sum())


def _proved(
    prover: Prover, shares: Array, at_none: Flow, first: Crossing, proved: float, gap: float
) -> tuple[Crossing, float]:
    """The largest total found at which every mix holds. Seeking it may turn up a worse mix."""
    failed, retreat = math.inf, _FIRST_RETREAT
    for trial in range(2 * _MOST_TRIALS):
        near = [min(first.high / (1 + part * gap), first.low) for part in _NEAR]
        if trial >= _MOST_TRIALS or (total := next((kw for kw in near if kw < failed), 0)) <= 0:
            failed = min(failed, first.low)
            total, retreat = max(failed * (1 - retreat), (proved + failed) / 2), 2 * retreat
        if total <= proved:
            break
        verdict = prover.prove(*(total * shares))
        proved, failed = (total, failed) if verdict.proved else (proved, total)
        if verdict.breaking is not None:
            worst = worsened(prover.slopes, verdict.breaking, total * shares)
            first = crossing(prover.moves, at_none, worst / total, total)
        if proved * (1 + gap) >= first.high or proved * (1 + _CLOSE) >= min(failed, first.low):
            break
    return first, proved


def _row(first: Crossing, total: float, gap: float) -> Row:
    row: Row = {"status": "feasible", "total_kw": total, "upper_bound_kw": math.inf}
    row["proved_kw"], doubts = total, []
    if first.beyond is None:
        doubts.append(f"Past {first.low:.6g} kW there is no power flow, which proves no bound.")
    else:
        row |= {"upper_bound_kw": first.high} | ({"gap": first.high / total - 1} if total else {})
    if total * (1 + gap) < first.high:
        doubts.append(
            f"These limits are proved safe. The worst mix that was found holds up to a "
            f"total of {first.low:.6g} kW, but the proof does not reach that far."
        )
    return row | ({"message": " ".join(doubts)} if doubts else {"status": "optimal"})
