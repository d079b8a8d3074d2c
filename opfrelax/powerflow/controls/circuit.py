"""A circuit with its controls wired in, and its power flow at any state of the taps and banks."""

import copy
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from opfrelax._arrays import Array, add_by
from opfrelax._words import listed
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.circuit.tapping import Tapping
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.network.components import Branch
from opfrelax.network.control_wiring import Parts
from opfrelax.network.controls import (
    CapacitorControl,
    Control,
    InverterControl,
    RegulatorControl,
    UnmodelledControl,
    target_of,
)
from opfrelax.network.model import Network, unchecked
from opfrelax.network.solar import offered_kw
from opfrelax.network.taps import at_tap
from opfrelax.powerflow.controls.balancing import Balance
from opfrelax.powerflow.controls.banks import BankControl
from opfrelax.powerflow.controls.curves import Curves
from opfrelax.powerflow.controls.probes import Probes
from opfrelax.powerflow.controls.regulators import TapControl
from opfrelax.powerflow.controls.response import TapResponse, Taps
from opfrelax.powerflow.exact import can_sweep, solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses

TOLERANCE = 1e-10  # pu
MOST_CURVE_PORTS = 4000  # their response to each other is a dense matrix
_MOST_SWEEPS = 80
_SWEEPS_A_LINEARISATION = 10
_NEAR_NOSE = 0.5  # change from no load over the voltage itself


class ControlState(NamedTuple):
    """Where each regulator's tap and each controlled bank's share stand, and who is in reverse."""

    taps: Taps
    settings: tuple[float, ...]
    in_reverse: tuple[bool, ...]

    @classmethod
    def of(cls, saved: Iterable[Iterable[Any]]) -> Self:
        """From the lists that JSON makes of one."""
        return cls(*map(tuple, saved))

    def moved(self, name: str, k: int, value: float) -> Self:
        """With entry `k` of one field at `value`."""
        values = getattr(self, name)
        return self._replace(**{name: (*values[:k], value, *values[k + 1 :])})


class Scenario(NamedTuple):
    """What the controls answer to. `ports` has the loads and the sun, at the circuit's own taps."""

    ports: Ports
    setpoints: Setpoints  # of the sources, and of the devices that no control drives
    hour: float | None = None  # for banks on a clock
    held: HeldBuses | None = None


@dataclass(frozen=True, eq=False)
class ControlledFlow:
    """A power flow at one state, with the inverters on their curves."""

    controls: "LocalControls"
    scenario: Scenario
    state: ControlState
    setpoints: Setpoints  # with what the banks and the curves give
    observed: Array
    injections: Array
    solved: Array | Flow  # the ports' currents, if that is all that has been worked out
    moves: Sequence[tuple[str, float]] = field(default=())  # each control that moved, and to where

    @cached_property
    def readings(self) -> list[complex]:
        """What the regulators' and the banks' probes read."""
        first = self.scenario.ports.count
        readings: list[complex] = self.observed[first : first + self.controls.panel_probes].tolist()
        return readings

    @cached_property
    def vector(self) -> Array:
        """`flow.state`, without the making of a circuit."""
        if isinstance(self.solved, Flow):
            return self.solved.state
        return self.controls.response.state(self.setpoints.source, self.solved, self.injections)

    @property
    def voltage(self) -> Array:
        return self.vector[: self.scenario.ports.circuit.nodes.count]

    @cached_property
    def flow(self) -> Flow:
        if isinstance(self.solved, Flow):
            return self.solved
        ports = self.controls.ports_at(self.state, self.scenario.ports)
        flow = Flow(ports, self.setpoints, self.vector)
        current = self.controls.response.conductor_current(flow.local, self.injections)
        vars(flow).update(conductor_current=current)
        return flow

    def network(self) -> Network:
        """The scenario's network, with taps, banks and plants as the controls left them."""
        ports = self.scenario.ports
        net = self.controls.network_at(self.state, ports.circuit.net)
        devices: list[Any] = list(net.devices)
        given = add_by(ports.owner[ports.devices], self.setpoints.device, len(devices))
        for k in chain.from_iterable(self.controls.curves.devices):
            kva, sun = complex(given[k]) * ports.circuit.kva, offered_kw(devices[k])
            devices[k] = replace(devices[k], kw=kva.real, kvar=kva.imag, available_kw=max(sun, 0))
        return unchecked(net, devices=devices)


