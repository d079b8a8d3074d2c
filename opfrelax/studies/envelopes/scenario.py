"""The envelope of one scenario, as a row of a study."""

import math
from collections.abc import Callable, Collection, Iterable

import numpy as np

from opfrelax._arrays import Array
from opfrelax._limit_words import describe_limits
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.envelopes.corners import climb_to_worst_mix, crossing, first_crossing
from opfrelax.studies.envelopes.dispatched import levers_for_most_room
from opfrelax.studies.envelopes.exports import Customers, Exports, with_exports
from opfrelax.studies.envelopes.operated import OperatedEnvelope
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.levers import Levers
from opfrelax.studies.rows import Row, failure, with_notes
from opfrelax.studies.safety.moves import COLLAPSE, STRICT, Moves
from opfrelax.studies.safety.operated import Operated
from opfrelax.studies.safety.proof import Prover
from opfrelax.studies.safety.proved_way import HUNTING
from opfrelax.studies.safety.ramp import Crossing
from opfrelax.studies.safety.slopes import LimitSlopes

COLUMNS = ("status", "total_kw", "upper_bound_kw", "gap", "proved_kw", "limit", "message")

_WORDS = {None: "export", "import": "import", "both": "import or export"}
_NEAR = (0.1, 0.99)  # of the gap: the margins at which a proof is tried first
_FIRST_RETREAT = 0.04  # of the total, once those fail; it doubles with each failure
_CLOSE = 0.02  # of the total: the search ends when one this much larger has failed
_MOST_TRIALS = 15  # close to the worst mix found, and again in retreat


def envelope_row(feeder: Feeder, factors: Array, customers: Customers) -> Row:
    net = with_exports(feeder.scaling.network(factors), customers)
    exports = Exports(feeder.problem(net, "loss"), customers.shares)
    moves, hour = exports.moves, feeder.scaling.hour(factors)
    row = _envelope(feeder, moves, exports.shares, hour, ())
    if "dispatch" not in feeder.options:
        return row
    plain, free = float(row.get("total_kw", 0.0)), feeder.dispatched
    operated = Operated(moves, feeder.local_controls(moves.opf.ports, free), hour)
    levers, direction = Levers(moves, free), feeder.options.get("direction")
    if (y := levers_for_most_room(operated, levers, exports.shares, direction)) is not None:
        found = _envelope(feeder, levers.moves(y), exports.shares, hour, free)
        if float(found.get("total_kw", 0.0)) > plain:
            row = found | levers.cells(y)
    if len(levers) and row.get("total_kw"):  # the bound is only for these settings
        row = {name: cell for name, cell in row.items() if name != "gap"}
        row |= {"status": "feasible", "upper_bound_kw": math.inf}
        row = with_notes(row, ["Other settings of the devices may make more room."])
    return row | {"undispatched_kw": plain}


def _envelope(
    feeder: Feeder, moves: Moves, sizes: Array, hour: float | None, off: Collection[str]
) -> Row:
    direction, gap = feeder.options.get("direction"), feeder.request.gap
    if feeder.options.get("controls") and (controls := feeder.local_controls(moves.opf.ports, off)):
        row, shares = _operated_row(Operated(moves, controls, hour), sizes, direction, gap)
    else:
        row, shares = _held_row(moves, sizes, direction, gap)
    if direction and "total_kw" in row:
        row["import_kw"], row["export_kw"] = abs(row["total_kw"] * shares.sum(axis=1)).tolist()
    return row


def _held_row(moves: Moves, sizes: Array, direction: str | None, gap: float) -> tuple[Row, Array]:
    """The row with the controls held; and each move's least and most, as shares of the total."""
    what, none = _WORDS[direction], np.zeros((2, len(sizes)))
    if (at_none := moves.flow(0 * sizes)) is None:
        return failure(f"With no {what}, there is no power flow."), none
    if not moves.holds(at_none):
        return _infeasible(what, describe_limits(moves.broken(at_none))), none
    slopes = LimitSlopes(moves)
    shares = _shares(sizes, direction, lambda own: first_crossing(slopes, own, at_none).low)
    first = first_crossing(slopes, shares, at_none)
    if math.isinf(first.high):
        return failure(f"No limit stops these customers' {what}."), none
    prover = Prover(moves, first.last.flow)
    first, total = _largest_proved(prover, slopes, shares, at_none, first, 0.0, gap)
    rough = Prover(moves, first.last.flow, kinks=True)
    if total * (1 + _CLOSE) < first.low and len(rough.departures.own) > len(prover.departures.own):
        first, total = _largest_proved(rough, slopes, shares, at_none, first, total, gap)
    row = _row(total, first.high, moves.limit_at(first.flow_beyond), gap)
    at_all = (moves.flow(total * end) for end in shares if end.any())
    return with_notes(row, _concerns(at_all)), shares


