"""Hosting capacity of the feeder as it is operated, at one bus."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, zeros
from opfrelax._limit_words import describe_limits
from opfrelax._words import figure
from opfrelax.errors import ConvergenceError
from opfrelax.network.model import unchecked
from opfrelax.powerflow.controls.circuit import ControlledFlow
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.hosting.capacity import HostingSite, reached_max_kw
from opfrelax.studies.hosting.dispatched import dispatched_ramp
from opfrelax.studies.hosting.firm import with_firm
from opfrelax.studies.hosting.plant import new_plant
from opfrelax.studies.levers import Levers
from opfrelax.studies.rows import Row, failure, with_notes
from opfrelax.studies.safety.linearised import Excursion, Linearised
from opfrelax.studies.safety.moves import Moves
from opfrelax.studies.safety.operated import Operated
from opfrelax.studies.safety.proved_way import HUNTING, ProvedWay
from opfrelax.studies.safety.ramp import Crossing, Station
from opfrelax.studies.safety.watched import Watched

_CLOSE = 0.01  # of the figure: a proof that stops this near the limit has met it


class _Scene:
    """One scenario without the plant, and what all buses share of it."""

    def __init__(self, feeder: Feeder, factors: Array) -> None:
        self.net, self.hour = feeder.scaling.network(factors), feeder.scaling.hour(factors)
        opf = feeder.problem(self.net, "loss")
        found = opf.ports.as_found
        still = Moves(opf, found, zeros(len(found.device), 1), zeros(len(found.source), 1))
        self.operated = Operated(still, feeder.local_controls(opf.ports), self.hour)

    @property
    def shared(self) -> Watched | None:
        """What the proofs watch, if it is the same at every bus: only voltages and currents."""
        watched = self.operated.watched
        return watched if all(f.unit is not None for f in watched.limits.formulas) else None

    @cached_property
    def rest(self) -> ControlledFlow:
        return self.operated.at_rest(np.zeros(1), None, None)

    @cached_property
    def linearised(self) -> Linearised | None:
        watched = self.operated.watched
        return watched.linearised(Excursion.at(watched.seen(self.rest)[0]))


def operated_row(feeder: Feeder, factors: Array, site: HostingSite) -> Row:
    scene = feeder.remembered(factors.tobytes(), lambda: _Scene(feeder, factors))
    what = feeder.options["direction"]
    try:
        state = scene.rest.state
    except ConvergenceError as error:
        return failure(f"Without any new {what}, {error}.")
    plant = new_plant(scene.net, feeder.circuit, site.bus, site.max_kw)
    opf = feeder.problem(unchecked(scene.net, devices=(*scene.net.devices, plant)), "loss")
    moves = Moves.of_last_device(opf, 1 if what == "solar" else -1)
    operated = Operated(moves, feeder.local_controls(opf.ports), scene.hour, scene.shared)
    linearised = scene.linearised.with_ports(opf.ports) if scene.linearised else None
    way = ProvedWay(operated, np.ones(1), linearised)
    start = way.controlled(0.0, operated.at_rest(np.zeros(1), state, None))
    row = _row_of_ramp(feeder, way, start, site.max_kw)
    if "dispatch" in feeder.options:
        free = Operated(moves, feeder.local_controls(opf.ports, feeder.dispatched), scene.hour)
        row = _with_dispatch(feeder, row, free, site.max_kw)
    return with_firm(row, way, start, linearised) if feeder.options.get("firm") else row


def _row_of_ramp(feeder: Feeder, way: ProvedWay, start: Station, max_kw: float) -> Row:
    if start.holds:
        return _row(feeder, way, way.ramp(start, max_kw, max_kw), max_kw)
    what = feeder.options["direction"]
    broken = describe_limits(way.operated.broken(start.kept.controlled))
    row: Row = {"status": "infeasible", "hosting_kw": 0.0, "limit": way.limit_at(start)}
    return row | {"message": f"Without any new {what}, {broken}."}


def _with_dispatch(feeder: Feeder, row: Row, operated: Operated, max_kw: float) -> Row:
    """The row with devices set to make room, if that gains anything.

    No bound shows that other settings would not do better, so the status is "feasible".
    """
    levers = Levers(operated.moves, feeder.dispatched)
    plain, found = float(row["hosting_kw"]), None
    row |= {"undispatched_kw": plain, "undispatched_limit": row["limit"], "gain_kw": 0.0}
    with suppress(ConvergenceError):
        rest = operated.at_rest(np.zeros(1), None, None)
        found = dispatched_ramp(ProvedWay(operated, np.ones(1)), rest, levers, max_kw)
    if found is None or found.crossing.low <= plain * (1 + _CLOSE / 10):
        row |= {"status": "feasible"} if len(levers) and plain else {}
        return with_notes(row, ["No settings were found that make more room."] * (plain < max_kw))
    kept = {name: cell for name, cell in row.items() if name != "message"}
    row = kept | _row(feeder, found.way, found.crossing, max_kw) | levers.cells(found.levers)
    row |= {"status": "feasible", "gain_kw": found.crossing.low - plain}
    knee = f"are reached in step with the first {figure(found.knee_kw)} kW"
    when = knee if found.knee_kw else "hold from the start"
    return with_notes(row, [f"The settings in this row {when}. Others may make more room."])


def _row(feeder: Feeder, way: ProvedWay, found: Crossing, max_kw: float) -> Row:
    row: Row = {"status": "optimal", "hosting_kw": found.low}
    met, notes = found, []
    if found.low >= max_kw:
        notes = [reached_max_kw(max_kw)]
    elif math.isinf(found.high):
        way.proves = False
        met = way.ramp(found.last, max_kw, max_kw)
        short = f"The proof stops short of {figure(met.low)} kW, where a ramp keeps the limits."
        notes = [short] * (met.high > (1 + _CLOSE) * found.low)
    row |= {"status": "feasible"} if notes else {}
    row["limit"] = way.limit_at(met.beyond) if met.high < math.inf else "max_kw" * (met is found)
    notes += [f"Past this, {way.hunting}."] * (row["limit"] == HUNTING)
    flow = found.last.kept.controlled.flow
    return with_notes(row, [*notes, *feeder.concerns.overloads(flow)])
