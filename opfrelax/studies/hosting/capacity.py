"""Solar hosting capacity at one bus: a confirmed output from below, and a bound from above."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import InputError
from opfrelax.local.successive import PowerFlow
from opfrelax.network.model import Network
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.flow import Flow
from opfrelax.solving import local_search
from opfrelax.solving.contracting import ASSUMES_ANGLES
from opfrelax.solving.limit_tables import limit_table
from opfrelax.solving.methods import Request
from opfrelax.solving.optimise import optimise
from opfrelax.solving.report import report
from opfrelax.solving.search import STRICT_TOL, Search
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.hosting.ceiling import ceiling
from opfrelax.studies.hosting.plant import Plant, with_plant
from opfrelax.studies.rows import Row, with_notes

_TIMES_THE_LOAD = 10  # the largest plant considered, by default
_STRIDE = 1.25  # the most that the output grows between two confirmed points
_FIRST = 1e-3  # of the largest plant: the first output tried
_RESOLUTION = 1e-7  # of the output
_ROUGH = 1e-2  # likewise, where other devices have yet to move
_NEAR = 1e-4  # of a limit's size: it is what stops the plant
_BACK = 0.995  # of an output that may be a hair too high
_MOST_MOVES = 40


class Site(NamedTuple):
    bus: str
    max_kw: float


def sites_of(net: Network, buses: Sequence[str] | None, max_kw: float | None) -> list[Site]:
    if max_kw is None:
        max_kw = _TIMES_THE_LOAD * sum(abs(load.kw) for load in net.loads)
        if not max_kw:
            raise InputError(f"{net.name} has no load to size the plant by; give max_kw")
    elif not (isinstance(max_kw, Real) and 0 < max_kw < 1e12):
        raise InputError(f"max_kw must be a positive number of kW, not {max_kw!r}")
    names, fed = dict.fromkeys(bus.name for bus in net.buses), {s.bus for s in net.sources}
    buses = [name for name in names if name not in fed] if buses is None else buses
    return [Site(bus, float(max_kw)) for bus in buses if bus in names]


def hosting_row(feeder: Feeder, factors: Array, site: Site) -> Row:
    net = with_plant(feeder.scaling.network(factors), feeder.circuit, *site)
    plant, request = Plant(feeder.problem(net, "cost")), feeder.request
    dark = Search(plant.between(0, 0), request.gap, "auto")
    if (flow := _within_limits(dark, feeder)) is None:
        result = report(dark)
        status = "infeasible" if result.status == "infeasible" else "failed"
        return {"status": status, "message": f"Without any new solar: {result.message}"}
    flow = _raised(plant, flow, site.max_kw)
    ports = plant.opf.ports
    return with_notes(
        _verdict(plant, flow, site, request), Concerns(ports).notes(flow, ports.ranges)
    )


def _verdict(plant: Plant, flow: Flow, site: Site, request: Request) -> Row:
    kw = plant.output(flow.setpoints)
    if kw >= site.max_kw * (1 - _RESOLUTION):
        row: Row = {"status": "feasible", "hosting_kw": kw, "upper_bound_kw": math.inf}
        return row | {"limit": "max_kw", "message": "The bus takes all of max_kw; raise it."}
    bound = ceiling(plant, flow, request.gap, request.settings)
    row = _row(kw, bound.kw, request.gap) | {"limit": _limit(plant, flow)}
    return with_notes(row, [ASSUMES_ANGLES] * bound.assumes_angles)


def _row(kw: float, bound: float, tolerance: float) -> Row:
    row: Row = {"status": "feasible", "hosting_kw": kw, "upper_bound_kw": bound}
    if kw and math.isfinite(bound):
        row["gap"] = gap = (bound - kw) / kw
        if gap <= tolerance:
            return row | {"status": "optimal"}
    rest = "no bound is known" if math.isinf(bound) else "more is not ruled out, up to the bound"
    return row | {"message": f"A power flow confirms the output, but {rest}."}


def _within_limits(dark: Search, feeder: Feeder) -> Flow | None:
    """Any point that meets the limits while the plant gives nothing."""
    dark.offer(dark.opf.ports.as_found)
    if dark.best is None:
        local_search.least_violation(dark, local_search.any_start(dark), then_polish=False)
    if dark.best is None and not dark.infeasible:
        optimise(dark, "auto", feeder.request.settings)
    return dark.best.flow if dark.best else None


def _raised(plant: Plant, flow: Flow, max_kw: float) -> Flow:
    """Raise the output in short strides, for the sun passes through every output on its way.

    One free maximisation could leap over a range in which the voltage is too high.
    """
    flow = _ramped(plant, flow, max_kw, _ROUGH)
    for _ in range(_MOST_MOVES if plant.has_help else 0):
        kw = plant.output(flow.setpoints)
        top = min(max(_STRIDE * kw, _FIRST * max_kw), max_kw)
        if kw >= max_kw * (1 - _RESOLUTION):
            break
        moved, more = _helped(plant, flow, top)
        if moved is None or more <= kw:
            break
        moved = _ramped(plant, moved, max_kw, _ROUGH)
        flow = max(flow, moved, key=lambda f: plant.output(f.setpoints))
        if more < top * (1 - _NEAR):
            break
    return _ramped(plant, flow, max_kw, _RESOLUTION)


def _helped(plant: Plant, flow: Flow, top: float) -> tuple[Flow | None, float]:
    """A confirmed flow with the other devices set for the most output up to `top`, and that output.

    The linear programs need only find those settings: a ramp from just below then finds the limit.
    """
    judge, kw = plant.judge, plant.output(flow.setpoints)
    more = kw
    for iterate in plant.descent(flow, kw / _STRIDE, top):
        before, more = more, plant.output(iterate.flow.setpoints)
        settled = min(abs(more - before), top - more) < _NEAR * more
        close = settled and plant.opf.excess(iterate.flow).max(initial=0) < _NEAR
        if close and (moved := _confirmed(plant, judge, iterate.flow, _BACK * more)):
            return moved, more
    search = Search(plant.between(kw / _STRIDE, top), 0.5, "auto", wants_bound=False)
    local_search.polish(search, flow)
    if search.best is None:
        return None, kw
    more = plant.output(search.best.flow.setpoints)
    return _confirmed(plant, judge, search.best.flow, more), more


def _ramped(plant: Plant, start: Flow, max_kw: float, resolution: float) -> Flow:
    """Up to the first limit, with the other devices as they are.

    Each power flow starts from the last. If a cold start then ends elsewhere, each is confirmed.
    """
    judge = plant.judge
    flow = _up_to_a_limit(plant, judge.flow_at, start, max_kw, resolution)
    if (confirmed := _confirmed(plant, judge, flow, plant.output(flow.setpoints))) is not None:
        return confirmed

    def operable(setpoints: Setpoints, state: Array) -> Flow | None:
        point = judge.offer(setpoints, state)
        return point.flow if point and not point.cold_start_differs else None

    return _up_to_a_limit(plant, operable, start, max_kw, resolution)


def _up_to_a_limit(
    plant: Plant, power_flow: PowerFlow, flow: Flow, max_kw: float, resolution: float
) -> Flow:
    """By strides, and then by where each broken limit's secant crosses it, or else by halving."""
    low, high, slack = plant.output(flow.setpoints), math.inf, STRICT_TOL - plant.opf.excess(flow)
    beyond = None
    while low < max_kw and high - low > (step := resolution * max(low, _FIRST * max_kw)):
        kw = min(max(_STRIDE * low, _FIRST * max_kw), max_kw, (low + high) / 2)
        if beyond is not None and (broken := beyond > 0).any():
            share = (slack[broken] / (slack + beyond)[broken]).min()
            kw = min(low + max(share * (high - low), step / 2), high - step / 2)
        found = power_flow(plant.giving(kw, flow.setpoints), flow.state)
        excess = None if found is None else plant.opf.excess(found) - STRICT_TOL
        if found is not None and excess is not None and excess.max(initial=0) <= 0:
            low, flow, slack = kw, found, -excess
            beyond = None if beyond is None else beyond / 2  # so that the far end moves too
        else:
            high, beyond, slack = kw, excess, slack / (1 if math.isinf(high) else 2)
    return flow


def _confirmed(plant: Plant, judge: Search, near: Flow, kw: float) -> Flow | None:
    point = judge.offer(plant.giving(kw, near.setpoints), near.state)
    return point.flow if point and point.excess <= STRICT_TOL else None


def _limit(plant: Plant, flow: Flow) -> str:
    """The limit that more output would break first."""
    judge, kw = plant.judge, plant.output(flow.setpoints)
    more = kw + _NEAR * max(kw, _FIRST * plant.max_kw)
    if (beyond := judge.flow_at(plant.giving(more, flow.setpoints), flow.state)) is None:
        return "voltage collapse"
    for row in limit_table(plant.opf, beyond, None, 0).head(1).itertuples():
        where = f" ({row.where!s})" if row.where else ""
        return f"{row.side!s} {row.limit!s} at {row.name!s}{where}"
    return ""
