"""The firm capacity: no state in which the controls could rest breaks a limit below it."""

import heapq
from itertools import count

import numpy as np

from opfrelax._words import figure
from opfrelax.studies.rows import Row
from opfrelax.studies.safety.linearised import Linearised
from opfrelax.studies.safety.operated_way import OperatedWay
from opfrelax.studies.safety.ramp import Station
from opfrelax.studies.safety.resting import RestingStates

_CLOSE = 0.005  # of the figure: the search ends when a breach is known this near
_SMALLEST = 1e-3  # of the ramp's figure: the size that this is taken on, at least
_MOST_BOXES = 600


def firm_cells(
    way: OperatedWay, start: Station, linearised: Linearised | None, ramped: Row
) -> tuple[Row, list[str]]:
    """And notes. The box that begins lowest is taken first, so all below it is proved."""
    ramp_kw, limit = float(ramped["hosting_kw"]), ramped["limit"]
    controls, states = way.operated.controls, RestingStates(way.operated)
    if not (controls.regulators or controls.banks):
        return {"firm_kw": ramp_kw, "firm_limit": limit}, []
    root = states.whole(np.zeros(1), np.full(1, ramp_kw), start.kept.controlled, linearised)
    order, breaks_at = count(0, -1), ramp_kw  # of boxes that begin alike, the newest goes first
    queue = [(0.0, next(order), root)]

    def is_close() -> bool:
        return not queue or breaks_at - queue[0][0] <= _CLOSE * max(
            queue[0][0], _SMALLEST * ramp_kw
        )

    for _ in range(_MOST_BOXES):
        if is_close():
            break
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
        notes.append(f"The firm capacity is proved, but may be as much as {figure(breaks_at)} kW.")
    return {"firm_kw": float(firm_kw), "firm_limit": limit}, notes