class LocalControls:
    """The network's controls, but for those of the branches and devices that `off` names.

    Raises `InputError` if one that would act is not modelled.
    """

    def __init__(self, ports: Ports, off: Collection[str] = ()) -> None:
        self.ports, net = ports, ports.circuit.net
        self._parts = parts = Parts(net.buses, net.branches, net.devices)
        self.probes = probes = Probes(ports.circuit)
        acting = [c for c in net.controls if not _is_off(c, parts, off)]
        _refuse_unmodelled(acting)
        self.regulators = [
            TapControl.of(c, parts, probes)
            for c in acting
            if isinstance(c, RegulatorControl) and c.branch in probes.elements
        ]
        owner = ports.owner[ports.devices]
        banks = (c for c in acting if isinstance(c, CapacitorControl))
        self.banks = [
            b for c in banks if len((b := BankControl.of(c, parts, probes, owner)).members)
        ]
        self.panel_probes = probes.count
        plants = [c for c in acting if isinstance(c, InverterControl)]
        self.curves = Curves.of(plants, parts, probes, ports)
        if (count := len(self.curves.members)) > MOST_CURVE_PORTS:
            raise InputError(
                f"curves on {count:,} inverter phases are over the limit of {MOST_CURVE_PORTS:,}"
            )
        changers = [
            (probes.elements[r.control.branch], r.control.tap_winding) for r in self.regulators
        ]
        self.tapping = Tapping.of(ports.circuit, changers)
        self.response = TapResponse(ports, self.tapping, probes)
        self.as_found = ControlState(
            tuple(r.as_found for r in self.regulators),
            tuple(bank.as_found for bank in self.banks),
            tuple(r.reverses and r.control.in_reverse for r in self.regulators),
        )
        self._sweeps = ports.circuit.stored_state is None and not ports.loosely_held.any()
        self._impedance: list[Array] = []
        self._branch_at = lru_cache(maxsize=4096)(self._branch)
        self._circuit_at = lru_cache(maxsize=64)(self._circuit)

    def __bool__(self) -> bool:
        return bool(self.regulators or self.banks or self.curves)

    @property
    def controls(self) -> list[Control]:
        """Those that act: the regulators', the banks', then the plants'."""
        stepping: list[Any] = [*self.regulators, *self.banks]
        return [*(each.control for each in stepping), *self.curves.controls]

    @property
    def driven(self) -> Array:
        """The device ports that a control sets."""
        return np.concatenate([*(bank.members for bank in self.banks), self.curves.members])

    def retuned(self, controls: Sequence[Any]) -> Self:
        """A copy with the settings of `controls`, which are wired as before, in the same order."""
        other, each = copy.copy(self), iter(controls)
        other.regulators = [replace(r, control=next(each)) for r in self.regulators]
        other.banks = [replace(bank, control=next(each)) for bank in self.banks]
        if (plants := list(each)) != list(self.curves.controls):
            other.curves = self.curves.retuned(plants)
        return other

    def steps_between(self, state: ControlState, other: ControlState) -> tuple[int, int]:
        """The tap steps and the banks' steps."""
        taps = zip(self.regulators, state.taps, other.taps, strict=True)
        banks = zip(self.banks, state.settings, other.settings, strict=True)
        return (
            sum(round(abs(a - b) / r.step) for r, a, b in taps),
            sum(bank.steps_between(a, b) for bank, a, b in banks),
        )

    def network_at(self, state: ControlState, net: Network | None = None) -> Network:
        """The network with its taps and banks at `state`. `net` may differ in its powers."""
        net = self._with_taps(net or self.ports.circuit.net, state.taps)
        devices: list[Any] = list(net.devices)
        for bank, setting in zip(self.banks, state.settings, strict=True):
            for k in bank.devices:
                devices[k] = replace(devices[k], setting=setting)
        turned = {
            r.control.branch: on for r, on in zip(self.regulators, state.in_reverse, strict=True)
        }
        controls = [
            replace(c, in_reverse=turned.get(c.branch, False))
            if isinstance(c, RegulatorControl)
            else c
            for c in net.controls
        ]
        return unchecked(net, devices=devices, controls=controls)

    def ports_at(self, state: ControlState, ports: Ports | None = None) -> Ports:
        """The ports on the circuit at the taps of `state`, with the banks as found at its own."""
        ports = ports or self.ports
        circuit = ports.circuit
        if state.taps != self.as_found.taps:
            circuit = self._circuit_at(state.taps)
            if ports.circuit.net is not self.ports.circuit.net:
                circuit = self._circuit(state.taps, ports.circuit)
        moved = replace(ports, circuit=circuit, as_found=self._with_banks(state, ports.as_found))
        vars(moved).update(across=self.ports.across, drawn_from=self.ports.drawn_from)
        return moved

    def _branch(self, k: int, tap: float) -> Branch:
        c = self.regulators[k].control
        return at_tap(self._parts.branches[c.branch], tap, self._parts.buses, c.tap_winding)

    @cached_property
    def _branch_places(self) -> list[int]:
        places = {name: k for k, name in enumerate(self._parts.branches)}
        return [places[r.control.branch] for r in self.regulators]

    def _with_taps(self, net: Network, taps: Taps) -> Network:
        branches = list(net.branches)
        for k, (place, tap) in enumerate(zip(self._branch_places, taps, strict=True)):
            if tap != self.as_found.taps[k]:
                branches[place] = self._branch_at(k, tap)
        return unchecked(net, branches=branches)

    def _circuit(self, taps: Taps, like: Circuit | None = None) -> Circuit:
        like = like or self.ports.circuit
        net, elements = self._with_taps(like.net, taps), list(like.elements)
        for regulator, place in zip(self.regulators, self._branch_places, strict=True):
            elements[self.probes.elements[regulator.control.branch]] = net.branches[place]
        return self.tapping.circuit_at(taps, net=net, elements=elements)

    def _with_banks(self, state: ControlState, setpoints: Setpoints) -> Setpoints:
        device, nameplate = setpoints.device.copy(), self.ports.ranges.nameplate
        for bank, setting in zip(self.banks, state.settings, strict=True):
            device[bank.members] = 1j * setting * nameplate[bank.members]
        return Setpoints(device, setpoints.source)

    def scenario(self) -> Scenario:
        """The network as it stands."""
        return Scenario(self.ports, self.ports.as_found, None, HeldBuses.of(self.ports))

    def solve(
        self,
        scenario: Scenario,
        state: ControlState,
        near: ControlledFlow | None = None,
        tolerance: float = TOLERANCE,
    ) -> ControlledFlow:
        """The flow with the taps and banks held at `state`, from no load or from one `near` it."""
        if self._sweeps and can_sweep(scenario.ports, scenario.held):
            with suppress(ConvergenceError), np.errstate(all="ignore"):
                return self._swept(scenario, state, near, tolerance)
        return self._solved_in_full(scenario, state, near, tolerance)

    def _swept(
        self, scenario: Scenario, state: ControlState, near: ControlledFlow | None, tolerance: float
    ) -> ControlledFlow:
        """Solve by a sweep without acceleration, which is drawn only to the operable solution."""
        ports, response, count = scenario.ports, self.response, self.ports.count
        setpoints = self._with_banks(state, scenario.setpoints)
        unloaded = response.unloaded(setpoints.source)
        observed = near.observed if near else unloaded
        balance, least = self._balance(scenario, observed), np.inf
        for sweep in range(_MOST_SWEEPS):
            if balance:
                setpoints.device[self.curves.members] = self.curves.shared(balance.power)
            across = observed[:count]
            current = ports.current(across, setpoints)
            observed, injections = response.observe(state.taps, unloaded, current)
            change = abs(observed[:count] - across).max(initial=0)
            if balance:
                change = max(change, self._advance(balance, observed, sweep))
            if change <= tolerance:
                return ControlledFlow(
                    self, scenario, state, setpoints, observed, injections, current
                )
            if not change < 10 * (least := min(least, change)) + 0.1:
                break
        raise ConvergenceError("the sweep does not settle")

    def _solved_in_full(
        self, scenario: Scenario, state: ControlState, near: ControlledFlow | None, tolerance: float
    ) -> ControlledFlow:
        """Solve by every means that the power flow has, on the circuit at those taps."""
        ports = self.ports_at(state, scenario.ports)
        setpoints = self._with_banks(state, scenario.setpoints)
        start = near.vector if near else None
        unloaded = self.response.unloaded(setpoints.source)
        balance = self._balance(scenario, near.observed if near else unloaded)
        for sweep in range(_MOST_SWEEPS):
            if balance:
                setpoints.device[self.curves.members] = self.curves.shared(balance.power)
            flow = _near_or_cold(ports, setpoints, start, scenario.held)
            observed, injections = self.response.observed_in(state.taps, start := flow.state)
            if not balance or self._advance(balance, observed, sweep) <= max(tolerance, 1e-9):
                return ControlledFlow(
                    self, scenario, state, flow.setpoints, observed, injections, flow
                )
        names = listed(list(dict.fromkeys(repr(c.name) for c in self.curves.controls)))
        raise ConvergenceError(f"the inverters do not settle on the curves of {names}")

    def loop_gains(self, flows: Iterable[ControlledFlow]) -> Array:
        """The loop gains of volt-var and of volt-watt, were every plant on its steepest slope."""
        gains = np.zeros(2)
        for flow in flows if self.curves else ():
            balance = self._balance(flow.scenario, flow.observed)
            assert balance is not None
            self._linearise(balance, flow.observed)
            gains = np.maximum(gains, balance.loop_gains())
        return gains

    def _balance(self, scenario: Scenario, observed: Array) -> Balance | None:
        if not (curves := self.curves):
            return None
        offer = curves.offer(scenario.ports, scenario.setpoints.device)
        return Balance(curves, offer, curves.voltage(observed[self.ports.count :]))

    def _advance(self, balance: Balance, observed: Array, sweep: int) -> float:
        if sweep % _SWEEPS_A_LINEARISATION == 0:
            self._linearise(balance, observed)
        return balance.advance(self.curves.voltage(observed[self.ports.count :]))

    def _linearise(self, balance: Balance, observed: Array) -> None:
        own = self.ports.devices.start + self.curves.members
        if not self._impedance:
            self._impedance.append(self.response.impedance(self.curves.probes.index, own))
        balance.linearise(self._impedance[0], observed[self.ports.count :], observed[own])


def _near_or_cold(
    ports: Ports, setpoints: Setpoints, start: Array | None, held: HeldBuses | None
) -> Flow:
    if start is not None:
        with suppress(ConvergenceError):
            flow = solve_flow(ports, setpoints, start, held)
            if (abs(flow.across - ports.across @ start) <= _NEAR_NOSE * abs(flow.across)).all():
                return flow
    return solve_flow(ports, setpoints, None, held)


def _is_off(control: Control, parts: Parts, off: Collection[str]) -> bool:
    name = target_of(control)
    return bool(off) and (
        name in off or any(parts.devices[k].name in off for k in parts.places(name))
    )


def _refuse_unmodelled(controls: Sequence[Control]) -> None:
    unmodelled = (c for c in controls if isinstance(c, UnmodelledControl))
    if causes := list(dict.fromkeys(f"{c.name} ({c.cause})" for c in unmodelled)):
        raise InputError(
            f"these controls are not modelled, so local controls would give a wrong answer: "
            f"{listed(causes)}; disable them, or hold the controls"
        )
