"""Solar hosting capacity at one bus: an output proved safe from zero, and a bound from above."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import NamedTuple

from opfrelax._arrays import Array
from opfrelax._words import figure, listed
from opfrelax.errors import InputError
from opfrelax.network.model import Network
from opfrelax.network.solar import is_solar, uncurtailed
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.hosting.ceiling import ceiling
from opfrelax.studies.hosting.legs import Leg, safe_leg
from opfrelax.studies.hosting.plant import BACK, NewPlant, with_plant
from opfrelax.studies.rows import Row, with_notes
from opfrelax.studies.safety.moves import STRIDE, Moves
from opfrelax.studies.safety.operated import Operated

_TIMES_THE_LOAD = 10  # the largest plant considered, by default
_FIRST = 1e-3  # of the largest plant: the first output tried
_NEAR = 1e-4  # of an output: the same
_MOST_MOVES = 40


class HostingSite(NamedTuple):
    bus: str
    max_kw: float


def sites_of(net: Network, buses: Sequence[str] | None, max_kw: float | None) -> list[HostingSite]:
    if max_kw is None:
        max_kw = _TIMES_THE_LOAD * sum(abs(load.kw) for load in net.loads)
        if not max_kw:
            raise InputError(f"{net.name} has no load to size the plant by; give max_kw")
    elif not (isinstance(max_kw, Real) and 0 < max_kw < 1e12):
        raise InputError(f"max_kw must be a positive number of kW, not {max_kw!r}")
    names, fed = dict.fromkeys(bus.name for bus in net.buses), {s.bus for s in net.sources}
    buses = [name for name in names if name not in fed] if buses is None else buses
    return [HostingSite(bus, float(max_kw)) for bus in buses if bus in names]


def hosting_row(feeder: Feeder, factors: Array, site: HostingSite) -> Row:
    given = feeder.scaling.network(factors)
    net = with_plant(given, feeder.circuit, *site)
    plant, request = NewPlant(feeder.problem(net, "cost")), feeder.request
    if not isinstance(dark := plant.without_sun(request.gap, request.settings), Flow):
        return dark
    held = Operated(
        Moves.of_last_device(plant.opf, 1), feeder.local_controls(plant.opf.ports), None
    )
    legs = list(_legs(plant, held, dark))
    last, ports = legs[-1], plant.opf.ports
    if last.kw >= plant.max_kw:
        row: Row = {"status": "feasible", "hosting_kw": last.kw, "upper_bound_kw": math.inf}
        row |= {"limit": "max_kw", "message": reached_max_kw(last.kw)}
    else:
        bound = ceiling(plant, last.flow, request.gap, request.settings)
        row = with_notes(_row(last, bound.kw, request.gap), bound.notes)
    notes = [
        *_notes_on_moves(plant, given, dark, legs),
        *Concerns(ports).notes(last.flow, ports.ranges),
    ]
    return with_notes(row, notes)


def reached_max_kw(kw: float) -> str:
    return f"The capacity is at least max_kw, {figure(kw)} kW, where the search stops."


def _row(leg: Leg, bound: float, tolerance: float) -> Row:
    kw, sampled = leg.kw, leg.sampled_kw
    row: Row = {"status": "feasible", "hosting_kw": kw, "upper_bound_kw": bound, "limit": leg.limit}
    if kw and math.isfinite(bound):
        row["gap"] = gap = (bound - kw) / kw
        if gap <= tolerance:
            return row | {"status": "optimal"}
    rest = "no bound is known" if math.isinf(bound) else "more is not ruled out, up to the bound"
    short = f"The proof stops short of {figure(sampled)} kW, where a power flow keeps the limits."
    row["message"] = f"Every output up to this one is proved safe, but {rest}."
    return with_notes(row, [short] * (sampled > kw * (1 + tolerance)))


def _legs(plant: NewPlant, held: Operated, flow: Flow) -> Iterator[Leg]:
    """Yield proved legs of the way up from zero, as the sun passes through every output.

    Whenever a limit stops the plant, the other devices move to make room for one more stride.
    The last leg moves only the plant.
    """
    first = _FIRST * plant.max_kw

    def alone(flow: Flow, kw: float) -> Leg:
        full = plant.giving(plant.max_kw, flow.setpoints)
        return safe_leg(held, flow, kw, full, plant.max_kw, first)

    yield (leg := alone(flow, 0.0))
    share = 1.0  # of a whole stride
    for _ in range(_MOST_MOVES if plant.has_help else 0):
        top = min(leg.kw + share * max((STRIDE - 1) * leg.kw, first), plant.max_kw)
        if top - leg.kw < _NEAR * top:
            return
        goal, most = plant.helped(leg.flow, top)
        if goal is None or most <= leg.kw:
            return
        kw, arrived = plant.output(goal.setpoints), True
        if kw > leg.kw and (early := plant.confirmed(goal, leg.kw)):
            kw, goal = leg.kw, early
        elif kw > leg.kw:  # the new settings do not suit a lower output, so they move as it rises
            start = plant.confirmed(leg.flow, BACK * leg.kw) or leg.flow
            way = safe_leg(held, start, plant.output(start.setpoints), goal.setpoints, kw, kw)
            arrived, kw, goal = way.kw > kw * (1 - _NEAR), way.kw, way.flow
        if (further := alone(goal, kw)).kw > leg.kw:
            yield (leg := further)
        if arrived and most < top * (1 - _NEAR):
            return
        share = min(2 * share, 1) if arrived else share / 2


def _notes_on_moves(plant: NewPlant, net: Network, dark: Flow, legs: list[Leg]) -> list[str]:
    """Notes that name whatever is not left as it was found, anywhere on the way up."""
    plants = (d for d in net.devices if is_solar(d))
    needed = [d.name for d in plants if getattr(uncurtailed(d), "kw", None) != d.kw]
    needed += plant.moved(dark.setpoints)
    names = dict.fromkeys([*needed, *(n for leg in legs for n in plant.moved(leg.flow.setpoints))])
    if not names:
        return []
    notes = [f"This capacity moves {listed([*map(repr, names)], len(names))}."]
    return notes + [f"With nothing moved, it is {figure(legs[0].kw)} kW."] * (not needed)
