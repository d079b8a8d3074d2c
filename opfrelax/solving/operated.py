"""States an OPF on the feeder as it is operated: what is dispatched, and what controls drive."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.errors import ConvergenceError
from opfrelax.network.model import Network
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.settling import Hunting, settle
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.problem.at_rest import AtRest
from opfrelax.problem.choices.choices import Choices
from opfrelax.problem.choices.steps import Switched
from opfrelax.problem.choices.taps import Tap
from opfrelax.problem.curves import OnCurves
from opfrelax.problem.dispatch import holding
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.search.problem import Problem
from opfrelax.solving.operation import Simulator


def under_controls(
    net: Network, ports: Ports, free: frozenset[str], has_choices: bool
) -> tuple[Network, AtRest | None]:
    """Return the network as its controls leave it, and those controls if any of them acts."""
    may_be_restored = ports.unserved_kw and has_choices  # with the controls of the dark part
    if not (LocalControls(ports, free) or may_be_restored):
        return net, None
    return settled_as_found(ports, free), AtRest(free)


def settled_as_found(ports: Ports, off: Collection[str]) -> Network:
    """Return the network as its controls leave it; or as it is, if it has no power flow."""
    try:
        rest = settle(LocalControls(ports, off))
    except Hunting:
        raise
    except ConvergenceError:
        return ports.circuit.net
    net = rest.network()
    return net.replace(devices=net.devices)  # checked again, and without the compiled circuit


def operated(opf: Opf, free: Collection[str], at_rest: AtRest | None) -> Opf:
    """Return the OPF that moves only `free`, and in which the other controls are at rest."""
    held = holding(opf, free, _as_found(opf, free))
    if at_rest is None:
        return held
    controls, own, r = LocalControls(opf.ports, at_rest.off), opf.ports.ranges, held.ports.ranges
    q_min, q_max = r.q_min.copy(), r.q_max.copy()
    for bank in controls.banks:
        q_min[bank.members], q_max[bank.members] = own.q_min[bank.members], own.q_max[bank.members]
    held = replace(held.within(replace(r, q_min=q_min, q_max=q_max)), at_rest=at_rest)
    if not len(controls.curves):
        return held
    limits = Enclosure.of(opf)
    curves = OnCurves.of(controls, limits.low, limits.high)
    return replace(held.within(curves.ranges(held.ports)), terms=(*held.terms, curves))


def _as_found(opf: Opf, free: Collection[str]) -> Setpoints:
    """A generator that holds a voltage is held at the kvar with which it does so."""
    ports = opf.ports
    with suppress(ConvergenceError):
        if any(d.name not in free for d in opf.circuit.net.devices) and (
            held := HeldBuses.of(ports)
        ):
            return solve_flow(ports, ports.as_found, held=held).setpoints
    return ports.as_found


def simulated(opf: Opf, choices: Choices, at_rest: AtRest | None) -> tuple[Choices, Simulator]:
    """Return the choices with those that controls make, and what runs the feeder at a point."""
    if at_rest is None:
        return choices, Simulator(choices.loads)
    controls = at_rest.controls(_wholly_fed(opf, choices).ports)
    simulator = Simulator(choices.loads, at_rest, start_of(controls))
    return with_controlled(choices, controls), simulator


def _wholly_fed(opf: Opf, choices: Choices) -> Opf:
    """Return the OPF with every bus fed that the switches can feed."""
    if choices.switches is None:
        return opf
    return Problem(opf, choices=choices).at_switches(choices.first_closed).opf


def with_controlled(choices: Choices, controls: LocalControls) -> Choices:
    """Add the taps and banks that the controls move, so that a bound covers wherever they rest."""
    taps = [
        Tap(r.control.branch, r.positions, r.as_found, r.control.tap_winding)
        for r in controls.regulators
    ]
    banks = [
        Switched(tuple(bank.devices), np.unique([*bank.levels, bank.as_found]))
        for bank in controls.banks
    ]
    return replace(choices, taps=[*choices.taps, *taps], switched=[*choices.switched, *banks])


def start_of(controls: LocalControls) -> dict[str, float]:
    return {
        each.control.name: each.as_found
        for kind in (controls.regulators, controls.banks)
        for each in kind
    }
