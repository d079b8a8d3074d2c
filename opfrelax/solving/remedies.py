"""Says why an OPF is infeasible, and names the cheapest remedies that a local search finds."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from opfrelax._limit_words import amount, describe_conflict, quantity
from opfrelax._words import figure, listed
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.network.model import Network
from opfrelax.problem.at_rest import KINDS
from opfrelax.problem.choices.taps import find_taps, taps_in
from opfrelax.problem.sharing import Sharing
from opfrelax.result import Result
from opfrelax.search import tree
from opfrelax.search.incumbent import Point
from opfrelax.search.state import Search
from opfrelax.solving.conflict import find_conflict
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.methods import heuristics
from opfrelax.solving.run import Interrupted

_NAMED = 3


def explained(result: Result, search: Search, request: Request, net: Network) -> Result:
    """Return an infeasible result with its conflict, and with remedies in its message."""
    try:
        with search.clock.stage("solve", "looking for the limits that conflict"):
            result = _with_conflict(result, search)
        with search.clock.stage("solve", "looking for remedies"):
            found = [
                *_other_taps(search, request, net),
                *_wider(result),
                *_shed(search, request, net),
            ]
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    remedies = f" Any of these would do: {'; '.join(found)}." if found else ""
    seconds = {stage: float(search.clock.seconds[stage]) for stage in result.seconds}
    return replace(result, message=result.message + remedies, seconds=seconds)


def _with_conflict(result: Result, search: Search) -> Result:
    if (conflict := find_conflict(search)) is None:
        return result
    text = f"{result.message} {describe_conflict(conflict.table)}"
    scope = (
        f"The conflict is proved with every other voltage limit moved out by {conflict.widening:g} "
        "pu, and no other limit."
    )
    notes = (*result.notes, scope)
    return replace(result, conflict=conflict.table, message=text, notes=notes)


def _any_point(search: Search, request: Request, net: Network) -> Point | None:
    with suppress(InputError, ConvergenceError):
        if search.clock.left > 0:
            other = replace(request, method="auto").search(net, search.clock)
            other.shows_progress = False
            tree.run(other, heuristics)
            return other.reported
    return None


def _other_taps(search: Search, request: Request, net: Network) -> Iterator[str]:
    taps = find_taps(net)
    if not taps or "taps" in request.discrete or request.controls == "local":
        return
    if point := _any_point(search, replace(request, discrete=request.discrete | {"taps"}), net):
        moved = zip(taps, taps_in(point.opf.circuit.net, taps), strict=True)
        each = [f"{tap.name!r} to {to:g}" for tap, to in moved if not math.isclose(to, tap.now)]
        yield f"move the taps of {listed(each, _NAMED)} (discrete taps)"


def _wider(result: Result) -> Iterator[str]:
    """The limits that the point of least violation would keep."""
    broken = result.limits.dropna(subset="value")
    if broken.empty or broken["limit"].isin(KINDS).any():
        return
    changes = []
    for (kind, side), rows in broken.groupby(["limit", "side"], sort=False):
        worst = rows.iloc[rows["violation"].argmax()]
        value = _outward(worst["value"], side == "max")
        where = f"at {worst['name']!r}" + f" and {rows['name'].nunique() - 1} more" * (
            rows["name"].nunique() > 1
        )
        extreme = "up" if side == "max" else "down"
        changes.append(f"a {quantity(str(kind))} {extreme} to {amount(str(kind), value)} {where}")
    yield f"allow {listed(changes, len(changes))}"


def _outward(value: float, up: bool) -> float:
    """Round to four figures, to the side on which the limit then holds."""
    unit = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 3)
    return unit * (math.ceil if up else math.floor)(value / unit)


def _shed(search: Search, request: Request, net: Network) -> Iterator[str]:
    if request.objective == "shed":
        return
    point = _any_point(search, replace(request, objective="shed", fairness=None), net)
    if point is None or (sharing := point.opf.term(Sharing)) is None:
        return
    kw: dict[str, float] = {}
    for k, cut in zip(sharing.customers, sharing.kw * sharing.shares(point.flow), strict=True):
        kw[net.loads[k].bus] = kw.get(net.loads[k].bus, 0.0) + cut
    total = sum(kw.values())
    buses = [repr(bus) for bus in sorted(kw, key=lambda bus: -kw[bus]) if kw[bus] > 1e-6 * total]
    if buses:
        yield f"shed {figure(_outward(total, True))} kW at {listed(buses, _NAMED)} (objective shed)"