def _operated_row(
    operated: Operated, sizes: Array, direction: str | None, gap: float
) -> tuple[Row, Array]:
    """As `_held_row`, with the local controls acting."""
    what, none = _WORDS[direction], np.zeros((2, len(sizes)))
    try:
        rest = operated.at_rest(0 * sizes, None, None)
    except ConvergenceError as error:
        return failure(f"With no {what}, {error}."), none
    if operated.watched.seen(rest)[1].max(initial=0) > STRICT:
        return _infeasible(what, describe_limits(operated.broken(rest))), none
    search = OperatedEnvelope(operated, rest)
    shares = _shares(sizes, direction, lambda own: search.all_at_once(own.sum(axis=0))[0])
    total = search.largest(shares, gap)
    if math.isinf(search.breaks_at):
        return failure(f"No limit stops these customers' {what}."), none
    if not search.breaks_at:
        row = _infeasible(what, "the controls could rest where a limit is broken")
        return row | {"limit": search.limit}, none
    if total is None:
        doubt = f"Even with no {what}, it is not proved that every resting state keeps the limits."
        return with_notes(failure(doubt) | {"total_kw": 0.0}, search.states.notes()), none
    at_all = (operated.reached(total * end, rest) for end in shares if end.any())
    notes = [*search.states.notes(), *_concerns(each.flow for each in at_all if each)]
    return with_notes(_row(total, search.breaks_at, search.limit, gap), notes), shares


def _infeasible(what: str, why: str) -> Row:
    return {"status": "infeasible", "total_kw": 0.0, "message": f"With no {what}, {why}."}


def _concerns(flows: Iterable[Flow | None]) -> list[str]:
    notes = (
        n for flow in flows if flow for n in Concerns(flow.ports).notes(flow, flow.ports.ranges)
    )
    return list(dict.fromkeys(notes))


def _shares(sizes: Array, direction: str | None, alone: Callable[[Array], float]) -> Array:
    """Each move's least and most, as shares of the total.

    Together, import and export are in proportion to the total that each could have `alone`.
    """
    imports, exports = np.outer([-1, 0], sizes), np.outer([0, 1], sizes)
    if direction != "both":
        return imports if direction == "import" else exports
    kw = np.clip([alone(imports), alone(exports)], 1e-12, 1e12)
    return np.asarray((kw[0] * imports + kw[1] * exports) / kw.sum())


def _largest_proved(
    prover: Prover,
    slopes: LimitSlopes,
    shares: Array,
    at_none: Flow,
    first: Crossing,
    proved: float,
    gap: float,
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
            worst = climb_to_worst_mix(slopes, verdict.breaking, total * shares)
            first = crossing(prover.moves, at_none, worst / total, total)
        if proved * (1 + gap) >= first.high or proved * (1 + _CLOSE) >= min(failed, first.low):
            break
    return first, proved


def _row(total: float, breaks_at: float, limit: str, gap: float) -> Row:
    row: Row = {"status": "feasible", "total_kw": total, "upper_bound_kw": math.inf}
    row |= {"proved_kw": total, "limit": limit}
    doubts = []
    if limit in (COLLAPSE, HUNTING):
        doubts.append(f"Past {breaks_at:.6g} kW there is no power flow, which proves no bound.")
    else:
        row |= {"upper_bound_kw": breaks_at} | ({"gap": breaks_at / total - 1} if total else {})
    if total * (1 + gap) < breaks_at:
        doubts.append(
            f"These limits are proved safe. The worst mix that was found holds up to a total of "
            f"{breaks_at:.6g} kW, but the proof does not reach that far."
        )
    return row | ({"message": " ".join(doubts)} if doubts else {"status": "optimal"})
