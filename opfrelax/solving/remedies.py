"""Says why an OPF is infeasible, and names the cheapest remedies that a local search finds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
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
from opfrelax.search.clock import DEFAULT_BUDGET, Clock
from opfrelax.search.incumbent import FEASIBILITY_TOL, Point
from opfrelax.search.state import Search
from opfrelax.solving.conflict import find_conflict
from opfrelax.solving.limit_tables import limit_table
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.methods import heuristics
from opfrelax.solving.run import Interrupted

_NAMED = 3
_LEAST_SECONDS = 10.0  # for the explanation, without a given budget
_is_wanted = ContextVar("explanation", default=True)


@contextmanager
def unexplained() -> Iterator[None]:
    """Skip the explanations within the block. They cost several solves each."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def explained(result: Result, search: Search, request: Request, net: Network) -> Result:
    """Return an infeasible result with its conflict, and with remedies in its message."""
    if not _is_wanted.get():
        return result
    seconds = search.clock.seconds
    whole = Clock(_allowance(search.clock), seconds=seconds)
    # No step may take all the time of those after it.
    half, most = (replace(whole, budget=share * whole.budget) for share in (0.5, 0.75))
    try:
        with half.stage("solve", "looking for load to shed"):
            found = [*_wider(search), *_shed(request, net, half)]
        with most.stage("solve", "looking for the limits that conflict"):
            result = _with_conflict(result, replace(search, clock=most))
        with whole.stage("solve", "looking for other taps"):
            found = [*_other_taps(search, request, net, whole), *found]
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    remedies = f" Any of these would do: {'; '.join(found)}." if found else ""
    taken = {stage: float(seconds[stage]) for stage in result.seconds}
    return replace(result, message=result.message + remedies, seconds=taken)


def _allowance(clock: Clock) -> float:
    """Return what is left of a given budget; or else about as long as the solve took."""
    if clock.is_given:
        return clock.left
    return max(_LEAST_SECONDS, min(clock.elapsed, DEFAULT_BUDGET - clock.elapsed))


def _with_conflict(result: Result, search: Search) -> Result:
    if (conflict := find_conflict(search)) is None:
        note = "The time ran out before a conflict was proved. A larger budget may find one."
        return replace(result, notes=(*result.notes, *[note] * (search.clock.left <= 0)))
    text = f"{result.message} {describe_conflict(conflict.table)}"
    scope = (
        f"The conflict is proved with every other voltage limit moved out by {conflict.widening:g} "
        "pu, and no other limit but the ranges of the set-points."
    )
    return replace(result, conflict=conflict.table, message=text, notes=(*result.notes, scope))


def _any_point(request: Request, net: Network, clock: Clock) -> Point | None:
    with suppress(InputError, ConvergenceError):
        if clock.left > 0:
            search = replace(request.search(net, clock), shows_progress=False)
            tree.run(search, heuristics)
            return search.reported
    return None


def _other_taps(search: Search, request: Request, net: Network, clock: Clock) -> Iterator[str]:
    taps = find_taps(net)
    if len(search.problem.choices.taps) >= len(taps) or request.controls == "local":
        return
    if point := _any_point(replace(request, discrete=request.discrete | {"taps"}), net, clock):
        moved = zip(taps, taps_in(point.opf.circuit.net, taps), strict=True)
        each = [f"{tap.name!r} to {to:g}" for tap, to in moved if not math.isclose(to, tap.now)]
        yield f"move the taps of {listed(each, _NAMED)} (discrete taps)"


def _wider(search: Search) -> Iterator[str]:
    """Yield the limits that the point of least violation keeps, once its controls have acted."""
    point = search.incumbent.closest
    if point and search.operation:
        point = search.operation.reached(point)
    if point is None:
        return
    broken = limit_table(point.opf, point.flow, None, FEASIBILITY_TOL)
    if broken.empty or broken["limit"].isin(KINDS).any():
        return
    changes = []
    for (kind, side), rows in broken.groupby(["limit", "side"], sort=False):
        worst, others = rows.iloc[rows["violation"].argmax()], rows["name"].nunique() - 1
        value = amount(str(kind), _outward(worst["value"], side == "max"))
        where = repr(worst["name"]) + f" and {others} more" * (others > 0)
        verb = "rise" if side == "max" else "fall"
        changes.append(f"the {quantity(str(kind))} to {verb} to {value} at {where}")
    yield f"allow {listed(changes, len(changes))}"


def _outward(value: float, up: bool) -> float:
    """Round to four figures, to the side on which the limit then holds."""
    unit = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 3)
    return unit * (math.ceil if up else math.floor)(value / unit)


def _shed(request: Request, net: Network, clock: Clock) -> Iterator[str]:
    if request.objective == "shed":
        return
    point = _any_point(replace(request, objective="shed", fairness=None), net, clock)
    if point is None or (sharing := point.opf.term(Sharing)) is None:
        return
    kw: dict[str, float] = {}
    for k, cut in zip(sharing.customers, sharing.kw * sharing.shares(point.flow), strict=True):
        kw[net.loads[k].bus] = kw.get(net.loads[k].bus, 0.0) + cut
    total = sum(kw.values())
    buses = [repr(bus) for bus in sorted(kw, key=lambda bus: -kw[bus]) if kw[bus] > 1e-6 * total]
    if buses:
        yield f"shed {figure(_outward(total, True))} kW at {listed(buses, _NAMED)} (objective shed)"
