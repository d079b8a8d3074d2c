"""Hosting capacity of the feeder as it is operated, at one bus."""

import math
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, sparse, zeros
from opfrelax._limit_words import describe_limits
from opfrelax._words import figure
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.controls.circuit import ControlledFlow
from opfrelax.problem.opf import Opf
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.hosting.capacity import Site
from opfrelax.studies.hosting.firm import firm_cells
from opfrelax.studies.hosting.plant import new_plant
from opfrelax.studies.rows import Row, with_notes
from opfrelax.studies.safety.linearised import Linearised, Region
from opfrelax.studies.safety.moves import Moves
from opfrelax.studies.safety.operated_way import Operated, OperatedWay
from opfrelax.studies.safety.ramp import Crossing, ramp_to_first_limit

RESOLUTION = 2e-4  # of the figure
_FIRST = 1e-3  # of the largest size: the first that is tried
_CLOSE = 0.01  # of the figure: a proof that stops this near the limit has met it


class _Scene:
    """One scenario without the plant, and what all buses share of it."""

    def __init__(self, feeder: Feeder, factors: Array) -> None:
        self.net, self.hour = feeder.scaling.network(factors), feeder.scaling.hour(factors)
        opf = feeder.problem(self.net, "loss")
        still = Moves(
            opf,
            opf.ports.as_found,
            zeros(len(opf.ports.ranges.p_min), 1),
            zeros(len(self.net.sources), 1),
        )
        self.operated = Operated(still, feeder.local_controls(opf.ports), self.hour)

    @cached_property
    def rest(self) -> ControlledFlow:
        return self.operated.at_rest(np.zeros(1), None, None)

    @cached_property
    def linearised(self) -> Linearised | None:
        watched = self.operated.watched
        return watched.linearised(Region.at(watched.seen(self.rest)[0]))


def operated_row(feeder: Feeder, factors: Array, site: Site) -> Row:
    scene = feeder.remembered(factors, _Scene)
    what = "solar" if feeder.options["direction"] == "solar" else "load"
    try:
        state = scene.rest.state
    except ConvergenceError as error:
        return {"status": "failed", "message": f"Without any new {what}, {error}."}
    plant = new_plant(scene.net, feeder.circuit, site.bus, site.max_kw)
    opf = feeder.problem(scene.net.replace(devices=[*scene.net.devices, plant]), "loss")
    operated = Operated(
        _growth(opf, 1 if what == "solar" else -1), feeder.local_controls(opf.ports), scene.hour
    )
    way = OperatedWay(
        operated, np.ones(1), scene.linearised and scene.linearised.with_ports(opf.ports)
    )
    start = way.controlled(0.0, operated.at_rest(np.zeros(1), state, None))
    if not start.holds:
        broken = describe_limits(operated.broken(start.kept.controlled))
        row: Row = {"status": "infeasible", "hosting_kw": 0.0, "limit": way.limit_at(start)}
        row |= {"firm_kw": 0.0, "firm_limit": row["limit"]} if feeder.options.get("firm") else {}
        return row | {"message": f"Without any new {what}, {broken}."}
    linearised = way.linearised
    found = ramp_to_first_limit(way, start, _FIRST * site.max_kw, site.max_kw, RESOLUTION)
    row = _row(way, found, site.max_kw)
    if feeder.options.get("firm"):
        cells, notes = firm_cells(way, start, linearised, row)
        row = with_notes(row | cells, notes)
    flow = found.last.kept.controlled.flow
    return with_notes(row, Concerns(flow.ports).overloads(flow))


def _growth(opf: Opf, sign: int) -> Moves:
    """The one move is the last device's kW, shared equally by its ports."""
    ports, net = opf.ports, opf.circuit.net
    own = np.flatnonzero(ports.owner[ports.devices] == len(net.devices) - 1)
    device = sparse(sign / len(own) / opf.circuit.kva, own, 0, (len(ports.ranges.p_min), 1))
    return Moves(opf, ports.as_found, device, zeros(len(net.sources), 1))


def _row(way: OperatedWay, found: Crossing, max_kw: float) -> Row:
    row: Row = {"status": "feasible", "hosting_kw": found.low}
    if found.low >= max_kw:
        message = f"The capacity is at least max_kw, {figure(max_kw)} kW, where the search stops."
        return row | {"limit": "max_kw", "message": message}
    met = found
    if math.isinf(found.high):
        way.proves = False
        met = ramp_to_first_limit(way, found.last, _FIRST * max_kw, max_kw, RESOLUTION)
        way.proves = True
    row["limit"] = way.limit_at(met.beyond) if met.high < math.inf else ""
    if met.high > (1 + _CLOSE) * found.low and met is not found:
        short = (
            f"The proof stops short of {figure(met.low)} kW, up to which a ramp keeps the limits."
        )
        return row | {"message": short}
    return with_notes(
        row | {"status": "optimal"}, [f"Past this, {way.hunting}."] * bool(way.hunting)
    )
