"""Rows with local controls. In a time series each starts from the taps and banks of the last."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax._limit_words import describe_limits
from opfrelax.circuit.ports import Ports
from opfrelax.errors import ConvergenceError
from opfrelax.network.taps import tap_of
from opfrelax.powerflow.controls.circuit import ControlledFlow, ControlState, Scenario
from opfrelax.powerflow.controls.settling import settle
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.tables import totals
from opfrelax.result import Result
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.solving.limit_tables import limit_table
from opfrelax.studies.batches import Batches
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.kept import NEED_A_RESULT
from opfrelax.studies.rows import Row, failure, with_notes
from opfrelax.studies.safety.watched import Watched

_ACCURACY, _ROUNDING = 1e-8, 1e-12  # pu


class ControlledRows:
    """Solves rows with local controls. With nothing to dispatch, a row is where they settle."""

    def __init__(self, feeder: Feeder) -> None:
        objective = feeder.request.objective if _is_simple(feeder) else "loss"
        self.feeder, self.opf = feeder, feeder.problem(feeder.net, objective)
        self.controls = feeder.local_controls(self.opf.ports, feeder.dispatched)
        self._watched = Watched(self.opf, self.controls)
        ports, names = self.opf.ports, feeder.dispatched
        free = [device.name in names for device in feeder.net.devices]
        self._free = np.array(free, bool)[ports.owner[ports.devices]]
        self._may_only_settle = _is_simple(feeder) and not (
            feeder.scaling.moves_limits
            or names & {feeder.net.sources[k].name for k in self.opf.free_sources}
            or names & {branch.name for branch in feeder.net.branches}
        )

    def sets_nothing(self, ports: Ports) -> bool:
        """Whether an OPF would have no choice but the set-points as found."""
        r, found = ports.ranges, ports.as_found.device
        apart = abs(r.p_min + 1j * r.q_min - found) + abs(r.p_max + 1j * r.q_max - found)
        return self._may_only_settle and bool((apart[self._free] <= _ROUNDING).all())

    def rows(
        self, factors: Array, state: ControlState | None, carries: bool
    ) -> tuple[list[Row], ControlState | None]:
        """The rows, from `state` or else as found; and the state that the last row leaves."""
        rows, near = [], None
        for own, scenario in zip(factors, self._scenarios(factors), strict=True):
            try:
                row, left, near = self._row(own, scenario, state, near)
                if carries:
                    steps = self.controls.steps_between(state, left) if state else (0, 0)
                    (row["tap_steps"], row["bank_steps"]), state = steps, left
                rows.append(row | self._cells(left))
            except Exception as error:
                rows.append(failure(str(error) if isinstance(error, ConvergenceError) else error))
            near = near if carries else None
        return rows, state

    def _row(
        self,
        factors: Array,
        scenario: Scenario,
        state: ControlState | None,
        near: ControlledFlow | None,
    ) -> tuple[Row, ControlState, ControlledFlow | None]:
        state, is_fixed = state or self.controls.as_found, self.sets_nothing(scenario.ports)
        try:
            near = settle(self.controls, scenario, state, near, _ACCURACY)
        except ConvergenceError:
            if is_fixed:
                raise
            near = None  # the OPF's set-points may yet have a flow
        if near and is_fixed:
            return self._settled_row(factors, near), near.state, near
        state = near.state if near else state
        net = self.controls.network_at(state, self.feeder.scaling.network(factors))
        result = self.feeder.result(net := net.replace(devices=net.devices))
        return self.feeder.row_of(net, result), self._left_by(result, state), near

    @cached_property
    def _batches(self) -> Batches:
        return Batches(self.opf.ports, self.feeder.scaling, self.feeder.request.loads)

    def _scenarios(self, factors: Array) -> Iterator[Scenario]:
        scaling = self.feeder.scaling
        for own, ports in zip(factors, self._ports(factors), strict=True):
            held = HeldBuses.of(ports) if self._holds_voltages else None
            yield Scenario(ports, ports.as_found, scaling.hour(own), held)

    @cached_property
    def _holds_voltages(self) -> bool:
        return HeldBuses.of(self.opf.ports) is not None

    def _ports(self, factors: Array) -> Iterator[Ports]:
        """Each scenario's ports: from a batch, which is far quicker, unless networks are needed."""
        needs_network = any(c.of_available_kw for c in self.controls.curves.controls)
        if needs_network or self._holds_voltages or self.opf.circuit.anchors:
            for own in factors:
                yield self.feeder.problem(self.feeder.scaling.network(own), "loss").ports
            return
        batch, found = self._batches.of(factors)
        for k, device in enumerate(found):
            ports = replace(batch.pick(k), as_found=replace(batch.as_found, device=device))
            vars(ports).update(across=batch.across, drawn_from=batch.drawn_from)
            yield ports

    def _settled_row(self, factors: Array, rest: ControlledFlow) -> Row:
        flow = rest.flow
        row: Row = {"status": "feasible", "method": "power flow", "objective": self.opf.value(flow)}
        if self._watched.seen(rest)[1].max(initial=0) > FEASIBILITY_TOL:
            broken = limit_table(replace(self.opf, ports=flow.ports), flow, None, FEASIBILITY_TOL)
            message = f"Nothing is dispatched, and as the controls rest, {describe_limits(broken)}."
            row = {"status": "infeasible", "method": "power flow", "message": message}
        row |= totals(flow) | self.feeder.flow_cells(flow, factors)
        return with_notes(row, self.feeder.concerns.notes(flow, flow.ports.ranges))

    def _left_by(self, result: Result, start: ControlState) -> ControlState:
        """The state that an OPF leaves. Where it finds no point, the controls have still acted."""
        if not (result.feasible and result.network):
            return start
        branches = {branch.name: branch for branch in result.network.branches}
        taps = (
            tap_of(branches[r.control.branch], r.control.tap_winding)
            for r in self.controls.regulators
        )
        shares = result.devices.groupby("device")["setting"].first()
        banks = (shares[self.feeder.net.devices[b.devices[0]].name] for b in self.controls.banks)
        return start._replace(
            taps=tuple(round(float(t), 12) for t in taps),
            settings=tuple(round(float(s), 12) for s in banks),
        )

    def _cells(self, state: ControlState) -> Row:
        names = [f"tap:{r.control.branch}" for r in self.controls.regulators]
        names += [f"setting:{bank.control.capacitor}" for bank in self.controls.banks]
        return dict(zip(names, (*state.taps, *state.settings), strict=True))


def _is_simple(feeder: Feeder) -> bool:
    """Whether the objective and the options add no choices of their own."""
    has_more = "discrete" in feeder.options or NEED_A_RESULT.intersection(feeder.keep)
    return not has_more and feeder.request.objective in (None, "loss", "cost", "supply")
