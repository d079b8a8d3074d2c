"""The firm capacity: no state in which the controls could rest breaks a limit below it."""

import heapq
from itertools import count

import numpy as np

from opfrelax._words import figure
from opfrelax.studies.rows import Row, with_notes
from opfrelax.studies.safety.linearised import Linearised
from opfrelax.studies.safety.proved_way import ProvedWay
from opfrelax.studies.safety.ramp import Station
from opfrelax.studies.safety.resting import RestingStates

_CLOSE = 0.005  # of the figure: the search ends when a breach is known this near
_SMALLEST = 1e-3  # of the ramp's figure: the size that this is taken on, at least
_MOST_WORK = 2000


def with_firm(ramped: Row, way: ProvedWay, start: Station, linearised: Linearised | None) -> Row:
    """Add the firm capacity, with nothing dispatched, to the row of a ramp.

    The box that begins lowest goes first, so all below it is proved.
    """
    ramp_kw = float(ramped.get("undispatched_kw", ramped["hosting_kw"]))
    limit = ramped.get("undispatched_limit", ramped["limit"])
    controls, states = way.operated.controls, RestingStates(way.operated)
    if not (ramp_kw and (controls.regulators or controls.banks)):
        return ramped | {"firm_kw": ramp_kw, "firm_limit": limit}
    root = states.whole(np.zeros(1), np.full(1, ramp_kw), start.kept.controlled, linearised)
    order, breaks_at = count(0, -1), ramp_kw  # of boxes that begin alike, the newest goes first
    queue = [(0.0, next(order), root)]

    def is_close() -> bool:
        return not queue or breaks_at - queue[0][0] <= _CLOSE * max(
            queue[0][0], _SMALLEST * ramp_kw
        )

    while not is_close() and states.work < _MOST_WORK:
        part = queue[0][2]
        below = part.box._replace(high=np.minimum(part.box.high, breaks_at))
        parts = states.examine(part._replace(box=below), ramps=True)
        while states.breaches:
            if (breach := states.breaches.pop()).x[0] < breaks_at:
                breaks_at, limit = breach.x[0], way.watched.limits.named(breach.side)
        if parts is None:
            break
        heapq.heappop(queue)
        for part in parts:
            heapq.heappush(queue, (float(part.box.low[0]), next(order), part))
    firm_kw = min(queue[0][0], breaks_at) if queue else breaks_at
    notes = states.notes()
    if not is_close():
        ramped, limit = ramped | {"status": "feasible"}, ""
        notes.append(f"The proof of the firm capacity stops short of {figure(breaks_at)} kW.")
    return with_notes(ramped | {"firm_kw": float(firm_kw), "firm_limit": limit}, notes)
